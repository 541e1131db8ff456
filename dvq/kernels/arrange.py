"""Preparation for pruning: find the axes along which vectors spread, and put like vectors in one tile."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.prune import sketch
from dvq.kernels.simd import LANES, fma, load8, maximum, minimum, splat8, store
from dvq.kernels.tile import fill

_FAST = {"reassoc", "contract"}
_BUCKETS = 256
_REST_WEIGHT = 2.0  # The rest's length hides many axes.
_MOST_LEAD = 5


@kernel(fastmath=_FAST, _nrt=False)
def dot(a: NDArray, b: NDArray) -> float:
    """An inner product. BLAS would start threads, and its rounding can depend on how many."""
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@kernel(fastmath=_FAST, _nrt=False)
def add_scaled(target: NDArray, factor: float, source: NDArray) -> None:
    """target += factor * source."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@kernel(_nrt=False)
def turn_axes(sample: NDArray, axes: NDArray, out: NDArray) -> None:
    """One step of orthogonal iteration towards the principal axes of `sample` (n, d).

    axes and out (a, d), float64; `out` comes in as zeros. Axes beyond the sample's rank stay zero.
    """
    for row in range(len(sample)):
        for axis in range(len(axes)):
            add_scaled(out[axis], dot(sample[row], axes[axis]), sample[row])
    for axis in range(len(axes)):
        before = dot(out[axis], out[axis])
        for earlier in range(2 * axis):  # Gram-Schmidt is orthogonal to rounding only if done twice.
            add_scaled(out[axis], -dot(out[axis], out[earlier % axis]), out[earlier % axis])
        after = dot(out[axis], out[axis])
        factor = 1 / np.sqrt(after) if after > 1e-20 * before and after > 1e-250 else 0.0
        for i in range(out.shape[1]):
            out[axis, i] *= factor


@kernel(_nrt=False)
def write_keys(
    rows: NDArray, gain: NDArray, shift: NDArray, axes: NDArray, counting: NDArray, tile: NDArray,
    sketches: NDArray, keys: NDArray,
) -> None:  # fmt: skip
    """Write keys (>= n, m): each row's first m - 1 coordinates, and the length that the box's axes leave."""
    n, m = len(rows), keys.shape[1]
    for start in range(0, n, LANES):
        fill(rows, start, gain, shift, tile)
        sketch(tile, axes, counting, sketches)
        for lane in range(min(LANES, n - start)):
            row = np.uint64(start + lane)
            for i in range(m - 1):
                keys[row, i] = sketches[i, lane]
            keys[row, m - 1] = sketches[len(axes) + 1, lane] * _REST_WEIGHT


@helper
def _widest(keys: NDArray, order: NDArray, low: int, high: int, room: NDArray) -> tuple[int, float]:
    """The key that varies most among some of `order[low:high]`, and its deviation over the next key's.

    room (3, 8) float32 is left with each key's spread, least and greatest value.
    """
    m, step = keys.shape[1], max(3, (high - low) >> 6)
    origin = bottom = top = load8(keys, np.int64(order[np.uint64(low)]) * m)
    count, first, second = 0, splat8(0), splat8(0)
    for at in range(low, high, step):
        key = load8(keys, np.int64(order[np.uint64(at)]) * m)
        bottom, top, gap = minimum(bottom, key), maximum(top, key), key - origin
        count, first, second = count + 1, first + gap, fma(gap, gap, second)
    store(room, 0, second - first * first / splat8(count))
    store(room, 8, bottom)
    store(room, 16, top)
    choice, most, next_most = 0, np.float32(0), np.float32(1)
    for i in range(m):
        next_most = max(next_most, min(most, room[0, i]))
        choice = i if room[0, i] > most else choice
        most = max(most, room[0, i])
    return choice, np.sqrt(most / next_most)


@kernel
def group(keys: NDArray, order: NDArray, fan: int) -> None:
    """Permute `order` (n,) uint32 as the leaves of a k-d tree over `keys`, with one tile in each leaf.

    keys (n + 1, m), m from 4 to 8: the last row is room to read past the end. A node has `fan` children, or
    more where one key far outweighs the others.
    """
    room = np.empty((3, 8), np.float32)
    spare, buckets = np.empty_like(order), np.empty(len(order), np.uint8)
    starts, stack = np.empty(_BUCKETS + 1, np.uint32), np.empty((24 * fan * _MOST_LEAD, 2), np.int64)
    stack[0, 0], stack[0, 1], depth = 0, len(order), 1
    while depth:
        depth -= 1
        low, high = stack[depth, 0], stack[depth, 1]
        tiles = (high - low + LANES - 1) // LANES
        if tiles < 2:
            continue
        # A counting sort on the quantized key is near enough, and allows many cuts at once.
        axis, lead = _widest(keys, order, low, high, room)
        axis, bottom, top = np.uint64(axis), room[1, axis], room[2, axis]
        size = min(_BUCKETS, (high - low) // 2)
        factor, zero, last = np.float32(size / (top - bottom + 1e-6)), np.float32(0), np.float32(size - 1)
        for bucket in range(size + 1):
            starts[bucket] = 0
        for at in range(np.uint64(low), np.uint64(high)):
            buckets[at] = np.uint8(min(max((keys[order[at], axis] - bottom) * factor, zero), last))
            starts[np.uint64(buckets[at] + 1)] += 1
            spare[at] = order[at]
        starts[0] = low
        for bucket in range(size):
            starts[bucket + 1] += starts[bucket]
        for at in range(np.uint64(low), np.uint64(high)):
            order[starts[buckets[at]]] = spare[at]
            starts[buckets[at]] += 1
        parts = min(tiles, int(fan * min(max(1.0, 0.8 * lead), _MOST_LEAD)))
        for part in range(parts):
            stack[depth, 0] = low + tiles * part // parts * LANES
            stack[depth, 1] = min(high, low + tiles * (part + 1) // parts * LANES)
            depth += 1
