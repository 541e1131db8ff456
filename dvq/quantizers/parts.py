"""A vector as m runs of components, each with a codebook of its own.

Codebooks are (m, k, w), with w = ceil(d / m). If m does not divide d, the last parts are one component
shorter, and end in a zero.
"""

from collections.abc import Iterator
from dataclasses import fields

import numpy as np
from numpy.typing import NDArray

from dvq.design.averaging import averaged_codebook
from dvq.design.lloyd import update_codebook
from dvq.engine import Threads
from dvq.engine.blas import one_blas_thread
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch

_VALUES_AT_ONCE = 1 << 20  # Rows stay in cache while each of their parts is searched.


def part_widths(width: int, parts: int) -> NDArray:
    return width // parts + (np.arange(parts) < width % parts)


def real_components(width: int, parts: int) -> NDArray:
    """(m, w): false at the padding."""
    widths = part_widths(width, parts)
    return np.arange(widths[0]) < widths[:, None]


def part_of(batch: Batch, parts: int, at: int) -> Batch:
    widths = part_widths(batch.rows.shape[1], parts)
    part = batch.columns(start := int(widths[:at].sum()), start + int(widths[at]))
    if widths[at] == widths[0]:
        return part
    end = (0, 0), (0, 1)
    weights = None if part.pixel_weights is None else np.pad(part.pixel_weights, end, "mean")
    return part._replace(rows=np.pad(part.rows, end), pixel_weights=weights)


@one_blas_thread()
def rotated(batch: Batch, rotation: NDArray | None) -> Batch:
    """The batch on the axes that are the columns of `rotation`."""
    if rotation is None:
        return batch
    # Half of float32's exponents leave room for any sum.
    is_small = np.can_cast(batch.rows.dtype, np.float32) and batch.rows.max(initial=0) < 2.0**64
    dtype = np.float32 if is_small and batch.rows.min(initial=0) > -(2.0**64) else np.float64
    return batch._replace(rows=batch.rows.astype(dtype, copy=False) @ rotation.astype(dtype))


def _runs(batch: Batch, rotation: NDArray | None) -> Iterator[Batch]:
    step = max(_VALUES_AT_ONCE // batch.rows.shape[1], 8192)
    for start in range(0, max(len(batch.rows), 1), step):
        yield rotated(batch.take(slice(start, start + step)), rotation)


def part_codes(batch: Batch, books: NDArray, rotation: NDArray | None = None) -> NDArray:
    """The nearest codeword of each part, (n, m) int32."""

    def codes(run: Batch) -> NDArray:
        parts = (part_of(run, len(books), at).vectors(prune=False) for at in range(len(books)))
        return np.column_stack([part.labels(book) for part, book in zip(parts, books, strict=True)])

    return np.concatenate([*map(codes, _runs(batch, rotation))])


def part_cells(batch: Batch, books: NDArray, rotation: NDArray | None = None) -> CellStatistics:
    """The cells of all parts, end to end."""
    (m, _, w), d, batch = books.shape, batch.rows.shape[1], rotated(batch, rotation)
    each = [part_of(batch, m, at).vectors(prune=False).cells(book) for at, book in enumerate(books)]
    names = [field.name for field in fields(CellStatistics) if field.name != "matrix"]
    joined = {name: np.concatenate([getattr(cells, name) for cells in each]) for name in names}
    # The mean error is taken over m w components, of which only d are real.
    return CellStatistics(**joined | {"error": joined["error"] * (m * w / d)})


def update_parts(books: NDArray, cells: CellStatistics) -> NDArray:
    """One Lloyd step for each part."""
    m, k, w = books.shape
    return update_codebook(books.reshape(-1, w), cells, [k] * m).reshape(books.shape)


def design_parts(sample: Batch, parts: int, k: int, epochs: int, threads: Threads) -> NDArray:
    """Codebooks for a shuffled sample."""
    return np.stack(threads.submit(_design_part, [(sample, parts, at, k, epochs) for at in range(parts)]))


def _design_part(sample: Batch, parts: int, at: int, k: int, epochs: int) -> NDArray:
    return averaged_codebook(part_of(sample, parts, at), k, epochs)


def joined_codewords(books: NDArray, codes: NDArray, width: int) -> NDArray:
    """The vectors (n, d) of codes (n, m), before any rotation is undone."""
    m, k, w = books.shape
    rows = books.reshape(-1, w).take(codes + np.arange(m) * k, axis=0).reshape(len(codes), m * w)
    return rows if m * w == width else rows[:, real_components(width, m).ravel()]


def full_width(books: NDArray, width: int, rotation: NDArray | None = None) -> NDArray:
    """Books (m, k, d) whose sums are the same vectors."""
    wide, start = np.zeros((*books.shape[:2], width)), 0
    for book, into, size in zip(books, wide, part_widths(width, len(books)), strict=True):
        into[:, start : start + size] = book[:, :size]
        start += size
    return wide if rotation is None else wide @ rotation.T
