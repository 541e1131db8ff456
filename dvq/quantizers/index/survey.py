"""The first pass of a build: it counts and checks the rows, draws a sample, and holds out queries."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.numbered import each_batch
from dvq.engine import Run
from dvq.errors import InputError
from dvq.labelling.neighbours import spare_rows
from dvq.measures import Batch, Distortion
from dvq.readers.base import VectorSource

_LARGEST_VALUE = 1e17  # faiss sums squares in float32.


class _Numbers(NamedTuple):
    """The rising numbers of some rows, in a bit each if there are gaps, and else in none."""

    first: int
    size: int
    bits: NDArray | None

    @classmethod
    def of(cls, numbers: NDArray) -> "_Numbers":
        if not len(numbers):
            return cls(-1, 0, None)
        has_gaps = numbers[-1] - numbers[0] >= len(numbers)
        return cls(
            int(numbers[0]),
            len(numbers),
            np.packbits(np.bincount(numbers - numbers[0])) if has_gaps else None,
        )

    def numbers(self) -> NDArray:
        return self.first + (
            np.arange(self.size) if self.bits is None else np.flatnonzero(np.unpackbits(self.bits))
        )


@dataclass(frozen=True)
class Survey:
    """A row's *number* is its place in the source. Its *position* counts only those that are not skipped."""

    source: VectorSource
    distortion: Distortion
    bounds: NDArray  # The position of each partition's first row, and last the count of all.
    kept: list[_Numbers]  # of each partition
    sample: NDArray  # (m, d), shuffled
    held: NDArray  # (q,) the rising positions of the rows that training must not see
    queries: NDArray  # (q, d) those rows

    @property
    def count(self) -> int:
        return int(self.bounds[-1])

    @property
    def is_unit(self) -> bool:
        """Whether the rows are read with the length 1."""
        return "cosine" in self.distortion.names

    def numbers(self, first: int, last: int) -> Iterator[NDArray]:
        """Of the rows at some positions, a partition at a time."""
        for kept, start in zip(self.kept, self.bounds.tolist(), strict=False):
            if max(start, first) < min(start + kept.size, last):
                yield kept.numbers()[max(first - start, 0) : last - start]

    def starts(self) -> dict[int, int]:
        """The position of each partition's first row, by that row's number."""
        return {kept.first: start for kept, start in zip(self.kept, self.bounds.tolist(), strict=False)}

    def without_sample(self) -> "Survey":
        return replace(self, sample=self.sample[:0].copy())

    def held_within(self, partition: int) -> NDArray:
        first, last = self.bounds[partition : partition + 2]
        return self.held[slice(*self.held.searchsorted([first, last]))] - first


class _Surveyed(NamedTuple):
    kept: _Numbers
    sample: NDArray
    held: NDArray  # Places among the partition's rows.
    queries: NDArray


def _surveyed(batch: Batch, numbers: NDArray, shared: tuple[NDArray, float, int]) -> _Surveyed:
    (held, share, seed), rows = shared, batch.rows
    if max(float(rows.max(initial=0)), -float(rows.min(initial=0))) > _LARGEST_VALUE:
        raise InputError(
            f"faiss works in float32, so values must be within ±{_LARGEST_VALUE:g}: rescale the data"
        )
    is_held = np.isin(numbers, held)
    is_drawn = np.random.default_rng([seed, *numbers[:1]]).random(len(rows)) < share
    sample = rows[is_drawn & ~is_held].astype(np.uint8 if rows.dtype == np.uint8 else np.float32, copy=False)
    return _Surveyed(_Numbers.of(numbers), sample, np.flatnonzero(is_held), rows[is_held])


def survey(
    run: Run, source: VectorSource, distortion: Distortion, size: int, least: int | None, seed: int
) -> Survey:
    """With a sample of about `size` rows. Unless `least` is None, rows beyond so many may be held out."""
    count = source.shape[0]
    held = spare_rows(0 if least is None else count, seed)
    while True:
        held = held[: max(count - (least or 0), 0)]
        parts = [*each_batch(run, "survey", source, distortion, _surveyed, (held, size / count, seed))]
        bounds = np.cumsum([0, *(each.kept.size for each in parts)])
        kept, drawn = int(bounds[-1]), sum(len(each.sample) for each in parts)
        is_short = drawn < min(size, kept - len(held)) / 2 or kept - len(held) < (least or 0)
        if kept in (0, count) or not is_short:
            break
        count = kept  # So many rows were skipped that the shares were wrong.
    if not kept:
        raise InputError("every vector has a missing value")
    sample = np.concatenate([each.sample for each in parts])
    np.random.default_rng(seed).shuffle(sample.view(f"V{sample.shape[1] * sample.itemsize}")[:, 0])
    held = np.concatenate([each.held + first for each, first in zip(parts, bounds, strict=False)])
    queries = np.concatenate([each.queries for each in parts])
    return Survey(source, distortion, bounds, [each.kept for each in parts], sample, held, queries)
