"""Entropy coding of symbols: constriction's ANS coder, under the contexts that a model learned."""

import struct
from collections import deque
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from constriction import stream
from numpy.typing import NDArray

from dvq.pictures.contexts import Contexts, words_of
from dvq.pictures.schemes import scheme_of
from dvq.pictures.serpentine import snake
from dvq.storage.model import StoredModel

# The coder's first state. No symbol leaves it as it is, so a decoder that reads too far is caught.
_START_BITS = 24
_START = np.array([1 << _START_BITS], np.uint32)
_AT_ONCE = 1 << 16


class _Frequencies:
    """One symbol's contexts, as the coder's models."""

    def __init__(self, contexts: Contexts, following: NDArray | None) -> None:
        self.contexts, self.serpentine = contexts, following is not None
        self.alphabet = contexts.frequency.shape[2]
        models = [
            [stream.model.Categorical(row, perfect=False) for row in rows.astype(np.float64)]
            for rows in contexts.frequency
        ]
        self._by_context = np.array(models, object).ravel()
        self._after = [models[before] for before in contexts.before.tolist()]
        self._above = contexts.above.tolist()
        self._first_word = [] if following is None else [*(following * self.alphabet).tolist(), 0]

    def push(self, coder: Any, words: NDArray) -> None:
        """Encode a picture's codewords (rows, columns). ANS is a stack, so the last goes first."""
        contexts, symbols = (array[::-1] for array in self.contexts.in_order(words, self.serpentine))
        for at in range(0, len(symbols), _AT_ONCE):
            models = self._by_context[contexts[at : at + _AT_ONCE]].tolist()
            deque(map(coder.encode_reverse, symbols[at : at + _AT_ONCE].tolist(), models), maxlen=0)

    def pop(self, coder: Any, rows: int, columns: int) -> NDArray:
        """Decode a picture's symbols. Memory grows only as rows are found, whatever size was claimed."""
        decode, after, first_word, above = coder.decode, self._after, self._first_word, self._above
        word, found, pack = len(above) - 1, bytearray(), struct.Struct(f"{columns}i").pack
        row = [word] * columns
        # Each context needs the symbol before it, so this loop is the decoder's cost: keep it bare.
        for _ in range(rows):
            if self.serpentine:
                row.reverse()
                for at, up in enumerate(row):
                    row[at] = word = first_word[word] + decode(after[word][above[up]])
            else:
                word = row[0]
                for at, up in enumerate(row):
                    row[at] = word = decode(after[word][above[up]])
            if coder.num_valid_bits() < _START_BITS:
                raise ValueError("the payload ends too soon")
            found += pack(*row)
        words = np.frombuffer(found, np.int32).reshape(rows, columns)
        return snake(words) % self.alphabet if self.serpentine else words


_TABLES: WeakKeyDictionary[StoredModel, list[_Frequencies]] = WeakKeyDictionary()


def _tables(model: StoredModel) -> list[_Frequencies]:
    if model not in _TABLES:
        scheme = scheme_of(model)
        symbols = range(len(scheme.alphabets(model)))
        _TABLES[model] = [_Frequencies(Contexts.of(model, at), scheme.transitions(model)) for at in symbols]
    return _TABLES[model]


def pack(model: StoredModel, symbols: NDArray) -> bytes:
    """The payload of symbols (planes, rows, columns, s)."""
    coder, scheme = stream.stack.AnsCoder(_START), scheme_of(model)
    for plane in symbols[::-1]:
        for table, words in zip(_tables(model)[::-1], words_of(scheme, model, plane)[::-1], strict=True):
            table.push(coder, words)
    return bytes(coder.get_compressed().astype("<u4")).rstrip(b"\0")


def unpack(model: StoredModel, payload: bytes, shape: tuple[int, int, int]) -> NDArray:
    """The symbols of `shape` (planes, rows, columns). Raises ValueError if the payload holds no such."""
    payload = payload.rstrip(b"\0")
    coder = stream.stack.AnsCoder(np.frombuffer(payload + bytes(-len(payload) % 4), "<u4").astype(np.uint32))
    planes = [np.dstack([table.pop(coder, *shape[1:]) for table in _tables(model)]) for _ in range(shape[0])]
    if not np.array_equal(coder.get_compressed(), _START):
        raise ValueError("the payload holds other symbols")
    return np.array(planes)
