"""The one search kernel: nearest codewords, fused with each cell's weighted sums.

Scores are float32, with a bound on their rounding error. Where that bound leaves more than one codeword
in the running, float64 distances decide, and the lowest index wins a tie. So a label depends on the
vector and the codebook alone: not on pruning, hints or the tile that the vector lies in.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.codebook import PreparedCodebook
from dvq.kernels.search.drift import Bounds, list_candidates, reset_slack
from dvq.kernels.search.prune import Index, keep_below, reach, rounding, shortlist, sketch, write_box
from dvq.kernels.search.quadratic import Quadratic, matrix_distance
from dvq.kernels.search.screen import QUADS, round_tile, screen, upper_bound
from dvq.kernels.search.tile import SPARE, aligned, fill, products, score
from dvq.kernels.simd import (
    LANES,
    Lanes,
    bits_le,
    fma,
    load,
    lowest_bit,
    maximum,
    minimum,
    splat,
    store,
    where_le,
)
from dvq.kernels.sums.running import RunningSums, keep_farthest, move_rows
from dvq.kernels.sums.tally import Sums, distance, tally

_LONG_LIST = 32  # From here, screening a list may save more than it costs.
_SCREENED = 96  # So many scores stay in the first cache, until most are ruled out.
_PAUSE = 16  # So many tiles go without a screen, or without sketches, after one that they hardly helped.
_ALL_LANES = (1 << LANES) - 1


class Points(NamedTuple):
    """Vectors to search for. Weights that are not used have no rows."""

    rows: NDArray  # (n, d) uint8, float32 or float64
    gain: NDArray  # (8,) and
    shift: NDArray  # (d,): rows * gain + shift is centred, and safe to square in float32
    weights: NDArray  # (n,) float64
    pixel_weights: NDArray  # (n, d) float32
    pixel_gain: NDArray  # (8,) float32: brings the largest pixel weight near 1


class TileCache(NamedTuple):
    """What searches keep of each tile, to go faster the next time. Results never depend on it."""

    boxes: NDArray  # (tiles, 8) float32: round the short sketches; inside out until the first search
    sketches: NDArray  # (tiles, a + SPARE, LANES) float32; if they are short, only room for one
    bounds: Bounds
    running: RunningSums


class Few(NamedTuple):
    """The m nearest codewords of each row, the nearest first."""

    labels: NDArray  # (n, m) int32
    costs: NDArray  # (n, m) float64: distance plus price. They come in as infinity.
    scores: NDArray  # (m, LANES) float32 scratch


class _Scratch(NamedTuple):
    tile: NDArray  # (d, LANES)
    weighted: NDArray  # (2 d, LANES): w * x, then w; or `tile` again
    rounded: NDArray  # as `round_tile` writes it
    scores: NDArray  # (k + SPARE, LANES)
    ids: NDArray  # (k + SPARE,): the codewords on the tile's list
    counting: NDArray  # 0, 1, 2, ...
    pause: NDArray  # (2,): how many more tiles go without the screen, and without sketches
    seen: NDArray  # (k,): the last tile that took each codeword as a hint
    best: NDArray  # (LANES,)
    limits: NDArray  # (LANES,)
    ceilings: NDArray  # (LANES,): no less than the distance to the nearest codeword
    labels: NDArray  # (LANES,)


@helper
def _apply_pixel_weights(s: _Scratch, d: int) -> tuple[Lanes, Lanes]:
    """Complete the weighted tile; return each lane's weighted squared norm and least weight."""
    least = splat(np.inf)
    for i in range(d):
        weight = load(s.weighted, (d + i) * LANES)
        store(s.weighted, i * LANES, weight * load(s.tile, i * LANES))
        least = minimum(least, weight)
    return products(s.weighted, s.tile, d), least


@helper
def _limit(s: _Scratch, norm: Lanes, error: Lanes) -> Lanes:
    """The highest score that the nearest codeword can have, given the best so far."""
    best = load(s.best, 0)
    return fma(reach(norm, fma(best, splat(2), norm)), error, best)


@helper
def _list_hints(s: _Scratch, tile: int) -> np.int64:
    """Start the list with the distinct `s.labels`, and return how many those are."""
    hints, left = load(s.labels, 0), _ALL_LANES
    count = np.int64(0)  # A plain 0 would be a type of its own, and compile `score` twice.
    while left:
        hint = s.labels[np.uint64(lowest_bit(left))]
        left &= ~bits_le((hints - splat(hint)) * (hints - splat(hint)), splat(0))
        s.ids[np.uint64(count)], s.seen[np.uint32(hint)] = np.uint32(hint), tile
        count += 1
    return count


