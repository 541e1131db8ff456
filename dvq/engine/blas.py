"""BLAS on one thread: its rounding depends on how many it has, and Dask owns the cores anyway."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import LibController, ThreadpoolController

# The limit is the whole process's, so it holds from the first entry to the last exit.
_LOCK, _LIMITS, _INSIDE = threading.Lock(), ExitStack(), list[object]()


@functools.lru_cache(1)
def _libraries(with_scipy: bool) -> "ThreadpoolController":
    """Finding them takes milliseconds, so it is done again only once SciPy has brought its own."""
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas")
    # Under OpenMP, as in faiss's own BLAS, a limit belongs to one thread, and another could not lift it.
    return found.select(
        filepath=[x["filepath"] for x in found.info() if x.get("threading_layer") != "openmp"]
    )


def _set_threads(library: "LibController", count: int) -> None:
    """threadpoolctl obeys only the first thread that asked, while it lives: so one that ends at once asks."""
    if library.num_threads != count:
        (brief := threading.Thread(target=library.set_num_threads, args=(count,))).start()
        brief.join()
    if library.num_threads != count:  # The caller's own thread asked first, before dvq.
        library.set_num_threads(count)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Any number of threads may be inside at once."""
    with _LOCK:
        if (libraries := _libraries("scipy.linalg" in sys.modules)) not in _INSIDE:
            for library in libraries.lib_controllers:
                _LIMITS.callback(_set_threads, library, library.num_threads)
                _set_threads(library, 1)
        _INSIDE.append(libraries)
    try:
        yield
    finally:
        with _LOCK:
            _INSIDE.remove(libraries)
            if not _INSIDE:
                _LIMITS.close()
