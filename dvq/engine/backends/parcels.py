"""A large model travels as pieces. The driver sends each to one worker, and the workers trade them.

So no host sends much more than one copy, however many workers there are, and the scheduler sends none.
"""

import math
import pickle
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A transfer costs Dask about as long as 16 kB takes at 1 Gbit/s. More pieces mean more transfers, and fewer
# mean that each holder sends more, so the best number is the root of the size over this.
_TRANSFER_BYTES = 1 << 14
_ALIGNMENT = 64
_Layout = list[tuple[int, int]]  # Where the pickle and each of its arrays start and stop.


class Fragment:
    """Some of a parcel's bytes. On each worker, the first piece keeps the whole for all of its tasks."""

    def __init__(self, data: NDArray, layout: _Layout) -> None:
        self.data, self.layout = data, layout
        self.lock = threading.Lock()
        self.whole: NDArray | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Fragment, (self.data, self.layout)

    def __sizeof__(self) -> int:
        return self.data.nbytes


class Parcel:
    """A value, pickled once, with its arrays not copied."""

    def __init__(self, value: Any) -> None:
        from distributed.protocol.pickle import dumps

        buffers: list[pickle.PickleBuffer] = []
        pickled = dumps(value, buffer_callback=buffers.append)
        self._frames = [np.frombuffer(frame, np.uint8) for frame in (pickled, *(b.raw() for b in buffers))]
        self.nbytes = sum(frame.nbytes for frame in self._frames)

    def pieces(self, workers: int) -> list[Fragment]:
        """At most one piece for each worker."""
        starts = np.cumsum(
            [0, *(-(-len(frame) // _ALIGNMENT) * _ALIGNMENT for frame in self._frames)]
        ).tolist()
        layout = [(start, start + len(frame)) for start, frame in zip(starts, self._frames, strict=False)]
        whole = np.zeros(starts[-1], np.uint8)
        for (start, stop), frame in zip(layout, self._frames, strict=True):
            whole[start:stop] = frame
        count = max(1, min(workers, math.isqrt(self.nbytes // _TRANSFER_BYTES)))
        return [Fragment(part, [] if at else layout) for at, part in enumerate(np.array_split(whole, count))]


def _joined(pieces: Sequence[Fragment]) -> NDArray:
    """All the bytes. Each piece becomes a view of them, so that a worker holds the model once."""
    whole, start = np.empty(sum(len(piece.data) for piece in pieces), np.uint8), 0
    for piece in pieces:
        view = whole[start : start + len(piece.data)]
        view[:] = piece.data
        piece.data, start = view, start + len(view)
    return whole


def received(*parts: Any) -> Any:
    """The value that `Cluster.broadcast` sent as these arguments."""
    if not isinstance(first := parts[0], Fragment):
        return first
    with first.lock:
        if first.whole is None:
            first.whole = _joined(parts)
    pickled, *buffers = (first.whole[start:stop] for start, stop in first.layout)
    return pickle.loads(pickled.data, buffers=buffers)