@helper
def _screened(
    words: PreparedCodebook, bounds: Bounds, s: _Scratch, tile: int, norm: Lanes, error: Lanes, first: int,
    count: int,
) -> int:  # fmt: skip
    """Shorten the list from `first` on, unless that has lately failed, and return its new count."""
    s.pause[0] -= 1
    if s.pause[0] >= 0:
        return count
    store(s.ceilings, 0, load(s.best, 0))
    round_tile(s.tile, s.rounded)
    left, limit = first, _limit(s, norm, error)
    for at in range(first, count, _SCREENED):
        # The scores go right after those that have been kept.
        ids, end = s.ids[at - left :], left + min(_SCREENED, count - at)
        screen(s.rounded, words.rounded, ids, left, end, s.scores)
        if len(bounds.slack):
            reset_slack(bounds, tile, norm, error, s.scores, ids, left, end)
        for j in range(left, end):
            scores = load(s.scores, j * LANES)
            if bits_le(scores, limit):
                store(s.scores, left * LANES, scores)
                s.ids[np.uint64(left)] = word = ids[np.uint64(j)]
                store(
                    s.best, 0, minimum(load(s.best, 0), upper_bound(scores, s.rounded, words.rounded, word))
                )
                left, limit = left + 1, _limit(s, norm, error)
    left = keep_below(limit, s.scores, 0, s.ids, first, left, first)
    store(s.best, 0, load(s.ceilings, 0))
    s.pause[0] = _PAUSE * (3 * (left - first) > count - first)
    return left


@helper
def _search_tile(
    words: PreparedCodebook,
    index: Index,
    kept: TileCache,
    s: _Scratch,
    tile: int,
    quadratic: Quadratic | None,
) -> tuple[int, int]:
    """Score the tile against each codeword that may be nearest.

    `s.labels` comes in as hints. It leaves as the nearest codeword, or as at least k where several
    score no higher than `s.limits`. Returns the length of the list, after screening and before.
    """
    d, a, k, bounded = len(s.tile), len(index.axes), len(words.exact), len(kept.bounds.slack) > 0
    by_pixel = len(s.weighted) > d
    norm, least = _apply_pixel_weights(s, d) if by_pixel else (products(s.tile, s.tile, d), splat(1))
    error = splat(4 * rounding(len(s.weighted)))
    store(s.best, 0, splat(np.inf))
    s.pause[1] -= 1
    if (a and s.pause[1] < 0) or bounded:
        first = _list_hints(s, tile)
        score(s.weighted, words.floats, s.ids, np.int64(0), first, s.scores, s.best)
        near = maximum(fma(load(s.best, 0), splat(2), norm), splat(0))
        near = fma(reach(norm, near), error, near)
        if by_pixel:  # Along a component of no weight, a codeword can lie at any distance.
            near = where_le(least, splat(1e-30), splat(1e35), minimum(near / least, splat(1e35)))
        if bounded:
            count = list_candidates(kept.bounds, tile, near, s.seen, s.ids, first)
        else:
            box, points = kept.boxes[tile], kept.sketches[min(tile, len(kept.sketches) - 1)]
            if box[0] > box[4]:
                sketch(s.tile, index.axes, s.counting, points)
                write_box(points, a, box)
            plain = products(s.tile, s.tile, d) if by_pixel else norm
            count = shortlist(index, points, box, plain, near, s.seen, tile, s.ids, first, s.scores, s.limits)
            # The screen is quick, and quicker still on codewords in their own order.
            s.pause[1] = _PAUSE * (len(words.rounded.quads) > 0 and s.pause[0] <= 0 and 2 * count > k)
    else:
        first, count = np.int64(0), k
        for j in range(k):
            s.ids[j] = j
    listed = count
    if len(words.rounded.quads) and count - first >= _LONG_LIST:
        count = _screened(words, kept.bounds, s, tile, norm, error, first, count)
    score(s.weighted, words.floats, s.ids, first, count, s.scores, s.best)
    if bounded:
        reset_slack(kept.bounds, tile, norm, error, s.scores, s.ids, 0, count)

    limit, zero, found = _limit(s, norm, error), splat(0), splat(-k)
    if quadratic is not None:
        limit = splat(np.inf)
        for j in range(k):
            limit = minimum(limit, load(s.scores, j * LANES) + splat(words.margins[j]))
        limit += load(quadratic.margins, tile * LANES)
    for j in range(count):
        found += where_le(load(s.scores, j * LANES), limit, splat(np.float32(s.ids[j]) + np.float32(k)), zero)
    store(s.limits, 0, limit)
    store(s.ceilings, 0, fma(limit, splat(2), norm))
    store(s.labels, 0, found)
    return count, listed


@helper
def _cost(points: Points, quadratic: Quadratic | None, row: int, words: PreparedCodebook, word: int) -> float:
    """The distance in float64, without the price."""
    if quadratic is not None:
        return matrix_distance(points.rows[row], quadratic.matrices[row], words.exact[word], quadratic.gap)
    return distance(points.rows, points.pixel_weights, row, words.exact, word)


@helper
def _decide(
    points: Points, quadratic: Quadratic | None, row: int, words: PreparedCodebook, s: _Scratch, lane: int,
    count: int,
) -> np.int64:  # fmt: skip
    """Decide in float64 between the codewords that float32 could not tell apart."""
    label, least = np.int64(0), np.inf
    for j in range(count):
        if s.scores[j, np.uint64(lane)] <= s.limits[lane]:
            word = np.int64(s.ids[j])
            exact = _cost(points, quadratic, row, words, word) + words.prices[word]
            if exact < least or (exact == least and word < label):
                label, least = word, exact
    return label


