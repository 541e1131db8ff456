"""Small runs of each common task, whose only purpose is to fill the cache of compiled kernels.

numba compiles a kernel for the types that it is called with, so running the tasks is the one sure way to
get the right ones.
"""

import io
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from contextvars import Context

import numpy as np
from numpy.typing import NDArray
from PIL import Image

import dvq
from dvq.engine.backends.cluster import local_cores


def _rows(count: int, width: int) -> NDArray:
    return np.random.default_rng(0).standard_normal((count, width), np.float32)


def _picture() -> NDArray:
    noise = np.random.default_rng(0).integers(256, size=(24, 24, 3), dtype=np.uint8)
    return np.asarray(Image.fromarray(noise).resize((192, 192), Image.Resampling.BICUBIC))


def _k_means() -> None:
    # More rows than the start's sample takes, so that Lloyd's iteration runs too.
    rows = _rows(70_000, 8)
    for data in (rows, rows.astype(np.float64) / 3, (rows * 20 + 128).astype(np.uint8), _rows(2000, 128)):
        dvq.assign(data, dvq.train(data, k=40, max_iter=3, workers=1), workers=1)


def _large_codebooks() -> None:
    rows = _rows(16_384, 128)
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
    dvq.decode(dvq.encode(_picture(), rate=1, tune="look"))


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
_SIDE_BY_SIDE = "codec", "restore"  # They share no kernel with the rest, and together take as long.


def start_compiling(task: str) -> "subprocess.Popen[bytes]":
    """Another process, which compiles one task's kernels into the cache."""
    command, quiet = [sys.executable, "-m", "dvq", "compile", task], subprocess.DEVNULL
    return subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)


def warmed(tasks: Sequence[str]) -> Iterator[str]:
    """Each task, once its kernels are cached. Where there are cores for it, they compile side by side."""
    with ExitStack() as stack:
        apart = {
            task: start_compiling(task) for task in tasks[1:] if task in _SIDE_BY_SIDE and local_cores() > 1
        }
        for process in apart.values():
            stack.enter_context(process)
            stack.callback(process.kill)
        for task in tasks:
            if task not in apart or apart[task].wait():  # Here, a failure shows its cause.
                Context().run(TASKS[task])  # With no dashboard or progress bar of the caller's.
            yield task
