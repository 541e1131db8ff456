"""The rate and the errors of quantizers, from the real files that they make of pictures."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import to_grey
from dvq.engine import Cluster, Run
from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.pictures.codec import files
from dvq.pictures.codec.files import Coding, encoded
from dvq.pictures.codec.planes import picture_model
from dvq.pictures.scheme import Target, VariableRateScheme
from dvq.pictures.schemes import scheme_of
from dvq.quantizers.base import distortion_of
from dvq.readers.base import PictureSource
from dvq.report.metrics import psnr, psnr_b, ssim
from dvq.report.pictures.figures import ModelFigures, PictureFigures, exact_pictures, joint_rate, mean
from dvq.report.pictures.regions import borders, edges, error_within
from dvq.schemes import design_measure, designed_for
from dvq.storage.model import StoredModel


class _RegionErrors(TypedDict):
    """None for a region that is empty, such as the edges of a flat picture."""

    mse: float | None
    edge_mse: float | None
    edge_psnr: float | None
    border_mse: float | None
    border_psnr: float | None


class _UseFigures(TypedDict):
    index_entropy: float
    unused_codewords: int | None


class CodedPicture(PictureFigures, _RegionErrors, _UseFigures):
    bytes: int


class CoderFigures(ModelFigures, _RegionErrors, _UseFigures):
    scheme: str
    k: int
    states: int | None
    options: Mapping[str, object]
    block: str
    channels: int
    design_measure: str
    measure: str
    coding: Coding
    bytes: int
    codewords: int | None


@dataclass(frozen=True, eq=False)
class Coder:
    """A model, and how it is to encode."""

    name: str
    model: StoredModel
    distortion: Distortion
    coding: Coding
    rate: float | None = None

    @property
    def family(self) -> object:
        """Equal for coders that differ only in rate, and so lie on one curve."""
        scheme, (_, layout) = scheme_of(self.model), picture_model(self.model)
        options = {key: value for key, value in scheme.options.items() if key != "rate"}
        return scheme.name, scheme.states, options, layout[:3], design_measure(self.model)

    def __call__(self, picture: NDArray) -> tuple[NDArray, int, NDArray]:
        """What a picture's file decodes to, that file's size in bytes, and the symbols in it."""
        file, symbols = encoded(picture, self.model, self.distortion, self.coding, Target(self.rate))
        return files.decoded(file, self.model).reshape(picture.shape), len(file), symbols


def coders(
    models: Sequence[tuple[str, StoredModel]],
    measure: object = None,
    coding: Coding = "entropy",
    rate: float | list[float] | None = None,
) -> list[Coder]:
    """A coder for each model; or for each `rate`, of a model that serves all rates."""
    found, rates = [], [] if rate is None else rate if isinstance(rate, list) else [rate]
    for name, model in models:
        if model.layout is None:
            raise InputError(f"{name} was trained on plain vectors, so it codes no pictures")
        distortion = distortion_of(model, measure)
        scheme_of(model).check_encoding(model, distortion)
        if rates and isinstance(scheme_of(model), VariableRateScheme):
            found += [Coder(f"{name} at {each:g}", model, distortion, coding, each) for each in rates]
        else:
            found.append(Coder(name, model, distortion, coding))
    if rates and not any(coder.rate for coder in found):
        raise InputError("rate needs a quadtree model, or no model for the shipped codec")
    return found


class _Use(NamedTuple):
    """How often each value of each symbol occurred, and which codewords were used, if the scheme has any."""

    counts: list[Counter[int]]
    used: NDArray | None

    def joined(self, other: "_Use") -> "_Use":
        counts = [ours + theirs for ours, theirs in zip(self.counts, other.counts, strict=True)]
        return _Use(counts, None if self.used is None or other.used is None else self.used | other.used)

    def figures(self) -> _UseFigures:
        # Sorted, so that the sum does not depend on the order in which pictures ended.
        shares = [np.sort(list(each.values())) / each.total() for each in self.counts]
        entropy = float(sum(each @ np.log2(1 / each) for each in shares))
        return {
            "index_entropy": entropy,
            "unused_codewords": None if self.used is None else int((~self.used).sum()),
        }


def evaluate_quantizers(
    source: PictureSource, coders: Sequence[Coder], cluster: Cluster
) -> list[CoderFigures]:
    """A row for each coder, which holds a row for each picture."""
    pairs = [(which, number) for which in range(len(coders)) for number in range(len(source))]
    shared = cluster.broadcast(*coders)
    tasks = [(source.part(number, number + 1), number, shared[which]) for which, number in pairs]
    rows: dict[tuple[int, int], CodedPicture] = {}
    uses: dict[int, _Use] = {}
    for index, (row, use) in Run("evaluate", cluster).each("pictures", _measure, tasks):
        rows[pairs[index]], (which, _) = row, pairs[index]
        uses[which] = uses[which].joined(use) if which in uses else use
    return [
        _summary(coder, [rows[which, number] for number in range(len(source))], uses[which])
        for which, coder in enumerate(coders)
    ]


def _measure(source: PictureSource, number: int, coder: Coder) -> tuple[CodedPicture, _Use]:
    original, (model, layout) = source.read(number), picture_model(coder.model)
    (decoded, size, symbols), (height, width, _) = coder(original), original.shape
    use = _use(model, symbols)
    edge_mse, edge_psnr = error_within(original, decoded, edges(original))
    border_mse, border_psnr = error_within(original, decoded, borders(layout, original.shape))
    figures: CodedPicture = {
        "picture": source.names[0],
        "width": width,
        "height": height,
        "bytes": size,
        "bpp": 8 * size / (height * width),
        "psnr": psnr(original, decoded),
        "ssim": ssim(original, decoded),
        "psnr_b": psnr_b(original, decoded, layout[:2]),
        "mse": error_within(original, decoded, np.ones((height, width), bool))[0],
        "edge_mse": edge_mse,
        "edge_psnr": edge_psnr,
        "border_mse": border_mse,
        "border_psnr": border_psnr,
        **use.figures(),
    }
    return figures, use


def _use(model: StoredModel, symbols: NDArray) -> _Use:
    """Of symbols (planes, rows, columns, s)."""
    scheme, (_, rows, columns, count) = scheme_of(model), symbols.shape
    tallies = (np.unique_counts(symbols[..., at]) for at in range(count))
    counts = [Counter(dict(zip(values.tolist(), times.tolist(), strict=True))) for values, times in tallies]
    used = np.zeros(model.codebook.shape[:-1], bool).ravel()
    for plane in symbols:
        if (chosen := scheme.codewords(model, plane.reshape(-1, count), (rows, columns))) is None:
            return _Use(counts, None)
        used[chosen] = True
    return _Use(counts, used)


def weight_map(coder: Coder, picture: NDArray) -> tuple[str, NDArray] | None:
    """The measure of the design, or else of the encoding, and its weights (h, w); None if both are plain."""
    _, layout = picture_model(coder.model)
    for distortion in designed_for(coder.model), coder.distortion:
        if distortion is not None and not distortion.is_plain:
            seen = to_grey(picture) if layout.channels == 1 else picture
            seen = layout.pixels(seen * np.float32(layout.peak / np.iinfo(picture.dtype).max))
            return str(distortion), distortion.weight_map(seen.repeat(layout.channels // seen.shape[2], 2))
    return None


def _summary(coder: Coder, rows: list[CodedPicture], use: _Use) -> CoderFigures:
    model, layout = picture_model(coder.model)
    return {
        "model": coder.name,
        "fingerprint": model.fingerprint,
        "scheme": model.settings["scheme"],
        "k": model.settings["k"],
        "states": model.settings["states"],
        "options": model.settings["options"],
        "block": f"{layout.width}x{layout.height}",
        "channels": layout.channels,
        "design_measure": design_measure(model),
        "measure": str(coder.distortion),
        "coding": coder.coding,
        "bytes": sum(row["bytes"] for row in rows),
        "bpp": joint_rate(rows),
        "psnr": mean(rows, "psnr"),
        "ssim": mean(rows, "ssim"),
        "psnr_b": mean(rows, "psnr_b"),
        "mse": mean(rows, "mse"),
        "edge_mse": mean(rows, "edge_mse"),
        "edge_psnr": mean(rows, "edge_psnr"),
        "border_mse": mean(rows, "border_mse"),
        "border_psnr": mean(rows, "border_psnr"),
        "exact_pictures": exact_pictures(rows),
        **use.figures(),
        "codewords": None if use.used is None else len(use.used),
        "pictures": rows,
    }
