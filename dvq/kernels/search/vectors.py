"""A set of vectors, made ready for the search kernel. Every nearest-codeword search goes through here."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.forms import compact, frozen
from dvq.kernels.search.arrange import group, orthogonal_iteration, put_back, write_keys
from dvq.kernels.search.codebook import prepare_codebook
from dvq.kernels.search.drift import Bounds
from dvq.kernels.search.nearest import Few, Points, TileCache, scratch, search
from dvq.kernels.search.prune import BOX_AXES, Index, sketch_codewords
from dvq.kernels.search.quadratic import Quadratic
from dvq.kernels.search.tile import SPARE, aligned
from dvq.kernels.simd import LANES
from dvq.kernels.sums.cells import CellStatistics, empty_sums, summed
from dvq.kernels.sums.matrices import matrix_cells
from dvq.kernels.sums.running import new_running_sums, write_sums
from dvq.kernels.sums.tally import Sums

_SAMPLE = 512  # Rows that place the centre and the axes. Those affect only speed, so few will do.
_AXIS_STEPS = 4  # Of orthogonal iteration. Rough axes prune almost as well as the true ones.
_EXPLAINED = 0.4  # The share of the variance that axes must hold.
_WIDE = 96  # From here, bounds across iterations cost little beside a score.
_ROWS_A_CELL = 16  # With fewer, running sums would be more than half as large as the rows.
_FEW_WORDS = 16  # Up to here, scoring every codeword is cheaper than pruning.


def _power_of_two(size: float, target: int, dtype: type[np.floating]) -> NDArray:
    """Eight copies of the exact factor that brings `size` near 2**target."""
    limit = np.finfo(dtype).maxexp - 2
    return np.full(8, 2.0 ** min(max(target - int(np.frexp(size)[1]), -limit), limit), dtype)


def _principal_axes(sample: NDArray) -> NDArray:
    """Axes for sketches, (a - 1, d); none if they hold too little of the sample for pruning to pay."""
    d = sample.shape[1]
    count = BOX_AXES if d < 32 else 11 if d < 160 else 15
    axes, fitted, held_out = (
        np.random.default_rng(0).normal(size=(count, d)),
        sample[::2].copy(),
        sample[1::2],
    )
    for _ in range(_AXIS_STEPS):
        previous, axes = axes, np.zeros_like(axes)
        orthogonal_iteration(fitted, previous, axes)
    held = np.square(np.einsum("nd,ad->na", held_out, axes)).sum()
    return axes if held >= _EXPLAINED * np.square(held_out).sum() else axes[:0]


def _no_bounds(tiles: int, k: int) -> Bounds:
    """Bounds that rule out nothing."""
    k += -k % LANES
    return Bounds(np.full((tiles, k), -np.inf, np.float32), np.zeros(tiles * LANES, "f4"), np.zeros(k, "f4"))


class Vectors:
    """Finite vectors (n, d), with optional weights a vector (n,) and a pixel (n, d), none negative.

    The distance is weight * sum(pixel_weights * (vector - codeword) ** 2). Rows are kept in an order that
    helps pruning; arguments and results are always in the caller's order. The last labels are kept as hints.
    Positive definite `matrices` W (n, d, d), in place of pixel weights, make it weight * (x − y)ᵀ W (x − y).
    `prices` (k,) are added to each codeword's distance, before the weight. `prune` and `screen` only affect
    speed.
    """

    def __init__(
        self,
        rows: NDArray,
        weights: NDArray | None = None,
        pixel_weights: NDArray | None = None,
        matrices: NDArray | None = None,
        *,
        prune: bool = True,
        screen: bool = True,
    ) -> None:
        rows = compact(rows) if matrices is None else frozen(rows, np.float64)
        self._quadratic = None if matrices is None else Quadratic.of(rows, matrices)
        prune, screen = prune and matrices is None, screen and matrices is None
        n, d = rows.shape
        exact = np.float64 if rows.dtype == np.float64 else np.float32
        size = (
            255.0 if rows.dtype == np.uint8 else max(float(rows.max(initial=0)), -float(rows.min(initial=0)))
        )
        gain = _power_of_two(size, 20, exact)
        picks = np.random.default_rng(0).integers(n or 1, size=_SAMPLE) if n > _SAMPLE else slice(None)
        sample = rows[picks] * np.float64(gain[0])
        # A median keeps the bulk of the rows near zero, where float32 is finest, whatever the outliers.
        shift = -np.sort(sample, axis=0)[len(sample) // 2].astype(exact) if n else np.zeros(d, exact)
        self._axes = _principal_axes(sample + shift) if prune and n else np.zeros((0, d))
        self._axis_words = np.zeros((len(self._axes) + bool(len(self._axes)), d + 1), np.float32)
        self._axis_words[: len(self._axes), :d] = self._axes
        self._order = self._arrange(rows, gain, shift) if len(self._axes) else None
        pixel_weights = np.zeros((0, d)) if pixel_weights is None else self._inward(pixel_weights)
        self.points = Points(
            frozen(self._inward(rows), rows.dtype),
            gain,
            shift,
            frozen(np.zeros(0) if weights is None else self._inward(weights), np.float64),
            frozen(pixel_weights, np.float32),
            _power_of_two(float(pixel_weights.max(initial=0)), 0, np.float32),
        )
        self._hints = np.full(n + -n % LANES, np.inf, np.float32)
        tiles, a = len(self._hints) // LANES, len(self._axis_words)
        self._boxes = np.tile(np.repeat([1, 0], 4).astype(np.float32), (tiles * bool(a), 1))
        self._sketches = aligned((tiles if a > BOX_AXES + 1 else 1, a + SPARE, LANES), np.float32)
        self._may_bound = prune and not a and d >= _WIDE and not len(pixel_weights)
        self._bounds, self._before = _no_bounds(0, 0), np.zeros((0, d))
        self._screened, self._running = screen, new_running_sums(0, d)
        self.work = 0  # How many vector-codeword pairs the last search scored.

    def __len__(self) -> int:
        return len(self.points.rows)

    def labels(self, codebook: NDArray, prices: NDArray | None = None) -> NDArray:
        """The nearest codeword of each vector, (n,) int32."""
        self._search(codebook, 0, np.zeros(0), prices)
        return self.last_labels()

    def last_labels(self) -> NDArray:
        """The labels that the last search found."""
        return self._outward(self._hints[: len(self)].astype(np.int32))

    def nearest(self, codebook: NDArray, prices: NDArray | None = None) -> tuple[NDArray, NDArray]:
        """The labels, and the float64 distances to them without the weight a vector or the price."""
        distances = np.empty(len(self))
        self._search(codebook, 0, distances, prices)
        return self.last_labels(), self._outward(distances)

    def nearest_few(
        self, codebook: NDArray, m: int, prices: NDArray | None = None
    ) -> tuple[NDArray, NDArray]:
        """The m <= k nearest codewords of each vector, (n, m), and their distances plus prices."""
        shape = len(self), m
        few = Few(np.zeros(shape, np.int32), np.full(shape, np.inf), aligned((m, LANES), np.float32))
        self._search(codebook, 0, np.zeros(0), prices, few)
        places, least = self._places, 0 if prices is None else prices.min()
        return few.labels[places], few.costs[places] + least

    def cells(self, codebook: NDArray, prices: NDArray | None = None) -> CellStatistics:
        """The statistics of one Lloyd iteration."""
        if self._quadratic is None:
            return summed(self._search(codebook, len(codebook), np.zeros(0), prices), self.points.rows)
        weighted = self.points.rows, self.weights(), self._quadratic.matrices
        return matrix_cells(*weighted, frozen(codebook, np.float64), *self.nearest(codebook, prices))

    def take(
        self, picks: NDArray | slice = slice(None)
    ) -> tuple[NDArray, NDArray, NDArray | None, NDArray | None]:
        """The rows and each kind of weight at `picks`, as the constructor takes them."""
        places = self._places[picks]
        rows, _, _, weights, pixel_weights, _ = self.points
        return (
            rows[places],
            weights[places] if len(weights) else np.ones(len(places)),
            pixel_weights[places] if len(pixel_weights) else None,
            self._quadratic.matrices[places] if self._quadratic else None,
        )

    @property
    def _places(self) -> NDArray:
        return self._outward(np.arange(len(self), dtype=np.int32))

    def weights(self) -> NDArray:
        """The weight of each vector, (n,)."""
        return self._outward(self.points.weights) if len(self.points.weights) else np.ones(len(self))

    def _inward(self, array: NDArray) -> NDArray:
        return array if self._order is None else np.take(array, self._order, axis=0, mode="clip")

    def _outward(self, array: NDArray) -> NDArray:
        if self._order is None:
            return array.copy()
        put_back(frozen(array, array.dtype), self._order, result := np.empty_like(array))
        return result

    def _arrange(self, rows: NDArray, gain: NDArray, shift: NDArray) -> NDArray:
        s = scratch(rows.shape[1], False, 1, len(self._axis_words))
        sketches = aligned((len(self._axis_words) + SPARE, LANES), np.float32)
        keys = np.empty((min(len(self._axis_words), 8), len(rows) + LANES), np.float32)
        write_keys(rows, gain, shift, self._axis_words, s.counting, s.tile, sketches, keys)
        order = np.arange(len(rows), dtype=np.uint32)
        group(keys, order, 6 if len(keys) == BOX_AXES + 1 else 3)  # Short vectors repay less care.
        return order

    def _index(self, centred: NDArray) -> Index:
        k = len(centred) if len(centred) > _FEW_WORDS and len(self._axes) else 0
        axes = self._axis_words if k else self._axis_words[:0]
        sketches, corners = np.empty((k, len(axes) + 1), np.float32), np.zeros((4, k + LANES), np.float32)
        sketch_codewords(centred[:k], self._axes, sketches, corners)
        order = np.argsort(corners[0, :k]).astype(np.uint32)
        corners[:, :k] = corners[:, order]
        posts = np.full(2 * LANES, np.inf, np.float32)
        chosen = corners[0, : k : -(-k // LANES) or 1]
        posts[: len(chosen)] = chosen
        return Index(axes, sketches, corners, order, posts)

    def _drifted(self, centred: NDArray) -> Bounds:
        """The bounds, told how far codewords have moved. They begin with a second search of one size."""
        (k, d), before = centred.shape, self._before
        bounded = self._may_bound and _FEW_WORDS < k <= 4 * d * self.points.rows.itemsize
        self._before = centred if bounded else centred[:0].copy()
        if before.shape != centred.shape or not bounded:
            self._bounds = _no_bounds(0, 0)
        elif not len(self._bounds.slack):
            self._bounds = _no_bounds(len(self._hints) // LANES, k)
        else:
            before -= centred
            self._bounds.drift[:k] = np.sqrt(np.einsum("kd,kd->k", before, before)) * (1 + 1e-6)
        return self._bounds

    def _search(
        self,
        codebook: NDArray,
        cells: int,
        distances: NDArray,
        prices: NDArray | None,
        few: Few | None = None,
    ) -> Sums:
        points, (k, d), by_pixel = self.points, codebook.shape, len(self.points.pixel_weights) > 0
        if d != points.rows.shape[1] or not k:
            raise ValueError(f"a codebook of shape {codebook.shape} does not fit rows {points.rows.shape}")
        if (self._quadratic and few) or (prices is not None and (self._quadratic or by_pixel)):
            raise ValueError("prices need a Euclidean measure, and the nearest few one without matrices")
        screened = self._screened and not few
        words = prepare_codebook(codebook, float(points.gain[0]), points.shift, by_pixel, screened, prices)
        if self._quadratic:
            floats, margins = self._quadratic.words(codebook)
            words = words._replace(floats=floats, margins=margins)
        whole = points.rows.dtype == np.uint8 and not by_pixel and not len(points.weights)
        counted = cells * (whole and cells * _ROWS_A_CELL <= len(self))
        # Running sums are true of the hints, so they are put back only after a search that kept them so.
        running, self._running = self._running, new_running_sums(0, d)
        running = running if len(running.totals) == counted else new_running_sums(counted, d)
        index, sums = self._index(words.centred[: 0 if few else k]), empty_sums(cells, d, by_pixel)
        # Bounds from one search to the next hold for plain distances only.
        bounds = self._drifted(words.centred[: 0 if few or prices is not None else k])
        kept, width = TileCache(self._boxes, self._sketches, bounds, running), words.floats.shape[1] - 1
        s, no_shift = (
            scratch(d if by_pixel else width, by_pixel, k, len(index.axes)),
            np.zeros(width, np.float32),
        )
        self.work = search(
            points, words, index, kept, s, no_shift, self._hints, distances, sums, self._quadratic, few
        )
        if counted:
            write_sums(running, words.exact, sums)
            self._running = running._replace(is_new=False, farthest=np.zeros_like(running.farthest))
        return sums
