"""The codes of a factory string. Each learns arrays from a sample, and puts them into faiss's object."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.sampling import Sample
from dvq.design.additive import sum_codewords
from dvq.design.averaging import batches_of
from dvq.engine.run import Progress
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.quantizers.additive import Additive
from dvq.quantizers.books import BUDGETS
from dvq.quantizers.in_faiss import MOST_BITS, import_faiss, put, put_books, put_local_search
from dvq.quantizers.index.layers import Store
from dvq.quantizers.index.pretransforms import NUMBER, Training, check_parts
from dvq.quantizers.parts import design_parts
from dvq.quantizers.residual import Residual
from dvq.quantizers.summed import Summed

_ROWS_A_TASK = 1 << 14  # Each search prepares its codebooks anew.
_LEAST_SAMPLE = 1 << 14  # For a product code. More rows cost its small codebooks little.
# A sample smaller than the effort's is passed over more often. Without that, recall is 0.005 below faiss's.
_MOST_REPEATS = 4
_RANGE_ROWS = 1 << 15  # For a range or a mean. One value in 16,000 then lies outside, and is clipped.
_NORM_ROWS = 1 << 14  # Enough for the 256 levels of a norm.
_NORMS = "_N(?:none|float|qint8|qint4|cqint8|cqint4)"


@dataclass(frozen=True)
class Code:
    """One with nothing to learn: `Flat`, `SQfp16` or `SQbf16`."""

    def sample_size(self, effort: str) -> int:
        """How many rows it learns from."""
        return 0

    def check(self, width: int) -> None:
        """Refuse vectors that it cannot code."""

    def codewords(self) -> int:
        return 1

    def learn(self, rows: NDArray, training: Training) -> list[NDArray]:
        """From shuffled rows, or their residuals."""
        return []

    def put(self, learned: list[NDArray], store: Store) -> None:
        pass


class Flat(Code):
    pass


class Scalar(Code):
    """Equal steps over each component's range."""

    def sample_size(self, effort: str) -> int:
        return _RANGE_ROWS

    def learn(self, rows: NDArray, training: Training) -> list[NDArray]:
        low, span = rows.min(axis=0), np.ptp(rows, axis=0)
        return [np.stack([low, np.maximum(span, np.finfo(np.float32).eps * (span.max() or 1))])]

    def put(self, learned: list[NDArray], store: Store) -> None:
        assert store.sq is not None
        put(learned[0], store.sq.trained)


class RaBitQ(Code):
    """Gao and Long's code of a direction from a centre: that of the row's list, or else the mean."""

    def sample_size(self, effort: str) -> int:
        return _RANGE_ROWS

    def learn(self, rows: NDArray, training: Training) -> list[NDArray]:
        return [rows.mean(axis=0, dtype=np.float64)]

    def put(self, learned: list[NDArray], store: Store) -> None:
        if hasattr(store.leaf, "center"):
            put(learned[0], store.leaf.center)


@dataclass(frozen=True)
class PQ(Code):
    parts: int
    k: int

    def sample_size(self, effort: str) -> int:
        return max(BUDGETS[effort].rows * self.k // 2, _LEAST_SAMPLE)

    def codewords(self) -> int:
        return self.k

    def check(self, width: int) -> None:
        check_parts(self.parts, width)

    def learn(self, rows: NDArray, training: Training) -> list[NDArray]:
        training.run.report(Progress("product code", 0))
        budget = BUDGETS[training.options.effort]
        epochs = budget.epochs * min(max(round(budget.rows * self.k / len(rows)), 1), _MOST_REPEATS)
        return [design_parts(Batch(rows), self.parts, self.k, epochs, training.threads)]

    def put(self, learned: list[NDArray], store: Store) -> None:
        assert store.pq is not None
        put(learned[0], store.pq.centroids)


@dataclass(frozen=True)
class Sum(Code):
    """A residual or an additive code. With `has_norm`, it ends in the sum's squared length."""

    quantizer: Summed
    has_norm: bool = False

    def sample_size(self, effort: str) -> int:
        return BUDGETS[effort].sample_size(self.quantizer.k)

    def codewords(self) -> int:
        return self.quantizer.k

    def learn(self, rows: NDArray, training: Training) -> list[NDArray]:
        sample = Sample(
            batches_of(Batch(rows), _ROWS_A_TASK), Distortion((), rows.shape[1]), training.threads
        )
        books = np.asarray(self.quantizer.fit(sample, training.options, training.run).arrays["codebook"][1])
        if not self.has_norm:
            return [books]
        decoded = sum_codewords(books, self.quantizer.encoder(books)(rows[:_NORM_ROWS]))
        return [books, np.square(decoded).sum(axis=1)]

    def put(self, learned: list[NDArray], store: Store) -> None:
        faiss, quantizer = import_faiss(), store.aq
        assert quantizer is not None
        put_books(learned[0], quantizer)
        if isinstance(quantizer, faiss.LocalSearchQuantizer):
            put_local_search(quantizer)
        if self.has_norm:
            norms = np.ascontiguousarray(learned[1], np.float32)
            quantizer.train_norm(len(norms), faiss.swig_ptr(norms))


def _codewords(bits: str | None) -> int:
    if not 1 <= int(bits or 8) <= MOST_BITS:
        raise InputError(f"a symbol has from 1 to {MOST_BITS} bits, not {bits}")
    return 1 << int(bits or 8)


def parse_code(word: str) -> Code | None:
    if word == "Flat":
        return Flat()
    if word in ("SQfp16", "SQbf16"):
        return Code()
    if word in ("SQ4", "SQ6", "SQ8"):
        return Scalar()
    if re.fullmatch("RaBitQ[1-9]?", word):
        return RaBitQ()
    if match := re.fullmatch(f"PQ{NUMBER}x4fsr?(?:_{NUMBER})?", word, re.ASCII):
        if match[2] and (int(match[2]) % 32 or not int(match[2])):
            raise InputError(f"the block of a fast scan is a multiple of 32 rows, not {match[2]}")
        return PQ(int(match[1]), 16)
    if match := re.fullmatch(f"PQ{NUMBER}(?:x{NUMBER})?(?:np)?", word, re.ASCII):
        return PQ(int(match[1]), _codewords(match[2]))
    if match := re.fullmatch(f"(RQ|LSQ){NUMBER}x{NUMBER}({_NORMS})?", word, re.ASCII):
        quantizer = (Residual if match[1] == "RQ" else Additive)(_codewords(match[3]), int(match[2]))
        return Sum(quantizer, match[4] not in (None, "_Nnone"))
    return None
