"""Dask collections as sources, and lazy results on them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeGuard, runtime_checkable

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dvq.engine.backends.cluster import Cluster, FutureOr, current_worker
from dvq.readers.base import ArraySource, PictureSource, VectorSource, check_vectors, with_nan
from dvq.readers.reading import AS_IT_LIES, Reading
from dvq.readers.sources import open_source
from dvq.readers.vectors.memory import SparseRows, as_numbers, library_of, unmasked
from dvq.readers.vectors.views import end_to_end

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from dask.array import Array
    from dask.base import DaskMethodsMixin
    from dask.dataframe import DataFrame

# A cube is read whole, once, if its partitions would each decode a chunk that this many of them share.
_SHARED_BY = 2


def _computed(collection: DaskMethodsMixin) -> Any:
    if current_worker() is None:
        return collection.compute()
    from dvq.engine.backends.in_task import task_scheduler

    return collection.compute(scheduler=task_scheduler)


class DaskRows(VectorSource):
    """A 2-D Dask array. Whoever reads some rows computes just the chunks that hold them."""

    def __init__(self, array: Array) -> None:
        from distributed import futures_of

        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        check_vectors(array.shape, array.dtype, "the Dask array")
        self.array, self._first, self._name = array, 0, array.name
        self.is_persisted = bool(futures_of(array))  # Whether it rests on results that a cluster holds.
        self.shape, self.dtype = (int(array.shape[0]), int(array.shape[1])), array.dtype.newbyteorder("=")

    def read(self, start: int, stop: int) -> np.ndarray:
        rows = self.array[start - self._first : stop - self._first]
        found = _computed(rows) if self.is_persisted else rows.compute(scheduler="synchronous")
        return np.asarray(found, self.dtype)

    def part(self, start: int, stop: int) -> Self:
        from dask import optimize

        part = copy.copy(self)
        part.grid = None
        (part.array,), part._first = optimize(self.array[start - self._first : stop - self._first]), start
        return part

    @property
    def fingerprint(self) -> str:
        return str(self._name)


class _FrameRows(DaskRows):
    """A Dask data frame. Its first rows show what the columns hold."""

    def __init__(self, frame: DataFrame, reading: Reading) -> None:
        import dask.array as da

        from dvq.readers.vectors.frames import SAMPLED_ROWS, FrameLayout

        lengths = _computed(frame.map_partitions(len)).tolist()
        check_vectors((sum(lengths), 1), np.dtype(float), "the data frame")
        first = next(at for at, length in enumerate(lengths) if length)
        layout = FrameLayout.of(_computed(frame.partitions[first])[:SAMPLED_ROWS], reading)
        parts = [(part, length) for part, length in zip(frame.to_delayed(), lengths, strict=True) if length]
        self._layout, self._parts, self._starts = (
            layout,
            parts,
            np.cumsum([0, *(length for _, length in parts)]),
        )
        pieces = [
            da.from_delayed(part.pipe(layout.rows), (length, layout.width), layout.dtype)
            for part, length in parts
        ]
        super().__init__(da.concatenate(pieces))
        layout.choice.describe(self)

    def ids(self, start: int, stop: int) -> pd.DataFrame:
        first, last = np.searchsorted(self._starts, [start, stop - 1], "right") - 1
        found = end_to_end(
            [_computed(part.pipe(self._layout.ids)) for part, _ in self._parts[first : last + 1]]
        )
        return found.iloc[start - self._starts[first] : stop - self._starts[first]].reset_index(drop=True)

    def table_schema(self) -> pa.Schema:
        from dask import delayed

        from dvq.readers.vectors.schemas import joined_schema

        return _computed(delayed(joined_schema)([part.pipe(self._layout.schema) for part, _ in self._parts]))

    def table(self, start: int, stop: int, schema: pa.Schema) -> pa.Table:
        from pyarrow import concat_tables

        pieces = [
            _computed(part.pipe(self._layout.table, max(start - first, 0), stop - first, schema))
            for (part, length), first in zip(self._parts, self._starts.tolist(), strict=False)
            if first < stop and start < first + length
        ]
        return concat_tables(pieces or [schema.empty_table()])

    def part(self, start: int, stop: int) -> Self:
        part = super().part(start, stop)
        part._parts = []
        return part


def is_dask(data: object) -> TypeGuard[Array]:
    """Whether something is a Dask array."""
    return type(data).__module__.startswith("dask.array")


def is_in_memory(source: PictureSource | VectorSource) -> bool:
    """Whether a source is vectors that this process holds."""
    return isinstance(source, ArraySource | SparseRows)


def _lazy_source(data: Any, reading: Reading) -> VectorSource | None:
    """The source of a Dask array or frame, or of xarray's objects, which may be on Dask arrays."""
    if library_of(data) == "dask" and hasattr(data, "columns"):
        return _FrameRows(data, reading)
    if is_dask(data):
        from dask.array.utils import meta_from_array

        is_masked = np.ma.isMaskedArray(meta_from_array(data))
        data = as_numbers(data)
        if is_masked:
            data = data.map_blocks(unmasked, meta=np.empty((0,) * data.ndim, with_nan(data.dtype)))
        if not reading.takes_as_cube(data.ndim):
            source = DaskRows(data[:, None] if data.ndim == 1 and reading.width else data)
            source.masked = is_masked
            return source
        from xarray import DataArray

        data = DataArray(data, name="")
    if library_of(data) != "xarray" or not hasattr(data, "coords"):
        return None
    from dvq.readers.cubes.cube import given_cube

    cube = given_cube(data, reading)
    if any(each.chunks for each in cube.data.values()):
        return cube.describe(DaskRows(cube.stacking(cube.data)))
    return cube.in_memory()


