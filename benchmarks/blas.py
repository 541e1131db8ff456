"""The BLAS settings under which the peers are quickest.

faiss's wheel carries an old OpenBLAS that does not know new processors, and falls back to slow kernels.
superkmeans carries another. Each reads its settings once, when it is loaded.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any
from unittest import mock

_NAMES = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"
_KERNELS = "Haswell", "Zen", "SkylakeX"
_WORK = {
    "faiss": "faiss.knn(rows, rows[:1024], 1)",
    "superkmeans": "superkmeans.SuperKMeans(256, 384, hierarchical=True).train(rows)",
}
_PROBE = """
import timeit, numpy, {peer}
rows = numpy.random.default_rng(0).random((8192, 384), "f4")
print(min(timeit.repeat(lambda: {work}, number=1, repeat=6)))
"""


def _with(settings: dict[str, str]) -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in _NAMES} | settings


def _seconds(peer: str, settings: dict[str, str]) -> float:
    """Infinite where the processor lacks the kernel's instructions, so that a signal ends the probe."""
    command = [sys.executable, "-c", _PROBE.format(peer=peer, work=_WORK[peer])]
    probe = subprocess.run(command, env=_with(settings), capture_output=True, text=True)
    if probe.returncode > 0:
        raise SystemExit(f"{peer} does not run:\n{probe.stderr}")
    return float("inf") if probe.returncode else float(probe.stdout.split()[-1])


@cache
def _quickest(peer: str) -> dict[str, str]:
    return min([{}, *({"OPENBLAS_CORETYPE": name} for name in _KERNELS)], key=lambda x: _seconds(peer, x))


def quickest_environment(peer: str = "faiss") -> dict[str, str]:
    """The whole environment for a peer's process: with no setting, or the kernel that ends soonest."""
    return _with(_quickest(peer))


@contextmanager
def quickest_blas(peer: str | None = "faiss") -> Iterator[None]:
    """Processes that start inside get `quickest_environment`. With None, nothing changes."""
    with mock.patch.dict(os.environ, quickest_environment(peer) if peer else os.environ.copy(), clear=True):
        yield


def loaded(peer: str) -> Any:
    """The peer's module in this process, on its quickest BLAS. NumPy's own is left as it is."""
    import_module("numpy")
    if peer in sys.modules:
        raise SystemExit(f"{peer} was imported before its BLAS was chosen")
    with quickest_blas(peer):
        return import_module(peer)


def blas_note(*peers: str) -> str:
    """A sentence for the line under a table."""
    kernels = {peer: _quickest(peer).get("OPENBLAS_CORETYPE") for peer in peers or ["faiss"]}
    chosen = [
        f"`OPENBLAS_CORETYPE={x}` for {peer}" if x else f"none for {peer}" for peer, x in kernels.items()
    ]
    return f"Of {len(_KERNELS) + 1} settings of the BLAS, the quickest is used: {', and '.join(chosen)}."
