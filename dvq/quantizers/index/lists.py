"""Codes as faiss lays them out: in inverted lists, and for a fast scan in interleaved blocks."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.engine.grouping import Rows

_GROUP = 32  # Rows whose 4-bit symbols fill one register.


def in_blocks(codes: NDArray, block: int) -> NDArray:
    """Codes (n, size), where `block` divides n, in the same shape as the fast scan reads them.

    For each pair of symbols and each 32 rows come 16 bytes of the first symbol, and then 16 of the second.
    A byte has the rows r and r + 16, and the bytes go r = 0, 8, 1, 9 and so on.
    """
    low, high = codes.reshape(-1, block // _GROUP, 2, 2, 8, codes.shape[1]).transpose(2, 0, 5, 1, 4, 3)
    return np.stack([low & 15 | high << 4, low >> 4 | high & 240], axis=3).reshape(codes.shape)


def from_blocks(blocks: NDArray, block: int) -> NDArray:
    """The inverse of `in_blocks`."""
    first, second = blocks.reshape(-1, blocks.shape[1], block // _GROUP, 2, 8, 2).transpose(3, 0, 2, 5, 4, 1)
    return np.stack([first & 15 | second << 4, first >> 4 | second & 240], axis=2).reshape(blocks.shape)


def padded(count: NDArray | int, block: int) -> NDArray:
    """How many rows fill the blocks of so many."""
    return np.asarray(count + np.negative(count) % max(block, 1))


def whole_blocks(pieces: Iterable[NDArray], block: int) -> Iterator[NDArray]:
    """A stream of codes, in blocks. The last is filled with zeros."""
    left = None
    for codes in pieces:
        codes = codes if left is None else np.concatenate([left, codes])
        left = codes[(whole := len(codes) - len(codes) % block) :]
        yield in_blocks(codes[:whole], block)
    if left is not None:
        yield in_blocks(np.pad(left, ((0, -len(left) % block), (0, 0))), block)


class Lists(NamedTuple):
    """Consecutive inverted lists, end to end."""

    first: int
    sizes: NDArray  # (m,) rows in each
    positions: NDArray  # (n,) int64
    ids: NDArray  # (n,) int64
    codes: NDArray  # (n or more, size) uint8: with a `block`, each list fills whole ones
    block: int

    @classmethod
    def of(cls, rows: Rows, first: int, last: int, block: int) -> "Lists":
        """Of rows in the order of their cells, whose columns are their ids and their codes."""
        sizes, (ids, codes) = np.bincount(rows.cells - first, minlength=last - first), rows.columns
        if block:
            filled = np.zeros((padded(sizes, block).sum(), codes.shape[1]), np.uint8)
            filled[_places(sizes, block)] = codes
            codes = in_blocks(filled, block)
        return cls(first, sizes, rows.numbers, ids, codes, block)

    def after(self, earlier: "Lists") -> "Lists":
        """Each list, behind the same one of an earlier index."""
        cells, positions, ids, codes = map(
            np.concatenate, zip(earlier._arrays(), self._arrays(), strict=True)
        )
        order = np.argsort(cells, kind="stable")
        rows = Rows(cells[order], positions[order], (ids[order], codes[order]))
        return Lists.of(rows, self.first, self.first + len(self.sizes), self.block)

    def _arrays(self) -> tuple[NDArray, ...]:
        codes = (
            from_blocks(self.codes, self.block)[_places(self.sizes, self.block)] if self.block else self.codes
        )
        return (self.first + np.arange(len(self.sizes))).repeat(self.sizes), self.positions, self.ids, codes

    def each(self, labels: NDArray) -> Iterator[tuple[int, NDArray, NDArray]]:
        """Each list's number, its part of `labels` (n,), and its codes."""
        row = place = 0
        sizes = zip(self.sizes.tolist(), padded(self.sizes, self.block).tolist(), strict=True)
        for number, (size, room) in enumerate(sizes, self.first):
            yield number, labels[row : (row := row + size)], self.codes[place : (place := place + room)]


def _places(sizes: NDArray, block: int) -> NDArray:
    """Where each row lies, once the lists are padded."""
    gaps = padded(sizes, block) - sizes
    return np.arange(sizes.sum()) + (gaps.cumsum() - gaps).repeat(sizes)