def open_data(
    data: object, grey: bool = False, crop: Sequence[int] | None = None, reading: Reading = AS_IT_LIES
) -> PictureSource | VectorSource:
    """`open_source`, which here takes Dask collections too."""
    return open_source(_lazy_source(data, reading) or data, grey, crop, reading)


@runtime_checkable
class _CubeInFiles(Protocol):
    def lazy_rows(self) -> Array: ...


def rereads(source: PictureSource | VectorSource, spans: Sequence[tuple[int, int]]) -> int:
    """How many of these spans decode each chunk of a cube in files. Maps stored one by one make it all."""
    if isinstance(source, VectorSource) and isinstance(source, _CubeInFiles):
        return source.chunk_rows * len(spans) // source.shape[0]
    return 1


def persist_if_fits(
    source: PictureSource | VectorSource, cluster: Cluster, spans: Sequence[tuple[int, int]]
) -> tuple[PictureSource | VectorSource, list[FutureOr[NDArray]]]:
    """Compute a Dask array once if the workers can hold it. Returns the source, and futures of its spans.

    There are no futures when the workers should `read` for themselves.
    """
    if isinstance(source, PictureSource):
        return source, []
    lazy: VectorSource = source
    if isinstance(source, _CubeInFiles) and rereads(source, spans) >= _SHARED_BY:
        lazy = DaskRows(source.lazy_rows())
    if not isinstance(lazy, DaskRows):
        return source, []
    client = getattr(cluster, "client", None)
    # What a cluster holds already takes no more room there. In one of its tasks, it would be a copy.
    is_held = lazy.is_persisted and (client is not None or current_worker() is None)
    if not is_held and lazy.array.nbytes > cluster.spare_memory() / 2:
        return source, []
    if client is None:
        return ArraySource(np.asarray(_computed(lazy.array))).described_as(source), []
    chunks = (tuple(stop - start for start, stop in spans), source.shape[1])
    return source, list(client.compute(list(lazy.array.rechunk(chunks).to_delayed().ravel())))


def map_rows(function: Callable[[NDArray], NDArray], array: Array, dtype: DTypeLike, *tail: int) -> Array:
    """A lazy array (n, *tail) of `function` on each run of whole rows of a Dask array (n, d)."""
    array = array.rechunk({1: -1})
    chunks, meta = (array.chunks[0], *tail), np.empty((0, *tail), dtype)
    return array.map_blocks(function, chunks=chunks, drop_axis=() if tail else 1, meta=meta)
