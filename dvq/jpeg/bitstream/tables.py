"""Quantization tables: the standard ones, those that a user names, and random ones near them."""

import math
import os
from dataclasses import dataclass

import numpy as np

from dvq.errors import InputError
from dvq.storage.resolve import resolve

# ITU-T T.81, Annex K: luma and chroma, which libjpeg scales by its quality.
# fmt: off
_STANDARD = np.array([
    [16, 11, 10, 16, 24, 40, 51, 61, 12, 12, 14, 19, 26, 58, 60, 55,
     14, 13, 16, 24, 40, 57, 69, 56, 14, 17, 22, 29, 51, 87, 80, 62,
     18, 22, 37, 56, 68, 109, 103, 77, 24, 35, 55, 64, 81, 104, 113, 92,
     49, 64, 78, 87, 103, 121, 120, 101, 72, 92, 95, 98, 112, 100, 103, 99],
    [17, 18, 24, 47, 99, 99, 99, 99, 18, 21, 26, 66, 99, 99, 99, 99,
     24, 26, 56, 99, 99, 99, 99, 99, 47, 66, 99, 99, 99, 99, 99, 99, *[99] * 32],
])
# fmt: on
_LARGEST_STEP = 32767


def quality_tables(quality: int) -> np.ndarray:
    """libjpeg's luma and chroma tables, (2, 64)."""
    if isinstance(quality, bool) or not isinstance(quality, int | np.integer) or not 1 <= quality <= 100:
        raise InputError(f"quality must be a whole number from 1 to 100, not {quality!r}")
    percent = 5000 // quality if quality < 50 else 200 - 2 * quality
    return np.clip((_STANDARD * percent + 50) // 100, 1, 255)


def coarseness(steps: np.ndarray) -> float:
    """One number for a table: the geometric mean of its 3×3 lowest frequencies, which decide most error."""
    return math.exp(sum(map(math.log, steps.reshape(8, 8)[:3, :3].ravel().tolist())) / 9)


def scaled(steps: np.ndarray, scale: float) -> np.ndarray:
    """Tables with their AC steps times a quantizer scale, as whole numbers that a JPEG file can hold."""
    result = np.clip(np.rint(steps * scale), 1, _LARGEST_STEP).astype(np.int64)
    result[..., 0] = steps[..., 0]
    return result


def vary(steps: np.ndarray, spread: float, random: np.random.Generator) -> np.ndarray:
    """A table up to `spread` times finer or coarser, and half of the time of another shape."""
    shape = steps.astype(np.float64)
    if random.random() < 0.5:
        radius = np.hypot(*np.divmod(np.arange(64), 8))
        # From flat, through the standard shapes, to those that grow fast and evenly with frequency.
        standard = _STANDARD[random.integers(2)] ** random.uniform(0, 1.2)
        even = np.exp(np.maximum(radius - 1.5, 0) * random.uniform(0, 0.45))
        shape = (standard if random.random() < 0.5 else even) * random.lognormal(0, 0.08, 64)
        shape[0] *= random.uniform(0.6, 1.1)
    target = coarseness(steps) * spread ** random.uniform(-1, 1)
    largest = 255 if steps.max() <= 255 and random.random() < 0.8 else _LARGEST_STEP
    return np.clip(np.rint(shape * target / coarseness(shape)), 1, largest)


@dataclass(frozen=True, eq=False)
class Encoder:
    """The JPEG encoder that a decoder is trained or tested for."""

    tables: np.ndarray  # (2, 64): luma and chroma
    subsampling: tuple[int, int] = (2, 2)  # the pixels that a chroma sample spans, across and down
    scales: tuple[float, ...] = (1.0,)
    scale_per: str = "picture"


def check_encoder(quality: object, like: object, table: object, scale: object, scale_per: str) -> None:
    """Check the arguments that `train_decoder` and `evaluate` share, but open no file."""
    named = {"quality": quality, "like": like, "table": table}
    if len(given := [name for name, value in named.items() if value is not None]) > 1:
        raise InputError(f"give only one of quality, like and table, not {' and '.join(given)}")
    scales = _numbers(scale, "scale")
    if not scales.size or not ((scales >= 0.01) & (scales <= 100)).all():
        raise InputError(f"scale must be one or more numbers from 0.01 to 100, not {scale!r}")
    if scale_per not in ("picture", "block"):
        raise InputError(f"scale_per must be picture or block, not {scale_per!r}")


def choose_encoder(
    quality: int | None, like: object, table: object, scale: object, scale_per: str
) -> Encoder:
    """The encoder that these arguments name. With none of the first three, the quality is 75."""
    check_encoder(quality, like, table, scale, scale_per)
    subsampling = (2, 2)
    if like is not None:
        tables, subsampling = _tables_of(like)
    else:
        tables = quality_tables(75 if quality is None else quality) if table is None else _read_tables(table)
    return Encoder(tables, subsampling, tuple(_numbers(scale, "scale").tolist()), scale_per)


def _numbers(value: object, name: str) -> np.ndarray:
    try:
        return np.asarray(value, np.float64).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {value!r}") from None


def _read_tables(table: object) -> np.ndarray:
    name = "table"
    if isinstance(table, str | os.PathLike):
        from dvq.jpeg.bitstream.table_files import read_steps
        from dvq.storage.locations import redact

        name, table = redact(table), read_steps(table)
    steps = _numbers(table, name)
    if steps.size not in (64, 128):
        raise InputError(f"{name} has {steps.size} numbers; it needs 64 steps, or 128 for luma and chroma")
    if not (good := (steps >= 1) & (steps <= _LARGEST_STEP) & (steps == np.rint(steps))).all():
        raise InputError(
            f"{name} holds {steps[~good][0]:g}; steps are whole numbers from 1 to {_LARGEST_STEP}"
        )
    return np.resize(steps, (2, 64)).astype(np.int64)


def _tables_of(like: object) -> tuple[np.ndarray, tuple[int, int]]:
    from dvq.jpeg.bitstream.reader import read_jpeg
    from dvq.storage.locations import redact

    if not isinstance(like, bytes | str | os.PathLike):
        raise InputError(f"like is a JPEG file's path or its bytes, not {type(like).__name__}")
    data = like if isinstance(like, bytes) else resolve(like).read_bytes()
    try:
        jpeg = read_jpeg(data)
        if jpeg.precision != 8 or len(jpeg.components) == 4:
            raise InputError("a decoder is trained for 8-bit grey or colour files, not 12-bit or CMYK ones")
    except InputError as error:
        raise InputError(f"{'like' if isinstance(like, bytes) else redact(like)}: {error}") from None
    luma, chroma = jpeg.components[0], jpeg.components[jpeg.colour_space == "ycbcr"]
    across, down = jpeg.subsampling(chroma) if jpeg.colour_space == "ycbcr" else (2, 2)
    return np.array([luma.table, chroma.table], np.int64), (round(across), round(down))
