"""An index that rows are added to. It is read piece by piece, and never changed."""

import json
import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.quantizers.in_faiss import import_faiss
from dvq.quantizers.index.file import (
    ARRAYS,
    BLOCKS,
    NOTE_END,
    NOTE_TAG,
    SIZE,
    Note,
    Slot,
    Span,
    Template,
    empty_lists,
)
from dvq.quantizers.index.layers import Layers, faiss_reason
from dvq.quantizers.index.lists import Lists, from_blocks, padded
from dvq.storage.locations import Location
from dvq.storage.outputs import check_format
from dvq.storage.resolve import resolve
from dvq.storage.schema import FORMAT_VERSION
from dvq.types import Json

_PIECE_BYTES = 1 << 24  # Read at once: little memory, and few requests to object storage.


def _read(file: IO[bytes], start: int, size: int) -> bytes:
    file.seek(start)
    if len(data := file.read(size)) != size:
        raise InputError("it is cut short")
    return data


def _size_at(file: IO[bytes], start: int) -> int:
    return int(SIZE.unpack(_read(file, start, SIZE.size))[0])


def _list_places(file: IO[bytes], start: int) -> tuple[NDArray, NDArray]:
    """The rows of each list; and where each begins, and the last ends."""
    tag, count, code_size = ARRAYS.unpack(_read(file, start, ARRAYS.size))
    sizes = np.zeros(count, np.int64)
    if tag == b"ilbl":
        places = [start + BLOCKS.size]
        for number in range(count):
            sizes[number] = size = _size_at(file, places[-1])
            codes = places[-1] + SIZE.size * (1 + size)
            places.append(codes + SIZE.size + _size_at(file, codes))
        return sizes, np.array(places)
    kind, length = _read(file, start := start + ARRAYS.size, 4), _size_at(file, start + 4)
    numbers = np.frombuffer(_read(file, start := start + 4 + SIZE.size, SIZE.size * length), "<i8")
    if kind == b"full":
        sizes[:] = numbers
    else:
        sizes[numbers[::2]] = numbers[1::2]
    return sizes, start + numbers.nbytes + np.append(0, sizes.cumsum()) * (code_size + SIZE.size)