@helper
def _rank(points: Points, words: PreparedCodebook, s: _Scratch, start: int, stop: int, few: Few) -> None:
    """Write the nearest few of a tile's rows, once every codeword has been scored."""
    k, last = len(words.exact), len(few.scores) - 1
    few.scores[:] = np.inf
    for j in range(k):
        passed = load(s.scores, j * LANES)
        for rank in range(last + 1):
            held = load(few.scores, rank * LANES)
            store(few.scores, rank * LANES, minimum(held, passed))
            passed = maximum(held, passed)
    store(s.best, 0, load(few.scores, last * LANES))
    limit = _limit(s, products(s.weighted, s.tile, len(s.tile)), splat(4 * rounding(len(s.weighted))))
    for j in range(k):
        close = bits_le(load(s.scores, j * LANES), limit) & ((1 << stop - start) - 1)
        while close:
            row, rank = start + lowest_bit(close), last
            close &= close - 1
            cost = _cost(points, None, row, words, j) + words.prices[j]
            if cost < few.costs[row, last]:
                while rank and few.costs[row, rank - 1] > cost:
                    few.costs[row, rank], few.labels[row, rank] = (
                        few.costs[row, rank - 1],
                        few.labels[row, rank - 1],
                    )
                    rank -= 1
                few.costs[row, rank], few.labels[row, rank] = cost, j


def scratch(d: int, by_pixel: bool, k: int, axes: int) -> _Scratch:
    """Working memory for one call of `search`."""
    wide = d * (1 + 2 * by_pixel)
    scores = wide + QUADS + (d + 3) // 4
    block = aligned((scores + k + SPARE + 4, LANES), np.float32)
    return _Scratch(
        *(block[:d], block[d * by_pixel : wide], block[wide:scores], block[scores:-4]),
        *(np.zeros(k + SPARE, np.uint32), np.arange(axes, dtype=np.uint32), np.zeros(2, np.int64)),
        *(np.full(k, -1), *block[-4:]),
    )


@kernel(allocates=False)
def search(
    points: Points, words: PreparedCodebook, index: Index, kept: TileCache, s: _Scratch, no_shift: NDArray,
    labels: NDArray, distances: NDArray, sums: Sums, quadratic: Quadratic | None, few: Few | None,
) -> int:  # fmt: skip
    """Write each row's nearest codeword to `labels`, add to `sums`, and return how many scores that took.

    With running sums, `sums` get only the farthest rows. no_shift (d,) float32 zeros.
    labels: float32, n rounded up to whole tiles; they come in as hints, which only affect speed.
    distances (n,) float64 are written unless they have no rows, and leave out the weight a vector.
    `quadratic` and `few` need an empty index, and no screening. Where they are None, their code is left out.
    """
    (n, d), codebook, running, work = points.rows.shape, words.exact, kept.running, 0
    last = splat(len(codebook) - 1)
    for start in range(0, n, LANES):
        stop = min(start + LANES, n)
        if quadratic is None:
            fill(points.rows, start, points.gain, points.shift, s.tile)
        else:
            fill(quadratic.features, start, points.pixel_gain, no_shift, s.tile)
        if len(points.pixel_weights):
            fill(points.pixel_weights, start, points.pixel_gain, no_shift, s.weighted[d:])
        # A row without a hint takes the label of its lane in the tile before, which lies nearby.
        hints, before = load(labels, start), minimum(load(labels, max(start - LANES, 0)), last)
        store(s.labels, 0, where_le(hints, last, hints, before))
        count, listed = _search_tile(words, index, kept, s, start // LANES, quadratic)
        if few is not None:
            _rank(points, words, s, start, stop, few)
        work += listed * (stop - start)
        found = load(s.labels, 0)
        unsure = ~(bits_le(splat(0), found) & bits_le(found, last)) & _ALL_LANES
        while unsure:
            lane = lowest_bit(unsure)
            unsure &= unsure - 1
            s.labels[lane] = _decide(points, quadratic, min(start + lane, n - 1), words, s, lane, count)
        found = load(s.labels, 0)
        if len(running.totals):
            same = 0 if running.is_new else bits_le((found - hints) * (found - hints), splat(0))
            move_rows(running, points.rows, start, ~same & ((1 << stop - start) - 1), labels, s.labels)
            rows, no_weights, gain = points.rows, points.pixel_weights, points.gain[0]
            keep_farthest(running, rows, no_weights, gain, start, stop, s.labels, s.ceilings, codebook, sums)
        store(labels, start, found)
        if len(sums.totals) and not len(running.totals):
            tally(points.rows, points.weights, points.pixel_weights, start, stop, labels, codebook, sums)
        if len(distances):
            for row in range(start, stop):
                distances[row] = _cost(points, quadratic, row, words, int(labels[row]))
    return work
