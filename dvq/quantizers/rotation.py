"""The rotation of optimized product quantization (Ge, He, Ke and Sun, 2013).

Each step codes one mini-batch. The cells' sums are averaged on the data's own axes, so they stay true while
the rotation turns, and give both the codewords and the next rotation.
"""

from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from dvq.design.additive import selection_of
from dvq.design.averaging import batches_of
from dvq.design.refine import LEAST_SAMPLED_WORDS
from dvq.engine import Run, Threads
from dvq.engine.run import Progress
from dvq.kernels.codes.parts import nearest_parts
from dvq.measures import Batch
from dvq.quantizers.parts import design_parts, part_widths, real_components, rotated

# In one mini-batch; and in each thread's part of it, which is fixed so that the sums are too.
_ROWS_A_CODEWORD, _ROWS_A_TASK = 32, 4096
_RATE = 0.7  # The newest batch's share of the averages.
_MOMENTUM = 0.85  # Codes follow the axes closely, so plain steps are short and keep one direction.
_TRIAL = 8  # Each start gets one step in so many, before the better is chosen.


class _Turning(TypedDict):
    rotation: NDArray  # (d, d) the best for the codes so far
    ahead: NDArray  # the same, carried on by its momentum
    sums: NDArray  # (m, k, d + 1) of each cell's vectors, and then of their weights
    error: float
    step: int


def _principal_start(sample: Batch, parts: int) -> NDArray:
    """The principal axes, allocated to the parts so that their variances are about equal."""
    rows = sample.rows if sample.weights is None else sample.rows * np.sqrt(sample.weights)[:, None]
    variances, axes = np.linalg.eigh((rows.T @ rows).astype(np.float64))
    room, held, owners = part_widths(len(axes), parts), np.zeros(parts), []
    for variance in variances[::-1]:
        owners.append(owner := np.where(room > 0, held, np.inf).argmin())
        room[owner] -= 1
        held[owner] += variance
    return axes[:, ::-1][:, np.argsort(owners, kind="stable")]


def _cell_sums(batch: Batch, rotation: NDArray, books: NDArray) -> NDArray:
    (m, k, w), width = books.shape, len(rotation)
    axes = np.zeros((width, m * w), np.float32)  # A shorter part ends in a zero.
    axes[:, real_components(width, m).ravel()] = rotation
    selection = selection_of(nearest_parts(batch.rows @ axes, books), k, np.dtype(np.float32), batch.weights)
    return np.column_stack([selection.T @ batch.rows, selection.sum(axis=0)]).reshape(m, k, -1)


def _centroids(sums: NDArray, rotation: NDArray) -> NDArray:
    """The codebooks (m, k, w) on the axes of a rotation."""
    widths = part_widths(len(rotation), len(sums))
    books = np.zeros((*sums.shape[:2], widths[0]), np.float32)
    for book, cells, axes in zip(
        books, sums, np.split(rotation, np.cumsum(widths)[:-1], axis=1), strict=True
    ):
        book[:, : axes.shape[1]] = cells[:, :-1] @ axes / np.where(cells[:, -1:] > 0, cells[:, -1:], 1)
    return books


def _carried_on(before: NDArray, after: NDArray) -> NDArray:
    """`after`, turned further the way that it came. Cayley's transform keeps it orthogonal."""
    turn, same = before.T @ after, np.eye(len(after), dtype=after.dtype)
    half = _MOMENTUM / 4 * (turn - turn.T)
    return np.asarray(after @ np.linalg.solve(same - half, same + half))


def _nearest_orthogonal(matrix: NDArray) -> NDArray:
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left @ right)


def learn_rotation(sample: Batch, parts: int, k: int, steps: int, threads: Threads, run: Run) -> NDArray:
    """An orthogonal (d, d) whose columns are good axes for a product quantizer of a shuffled sample.

    Embeddings do best from their principal axes, and descriptors from their own. Both starts are tried.
    """
    size, width = _ROWS_A_CODEWORD * max(k, LEAST_SAMPLED_WORDS), sample.rows.shape[1]
    sample = sample.take(slice(steps * size))
    rows = sample.rows - sample.rows[:size].mean(axis=0, dtype=np.float64).astype(
        np.result_type(sample.rows, "f4")
    )
    rows /= (scale := float(max(rows.max(), -rows.min())) or 1.0)
    weights = None if sample.weights is None else sample.weights / sample.weights.mean()
    batches = batches_of(Batch(rows.astype(np.float32, copy=False), weights), size)

    def turn(state: _Turning, books: NDArray | None = None) -> _Turning:
        ahead, step, batch = state["ahead"], state["step"], batches[state["step"] % len(batches)]
        books = _centroids(state["sums"], ahead) if books is None else books
        new = np.add.reduce(
            threads.submit(_cell_sums, [(each, ahead, books) for each in batches_of(batch, _ROWS_A_TASK)])
        )
        sums = _RATE * new + (1 - _RATE) * state["sums"]
        pieces = zip(sums, _centroids(sums, ahead), part_widths(width, parts), strict=True)
        # Procrustes's problem: the axes that bring the vectors nearest to their codewords.
        rotation = _nearest_orthogonal(
            np.hstack([cells[:, :-1].T @ book[:, :w] for cells, book, w in pieces])
        )
        energy = np.average(np.einsum("nd,nd->n", batch.rows, batch.rows), weights=batch.weights)
        kept = np.average(np.square(_centroids(new, ahead)).sum(axis=2), weights=new[:, :, -1]) * parts
        error = max(float(energy - kept), 0.0) / width * scale**2
        run.report(Progress("rotate", step + 1, steps, error, len(batch.rows)))
        ahead = _carried_on(state["rotation"], rotation)
        return _Turning(rotation=rotation, ahead=ahead, sums=sums, error=error, step=step + 1)

    def tried(axes: NDArray) -> _Turning:
        axes = axes.astype(np.float32)
        state = _Turning(rotation=axes, ahead=axes, sums=np.zeros((), np.float32), error=np.inf, step=0)
        state = turn(
            state, design_parts(rotated(batches[0].take(slice(size // 2)), axes), parts, k, 1, threads)
        )
        for _ in range(steps // _TRIAL):
            state = turn(state)
        return state

    def start() -> _Turning:
        starts = np.eye(width), _principal_start(batches[0], parts)
        return min(map(tried, starts), key=lambda state: state["error"])

    last = run.loop("turn", run.stage("axes", start), lambda state: (turn(state), state["step"] + 1 >= steps))
    return _nearest_orthogonal(last["rotation"].astype(np.float64))
