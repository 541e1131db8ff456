"""The BLAS settings under which the peers are quickest.

faiss's wheel carries an old OpenBLAS that does not know new processors, and falls back to slow kernels.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from unittest import mock

_NAMES = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"
_KERNELS = "Haswell", "Zen", "SkylakeX"
_PROBE = """
import time, faiss, numpy
rows, times = numpy.random.default_rng(0).random((8192, 384), "f4"), []
for _ in range(8):
    began = time.perf_counter()
    faiss.knn(rows, rows[:1024], 1)
    times.append(time.perf_counter() - began)
print(min(times))
"""


def _with(settings: dict[str, str]) -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in _NAMES} | settings


def _seconds(settings: dict[str, str]) -> float:
    """Infinite where the processor lacks the kernel's instructions."""
    probe = subprocess.run([sys.executable, "-c", _PROBE], env=_with(settings), capture_output=True)
    return float("inf") if probe.returncode else float(probe.stdout)


@cache
def _quickest() -> dict[str, str]:
    return min([{}, *({"OPENBLAS_CORETYPE": name} for name in _KERNELS)], key=_seconds)


def quickest_environment() -> dict[str, str]:
    """The whole environment for a peer's process: with no setting, or the kernel that searches soonest."""
    return _with(_quickest())


@contextmanager
def quickest_blas() -> Iterator[None]:
    """Processes that start inside get `quickest_environment`."""
    with mock.patch.dict(os.environ, quickest_environment(), clear=True):
        yield


def blas_note() -> str:
    """A sentence for the line under a table."""
    kernel = _quickest().get("OPENBLAS_CORETYPE")
    chosen = f"`OPENBLAS_CORETYPE={kernel}`" if kernel else "no setting"
    return f"Of {len(_KERNELS) + 1} settings of the peers' BLAS, {chosen} was the quickest, and is used."
