"""Searches for m codewords, one from each codebook, whose sum is near a vector.

|x − Σ cₐ|² is |x|², plus a term for each codeword, plus a term for each pair of codewords. The pairs' terms
are the same for all vectors, so a step of either search only adds rows of a table, whatever the width d.

Both take float32 `singles` (n, m, p), which is |c|² − 2 x·c, and the table of `Pairs`. p is k, padded to a
multiple of `BLOCK` with singles that are never chosen.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.simd import (
    Lanes,
    bits_le,
    fma,
    load8,
    lowest_bit,
    minimum,
    smallest,
    splat8,
    store,
    where_le,
)

BLOCK = 32
_MOST_SWEEPS = 4  # Of one descent. Nearly all end by themselves in fewer.


class Pairs(NamedTuple):
    """levels[a, i, b, j] is twice the product of codeword i of book a and j of book b, in its row's step.

    A search waits on memory, not on arithmetic, so the table is held in 16 bits.
    """

    levels: NDArray  # (m, k, m, p) int16
    steps: NDArray  # (m k m,) float32, one for each row of levels


@helper
def _costs(
    singles: NDArray,
    start: int,
    pairs: Pairs,
    rows: NDArray,
    count: int,
    base: float,
    costs: NDArray,
    to: int,
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Write p costs from `to`: `base`, the singles from `start`, and the pairs from each of `count` `rows`.

    Returns the least in each of `BLOCK` lanes.
    """
    l0 = l1 = l2 = l3 = splat8(np.inf)
    bases, p, levels = splat8(base), singles.shape[2], pairs.levels
    for j in range(0, p, BLOCK):
        at = start + j
        c0, c1 = load8(singles, at) + bases, load8(singles, at + 8) + bases
        c2, c3 = load8(singles, at + 16) + bases, load8(singles, at + 24) + bases
        for other in range(count):
            line = rows[np.uint64(other)]
            at, step = line * p + j, splat8(pairs.steps[np.uint64(line)])
            c0, c1 = fma(load8(levels, at), step, c0), fma(load8(levels, at + 8), step, c1)
            c2, c3 = fma(load8(levels, at + 16), step, c2), fma(load8(levels, at + 24), step, c3)
        store(costs, to + j, c0)
        store(costs, to + j + 8, c1)
        store(costs, to + j + 16, c2)
        store(costs, to + j + 24, c3)
        l0, l1, l2, l3 = minimum(l0, c0), minimum(l1, c1), minimum(l2, c2), minimum(l3, c3)
    return l0, l1, l2, l3


@helper
def _bound(l0: Lanes, l1: Lanes, l2: Lanes, l3: Lanes, rank: int) -> float | np.float32:
    """A value that at least `rank` of these lanes do not exceed, or else infinity."""
    bound: float | np.float32 = np.float32(np.inf)
    never = splat8(np.inf)
    for _ in range(min(rank, BLOCK + 1)):
        bound = smallest(minimum(minimum(l0, l1), minimum(l2, l3)))
        taken = splat8(bound)
        l0, l1 = where_le(l0, taken, never, l0), where_le(l1, taken, never, l1)
        l2, l3 = where_le(l2, taken, never, l2), where_le(l3, taken, never, l3)
    return bound


@helper
def _at_most(costs: NDArray, start: int, limit: float) -> int:
    """A bit for each of `BLOCK` costs that is no more than `limit`."""
    limits = splat8(limit)
    low = bits_le(load8(costs, start), limits) | bits_le(load8(costs, start + 8), limits) << 8
    return (
        low
        | bits_le(load8(costs, start + 16), limits) << 16
        | bits_le(load8(costs, start + 24), limits) << 24
    )


@helper
def _place(costs: NDArray, least: float) -> int:
    for start in range(0, len(costs), BLOCK):
        bits = _at_most(costs, start, least)
        if bits:
            return start + lowest_bit(bits)
    return 0


