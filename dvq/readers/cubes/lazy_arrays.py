"""Arrays in files, as lazy xarray variables that hold no file open and are small to pickle."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol, TypeAlias

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # documented, as what a backend needs to be lazy

from dvq.errors import InputError
from dvq.readers.cubes.validity import with_plain_rules
from dvq.storage.locations import redact

BasicKey: TypeAlias = tuple[int | slice, ...]


class Sliceable(Protocol):
    def __getitem__(self, key: BasicKey, /) -> object: ...


@contextmanager
def unreadable(name: str) -> Iterator[None]:
    """Name the file in whatever goes wrong while it is read."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library and each codec has exceptions of its own
        raise InputError(f"{name} is damaged or unreadable: {redact(str(error))}") from None


class Stored(BackendArray):
    """`with open() as array` gives the values. `name` is that of its file."""

    def __init__(
        self,
        open: Callable[[], AbstractContextManager[Sliceable]],
        name: str,
        shape: tuple[int, ...],
        dtype: np.dtype,
        chunks: Sequence[int] | None = None,
        attrs: Mapping[str, object] | None = None,
    ) -> None:
        self._open, self._name, self._chunks, self._attrs = open, name, chunks, dict(attrs or {})
        self.shape, self.dtype = tuple(shape), dtype if dtype.isnative else dtype.newbyteorder("=")

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: BasicKey) -> np.ndarray:
        with unreadable(self._name), self._open() as array:
            values = np.asarray(array[key], self.dtype)
            return values if values.flags.owndata else values.copy()  # A view may be of a mapped file.

    def variable(self, dims: Sequence[str] | None = None) -> xr.Variable:
        """On these dimensions, or on `dim_0`, `dim_1` and so on, as xarray names them."""
        dims = dims or [f"dim_{axis}" for axis in range(len(self.shape))]
        encoding = {"preferred_chunks": dict(zip(dims, self._chunks, strict=True))} if self._chunks else {}
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), self._attrs, encoding)


def decoded(raw: xr.Dataset, name: str) -> xr.Dataset:
    """As xarray reads it by the CF conventions: unpacked, masked, and with bounds among the coordinates."""
    raw = raw.copy()
    for each in raw.variables.values():
        each.attrs = with_plain_rules(each.dtype, each.attrs) if each.dtype.kind in "iuf" else each.attrs
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of attributes that name variables which are not there
        for times in (True, False):  # Times in a calendar that cannot be decoded stay numbers.
            try:
                return xr.decode_cf(
                    raw.copy(), decode_times=times, decode_coords="all", decode_timedelta=False
                )
            except InputError:
                raise
            except (ValueError, TypeError, OverflowError, ImportError) as error:
                reason = error
    raise InputError(f"{name} has attributes that xarray cannot decode: {reason}")
