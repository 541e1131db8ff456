"""Copying vectors or whole pictures into a dvq store. docs/formats.md describes the format."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from dvq.errors import DvqWarning, InputError, StorageError
from dvq.readers import stored_ids
from dvq.readers.base import PictureSource, VectorSource, check_values, checksum, digest, missing_rows
from dvq.readers.stored_ids import StoredIds
from dvq.storage import schema
from dvq.storage.outputs import draft_array, format_attrs
from dvq.storage.place import Place

if TYPE_CHECKING:
    from pandas import DataFrame

_Result = TypeVar("_Result")


class Map(Protocol):
    def __call__(
        self, function: Callable[..., _Result], tasks: Sequence[tuple[object, ...]], /
    ) -> list[_Result]:
        """The result for each tuple of arguments, in order."""


VECTOR_CHUNK_BYTES = 1 << 22  # Enough to hide the cost of a request, and no more than a partition reads.
# Small, because reading one picture reads the whole of each chunk that it touches.
PIXEL_CHUNK_SAMPLES = 1 << 20
_PICTURES_A_CHUNK = 1 << 18  # of the names, shapes and offsets, which are read whole
CHUNKS_A_TASK = 8
# A task grows to cover a large chunk of its source, so as not to decode it many times, but only so far.
_MAX_CHUNKS_A_TASK = 64


def write_store(source: VectorSource | PictureSource, draft: Place, run: Map) -> int:
    """Copy a source into a draft from `new_group`, and return how many rows are masked there."""
    group = zarr.create_group(draft.zarr_store(read_only=False), zarr_format=3)
    if isinstance(source, VectorSource):
        content, (marks, missing) = schema.VECTORS, _write_vectors(source, group, draft, run)
        described = {schema.COMPONENTS: source.components.settings(), schema.MASKED: missing > 0}
    else:
        content, marks = schema.PICTURES, _write_pictures(source, group, draft, run)
        described, missing = {}, 0
    attributes = {schema.CONTENT: content, schema.FINGERPRINT: digest(marks), schema.COMPLETE: True}
    attributes |= {key: value for key, value in described.items() if value}
    group.update_attributes(format_attrs("store") | attributes)
    return missing


def _create(group: zarr.Group, name: str, dimensions: tuple[str, ...], **layout: Any) -> zarr.Array:
    # No compression: training reads a store many times, and photographs and embeddings shrink little.
    return group.create_array(
        name,
        dimension_names=dimensions,
        compressors=Crc32cCodec(),
        config={"write_empty_chunks": True},
        **layout,
    )


def _put(draft: Place, name: str, start: int, values: np.ndarray) -> None:
    """Write whole chunks, which no other task touches."""
    draft_array(draft, name)[start : start + len(values)] = values


class _Copied(NamedTuple):
    checksums: list[int]  # of each chunk
    missing: int  # rows that are masked
    id_marks: list[str]
    id_refusal: str | None


def _create_ids(source: VectorSource, group: zarr.Group, chunk: int) -> list[np.dtype]:
    """The arrays of a source's ids, whose types its first row shows."""
    rows, dimension = source.shape[0], schema.VECTOR_DIMENSIONS[:1]
    dtypes = stored_ids.dtypes_of(source.ids(0, 1))
    for at, dtype in enumerate(dtypes):
        _create(group, stored_ids.array_name(at), dimension, shape=(rows,), dtype=dtype, chunks=(chunk,))
    layout = {"shape": (rows, len(dtypes)), "dtype": bool, "chunks": (chunk, len(dtypes))}
    _create(group, stored_ids.NULLS, (*dimension, "id"), **layout)
    return dtypes


