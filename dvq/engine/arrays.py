"""Dask and xarray arrays as sources, and the weights that may come beside any source."""

import copy
import io
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dvq.engine.backends.cluster import Cluster
from dvq.errors import InputError
from dvq.readers.base import ArraySource, PictureSource, VectorSource, check_vectors
from dvq.readers.reading import AS_IT_LIES, Reading
from dvq.readers.sources import open_source
from dvq.storage.locations import absolute, is_zarr, read_bytes, redact, suffix

# Weights up to this many are read by the driver.
_FEW_WEIGHTS = 1 << 25


class DaskRows(VectorSource):
    """A 2-D Dask array. Whoever reads some rows computes just the chunks that hold them."""

    def __init__(self, array: Any) -> None:
        from distributed import futures_of

        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        check_vectors(array.shape, array.dtype, "the Dask array")
        self.array, self._first, self._name = array, 0, array.name
        self.is_persisted = bool(futures_of(array))  # Whether it rests on results that a cluster holds.
        self.shape, self.dtype = (int(array.shape[0]), int(array.shape[1])), array.dtype.newbyteorder("=")

    def read(self, start: int, stop: int) -> np.ndarray:
        rows = self.array[start - self._first : stop - self._first]
        return np.asarray(rows.compute(scheduler=None if self.is_persisted else "synchronous"), self.dtype)

    def part(self, start: int, stop: int) -> VectorSource:
        from dask import optimize

        part = copy.copy(self)
        (part.array,), part._first = optimize(self.array[start - self._first : stop - self._first]), start
        return part

    @property
    def fingerprint(self) -> str:
        return str(self._name)


def unwrapped(data: Any) -> Any:
    """The array inside an xarray object; any other data as it is."""
    if not type(data).__module__.startswith("xarray."):
        return data
    if hasattr(data, "data_vars"):
        found = [name for name, variable in data.data_vars.items() if variable.ndim == 2]
        if len(found) != 1:
            raise InputError(f"the dataset must hold exactly one 2-D variable; it holds {len(found)}")
        data = data[found[0]]
    return data.data


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask.array")


def open_data(
    data: Any, grey: bool = False, crop: Sequence[int] | None = None, reading: Reading = AS_IT_LIES
) -> PictureSource | VectorSource:
    """`open_source`, which here takes Dask and xarray arrays too."""
    data = unwrapped(data)
    return open_source(DaskRows(data) if is_dask(data) else data, grey, crop)


def placed(source: Any, cluster: Cluster, spans: Sequence[tuple[int, int]]) -> tuple[Any, list[Any]]:
    """Compute a Dask array once if the workers can hold it. Returns the source, and futures of its spans.

    There are no futures when the workers should `read` for themselves.
    """
    if not isinstance(source, DaskRows):
        return source, []
    client = getattr(cluster, "client", None)
    if not source.is_persisted and source.array.nbytes > cluster.spare_memory() / 2:
        return source, []
    if client is None:
        return ArraySource(np.asarray(source.array.compute())), []
    chunks = (tuple(stop - start for start, stop in spans), source.shape[1])
    return source, list(client.compute(list(source.array.rechunk(chunks).to_delayed().ravel())))


def open_weights(weights: Any, count: int) -> VectorSource | None:
    """One weight for each of `count` vectors, as a column: from an array, a .npy file, zarr or text."""
    if weights is None:
        return None
    weights = unwrapped(weights)
    if isinstance(weights, str | os.PathLike):
        weights = _read_weights(weights)
    if type(weights).__module__.startswith("zarr."):
        from dask.array import from_array

        weights = from_array(weights, chunks=weights.chunks)
    if is_dask(weights) and weights.ndim in (1, 2):
        source = DaskRows(weights[:, None] if weights.ndim == 1 else weights)
        if count > _FEW_WEIGHTS and source.shape == (count, 1) and not source.is_persisted:
            return source
    column = np.asarray(weights)
    column = np.broadcast_to(column, count) if column.ndim == 0 else column
    if column.shape not in ((count,), (count, 1)) or column.dtype.kind not in "biuf":
        raise InputError(
            f"the weights must be {count:,} numbers, one for each vector, "
            f"not {column.dtype} of shape {column.shape}"
        )
    return ArraySource(column.reshape(count, 1))


def _read_weights(location: str | os.PathLike[str]) -> Any:
    from dvq.storage.outputs import open_zarr

    if is_zarr(absolute(location)) and hasattr(node := open_zarr(location), "shape"):
        return node
    if suffix(location) == ".npy":
        data = read_bytes(location)
        try:
            return np.load(io.BytesIO(data))
        except (ValueError, EOFError) as error:
            raise InputError(f"{redact(location)} is not a whole .npy file of numbers: {error}") from None
    if not isinstance(source := open_source(location), VectorSource):
        raise InputError(f"the weights must be numbers, and {redact(location)} holds pictures")
    return source.read(0, source.shape[0])


def map_rows(function: Callable[[NDArray], NDArray], array: Any, dtype: DTypeLike, *tail: int) -> Any:
    """A lazy array (n, *tail) of `function` on each run of whole rows of a Dask array (n, d)."""
    array = array.rechunk({1: -1})
    chunks, meta = (array.chunks[0], *tail), np.empty((0, *tail), dtype)
    return array.map_blocks(function, chunks=chunks, drop_axis=() if tail else 1, meta=meta)
