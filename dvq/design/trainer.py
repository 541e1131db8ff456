"""What a quantizer is fitted with: a dataset, the user's options, and the run that keeps the progress."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.sampling import Sample, draw_up_to
from dvq.design.exact import design_locally
from dvq.design.loop import Fit, SomeDesign, Stopping, minimize
from dvq.design.options import Options
from dvq.design.refine import EFFORTS, LEAST_ROWS_A_WORD
from dvq.engine import Run, Threads
from dvq.engine.run import Progress
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch

Search = Callable[[Batch], CellStatistics]
Sampler = Callable[[Dataset, int, int], Sequence[Batch]]  # Of the data, the sample's size and the seed.

SAMPLE_PARTS = 8  # For the driver's threads. The number is fixed, so that the sums do not depend on those.
_LEAST_PART = 1 << 14  # Vectors. Fewer are not worth a thread.
_SAMPLE_VALUES, _LEAST_SAMPLE = 1 << 24, 2048  # The most values, for the driver's memory; the fewest vectors.


def _single_vectors(data: Dataset, size: int, seed: int) -> list[Batch]:
    batch = draw_up_to(data, size, seed, 0)
    step = max(-(-len(batch.rows) // SAMPLE_PARTS), _LEAST_PART)
    return [batch.take(slice(at, at + step)) for at in range(0, len(batch.rows), step)]


@dataclass(frozen=True)
class Trainer:
    """A design with structure grows on a sample that the driver holds, and is refined on the whole set."""

    data: Dataset
    options: Options
    run: Run

    @contextmanager
    def sample(self, words: int, sampler: Sampler = _single_vectors, times: int = 1) -> Iterator["Trainer"]:
        """A trainer for enough of the data for so many codewords, or for so many `times` that."""
        size = min(
            EFFORTS[self.options.effort].size(words) * times, _SAMPLE_VALUES // self.data.distortion.width
        )
        self.run.report(Progress("sample", 0))
        batches = sampler(self.data, max(size, LEAST_ROWS_A_WORD * words, _LEAST_SAMPLE), self.options.seed)
        with closing(Threads(self.data.local_threads)) as threads:
            sample = Sample(batches, self.data.distortion, threads)
            batches[0].require_diagonal()
            yield replace(self, data=sample)

    @property
    def batch(self) -> Batch:
        """All of a sample."""
        assert isinstance(self.data, Sample)
        return self.data.batch

    def lbg(self, batch: Batch, k: int) -> NDArray:
        """A memoryless codebook for vectors that were derived from a sample."""
        assert isinstance(self.data, Sample)
        stride = max(len(batch.rows) // EFFORTS[self.options.effort].size(k), 1)
        sample = Sample.distinct(batch.take(slice(None, None, stride)), self.data.threads)
        self.run.report(Progress("start", 0))
        return design_locally(sample, k, self.options, Run())

    def best(
        self,
        name: str,
        start: SomeDesign,
        search: Callable[[SomeDesign], Search],
        solve: Callable[[SomeDesign, CellStatistics, int], SomeDesign],
        patience: int = 2,
        least: int = 0,
        most: int | None = None,
    ) -> Fit[SomeDesign]:
        """`minimize`, under the user's options, for a design whose statistics are sums over batches."""
        stop = Stopping(
            self.options.tol, least + self.options.max_iter if most is None else most, patience, least
        )
        return minimize(self.run, name, start, lambda design: self.data.total(search(design)), solve, stop)
