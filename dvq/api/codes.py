"""What `assign` gives each row: the model's own code, or one that was settled over the whole set."""

import logging
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dvq.design.grouped import GroupedCodebook
from dvq.design.training_set import Source, training_set
from dvq.engine import Cluster, Threads
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.pictures.schemes import codes_vectors, quantizer_of
from dvq.quantizers.base import capacity_of, check_balance
from dvq.readers.base import counted
from dvq.storage.model import StoredModel

_LOG = logging.getLogger("dvq")


@dataclass(frozen=True)
class Labeller:
    """`part(start)(batch)` is the codes (n, *tail) of the partition whose recipe has that `start`."""

    model: StoredModel
    distortion: Distortion
    dtype: np.dtype
    symbols: int
    settled: dict[int, NDArray] | None = None
    grouped: GroupedCodebook | None = None

    @classmethod
    def of(cls, model: StoredModel, distortion: Distortion) -> "Labeller":
        """Each row's code on its own."""
        quantizer = quantizer_of(model)
        return cls(model, distortion, quantizer.code_type(model), len(quantizer.alphabets(model)))

    @property
    def tail(self) -> tuple[int, ...]:
        return (self.symbols,) * (self.symbols > 1)

    def part(self, start: int) -> "Labeller":
        """What a worker needs for one partition."""
        return self if self.settled is None else replace(self, settled={start: self.settled[start]})

    def __call__(self, batch: Batch) -> NDArray:
        if self.grouped is not None:
            codes = self.grouped.labels(batch)
        elif self.settled is None:
            codes = quantizer_of(self.model).encode(self.model, self.distortion, batch)
        else:
            (codes,) = self.settled.values()
        return codes.astype(self.dtype, copy=False).reshape(len(codes), *self.tail)


def check_constraints(model: StoredModel, balance: float | None, unique: bool) -> None:
    """Refuse a balance or unique codes that a model cannot give."""
    quantizer = quantizer_of(model)
    if balance is not None:
        check_balance(balance)
        if not quantizer.balances:
            raise InputError(f"balance needs a memoryless or residual model, and this is {quantizer.name}")
    if unique and not (codes_vectors(model) and quantizer.changes_symbols):
        raise InputError(f"the codes of a {quantizer.name} model cannot be made unique")


def labeller(
    cluster: Cluster,
    source: Source,
    model: StoredModel,
    distortion: Distortion,
    balance: float | None = None,
    unique: bool = False,
    effort: str = "default",
) -> Labeller:
    """The codes of a source's rows. For `balance` or `unique` they are settled here, in a few passes."""
    plain = Labeller.of(model, distortion)
    if balance is None and not unique:
        quantizer = quantizer_of(model)
        if effort != "fast" or quantizer.name != "memoryless" or quantizer.options:
            return plain
        with closing(Threads(cluster.local_threads)) as threads:
            return replace(plain, grouped=GroupedCodebook.of(distortion.forward(model.codebook), threads))
    from dvq.quantizers.assignment.balanced import balance_codes
    from dvq.quantizers.assignment.coded_set import CodedSet
    from dvq.quantizers.assignment.unique import collisions, ranks, separate_codes

    with training_set(cluster, source, distortion) as data:
        coded, capacity = CodedSet(data, quantizer_of(model), model), None
        if balance is not None:
            capacity = capacity_of(balance, len(coded.codes), coded.alphabets[0])
            moved = counted(balance_codes(coded, capacity), "row")
            _LOG.info(f"balance: {moved} moved, so that no cell holds more than {capacity:,}")
        codes = coded.codes
        if unique:
            before = collisions(codes)
            separate_codes(coded, capacity)
            text = f"unique: {counted(before, 'collision')} resolved"
            if left := collisions(codes):
                extra = ranks(codes)
                dtype = np.result_type(plain.dtype, np.min_scalar_type(extra.max()))
                dtype = plain.dtype if extra.max() <= np.iinfo(plain.dtype).max else dtype
                codes = np.column_stack([codes.astype(dtype), extra.astype(dtype)])
                text += f", {before - left:,} by another last symbol and {left:,} by one more symbol"
            _LOG.info(text + " by another last symbol" * (before > left == 0))
    return replace(plain, dtype=codes.dtype, symbols=codes.shape[1], settled=coded.by_partition(codes))
