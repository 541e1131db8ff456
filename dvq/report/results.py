"""The result of an evaluation, as text and as JSON."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, Literal, NamedTuple, TypeAlias

from dvq.readers.base import counted

Row: TypeAlias = Mapping[str, object]  # A record of figures, which a `Column` reads by its key.

_MOST_PICTURES_PRINTED = 24


class Column(NamedTuple):
    key: str
    title: str
    unit: str
    format: str
    meaning: str
    better: Literal["lower", "higher"] | None = None


_PSNR = "How near the pixels are to the original's, over all channels. 3 dB halves the squared error."
_SSIM = (
    "How alike the structure is in 11×11 Gaussian windows, averaged over the channels. The original has 1."
)
_PSNR_B = "PSNR with a penalty for steps between blocks."
_PLAIN = "That of libjpeg's decode of the same files."
QUANTIZER_COLUMNS = (
    Column("bpp", "rate", "bpp", ".4f", "The .dvq files' size, with headers, in bits a pixel.", "lower"),
    Column("psnr", "PSNR", "dB", ".2f", _PSNR, "higher"),
    Column("ssim", "SSIM", "", ".4f", _SSIM, "higher"),
    Column("psnr_b", "PSNR-B", "dB", ".2f", _PSNR_B, "higher"),
    Column(
        "edge_psnr", "edges", "dB", ".2f", "PSNR of the tenth of the pixels with most gradient.", "higher"
    ),
    Column("border_psnr", "borders", "dB", ".2f", "PSNR of the outermost pixels of each block.", "higher"),
    Column("index_entropy", "entropy", "bits", ".2f", "Zeroth-order entropy of a block's indices."),
    Column("unused_codewords", "unused", "codewords", ",", "Codewords that no block here chose.", "lower"),
)
DECODER_COLUMNS = (
    Column("bpp", "rate", "bpp", ".4f", "The JPEG files' size in bits a pixel, which restoring leaves."),
    Column("plain_psnr", "plain", "PSNR", ".2f", _PLAIN, "higher"),
    Column("psnr", "restored", "PSNR", ".2f", _PSNR, "higher"),
    Column("gain", "gain", "dB", "+.2f", "Restored less plain PSNR.", "higher"),
    Column("plain_ssim", "plain", "SSIM", ".4f", _PLAIN, "higher"),
    Column("ssim", "restored", "SSIM", ".4f", _SSIM, "higher"),
    Column("plain_psnr_b", "plain", "PSNR-B", ".2f", _PLAIN, "higher"),
    Column("psnr_b", "restored", "PSNR-B", ".2f", _PSNR_B, "higher"),
)


def number(row: Row, key: str) -> float | None:
    """A figure that is named only at run time."""
    return value if isinstance(value := row.get(key), int | float) else None


def cell(row: Row, column: Column) -> str:
    return "-" if row[column.key] is None else format(row[column.key], column.format)


def printable(name: str) -> str:
    """A file's name, with escapes for what would break a line or cannot be encoded."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name)


def shortened(names: Sequence[str]) -> tuple[str, list[str]]:
    """The folder that all the names start with, and the names without it."""
    # Not os.path.commonpath, which would fold the two slashes of a URL.
    levels = zip(*(name.split("/")[:-1] for name in names), strict=False)
    folder = "".join(f"{level[0]}/" for level in takewhile(lambda level: len(set(level)) == 1, levels))
    return folder, [name.removeprefix(folder) for name in names]


def short_names(names: Sequence[str]) -> list[str]:
    """The last part of each path; or, where that is not enough to tell it from another, as many as are."""
    paths = [name.rstrip("/").split("/") for name in names]

    def short(path: list[str]) -> str:
        others = [other for other in paths if other != path]
        count = next(n for n in range(1, len(path) + 2) if all(other[-n:] != path[-n:] for other in others))
        return "/".join(path[-count:])

    return [printable(short(path)) for path in paths]


def finite(value: object) -> Any:
    """With None for each infinite number, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, repr=False)
class Evaluation:
    """`models` has a dict of figures for each model, whose "pictures" has one for each picture.

    docs/evaluate.md names the keys.
    """

    kind: str  # "quantizer" or "decoder"
    models: list[dict[str, Any]]
    report: str | None = None  # where the page is

    def as_dict(self) -> dict[str, Any]:
        """What `--json` prints. An infinite PSNR is None."""
        return {"kind": self.kind, "models": finite(self.models), "report": self.report}

    def __repr__(self) -> str:
        first, count = self.models[0], len(self.models[0]["pictures"])
        if len(self.models) == 1 and count <= _MOST_PICTURES_PRINTED:
            folder, names = shortened([row["picture"] for row in first["pictures"]])
            rows = [*zip(names, first["pictures"], strict=True), *[("all", first)] * (count > 1)]
            place = f" on {counted(count, 'picture')} in {folder}" if folder else ""
            lines = [printable(first["model"] + place), *table("picture", rows, columns(self.kind))]
        else:
            subject = counted(count, "picture") if count > 1 else printable(first["pictures"][0]["picture"])
            lines = [
                subject,
                *table("model", [(row["model"], row) for row in self.models], columns(self.kind)),
            ]
        if any(0 < row["exact_pictures"] < count for row in self.models):
            lines.append("Mean PSNRs leave out the pictures that came back exactly.")
        return "\n".join(lines + [f"report: {self.report}"] * (self.report is not None))


def columns(kind: str) -> Sequence[Column]:
    return QUANTIZER_COLUMNS if kind == "quantizer" else DECODER_COLUMNS


def table(subject: str, rows: Sequence[tuple[str, Row]], columns: Sequence[Column]) -> list[str]:
    lines = [["", *(column.title for column in columns)], [subject, *(column.unit for column in columns)]]
    if any(column.better for column in columns):
        lines.append(["(better)", *(f"({column.better})" if column.better else "" for column in columns)])
    lines += [[printable(name), *(cell(row, column) for column in columns)] for name, row in rows]
    first, *widths = (max(map(len, texts)) for texts in zip(*lines, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, texts, widths)]).rstrip() for name, *texts in lines]
