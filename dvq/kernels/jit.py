"""The one way that dvq compiles a kernel.

numba has no public way to replace a kernel's cache or to turn off its reference counts. So this module, and
no other, uses private parts of numba. tests/kernels/test_cache.py fails when one of them changes.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import re
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Protocol, TypeVar, overload

import numba
from filelock import FileLock
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.typing import Signature

_COMPILING = logging.getLogger("dvq.compiling")  # It gets the name of each kernel that must be compiled.
_KERNELS = Path(__file__).parent
_IMPORT = re.compile(r"^from dvq\.kernels\.([\w.]+) import", re.MULTILINE)
_LOCK_SECONDS = 30  # A load or a save takes milliseconds, so a lock that lasts this long is stuck.

_R = TypeVar("_R")
_R_co = TypeVar("_R_co", covariant=True)


class Compiled(Protocol[_R_co]):
    """A function that numba compiles for the types that it is called with.

    Those are left open here: to numba, unlike mypy, NumPy's scalars are `int` and `float` too.
    """

    @property
    def py_func(self) -> Callable[..., _R_co]: ...
    def __call__(self, *args: object) -> _R_co: ...


@functools.cache
def _stamp(path: Path) -> str:
    """A digest of a module's source and of every kernel module that it imports."""
    source = path.read_text(encoding="utf-8")
    imports = [_KERNELS / f"{name.replace('.', '/')}.py" for name in _IMPORT.findall(source)]
    return hashlib.sha256("".join([source, *map(_stamp, imports)]).encode()).hexdigest()


class _CheckedFiles(IndexDataCacheFile):
    """A cache's files, where any that a full disk or a crash has spoilt counts as missing."""

    def _load_index(self) -> dict[Hashable, str]:
        try:
            return super()._load_index()
        except Exception:  # A damaged pickle may raise anything.
            return {}

    def save(self, key: Hashable, data: object) -> None:
        code = self._dump(data)
        super().save(key, (self._source_stamp, key, zlib.crc32(code), code))

    def load(self, key: Hashable) -> object:
        # numba writes the index first. If the code then finds no room, the index names an older kernel.
        with contextlib.suppress(Exception):
            *label, code = super().load(key)
            if label == [self._source_stamp, key, zlib.crc32(code)]:
                return pickle.loads(code)
        return None


class _SharedCache(FunctionCache):
    """numba's disk cache, made safe for workers that start together and for helpers in other files."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = _stamp(Path(function.__code__.co_filename))
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def _locked(self, action: Callable[..., _R], *args: object) -> _R | None:
        # A cache that cannot be used costs a compilation, never the job.
        with contextlib.suppress(OSError), FileLock(Path(self.cache_path, "kernels.lock"), _LOCK_SECONDS):
            return action(*args)
        return None

    def load_overload(self, sig: Signature, target_context: BaseContext) -> CompileResult | None:
        # numba would first load all that compiling needs, in half a second. Running needs only its runtime.
        rtsys.initialize(target_context)
        if (cached := self._locked(self._load_overload, sig, target_context)) is None:
            _COMPILING.debug("%s.%s", self._py_func.__module__, self._py_func.__name__)
        return cached

    def save_overload(self, sig: Signature, data: CompileResult) -> None:
        self._locked(super().save_overload, sig, data)


@functools.cache
def _say_uncached() -> None:
    logging.getLogger("dvq").info(
        "No folder for compiled kernels is writable, so each run compiles them; NUMBA_CACHE_DIR names one"
    )


@overload
def kernel(function: Callable[..., _R], /) -> Compiled[_R]: ...
@overload
def kernel(
    *, allocates: bool = True, fastmath: bool | set[str] = False
) -> Callable[[Callable[..., _R]], Compiled[_R]]: ...
def kernel(
    function: Callable[..., _R] | None = None, /, *, allocates: bool = True, fastmath: bool | set[str] = False
) -> Compiled[_R] | Callable[[Callable[..., _R]], Compiled[_R]]:
    """Compile a serial, cached kernel that releases the GIL: Dask owns the threads.

    One that never `allocates` an array counts no references, which is quicker to compile and to run.
    """
    # numba gives a function its caller's setting of an option that is left out.
    options = ({} if allocates else {"_nrt": False}) | ({"fastmath": fastmath} if fastmath else {})

    def compiled(function: Callable[..., _R]) -> Compiled[_R]:
        dispatcher = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
        try:
            dispatcher._cache = _SharedCache(function)
        except (RuntimeError, OSError):
            _say_uncached()
        return dispatcher

    return compiled if function is None else compiled(function)


def helper(function: Callable[..., _R]) -> Compiled[_R]:
    """Compile a function that only kernels call. It is inlined, counts no references and cannot allocate."""
    return numba.njit(
        function,
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )
