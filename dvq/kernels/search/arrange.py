"""Preparation for pruning: find the axes along which vectors spread, and put like vectors in one tile."""

from typing import SupportsFloat

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.prune import sketch
from dvq.kernels.search.tile import fill
from dvq.kernels.simd import LANES, fma, largest, load, maximum, minimum, smallest, splat, store, total

_FAST = {"reassoc", "contract"}
_BUCKETS = 256  # Of a sort: a bucket's number fits a byte.
_REST_WEIGHT = 2.0  # The rest's length hides many axes.
_MOST_LEAD = 5  # A node whose one key far outweighs the others has up to so many times the usual children.


@kernel(fastmath=_FAST, allocates=False)
def dot(a: NDArray, b: NDArray) -> float:
    """An inner product. BLAS would start threads, and its rounding can depend on how many."""
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@kernel(fastmath=_FAST, allocates=False)
def add_scaled(target: NDArray, factor: float, source: NDArray) -> None:
    """target += factor * source."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@kernel(allocates=False)
def orthogonal_iteration(sample: NDArray, axes: NDArray, out: NDArray) -> None:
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


@kernel(allocates=False)
def write_keys(
    rows: NDArray, gain: NDArray, shift: NDArray, axes: NDArray, counting: NDArray, tile: NDArray,
    sketches: NDArray, keys: NDArray,
) -> None:  # fmt: skip
    """Write keys (m, n + LANES): each row's first m - 1 coordinates, and its length off a box's axes."""
    m, stride = keys.shape
    for start in range(0, len(rows), LANES):
        fill(rows, start, gain, shift, tile)
        sketch(tile, axes, counting, sketches)
        for i in range(m - 1):
            store(keys, i * stride + start, load(sketches, i * LANES))
        store(keys, (m - 1) * stride + start, load(sketches, (len(axes) + 1) * LANES) * splat(_REST_WEIGHT))


@helper
def _widest(
    keys: NDArray, members: NDArray, some: NDArray
) -> tuple[int, float, SupportsFloat, SupportsFloat]:
    """The key that varies most among a few `members`: its number, its deviation over the next's, its ends.

    There are more than LANES members. some (3 LANES,) float32 is scratch.
    """
    rows = min(max(len(members) // (2 * LANES), 1), len(some) // LANES)
    step = np.uint64(len(members) // (rows * LANES))
    choice, most, next_most = 0, np.float32(0), np.float32(1)
    ends: tuple[SupportsFloat, SupportsFloat] = np.float32(0), np.float32(0)
    for i in range(len(keys)):
        for at in range(np.uint64(rows * LANES)):
            some[at] = keys[i, members[at * step]]
        origin = bottom = top = splat(some[0])
        first = second = splat(0)
        for row in range(rows):
            key = load(some, row * LANES)
            bottom, top, gap = minimum(bottom, key), maximum(top, key), key - origin
            first, second = first + gap, fma(gap, gap, second)
        spread = total(second) - total(first) ** 2 / np.float32(rows * LANES)
        next_most = max(next_most, min(most, spread))
        if spread > most:
            choice, most, ends = i, spread, (smallest(bottom), largest(top))
    return choice, np.sqrt(most / next_most), ends[0], ends[1]


@helper
def _sort(
    key: NDArray,
    bottom: float,
    top: float,
    members: NDArray,
    spare: NDArray,
    buckets: NDArray,
    starts: NDArray,
) -> None:
    """Sort `members` by their quantized `key`, which is near enough. The last three arguments are scratch."""
    count, size = np.uint64(len(members)), min(_BUCKETS, len(members) // 3)
    factor, zero, last = np.float32(size / (top - bottom + 1e-6)), np.float32(0), np.float32(size - 1)
    for bucket in range(size):
        starts[bucket] = 0
    for at in range(count):
        row = members[at]
        quantized = np.uint8(min(max((key[row] - bottom) * factor, zero), last))
        spare[at], buckets[at] = row, quantized
        starts[quantized] += 1
    before = 0
    for bucket in range(size):
        starts[bucket], before = before, before + starts[bucket]
    for at in range(count):
        quantized = buckets[at]
        place = starts[quantized]
        members[place], starts[quantized] = spare[at], place + 1


@kernel
def group(keys: NDArray, order: NDArray, fan: int) -> None:
    """Permute `order` (n,) uint32 as the leaves of a k-d tree over keys (m, >= n), with a tile in each leaf.

    A node has `fan` children, or more where one key far outweighs the others.
    """
    some, starts = np.empty(3 * LANES, np.float32), np.empty(_BUCKETS, np.uint32)
    spare, buckets = np.empty_like(order), np.empty(len(order), np.uint8)
    stack = np.empty((32 * fan * _MOST_LEAD, 2), np.int64)
    stack[0, 0], stack[0, 1], depth = 0, len(order), 1
    while depth:
        depth -= 1
        low, high = stack[depth, 0], stack[depth, 1]
        tiles = (high - low + LANES - 1) // LANES
        if tiles < 2:
            continue
        members = order[low:high]
        axis, lead, bottom, top = _widest(keys, members, some)
        _sort(keys[axis], bottom, top, members, spare, buckets, starts)
        parts = int(fan * min(max(1.0, 0.8 * lead), _MOST_LEAD))
        parts = tiles if tiles < 2 * parts else parts
        for part in range(parts):
            stack[depth, 0] = low + tiles * part // parts * LANES
            stack[depth, 1] = min(high, low + tiles * (part + 1) // parts * LANES)
            depth += 1


@kernel(allocates=False)
def put_back(values: NDArray, order: NDArray, out: NDArray) -> None:
    """out[order] = values, for arrays (n,). NumPy would first widen `order`, and takes thrice as long."""
    for at in range(len(order)):
        out[order[at]] = values[at]