@kernel
def beam_search(singles: NDArray, pairs: Pairs, width: int, codes: NDArray) -> None:
    """Write codes (n, m) int32. After each book in turn, the `width` best partial sums are kept."""
    m, k, _, p = pairs.levels.shape
    costs, rows = np.empty((width, p), np.float32), np.empty(m, np.int64)
    paths, longer = np.zeros((width, m), np.int32), np.zeros((width, m), np.int32)
    totals, steps, least = np.empty(width, np.float32), np.empty(width, np.int64), np.empty(width, np.float32)
    for row in range(len(codes)):
        totals[0], alive = 0, 1
        for book in range(m):
            l0 = l1 = l2 = l3 = splat8(np.inf)
            for path in range(alive):
                for other in range(book):
                    rows[other] = (other * k + paths[path, other]) * m + book
                c0, c1, c2, c3 = _costs(
                    singles, (row * m + book) * p, pairs, rows, book, totals[path], costs, path * p
                )
                l0, l1, l2, l3 = minimum(l0, c0), minimum(l1, c1), minimum(l2, c2), minimum(l3, c3)
                least[path] = smallest(minimum(minimum(c0, c1), minimum(c2, c3)))
            # Few costs lie under this bound, so few are sorted.
            room, found = width if book < m - 1 else 1, 0
            bound = _bound(l0, l1, l2, l3, room)
            for path in range(alive):
                for start in range(0, p if least[path] <= bound else 0, BLOCK):
                    bits = _at_most(costs, path * p + start, bound)
                    while bits:
                        word, bits = start + lowest_bit(bits), bits & bits - 1
                        total = costs[path, word]
                        if word >= k or (found == room and total >= totals[room - 1]):
                            continue
                        found = min(found + 1, room)
                        at = found - 1
                        while at and totals[at - 1] > total:
                            totals[at], steps[at] = totals[at - 1], steps[at - 1]
                            at -= 1
                        totals[at], steps[at] = total, path << 32 | word
            for path in range(found):
                for other in range(book):
                    longer[path, other] = paths[steps[path] >> 32, other]
                longer[path, book] = steps[path] & 0xFFFFFFFF
            paths, longer, alive = longer, paths, found
        for book in range(m):
            codes[row, book] = paths[0, book]


@helper
def _total(singles: NDArray, row: int, pairs: Pairs, code: NDArray) -> float:
    total, (m, k, _, _) = 0.0, pairs.levels.shape
    for book in range(m):
        total += singles[row, book, code[book]]
        for other in range(book):
            step = pairs.steps[(other * k + code[other]) * m + book]
            total += step * pairs.levels[other, code[other], book, code[book]]
    return total


@kernel
def local_search(singles: NDArray, pairs: Pairs, kicks: NDArray, codes: NDArray) -> None:
    """Improve codes (n, m) int32 by iterated local search, as in Martinez et al.'s LSQ.

    Each row of kicks (r, m) overwrites the symbols where it is not negative. Then each symbol in turn takes
    its best value given the others, and the result is kept if it is better.
    """
    m, k, _, p = pairs.levels.shape
    costs, rows, code = np.empty(p, np.float32), np.empty(m, np.int64), np.empty(m, np.int32)
    for row in range(len(codes)):
        best = _total(singles, row, pairs, codes[row])
        for turn in range(len(kicks)):
            changed = 0  # How many symbols differ from the best code's.
            for book in range(m):
                code[book] = codes[row, book] if kicks[turn, book] < 0 else kicks[turn, book]
                changed += code[book] != codes[row, book]
            book, settled = turn % m, 0
            for _ in range(_MOST_SWEEPS * m):
                for other in range(m - 1):
                    given = other + (other >= book)
                    rows[other] = (given * k + code[given]) * m + book
                c0, c1, c2, c3 = _costs(singles, (row * m + book) * p, pairs, rows, m - 1, 0, costs, 0)
                least = smallest(minimum(minimum(c0, c1), minimum(c2, c3)))
                settled += 1
                if least < costs[code[book]]:
                    changed -= code[book] != codes[row, book]
                    code[book], settled = _place(costs, least), 1
                    changed += code[book] != codes[row, book]
                    if not changed:
                        break
                if settled == m:
                    break
                book = book + 1 if book + 1 < m else 0
            total = _total(singles, row, pairs, code) if changed else best
            if total < best:
                best = total
                for book in range(m):
                    codes[row, book] = code[book]
