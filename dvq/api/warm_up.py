"""Small runs of each common task, whose only purpose is to fill the cache of compiled kernels.

numba compiles a kernel for the types that it is called with, so running the tasks is the one sure way to
get the right ones.
"""

import io
import tempfile
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from PIL import Image

import dvq


def _rows(count: int, width: int) -> NDArray:
    return np.random.default_rng(0).standard_normal((count, width), np.float32)


def _picture() -> NDArray:
    noise = np.random.default_rng(0).integers(256, size=(24, 24, 3), dtype=np.uint8)
    return np.asarray(Image.fromarray(noise).resize((192, 192), Image.Resampling.BICUBIC))


def _k_means() -> None:
    # More rows than the start's sample takes, so that Lloyd's iteration runs too.
    rows = _rows(40_000, 16)
    for data in (rows, rows.astype(np.float64) / 3, (rows * 20 + 128).astype(np.uint8), _rows(4000, 128)):
        dvq.assign(data, dvq.train(data, k=64, max_iter=3, workers=1), workers=1)


def _large_codebooks() -> None:
    rows = _rows(16_384, 128)  # With 1,024 codewords, the least that is designed by mini-batches.
    for data in (rows, (rows * 20 + 128).astype(np.uint8)):
        model = dvq.train(data, k=1024, max_iter=2, workers=1)
        for effort in ("fast", "default"):
            dvq.assign(data, model, effort=effort, workers=1)


def _codes() -> None:
    rows = _rows(2000, 16)
    for scheme in ("product:parts=2,decoder=additive", "residual:stages=2", "additive:books=2"):
        dvq.assign(rows, dvq.train(rows, k=16, scheme=scheme, workers=1), workers=1)


def _picture_codebooks() -> None:
    picture = _picture()
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(picture).save(path := f"{folder}/picture.png")
        dvq.evaluate(path, dvq.train(path, k=16, workers=1), workers=1)


def _codec() -> None:
    for picture in (_picture(), _picture()[..., 0]):
        dvq.decode(dvq.encode(picture, rate=1))


def _restore() -> None:
    # A file of high quality is also searched for the traces of an earlier compression.
    for mode, subsampling, quality in (("L", 0, 30), ("RGB", 0, 96), ("RGB", 2, 30)):
        picture, file = Image.fromarray(_picture()).convert(mode), io.BytesIO()
        picture.save(file, "JPEG", quality=quality, subsampling=subsampling)
        dvq.restore(file.getvalue())


TASKS: dict[str, Callable[[], None]] = {
    "k-means": _k_means,
    "large-codebooks": _large_codebooks,
    "codes": _codes,
    "picture-codebooks": _picture_codebooks,
    "codec": _codec,
    "restore": _restore,
}
