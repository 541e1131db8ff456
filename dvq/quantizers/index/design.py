"""The design of an index, and its encoder. Workers run this without faiss."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvq.design.averaging import batches_of, shuffled_sample
from dvq.design.dataset import Dataset
from dvq.design.grouped import GroupedCodebook
from dvq.design.labels import nearest_labels
from dvq.design.lbg import design_codebook
from dvq.design.options import Options
from dvq.design.sampling import Sample
from dvq.engine import Run, Threads
from dvq.measures import Batch, Distortion
from dvq.quantizers.books import BUDGETS
from dvq.quantizers.index.factory import Factory
from dvq.storage.model import StoredModel

_ROWS_A_TASK = 1 << 14
_LEVELS = 255  # faiss's SQ8 reads the byte c as low + (c + 0.5) / 255 · span.


@dataclass(frozen=True)
class IndexModel:
    factory: Factory
    centroids: NDArray  # (lists, d) float32
    fine: StoredModel | None  # of `factory.fine`
    ranges: NDArray | None  # (2, d) float32, for SQ8: each component's lowest residual, and its span
    grouped: GroupedCodebook | None  # The centroids, for a search that is approximate.

    def encode(self, batch: Batch) -> tuple[NDArray, NDArray]:
        """Each row's list (n,), and its bytes (n, size) as faiss stores them."""
        lists, left = _residuals(batch, self.centroids, self.grouped)
        if self.factory.fine is not None and self.fine is not None:
            codes = self.factory.fine.encode(self.fine, Distortion((), left.shape[1]), Batch(left))
        elif self.ranges is not None:
            codes = np.clip((left - self.ranges[0]) / self.ranges[1] * _LEVELS, 0, _LEVELS)
        else:
            codes = np.ascontiguousarray(batch.rows, "<f4").view(np.uint8)
        return lists, codes.astype(np.uint8, copy=False)


def _residuals(batch: Batch, centroids: NDArray, grouped: GroupedCodebook | None) -> tuple[NDArray, NDArray]:
    lists = nearest_labels(Batch(batch.rows), centroids) if grouped is None else grouped.labels(batch)
    left = centroids.take(lists, axis=0)
    return lists, np.subtract(batch.rows, left, out=left)


def design_index(data: Dataset, factory: Factory, options: Options, run: Run) -> IndexModel:
    """The centroids from all of the data, and the quantizer of the residuals from a sample."""
    coarse = run.stage(
        "lists", lambda: design_codebook(data, factory.lists, options, run)["design"]["codebook"]
    )
    with closing(Threads(data.local_threads)) as threads:
        return _with_centroids(coarse.astype(np.float32), data, factory, options, run, threads)


def _with_centroids(
    centroids: NDArray, data: Dataset, factory: Factory, options: Options, run: Run, threads: Threads
) -> IndexModel:
    width = data.distortion.width
    grouped = None if options.effort == "best" else GroupedCodebook.of(centroids.astype(float), threads)

    def residuals() -> list[Batch]:
        sample = shuffled_sample(data.streamed(), BUDGETS[options.effort].sample_size(256), options.seed)
        batches = batches_of(sample, _ROWS_A_TASK)
        found = threads.submit(_residuals, [(batch, centroids, grouped) for batch in batches])
        return [batch._replace(rows=left) for batch, (_, left) in zip(batches, found, strict=True)]

    def fine_arrays() -> dict[str, Any]:
        assert factory.fine is not None
        arrays = factory.fine.fit(Sample(residuals(), Distortion((), width), threads), options, run).arrays
        return {name: [list(dimensions), values] for name, (dimensions, values) in arrays.items()}

    def ranges() -> NDArray:
        left = Batch.join(residuals()).rows
        low, span = left.min(axis=0), np.ptp(left, axis=0)
        return np.stack([low, np.maximum(span, np.finfo(np.float32).eps * (span.max() or 1))])

    fine = None if factory.fine is None else StoredModel({"width": width}, run.stage("codes", fine_arrays))
    return IndexModel(
        factory, centroids, fine, run.stage("ranges", ranges) if factory.is_scalar else None, grouped
    )
