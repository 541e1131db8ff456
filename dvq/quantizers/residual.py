"""Residual quantization: each stage codes what the stages before it have left."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.design.additive import MOST_UNKNOWNS, sum_codewords
from dvq.design.averaging import averaged_codebook
from dvq.design.loop import Fit
from dvq.design.options import Options
from dvq.design.prices import PRICE, PricedDesign, balanced
from dvq.engine import Run
from dvq.engine.run import Progress
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.quantizers.base import Choice, Designed, check_balance
from dvq.quantizers.books import BUDGETS
from dvq.quantizers.flat import prices_of
from dvq.quantizers.sum_search import SumSearch
from dvq.quantizers.summed import MOST_BOOKS, Encoder, Summed
from dvq.storage.model import StoredModel

_DIMENSIONS = ("stage", "codeword", "component")
_DEFAULT_BEAM, _WIDEST_BEAM = 8, 1024  # The time grows with the beam, and the gain ever less.
_FINEST = 3e-3  # Of the coarsest stage's size. The float32 tables cannot tell finer codewords apart.
_VALUES_AT_ONCE = 1 << 23  # 64 MB of residuals.


@dataclass(frozen=True)
class Residual(Summed):
    """The encoder keeps the `beam` best partial codes after each stage. Balanced stages are greedy."""

    stages: int = 4
    beam: int | None = None
    balance: float | None = None

    balances = True

    def __post_init__(self) -> None:
        if self.beam is None:
            object.__setattr__(self, "beam", _DEFAULT_BEAM if self.balance is None else 1)
        self.require_count("stages", MOST_BOOKS)
        self.require_count("beam", _WIDEST_BEAM)
        if self.balance is not None:
            check_balance(self.balance)
            if self.beam != 1:
                raise InputError("residual: balanced stages are searched one by one, so beam must be 1")

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        if self.balance is not None:
            return self._balanced(data, self.balance, options, run)
        budget = BUDGETS[options.effort]

        def start() -> NDArray:
            run.report(Progress("sample", 0))
            left, books = self.sample(data, options), []
            for stage in range(self.stages):
                run.report(Progress("stages", stage, self.stages))
                books.append(run.stage(f"{stage}", partial(averaged_codebook, left, self.k, budget.epochs)))
                left = _greedy(left, books[-1:])[1]
            return np.stack(books)

        fit = self.refined(data, run.stage("start", start), options, run)
        return Designed({"codebook": (_DIMENSIONS, fit["design"]["codebook"])}, fit["distortion"])

    def _balanced(self, data: Dataset, balance: float, options: Options, run: Run) -> Designed:
        def stage(left: Dataset) -> Fit[PricedDesign]:
            start = averaged_codebook(self.sample(left, options), self.k, BUDGETS[options.effort].epochs)
            return balanced(left, start, balance, options, run)

        books, prices = np.zeros((0, self.k, data.distortion.width)), np.zeros((0, self.k))
        for at in range(self.stages):
            fit = run.stage(
                f"stage {at}", partial(stage, data.view(partial(_left, books=books, prices=prices)))
            )
            books = np.concatenate([books, fit["design"]["codebook"][None]])
            prices = np.concatenate([prices, fit["design"][PRICE][None]])
        return Designed(
            {"codebook": (_DIMENSIONS, books), PRICE: (_DIMENSIONS[:2], prices)}, fit["distortion"]
        )

    def encoder(self, books: NDArray, prices: NDArray | None = None) -> Encoder:
        assert self.beam is not None
        if self.beam == 1 or len(books) == 1:
            return lambda rows: _greedy(Batch(rows), books, prices)[0]
        spreads = books.std(axis=1).max(axis=1)
        if books.shape[0] * books.shape[1] > MOST_UNKNOWNS or spreads.min() < _FINEST * spreads.max():
            return partial(_beam_without_tables, books=books, beam=self.beam)
        return partial(SumSearch(books, in_order=True).codes, beam=self.beam)

    def choice(
        self, model: StoredModel, distortion: Distortion, batch: Batch, codes: NDArray, at: int
    ) -> Choice:
        books, prices = model.codebook, prices_of(model)
        left = batch._replace(rows=batch.rows - sum_codewords(books[:at], codes[:, :at])) if at else batch
        return Choice(left, books[at], None if prices is None else prices[at])


def _greedy(
    batch: Batch, books: NDArray | Sequence[NDArray], prices: NDArray | None = None
) -> tuple[NDArray, Batch]:
    """The codes (n, m) of the nearest codeword at each stage, and what they leave."""
    codes, dtype = np.empty((len(batch.rows), len(books)), np.int32), np.result_type(batch.rows, np.float32)
    for at, book in enumerate(books):
        codes[:, at] = batch.vectors(prune=False).labels(book, None if prices is None else prices[at])
        left = book.astype(dtype).take(codes[:, at], axis=0)
        batch = batch._replace(rows=np.subtract(batch.rows, left, out=left))
    return codes, batch


def _left(batch: Batch, books: NDArray, prices: NDArray) -> Batch:
    return _greedy(batch, books, prices)[1]


def _beam_without_tables(rows: NDArray, books: NDArray, beam: int) -> NDArray:
    """The same search on the residuals, where a table of pairs would be too large or too coarse."""
    (_, k, d), found = books.shape, [np.zeros((0, len(books)), np.int32)]
    step, count = max(_VALUES_AT_ONCE // (beam * max(d, beam)), 1), min(beam, k)
    for start in range(0, len(rows), step):
        left = rows[start : start + step, None].astype(np.float64)
        each, paths = np.arange(len(left))[:, None], np.zeros((len(left), 1, 0), np.int32)
        for book in books:
            words, costs = Batch(left.reshape(-1, d)).vectors(prune=False).nearest_few(book, count)
            best = np.argsort(costs.reshape(len(left), -1), axis=1, kind="stable")[:, :beam]
            words = words.reshape(len(left), -1)[each, best]
            left = left[each, best // count] - book[words]
            paths = np.dstack([paths[each, best // count], words])
        found.append(paths[:, 0])
    return np.concatenate(found)
