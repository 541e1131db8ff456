"""The one way that dvq compiles a kernel."""

import contextlib
import functools
import hashlib
import logging
import pickle
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

_COMPILING = logging.getLogger("dvq.compiling")  # It gets the name of each kernel that must be compiled.
_KERNELS = Path(__file__).parent
_IMPORT = re.compile(r"^from dvq\.kernels\.([\w.]+) import", re.MULTILINE)


@functools.cache
def _stamp(path: Path) -> str:
    """A digest of a module's source and of every kernel module that it imports."""
    source = path.read_text(encoding="utf-8")
    imports = [_KERNELS / f"{name.replace('.', '/')}.py" for name in _IMPORT.findall(source)]
    return hashlib.sha256("".join([source, *map(_stamp, imports)]).encode()).hexdigest()


class _CheckedFiles(IndexDataCacheFile):
    """A cache's files, where any that a full disk or a crash has spoilt counts as missing."""

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # A damaged pickle may raise anything.
            return {}

    def save(self, key: Any, data: Any) -> None:
        code = self._dump(data)
        super().save(key, (self._source_stamp, key, zlib.crc32(code), code))

    def load(self, key: Any) -> Any:
        # numba writes the index first. If the code then finds no room, the index names an older kernel.
        with contextlib.suppress(Exception):
            *label, code = super().load(key)
            if label == [self._source_stamp, key, zlib.crc32(code)]:
                return pickle.loads(code)
        return None


class _SharedCache(FunctionCache):
    """numba's disk cache, made safe for workers that start together and for helpers in other files."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _stamp(Path(function.__code__.co_filename))
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def _locked(self, action: Callable[..., Any], *args: Any) -> Any:
        # A cache that cannot be used costs a compilation, never the job.
        with contextlib.suppress(OSError), FileLock(Path(self.cache_path, "kernels.lock"), timeout=30):
            return action(*args)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first load all that compiling needs, in half a second. Running needs only its runtime.
        rtsys.initialize(target_context)
        if (cached := self._locked(self._load_overload, sig, target_context)) is None:
            _COMPILING.debug("%s.%s", self._py_func.__module__, self._py_func.__name__)
        return cached

    def save_overload(self, sig: Any, data: Any) -> None:
        self._locked(super().save_overload, sig, data)


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a serial, cached kernel that releases the GIL: Dask owns the threads."""
    if function is None:
        return functools.partial(kernel, **options)
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    with contextlib.suppress(RuntimeError, OSError):  # No folder is writable.
        dispatcher._cache = _SharedCache(function)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It is inlined, counts no references and cannot allocate."""
    return numba.njit(
        function,
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )
