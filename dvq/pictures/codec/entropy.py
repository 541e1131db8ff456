"""Entropy coding of symbols: an ANS coder, under the contexts that a model learned."""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.kernels.pictures import ans
from dvq.kernels.pictures.intervals import edges_of
from dvq.pictures.contexts import Contexts, words_of
from dvq.pictures.schemes import scheme_of
from dvq.storage.model import StoredModel


class _Frequencies:
    """One symbol's contexts, as the coder's tables."""

    def __init__(self, contexts: Contexts, following: NDArray | None) -> None:
        self.contexts, self.serpentine = contexts, following is not None
        _, classes, self.alphabet = contexts.frequency.shape
        self._edges = edges_of(contexts.frequency.reshape(-1, self.alphabet))
        self._before, self._above = (
            contexts.before.astype(np.int64) * classes,
            contexts.above.astype(np.int64),
        )
        states = np.zeros(0) if following is None else np.append(following, 0)
        self._first_word = states.astype(np.int64) * self.alphabet
        if not self._is_sound():
            raise InputError("the model is damaged: its tables for entropy coding do not fit each other")

    def _is_sound(self) -> bool:
        """Whether every index that the kernels follow, unchecked, stays inside its table."""
        before, above, frequency = self.contexts
        last_word = self._first_word.max(initial=0) + self.alphabet - 1
        return bool(
            last_word < len(before) - 1 == len(above) - 1
            and len(self._first_word) in (0, len(before))
            and min(before.min(), above.min(), self._first_word.min(initial=0)) >= 0
            and before.max() < frequency.shape[0]
            and above.max() < frequency.shape[1]
            and (self._edges[:, 1:] > self._edges[:, :-1]).all()
        )

    def push(self, coder: NDArray, stack: NDArray, words: NDArray) -> None:
        """Encode a picture's codewords (rows, columns)."""
        in_order = self.contexts.in_order(words, self.serpentine)
        ans.push(coder, stack, self._edges, *(array.astype(np.int32, copy=False) for array in in_order))

    def pop(self, coder: NDArray, stack: NDArray, rows: int, columns: int) -> NDArray:
        """Decode a picture's symbols. Memory is touched only as rows are found, whatever size was claimed."""
        words = np.empty((rows, columns), np.int32)
        if not ans.pop(coder, stack, self._edges, self._before, self._above, self._first_word, words):
            raise ValueError("the payload ends too soon")
        return words % self.alphabet if self.serpentine else words


_TABLES: WeakKeyDictionary[StoredModel, list[_Frequencies]] = WeakKeyDictionary()


def _tables(model: StoredModel) -> list[_Frequencies]:
    if model not in _TABLES:
        scheme = scheme_of(model)
        symbols = range(len(scheme.alphabets(model)))
        _TABLES[model] = [_Frequencies(Contexts.of(model, at), scheme.transitions(model)) for at in symbols]
    return _TABLES[model]


def pack(model: StoredModel, symbols: NDArray) -> bytes:
    """The payload of symbols (planes, rows, columns, s). ANS is a stack, so the last goes first."""
    coder, stack = np.array([ans.START, 0], np.uint64), np.empty(symbols.size, np.uint32)
    for plane in symbols[::-1]:
        words = words_of(scheme_of(model), model, plane)
        for table, own_words in zip(_tables(model)[::-1], words[::-1], strict=True):
            table.push(coder, stack, own_words)
    state, used = coder.tolist()
    return (stack[:used].astype("<u4").tobytes() + state.to_bytes(8, "little")).rstrip(b"\0")


def unpack(model: StoredModel, payload: bytes, shape: tuple[int, int, int]) -> NDArray:
    """The symbols of `shape` (planes, rows, columns). Raises ValueError if the payload holds no such."""
    payload = payload.rstrip(b"\0")
    used = max((len(payload) + 3) // 4 - 2, 0)  # The last two words are the state.
    stack = np.frombuffer(payload, "<u4", used).astype(np.uint32)
    coder = np.array([int.from_bytes(payload[4 * used :], "little"), used], np.uint64)
    planes = [
        np.dstack([table.pop(coder, stack, *shape[1:]) for table in _tables(model)]) for _ in range(shape[0])
    ]
    if coder.tolist() != [ans.START, 0]:
        raise ValueError("the payload holds other symbols")
    return np.array(planes)
