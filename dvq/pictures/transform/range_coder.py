"""Runs of symbols to a range code, and back. `edges` (contexts, n + 1) come from `edges_of`."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.pictures import ranges
from dvq.kernels.pictures.intervals import PRECISION

_WHOLE_RANGE = 2**64 - 1
_NO_EDGES = np.empty((0, 0), np.uint32)


class RangeEncoder:
    def __init__(self) -> None:
        self._coder, self._words = np.array([0, _WHOLE_RANGE, 0], np.uint64), np.empty(2, np.uint32)

    def symbols(self, symbols: NDArray, contexts: NDArray, edges: NDArray) -> None:
        places = contexts.astype(np.intp) * edges.shape[1] + symbols
        self._intervals(edges.take(places), edges.take(places + 1))

    def bits(self, values: NDArray, lengths: NDArray) -> None:
        """Each value as so many plain bits."""
        spare = int(PRECISION) - lengths
        self._intervals((values << spare).astype(np.uint32), (values + 1 << spare).astype(np.uint32))

    def finish(self) -> bytes:
        return self._words[: ranges.seal(self._coder, self._words)].astype("<u4").tobytes()

    def _intervals(self, starts: NDArray, stops: NDArray) -> None:
        if len(self._words) < (room := int(self._coder[2]) + len(starts) + 2):
            self._words = np.resize(self._words, 2 * room)
        ranges.encode(self._coder, self._words, starts, stops)


class RangeDecoder:
    """It raises ValueError for bytes that no encoder could have written."""

    def __init__(self, payload: bytes) -> None:
        self._words = np.frombuffer(payload.ljust(8, b"\0"), "<u4").astype(np.uint32)
        high, low = self._words[:2].tolist()
        self._coder = np.array([high << 32 | low, _WHOLE_RANGE, 2], np.uint64)

    def symbols(self, contexts: NDArray, edges: NDArray) -> NDArray:
        found = np.empty(len(contexts), np.int32)
        if not ranges.decode(self._coder, self._words, edges, contexts.astype(np.uint8), found):
            raise ValueError("the payload is no range code")
        return found

    def bits(self, lengths: NDArray) -> NDArray:
        return self.symbols(lengths, _NO_EDGES)
