"""Searches in which one block's codeword decides how the next block is coded.

Viterbi's algorithm runs backwards here: `look_ahead` finds the least cost from each state to the end, and
`walk` then goes forwards, choosing by distance plus that cost. With no such costs, `walk` is greedy.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.tile import SPARE, fill, score
from dvq.kernels.simd import LANES, bits_le, fma, load, lowest_bit, minimum, smallest, splat, store


class Blocks(NamedTuple):
    """Blocks in the order of the scan. What is not used has no rows."""

    rows: NDArray  # (n, d) float32
    weights: NDArray  # (n,) float32
    pixel_weights: NDArray  # (n, d) float32
    classes: NDArray  # (n,) int32: the group to search, where no state says which


class Book(NamedTuple):
    """Codewords in g groups, of which a block searches one. What is not used has no rows."""

    tiles: NDArray  # (t, d, LANES) float32: a codeword in each lane, and each group in tiles of its own
    first_tile: NDArray  # (g + 1,)
    first_word: NDArray  # (g + 1,)
    following: NDArray  # (w,) uint32: the state, and so the group, that follows each codeword
    steps: NDArray  # (w,) float64: how each codeword moves the predicted mean
    flat: NDArray  # (d,) float32: a flat block of 1
    limits: NDArray  # (2,) float64: the least and the greatest mean


@kernel
def look_ahead(blocks: Blocks, words: NDArray, shift: NDArray, following: NDArray, ahead: NDArray) -> None:
    """Write the least cost of blocks i, i + 1, ... from each state, less a constant, to `ahead[i]`.

    words: the codewords plus `shift` (d,), as `score` takes them; ahead (n + 1, states), its last row given.
    """
    (n, d), count, states = blocks.rows.shape, len(words), ahead.shape[1]
    by_pixel, size = len(blocks.pixel_weights) > 0, count // states
    tile, scores = np.empty((2 * d, LANES), np.float32), np.empty((count + SPARE, LANES), np.float32)
    ids, best = np.empty(count + SPARE, np.uint32), np.zeros(LANES, np.float32)
    one, no_shift = np.full(8, 1, np.float32), np.zeros(d, np.float32)
    for j in range(len(ids)):
        ids[j] = min(j, count - 1)
    for start in range((n - 1) // LANES * LANES, -1, -LANES):
        fill(blocks.rows, start, one, shift, tile)
        if by_pixel:
            fill(blocks.pixel_weights, start, one, no_shift, tile[d:])
            for i in range(d):
                store(tile, i * LANES, load(tile, i * LANES) * load(tile, (d + i) * LANES))
        score(tile, words, ids, np.int64(0), count, scores, best)
        for row in range(min(start + LANES, n) - 1, start - 1, -1):
            weight = np.float32(2 * blocks.weights[row] if len(blocks.weights) else 2)
            _step_back(scores, uint64(row - start), weight, following, size, ahead, uint64(row))


@helper
def _step_back(
    scores: NDArray, lane: int, weight: float, following: NDArray, size: int, ahead: NDArray, row: int
) -> None:
    states, lowest, after = uint64(ahead.shape[1]), np.float32(np.inf), row + uint64(1)
    for state in range(states):
        least = np.float32(np.inf)
        for word in range(state * uint64(size), (state + uint64(1)) * uint64(size)):
            cost = weight * scores[word, lane] + ahead[after, following[word]]
            least = cost if cost < least else least
        ahead[row, state] = least
        lowest = least if least < lowest else lowest
    for state in range(states):  # Costs that stay near zero keep their precision.
        ahead[row, state] -= lowest


@helper
def _distances(blocks: Blocks, row: int, tiles: NDArray, first: int, last: int, out: NDArray) -> float:
    """Write a block's distance to each lane of some tiles, and return the least."""
    d, by_pixel, least = tiles.shape[1], len(blocks.pixel_weights) > 0, splat(np.inf)
    for tile in range(first, last):
        squares = splat(0)
        for i in range(uint64(d)):
            gap = load(tiles, (tile * d + np.int64(i)) * LANES) - splat(blocks.rows[uint64(row), i])
            weighted = gap * splat(blocks.pixel_weights[uint64(row), i]) if by_pixel else gap
            squares = fma(weighted, gap, squares)
        store(out, (tile - first) * LANES, squares)
        least = minimum(least, squares)
    return smallest(least)


@helper
def _place(costs: NDArray, count: int, cost: float) -> int:
    """Where a cost first occurs."""
    for j in range(0, count, LANES):
        lanes = bits_le(load(costs, j), splat(cost))
        if lanes:
            return j + lowest_bit(lanes)
    return 0


@helper
def _cheapest(costs: NDArray, weight: float, following: NDArray, ahead: NDArray) -> int:
    choice, least = 0, np.float32(np.inf)
    for j in range(len(following)):
        cost = weight * costs[uint64(j)] + ahead[following[uint64(j)]]
        if cost < least:
            choice, least = j, cost
    return choice


@helper
def _moved(mean: float, step: float, limits: NDArray) -> float:
    return min(max(mean + step, limits[0]), limits[1])


@kernel(allocates=False)
def walk(
    blocks: Blocks, book: Book, ahead: NDArray, state: int, mean: float, costs: NDArray, labels: NDArray
) -> tuple[int, float]:
    """Write the codewords of the first `len(labels)` blocks, and return the state and the mean after them.

    ahead: from `look_ahead`, or with no rows; costs: room for a group's tiles.
    Each of the rows has its predicted mean subtracted.
    """
    rows = blocks.rows
    for row in range(len(labels)):
        for i in range(uint64(len(book.flat))):
            rows[uint64(row), i] -= np.float32(mean) * book.flat[i]
        group = blocks.classes[row] if len(blocks.classes) else state
        least = _distances(blocks, row, book.tiles, book.first_tile[group], book.first_tile[group + 1], costs)
        word, count = book.first_word[group], book.first_word[group + 1] - book.first_word[group]
        if len(ahead):
            weight = blocks.weights[row] if len(blocks.weights) else np.float32(1)
            word += _cheapest(costs, weight, book.following[word : word + count], ahead[row + 1])
        else:
            word += _place(costs, count, least)
        labels[row] = word
        if len(book.following):
            state = int(np.int64(book.following[word]))
        if len(book.steps):
            mean = _moved(mean, book.steps[word], book.limits)
    return state, mean


@kernel(allocates=False)
def follow(symbols: NDArray, following: NDArray, size: int) -> None:
    """Turn a scan's symbols (n,) into codewords, from state 0. Each state has `size` codewords."""
    state = 0
    for row in range(len(symbols)):
        symbols[row] += state * size
        state = following[symbols[row]]


@kernel(allocates=False)
def predict(labels: NDArray, steps: NDArray, limits: NDArray, means: NDArray) -> None:
    """Write the means (n,) that `walk` predicted for a scan's codewords, given the first."""
    for row in range(len(labels) - 1):
        means[row + 1] = _moved(means[row], steps[labels[row]], limits)
