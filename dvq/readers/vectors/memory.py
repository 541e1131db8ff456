"""Vectors that the caller holds: arrays, masked or sparse ones, and tables."""

from functools import cached_property
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np

from dvq.errors import InputError
from dvq.readers.base import ArraySource, VectorSource, check_vectors, checksum, digest, with_nan
from dvq.readers.cubes.validity import cf_attributes
from dvq.readers.reading import EagerOrLazy, Reading

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix


def library_of(data: object) -> str:
    """The package of an object's type, or of the nearest base that dvq knows, without importing any."""
    packages = [each.__module__.partition(".")[0] for each in type(data).__mro__]
    return next(
        (name for name in packages if name in ("dask", "pandas", "xarray", "zarr", "scipy")), packages[0]
    )


def as_numbers(array: EagerOrLazy) -> EagerOrLazy:
    """A NumPy or Dask array, in float32 if it has one of ml_dtypes' small floats, such as bfloat16.

    Dask's sparse chunks become dense, each when it is read.
    """
    if not isinstance(array, np.ndarray):
        from dask.array.utils import meta_from_array

        if library_of(meta_from_array(array)) == "scipy":
            array = array.map_blocks(methodcaller("toarray"), meta=np.empty((0, 0), array.dtype))
    is_small = array.dtype.type.__module__ == "ml_dtypes"
    return array.astype(np.float32) if is_small else array


def has_mask(data: object) -> bool:
    """Whether any value of an array, or of a list of rows, is masked."""
    return any(map(np.ma.is_masked, data)) if isinstance(data, list | tuple) else bool(np.ma.is_masked(data))


def unmasked(array: np.ndarray) -> np.ndarray:
    """An array with NaN wherever it is masked."""
    return np.ma.filled(array.astype(with_nan(array.dtype), copy=False), np.nan)


class SparseRows(VectorSource):
    """A SciPy sparse matrix, made dense a range at a time. It may hold only the rows from `first` on."""

    def __init__(
        self, matrix: "sparray | spmatrix", name: str = "the matrix", first: int = 0, total: int | None = None
    ) -> None:
        shape = matrix.shape if total is None else (total, matrix.shape[1])
        check_vectors(shape, matrix.dtype, name)
        self._matrix, self._first = matrix.tocsr(), first
        self.shape, self.dtype = shape, matrix.dtype

    def _rows(self, start: int, stop: int) -> "sparray | spmatrix":
        return self._matrix[start - self._first : stop - self._first]

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.asarray(self._rows(start, stop).toarray())

    def part(self, start: int, stop: int) -> VectorSource:
        return SparseRows(self._rows(start, stop), "", start, self.shape[0])

    @cached_property
    def fingerprint(self) -> str:
        matrix = self._matrix
        return digest([self.shape, *map(checksum, (matrix.data, matrix.indices, matrix.indptr))])


def open_object(data: Any, reading: Reading) -> VectorSource:
    """Anything but a location or a Dask collection."""
    library = library_of(data)
    if library == "zarr":
        from dvq.readers.vectors.zarr_arrays import open_node

        return open_node(data, reading)
    if library == "scipy":
        return SparseRows(data)
    if (
        library == "pandas" and getattr(data, "ndim", 0) == 1 and data.dtype.kind in "OUT"
    ):  # a column of vectors
        data = data.to_frame()
    elif isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        from pandas import DataFrame

        fields = {key: list(data[key]) if data[key].ndim > 1 else data[key] for key in data.dtype.names}
        data, library = DataFrame(fields), "pandas"
    elif library == "h5py" and hasattr(data, "shape") and (attrs := cf_attributes(data.attrs)):
        from xarray import DataArray

        data, library = DataArray(data[...], attrs=attrs), "xarray"
    if library in ("pandas", "polars", "pyarrow") and hasattr(data, "columns"):
        from dvq.readers.vectors.frames import FrameRows, from_arrow

        table = data.to_arrow() if library == "polars" else data
        return FrameRows(table if library == "pandas" else from_arrow(table), reading)
    if library == "torch":
        data = data.detach().cpu()
        data = data.float() if "bfloat16" in str(data.dtype) else data
    if library != "xarray":
        is_masked = has_mask(data)
        try:
            rows = as_numbers(unmasked(np.ma.asarray(data)) if is_masked else np.asarray(data))
        except ValueError:
            raise InputError("the rows of the data differ in length") from None
        if not reading.takes_as_cube(rows.ndim):
            rows = rows[:, None] if rows.ndim == 1 and reading.width else rows
            check_vectors(rows.shape, rows.dtype, "the array")
            source = ArraySource(rows)
            source.masked = is_masked
            return source
        from xarray import DataArray

        data = DataArray(rows)
    from dvq.readers.cubes.cube import given_cube

    return given_cube(data, reading).in_memory()
