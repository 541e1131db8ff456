"""Additive quantization by local search: Martinez, Zakhmi, Hoos and Little's LSQ++."""

from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.design.additive import additive_statistics, refit, sum_codewords
from dvq.design.averaging import batches_of, sample_size
from dvq.design.loop import mean_error
from dvq.design.options import Options
from dvq.engine import Run, Threads
from dvq.engine.run import Progress
from dvq.measures import Batch, Distortion
from dvq.quantizers.base import Choice, Designed
from dvq.quantizers.books import BUDGETS
from dvq.quantizers.sum_search import SumSearch, random_kicks
from dvq.quantizers.summed import MOST_BOOKS, Encoder, Summed
from dvq.storage.model import StoredModel

_MOST_ROUNDS = 4096  # Far beyond any gain, so more is surely a slip.
_BEAM = 16  # Of the search that gives a code to start from. It gains 1%, for a quarter more time.
_TRAINING_ROUNDS = 3  # In each step of the annealing, which starts from the codes of the step before.
_HEAT, _COOLING = 1.0, 0.5  # The noise at first, and the power of the share of steps left that scales it.
_TURNS = 2  # Rows take turns to be searched: a refit is cheaper than a search, and gains as much.
_ROWS_A_TASK = 1 << 12  # Fixed, so that the codes do not depend on the threads.


class _Annealing(TypedDict):
    books: NDArray
    codes: NDArray
    step: int


@dataclass(frozen=True)
class Additive(Summed):
    """The encoder makes `rounds` descents, each from a random change of the best code so far."""

    books: int = 8
    rounds: int = 24

    def __post_init__(self) -> None:
        self.require_count("books", MOST_BOOKS)
        self.require_count("rounds", _MOST_ROUNDS)
        self.require_solvable(self.books, "the additive scheme")

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        def start() -> NDArray:
            run.report(Progress("sample", 0))
            with closing(Threads(data.local_threads)) as threads:
                return self._annealed(self.sample(data, options), options, threads, run)

        # Annealing leaves better codes than a new search finds, so only rows that it never saw can add much.
        is_sampled = data.census[0] > sample_size(data, BUDGETS[options.effort].sample_size(self.k))
        fit = self.refined(data, run.stage("start", start), options, run, None if is_sampled else 0)
        return Designed(
            {"codebook": (("book", "codeword", "component"), fit["design"]["codebook"])}, fit["distortion"]
        )

    def _annealed(self, sample: Batch, options: Options, threads: Threads, run: Run) -> NDArray:
        """Stochastic relaxation: the search sees the books through noise, which fades."""
        (n, d), m, steps = sample.rows.shape, self.books, BUDGETS[options.effort].relaxations
        mean = np.average(sample.rows, axis=0, weights=sample.weights)
        spread = np.sqrt(np.average(np.square(sample.rows[:4096] - mean), axis=0))
        batches = batches_of(sample, _ROWS_A_TASK)
        cuts = np.cumsum([len(batch.rows) for batch in batches])[:-1]
        turns = min(_TURNS, len(batches))

        def step(state: _Annealing) -> tuple[_Annealing, bool]:
            turn, codes = state["step"], state["codes"]
            cells = additive_statistics(sample, codes, state["books"])
            books, share = refit(state["books"], cells)
            run.report(Progress("anneal", turn, steps, mean_error(cells) * share, n))
            if turn == steps:
                return _Annealing(books=books, codes=codes, step=turn), True
            heat = _HEAT * (1 - (turn + 1) / steps) ** _COOLING
            noise = (
                np.random.default_rng([options.seed, turn]).standard_normal(books.shape) * spread * heat / m
            )
            search = partial(
                SumSearch(books + noise).codes,
                kicks=random_kicks(_TRAINING_ROUNDS, m, self.k, options.seed, turn),
            )
            parts, due = np.split(codes, cuts), range(turn % turns, len(batches), turns)
            for at, new in zip(
                due, threads.submit(search, [(batches[at].rows, parts[at]) for at in due]), strict=True
            ):
                parts[at] = new.astype(codes.dtype)
            return _Annealing(books=books, codes=np.concatenate(parts), step=turn + 1), False

        codes = np.random.default_rng(options.seed).integers(self.k, size=(n, m), dtype=np.uint16)
        start = _Annealing(books=np.broadcast_to(mean / m, (m, self.k, d)).copy(), codes=codes, step=0)
        return run.loop("anneal", start, step)["books"]

    def encoder(self, books: NDArray, prices: NDArray | None = None) -> Encoder:
        return partial(
            SumSearch(books).codes, beam=_BEAM, kicks=random_kicks(self.rounds, self.books, self.k, 0)
        )

    def choice(
        self, model: StoredModel, distortion: Distortion, batch: Batch, codes: NDArray, at: int
    ) -> Choice:
        books = model.codebook
        others = sum_codewords(books, codes) - books[at, codes[:, at]]
        return Choice(batch._replace(rows=batch.rows - others), books[at])
