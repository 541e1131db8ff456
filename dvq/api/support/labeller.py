"""What `assign` gives each row: the model's own code, its nearest cells, or a code settled over the set."""

import logging
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dvq.api.support.data import surveyed
from dvq.datasets.numbered import NumberedSource
from dvq.datasets.training_set import Source
from dvq.design.capacity import cheapest
from dvq.design.grouped import GroupedCodebook
from dvq.engine import Run, Threads
from dvq.engine.backends.scratch import ScratchPart
from dvq.engine.grouping import by_number, joined, pieces_of
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.quantizers.base import check_balance, require_euclidean
from dvq.quantizers.flat import Flat, prices_of
from dvq.readers.base import counted
from dvq.schemes import codes_vectors, quantizer_of
from dvq.storage.model import StoredModel

_LOG = logging.getLogger("dvq")


@dataclass(frozen=True)
class _SettledCodes:
    """Codes that the workers keep. See `Settled`."""

    kept: list[ScratchPart]
    starts: NDArray | None  # Of the partitions. None once `kept` are the pieces of one.

    def part(self, start: int) -> "_SettledCodes":
        assert self.starts is not None
        return _SettledCodes(pieces_of(self.kept, int(self.starts.searchsorted(start))), None)

    def read(self, symbols: int) -> NDArray:
        codes, *ranks = joined(self.kept, by_number).columns
        return np.column_stack([codes, *ranks]) if symbols > codes.shape[1] else codes


@dataclass(frozen=True)
class Labeller:
    """`part(start)(batch)` is the codes (n, *tail) of the partition whose recipe has that `start`."""

    model: StoredModel
    distortion: Distortion
    dtype: np.dtype
    symbols: int  # Or if it `is_ranked`, how many of the nearest cells.
    settled: _SettledCodes | None = None
    grouped: GroupedCodebook | None = None
    is_ranked: bool = False

    @classmethod
    def of(cls, model: StoredModel, distortion: Distortion) -> "Labeller":
        """Each row's code on its own."""
        quantizer = quantizer_of(model)
        return cls(model, distortion, quantizer.code_type(model), len(quantizer.alphabets(model)))

    @property
    def tail(self) -> tuple[int, ...]:
        return (self.symbols,) * (self.symbols > 1 or self.is_ranked)

    def part(self, start: int) -> "Labeller":
        """What a worker needs for one partition."""
        return self if self.settled is None else replace(self, settled=self.settled.part(start))

    def __call__(self, batch: Batch) -> NDArray:
        if self.is_ranked:
            codes = self._nearest_few(batch)
        elif self.grouped is not None:
            codes = self.grouped.labels(batch)
        elif self.settled is None:
            codes = quantizer_of(self.model).encode(self.model, self.distortion, batch)
        else:
            codes = self.settled.read(self.symbols)
        return codes.astype(self.dtype, copy=False).reshape(len(codes), *self.tail)

    def _nearest_few(self, batch: Batch) -> NDArray:
        codebook, prices = self.distortion.forward(self.model.codebook), prices_of(self.model)
        if batch.pixel_weights is not None and prices is None:
            return batch.vectors(prune=False).nearest_few(codebook, self.symbols)[0]
        require_euclidean(batch, "top")
        return cheapest(batch, codebook, self.symbols, prices, None).symbols

    def distances(self, batch: Batch, codes: NDArray) -> NDArray:
        """The root of each row's distortion. Unique codes may have a last symbol that stands for nothing."""
        if self.is_ranked:
            return np.column_stack([self._distances(batch, labels) for labels in codes.T])
        return self._distances(batch, codes)

    def _distances(self, batch: Batch, codes: NDArray) -> NDArray:
        model, quantizer = self.model, quantizer_of(self.model)
        symbols = codes.reshape(len(codes), -1)[:, : len(quantizer.alphabets(model))].astype(np.intp)
        if isinstance(quantizer, Flat) and quantizer.k < len(symbols):
            errors = self.distortion.forward(model.codebook)[symbols[:, 0]]
        else:
            errors = self.distortion.forward(quantizer.decode(model, symbols))
        errors = batch.rows - errors
        if batch.matrices is not None:
            squares = np.einsum("ni,nij,nj->n", errors, batch.matrices, errors)
        else:
            squares = np.einsum(
                "ni,ni->n", errors, errors if batch.pixel_weights is None else errors * batch.pixel_weights
            )
        return np.asarray(np.sqrt(squares if batch.weights is None else squares * batch.weights))


def cell_count(model: StoredModel, what: str) -> int:
    """The number of a model's cells. Refuses a model that gives a row more than one label."""
    if not (codes_vectors(model) and isinstance(quantizer := quantizer_of(model), Flat)):
        raise InputError(
            f"{what} needs a model that gives each row one label, memoryless or tree, "
            f"and this is {model.settings['scheme']}"
        )
    return quantizer.k


def check_constraints(model: StoredModel, balance: float | None, unique: bool, top: int | None) -> None:
    """Refuse a balance, unique codes or nearest cells that a model cannot give."""
    quantizer = quantizer_of(model)
    if balance is not None:
        check_balance(balance)
        if not quantizer.balances:
            raise InputError(f"balance needs a memoryless or residual model, and this is {quantizer.name}")
    if unique and not (codes_vectors(model) and quantizer.changes_symbols):
        raise InputError(f"the codes of a {quantizer.name} model cannot be made unique")
    if top is not None and (balance is not None or unique):
        raise InputError("top gives the nearest cells, and balance and unique give others: ask for one")
    if top is not None and top > (k := cell_count(model, "top")):
        raise InputError(f"top is {top:,}, and the model has only {counted(k, 'cell')}")


def labeller(
    run: Run,
    source: Source,
    model: StoredModel,
    distortion: Distortion,
    balance: float | None = None,
    unique: bool = False,
    effort: str = "default",
    top: int | None = None,
) -> Labeller:
    """The codes of a source's rows. For `balance` or `unique`, the workers settle and keep them now."""
    plain, quantizer = Labeller.of(model, distortion), quantizer_of(model)
    if top is not None:
        return replace(plain, symbols=top, is_ranked=True)
    if balance is None and not unique:
        if effort != "fast" or quantizer.name != "memoryless" or quantizer.options:
            return plain
        with closing(Threads(run.cluster.local_threads)) as threads:
            return replace(plain, grouped=GroupedCodebook.of(distortion.forward(model.codebook), threads))
    from dvq.quantizers.assignment.coded_set import Coder
    from dvq.quantizers.assignment.groups import settle

    data = NumberedSource(run, source, surveyed(run.cluster, source, distortion))
    found = settle(data, Coder(quantizer, model, data.distortion), balance, unique)
    if balance is not None:
        moved = counted(found.moved, "row")
        _LOG.info(f"balance: {moved} moved, so that no cell holds more than {found.capacity:,}")
    if unique:
        text, left = f"unique: {counted(found.collisions, 'collision')} resolved", found.ranked
        if left:
            text += f", {found.collisions - left:,} by another last symbol and {left:,} by one more symbol"
        _LOG.info(text + " by another last symbol" * (found.collisions > left == 0))
    fits = found.highest_rank <= np.iinfo(plain.dtype).max
    return replace(
        plain,
        dtype=plain.dtype if fits else np.result_type(plain.dtype, np.min_scalar_type(found.highest_rank)),
        symbols=plain.symbols + bool(found.ranked),
        settled=_SettledCodes(found.kept, data.starts),
    )