class Earlier:
    """`layers` is the index without its rows. One that faiss or an older dvq wrote has no `note`."""

    def __init__(self, file: IO[bytes], spans: list[Span], layers: Layers, note: Note | None) -> None:
        self._file, self._spans, self.layers, self.note = file, {x.slot: x for x in spans}, layers, note
        self.count, self.sizes = _size_at(file, self._spans[Slot.COUNT].start), np.zeros(0, np.int64)
        if Slot.LISTS in self._spans:
            self.sizes, self._places = _list_places(file, self._spans[Slot.LISTS].start)

    def lists(self, first: int, last: int) -> Lists:
        """Its `ids` and its `positions` are both what the file holds."""
        base, sizes, places = self.layers.base, self.sizes[first:last], self._places[first : last + 1]
        data = np.frombuffer(_read(self._file, int(places[0]), int(places[-1] - places[0])), np.uint8)
        id_bytes, code_bytes = SIZE.size * sizes, padded(sizes, base.block) * base.code_size
        # What each byte is: 0 for a length, 1 for an id, 2 for a code.
        head = np.full(len(sizes), SIZE.size)
        runs, kinds = (
            ((head, id_bytes, head, code_bytes), (0, 1, 0, 2))
            if base.block
            else ((code_bytes, id_bytes), (2, 1))
        )
        kind = np.tile(np.array(kinds, np.uint8), len(sizes)).repeat(np.column_stack(runs).ravel())
        ids = data[kind == 1].view("<i8")
        return Lists(first, sizes, ids, ids, data[kind == 2].reshape(-1, base.code_size), base.block)

    def array(self, slot: Slot) -> Iterator[NDArray]:
        """The rows of a slot that has them in order. Without an id map, their positions are their ids."""
        store = self.layers.stores[-1 if slot is Slot.REFINEMENT else 0]
        size, block = (SIZE.size, 0) if slot is Slot.IDS else (store.code_size, store.block)
        step = int(padded(_PIECE_BYTES // size + 1, block))
        for first in range(0, self.count, step):
            count = min(step, self.count - first)
            if slot not in self._spans:
                yield np.arange(first, first + count)
                continue
            start = self._spans[slot].start + SIZE.size + first * size
            rows = np.frombuffer(_read(self._file, start, int(padded(count, block)) * size), np.uint8)
            rows = rows.view("<i8") if slot is Slot.IDS else rows.reshape(-1, size)
            yield from_blocks(rows, block)[:count] if block else rows

    def ids(self) -> Iterator[NDArray]:
        """All of them, in any order."""
        if not self.layers.lists_hold_ids:
            yield from self.array(Slot.IDS)
            return
        cuts = np.unique(
            [0, *self._places.searchsorted(np.arange(0, self._places[-1], _PIECE_BYTES)), len(self.sizes)]
        )
        for first, last in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
            yield self.lists(first, last).ids


def _layers_from(file: IO[bytes]) -> Layers:
    faiss = import_faiss()
    file.seek(0)
    try:
        reader = faiss.PyCallbackIOReader(file.read)
        return Layers(faiss.read_index(reader, faiss.IO_FLAG_SKIP_PRECOMPUTE_TABLE))
    except (RuntimeError, MemoryError) as error:
        raise InputError(f"faiss cannot read it: {faiss_reason(error)}") from None


class _Trailer(NamedTuple):
    """What dvq wrote after faiss's part of a file, which ends at `start`."""

    note: Note
    spans: list[Span]
    start: int
    version: int


def _trailer_of(file: IO[bytes]) -> _Trailer | None:
    if (end := file.seek(0, os.SEEK_END) - NOTE_END.size) < 0:
        return None
    length, tag = NOTE_END.unpack(_read(file, end, NOTE_END.size))
    if tag != NOTE_TAG:
        return None
    try:
        fields = json.loads(_read(file, start := max(end - length, 0), length))
        check_format(fields, "index", "the file")
        spans = [Span(Slot(slot), int(first), int(stop)) for slot, first, stop in fields["slots"]]
        return _Trailer(Note(*(fields[name] for name in Note._fields)), spans, start, fields[FORMAT_VERSION])
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError("the index's note is damaged") from None


def index_facts(file: IO[bytes]) -> dict[str, Json] | None:
    """For `dvq info`; None if the file is not an index of dvq's. This needs no faiss."""
    if not (trailer := _trailer_of(file)):
        return None
    count = _size_at(file, trailer.spans[0].start)
    return {"kind": "index", "vectors": count, **trailer.note._asdict(), "format_version": trailer.version}


def _noted(file: IO[bytes], trailer: _Trailer) -> Earlier:
    """An index whose note says where the rows lie, so that they can be passed over."""
    (note, spans, end, _), at = trailer, 0
    with tempfile.TemporaryFile(prefix="dvq-") as emptied:
        for slot, start, stop in spans:
            emptied.write(_read(file, at, start - at))
            emptied.write(
                empty_lists(_read(file, start, BLOCKS.size)) if slot is Slot.LISTS else SIZE.pack(0)
            )
            at = stop
        emptied.write(_read(file, at, end - at))
        layers = _layers_from(emptied)
    return Earlier(file, spans, layers, note)


def _rewritten(file: IO[bytes], copy: IO[bytes]) -> Earlier:
    """An index with no note. faiss reads it whole and writes it anew, so that it has this faiss's layout."""
    faiss, layers = import_faiss(), _layers_from(file)
    logging.getLogger("dvq").info("The index to add to has no note of its layout, so it was read whole")
    if not layers.index.is_trained:
        raise InputError("it is not trained")
    if layers.base.lists:
        layers.base.inverted.make_direct_map(False)
    faiss.write_index(layers.index, faiss.PyCallbackIOWriter(copy.write))
    layers.index.reset()
    template, spans, at = Template(layers), [], 0
    for fixed, slot in template.parts():
        start = at = at + len(fixed)
        if slot is Slot.LISTS:
            at = int(_list_places(copy, start)[1][-1])
        elif slot:
            at += SIZE.size + _size_at(copy, start) * template.units.get(slot, 0)
        spans += [Span(slot, start, at)] if slot else []
    return Earlier(copy, spans, layers, None)


@contextmanager
def open_earlier(location: Location) -> Iterator[Earlier]:
    if not (place := resolve(location)).exists():
        raise InputError(f"{place} does not exist")
    if place.is_folder():
        raise InputError(f"cannot add to {place}: it is a folder. Of shards, name one")
    with place.open() as file, tempfile.TemporaryFile(prefix="dvq-") as copy:
        try:
            earlier = _noted(file, trailer) if (trailer := _trailer_of(file)) else _rewritten(file, copy)
        except InputError as error:
            raise InputError(f"cannot add to {place}: {error}") from None
        yield earlier