def _write_vectors(
    source: VectorSource, group: zarr.Group, draft: Place, run: Map
) -> tuple[list[object], int]:
    rows, width = source.shape
    dtype = source.dtype if source.dtype.itemsize <= 8 else np.dtype(np.float64)
    # A power of two, so that partitions of any larger power of two are aligned.
    chunk = min(rows, 1 << max(0, (VECTOR_CHUNK_BYTES // (width * dtype.itemsize)).bit_length() - 1))
    shape, ids = (rows, width), StoredIds.of(source)
    _create(group, schema.VECTORS, schema.VECTOR_DIMENSIONS, shape=shape, dtype=dtype, chunks=(chunk, width))
    step = chunk * min(max(CHUNKS_A_TASK, math.ceil(source.chunk_rows / chunk)), _MAX_CHUNKS_A_TASK)
    id_dtypes = _create_ids(source, group, chunk) if ids else []

    def task(start: int, stop: int) -> tuple[object, ...]:
        part, read_ids = source.part(start, stop), None
        if ids:  # A worker reads them itself from files.
            read_ids = partial(part.ids, start, stop) if source.locations else source.ids(start, stop).copy
        return part, draft, start, stop, chunk, source.skips, read_ids, id_dtypes

    results = run(ingest_vectors, [task(*x) for x in pairwise([*range(0, rows, step), rows])])
    marks = [shape, dtype.str, *(mark for each in results for mark in each.checksums)]
    if refusal := next(filter(None, (each.id_refusal for each in results)), None):
        warnings.warn(f"the store keeps no ids, since {refusal}", DvqWarning, stacklevel=2)
        for name in set(group.array_keys()) - {schema.VECTORS}:
            del group[name]
    elif ids:
        group.update_attributes({stored_ids.ATTRIBUTE: ids.settings()})
        marks += [mark for each in results for mark in each.id_marks]
    return marks, sum(each.missing for each in results)


def ingest_vectors(
    source: VectorSource,
    draft: Place,
    start: int,
    stop: int,
    chunk: int,
    skips: bool,
    read_ids: Callable[[], "DataFrame"] | None,
    id_dtypes: list[np.dtype],
) -> _Copied:
    """Copy rows and their ids into a store. Masked rows keep their places, so that labels line up."""
    rows = source.read(start, stop)
    if not skips or (missing := missing_rows(rows)) is None:
        missing = np.zeros(0, bool)
        check_values(rows, source, start)
    else:
        check_values(rows[~missing], source, start, ~missing)
    _put(draft, schema.VECTORS, start, rows)
    chunks, refusal = [slice(at, at + chunk) for at in range(0, len(rows), chunk)], None
    try:
        ids = stored_ids.as_arrays(read_ids(), id_dtypes) if read_ids else {}
    except StorageError:
        raise
    except InputError as error:  # The vectors are of use without them.
        ids, refusal = {}, str(error)
    for name, values in ids.items():
        _put(draft, name, start, values)
    id_marks = [stored_ids.mark_of(values[each]) for each in chunks for values in ids.values()]
    return _Copied([checksum(rows[each]) for each in chunks], int(missing.sum()), id_marks, refusal)


def _write_pictures(source: PictureSource, group: zarr.Group, draft: Place, run: Map) -> list[object]:
    sizes = source.shapes.prod(axis=1).tolist()
    chunk = min(PIXEL_CHUNK_SAMPLES, sum(sizes))
    # Each task's pictures start on a chunk boundary, so that none is decoded twice.
    offsets: list[int] = []
    firsts, end = [0], 0
    for index, size in enumerate(sizes):
        if index and end - offsets[firsts[-1]] >= (2 * CHUNKS_A_TASK - 0.5) * chunk:
            firsts.append(index)
            end += -end % chunk
        offsets.append(end)
        end += size
    _create(group, schema.PIXELS, schema.PIXEL_DIMENSIONS, shape=(end,), dtype=source.dtype, chunks=(chunk,))
    names = [name.encode(errors="replace").decode() for name in source.names]
    columns = dict(zip(schema.SHAPE, source.shapes.astype(np.int64).T, strict=True))
    columns |= {schema.OFFSET: np.array(offsets, np.int64), schema.NAME: np.array(names, "T")}
    for name, values in columns.items():
        _create(
            group, name, schema.PICTURE_DIMENSIONS, data=values, chunks=(min(len(values), _PICTURES_A_CHUNK),)
        )
    spans = pairwise([*firsts, len(sizes)])
    marks = run(ingest_pictures, [(source.part(a, b), draft, a, b, offsets[a]) for a, b in spans])
    return [source.shapes.tolist(), source.dtype.str, *marks]


def ingest_pictures(source: PictureSource, draft: Place, start: int, stop: int, offset: int) -> int:
    """Copy pictures into a store, end to end from `offset`, and return their checksum."""
    samples = np.concatenate([source.read(index).reshape(-1) for index in range(start, stop)])
    _put(draft, schema.PIXELS, offset, samples)
    return checksum(samples)
