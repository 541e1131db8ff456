"""faiss's file, written as a stream.

faiss writes the trained, empty index with a marker wherever something depends on the rows. Those *slots* are
then filled piece by piece. A note follows, which faiss never reads.
"""

import hashlib
import io
import json
import re
import struct
from collections.abc import Callable, Iterable, Iterator
from enum import StrEnum, auto
from functools import partial
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.quantizers.in_faiss import import_faiss
from dvq.quantizers.index.layers import Layers
from dvq.quantizers.index.lists import Lists, padded, whole_blocks
from dvq.storage.outputs import format_attrs

SIZE = struct.Struct("<Q")
ARRAYS = struct.Struct("<4s2Q")  # The head of plain lists: a tag, their number, and the bytes of a code.
BLOCKS = struct.Struct("<4s4Q")  # That of fast-scan lists: then the rows and the bytes of a block.
NOTE_END = struct.Struct("<Q8s")  # The note's length, and a tag.
NOTE_TAG = b"dvqindex"


class Slot(StrEnum):
    COUNT = auto()  # of the rows
    PADDED = auto()  # The count that fills a fast scan's blocks.
    LISTS = auto()
    CODES = auto()  # in the order of the rows, as are the next two
    REFINEMENT = auto()
    IDS = auto()

    @property
    def marker(self) -> bytes:
        """Bytes that no trained array holds. Those of a count are a positive int64."""
        digest = hashlib.sha256(self.encode()).digest()
        return digest[:7] + b"\1" if self in (Slot.COUNT, Slot.PADDED) else digest


class Span(NamedTuple):
    """Where a slot lies in a file."""

    slot: Slot
    start: int
    stop: int


class Note(NamedTuple):
    """What an index does not say of itself, and adding to it needs."""

    factory: str
    measure: str
    next_id: int  # Above every id, and every skipped row's number.
    table: str | None  # The ending of its table of ids.


def empty_lists(head: bytes) -> bytes:
    """Lists that hold nothing, given their first `BLOCKS.size` bytes or more."""
    if head.startswith(b"ilar"):
        return head[: ARRAYS.size] + b"sprs" + SIZE.pack(0)
    return head[: BLOCKS.size] + bytes(2 * SIZE.size * BLOCKS.unpack_from(head)[1])


def _written(write: Callable[[object], None]) -> bytes:
    write(import_faiss().PyCallbackIOWriter((file := io.BytesIO()).write))
    return file.getvalue()


def _marked(layers: Layers) -> bytes:
    faiss, base = import_faiss(), layers.base
    for level in layers.levels:
        (level.ntotal,) = SIZE.unpack(Slot.COUNT.marker)
    for slot, store in zip((Slot.CODES, Slot.REFINEMENT), layers.stores, strict=False):
        if not store.lists:
            store.set_codes(np.frombuffer(slot.marker, np.uint8))
    if isinstance(base.leaf, faiss.IndexFastScan):
        (base.leaf.ntotal2,) = SIZE.unpack(Slot.PADDED.marker)
    if layers.id_map is not None:
        faiss.copy_array_to_vector(np.frombuffer(Slot.IDS.marker, np.int64), layers.id_map.id_map)
    try:
        return _written(partial(faiss.write_index, layers.index))
    finally:
        layers.index.reset()
        if isinstance(base.leaf, faiss.IndexFastScan):
            base.leaf.ntotal2 = 0


class Template:
    """The file of a trained, empty index, cut at its slots."""

    def __init__(self, layers: Layers) -> None:
        faiss, base, self._marked = import_faiss(), layers.base, _marked(layers)
        self.units: dict[Slot, int] = {}  # The bytes that 1 stands for, in the length of an array.
        spans = []
        for slot in Slot:
            for match in re.finditer(re.escape(slot.marker), self._marked):
                if len(slot.marker) > SIZE.size:
                    (length,) = SIZE.unpack_from(self._marked, match.start() - SIZE.size)
                    self.units[slot] = len(slot.marker) // length
                spans.append(Span(slot, match.start() - SIZE.size * (slot in self.units), match.end()))
        if base.lists:
            empty = _written(partial(faiss.write_InvertedLists, base.inverted.invlists))
            if empty[:4] not in (b"ilar", b"ilbl") or empty != empty_lists(empty):
                raise InputError(f"dvq does not know how faiss {faiss.__version__} stores these lists")
            self._head, start = empty[: BLOCKS.size if base.block else ARRAYS.size], self._marked.index(empty)
            spans.append(Span(Slot.LISTS, start, start + len(empty)))
        self._spans = sorted(spans, key=lambda span: span.start)
        self._block = base.block
        sizes = [store.code_size for store in layers.stores]
        self._row_bytes = dict(zip((Slot.CODES, Slot.REFINEMENT), sizes, strict=False)) | {Slot.IDS: 8}

    def parts(self) -> Iterator[tuple[memoryview, Slot | None]]:
        """Each run of fixed bytes, and the slot after it."""
        view, at = memoryview(self._marked), 0
        for slot, start, stop in self._spans:
            yield view[at:start], slot
            at = stop
        yield view[at:], None

    def write(self, file: IO[bytes], content: "Content", note: Note) -> int:
        """Returns the bytes written."""
        spans, at = [], 0
        for fixed, slot in self.parts():
            file.write(fixed)
            start = at = at + len(fixed)
            for piece in self._filling(slot, content) if slot else ():
                file.write(piece)
                at += len(piece)
            spans += [Span(slot, start, at)] if slot else []
        text = json.dumps(format_attrs("index") | note._asdict() | {"slots": spans}).encode()
        file.write(text + NOTE_END.pack(len(text), NOTE_TAG))
        return at + len(text) + NOTE_END.size

    def _filling(self, slot: Slot, content: "Content") -> Iterator[bytes | memoryview]:
        count = int(padded(content.rows, self._block * (slot in (Slot.PADDED, Slot.CODES))))
        if slot in (Slot.COUNT, Slot.PADDED):
            yield SIZE.pack(count)
        elif slot is Slot.LISTS:
            yield self._head
            if not self._block:
                yield b"full" + SIZE.pack(len(content.sizes)) + content.sizes.astype("<u8").tobytes()
            yield from map(self._bytes_of, content.lists)
        else:
            yield SIZE.pack(count * self._row_bytes[slot] // self.units[slot])
            pieces = content.arrays[slot]
            for piece in whole_blocks(pieces, self._block) if self._block and slot is Slot.CODES else pieces:
                yield np.ascontiguousarray(piece).ravel().view(np.uint8).data

    def _bytes_of(self, lists: Lists) -> bytes:
        each = lists.each(lists.ids)
        if not self._block:
            return b"".join([array.data for _, ids, codes in each for array in (codes, ids)])
        parts = ((SIZE.pack(len(ids)), ids.data, SIZE.pack(codes.size), codes.data) for _, ids, codes in each)
        return b"".join([part for four in parts for part in four])


class Content(NamedTuple):
    """The rows of one file. The streams are read in the order of `Slot`, and only if the file has theirs."""

    rows: int
    sizes: NDArray  # of the lists
    lists: Iterable[Lists]
    arrays: dict[Slot, Iterable[NDArray]]
