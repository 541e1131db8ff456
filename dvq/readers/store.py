"""The dvq store: vectors or whole pictures in a zarr group. docs/formats.md describes the format."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import zarr

from dvq.errors import InputError
from dvq.readers import stored_ids
from dvq.readers.base import VectorSource
from dvq.readers.reading import Components, Reading, few
from dvq.readers.stored_ids import StoredIds
from dvq.readers.vectors.zarr_arrays import ZarrVectors, open_node
from dvq.storage import schema
from dvq.storage.chunks import ChunkReader
from dvq.storage.outputs import check_format
from dvq.storage.place import Place

if TYPE_CHECKING:
    from pandas import DataFrame

    from dvq.readers.pictures.sets import Entry


class _WithIds(ZarrVectors):
    """The vectors of a store that has kept their ids."""

    def __init__(
        self,
        array: Callable[[str], zarr.Array],
        file: Place,
        fingerprint: str,
        ids: StoredIds,
        asked: tuple[str, ...],
    ) -> None:
        super().__init__(array(schema.VECTORS), file, fingerprint)
        if absent := [name for name in asked if name not in ids.names]:
            raise InputError(f"{file.name} has kept no column {few(absent)}; its ids are {few(ids.names)}")
        self.id_columns, self.key_columns = asked or ids.names, () if asked else ids.keys
        self.is_identified, self._places = (
            ids.is_identified or bool(asked),
            list(map(ids.names.index, self.id_columns)),
        )
        keys = [stored_ids.NULLS, *map(stored_ids.array_name, self._places)]
        self._id_readers = [ChunkReader(array(key), file.name, whole=True) for key in keys]

    def ids(self, start: int, stop: int) -> "DataFrame":
        nulls, *columns = (reader.read(start, stop) for reader in self._id_readers)
        return stored_ids.as_frame(self.id_columns, columns, nulls[:, self._places])


def open_hierarchy(file: Place, reading: Reading) -> "VectorSource | list[Entry]":
    """What a dvq store holds, or the vectors of any other zarr array or group."""
    node = file.open_zarr()
    if isinstance(node, zarr.Group) and schema.FORMAT in node.attrs:
        return _open_store(node, file, reading)
    return open_node(node, reading, file)


def _open_store(group: zarr.Group, file: Place, reading: Reading) -> "VectorSource | list[Entry]":
    name, attrs = file.name, group.attrs
    check_format(attrs, "store", name)
    if attrs.get(schema.COMPLETE) is not True:
        raise InputError(f"{name} is incomplete: ingest it again")

    def array(key: str) -> zarr.Array:
        if not isinstance(found := group.get(key), zarr.Array):
            raise InputError(f"{name} is damaged: it has no array '{key}'")
        return found

    fingerprint = str(attrs.get(schema.FINGERPRINT))
    if attrs.get(schema.CONTENT) == schema.VECTORS:
        ids = StoredIds.from_settings(attrs.get(stored_ids.ATTRIBUTE))
        stored = attrs.get(schema.COMPONENTS, {})
        if not isinstance(stored, Mapping) or (ids is None and attrs.get(stored_ids.ATTRIBUTE)):
            raise InputError(f"{name} is damaged: its attributes are not those of a store")
        source = (
            _WithIds(array, file, fingerprint, ids, reading.ids)
            if ids
            else ZarrVectors(array(schema.VECTORS), file, fingerprint)
        )
        source.masked = attrs.get(schema.MASKED) is True
        source.components = Components.from_settings(stored)
        ours, theirs = (each.columns or tuple(each.variables) for each in (source.components, reading.like))
        if ours != theirs and len(theirs) > 1 and set(ours) & set(theirs):
            raise InputError(
                f"{name} holds {source.components}, and the model was trained on {reading.like}: "
                "ingest those, in that order"
            )
        return source
    from dvq.readers.pictures.in_store import stored_entries

    return stored_entries(array, file, fingerprint)
