"""What a worker needs to turn rows into faiss's bytes. It is taken from a trained index, whoever trained it.

Only RaBitQ, the rarer scalar codes and stored norms need faiss on the workers.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from dvq.design.grouped import FITTED_ROWS, GroupedCodebook
from dvq.errors import InputError
from dvq.kernels.codes.parts import nearest_parts
from dvq.measures import Batch
from dvq.measures.batch import nearest_labels
from dvq.quantizers.additive import Additive
from dvq.quantizers.in_faiss import import_faiss, packed
from dvq.quantizers.index.layers import Layers, Store, one_faiss_thread
from dvq.quantizers.index.pretransforms import Training
from dvq.quantizers.residual import Residual
from dvq.quantizers.summed import Encoder as SumEncoder
from dvq.quantizers.summed import Summed

if TYPE_CHECKING:
    from faiss import VectorTransform

Step = Callable[[NDArray], NDArray]  # From rows (n, d) to rows, or to bytes (n, size).

_VALUES_AT_ONCE = 1 << 18  # Residuals stay in cache until they are coded.
_LEAST_ROWS = 2048  # Each search prepares its codebook anew.
_LARGEST_HALF = 65504


def unit_rows(rows: NDArray) -> NDArray:
    """A row of zeros stays as it is."""
    lengths = np.sqrt(np.einsum("nd,nd->n", rows, rows, dtype=np.float64))
    return np.divide(rows, np.where(lengths > 0, lengths, 1).astype(np.float32)[:, None], dtype=np.float32)


def _affine(rows: NDArray, matrix: NDArray, bias: NDArray) -> NDArray:
    rows = rows.astype(np.float32, copy=False) @ matrix.T
    return np.add(rows, bias, out=rows) if len(bias) else rows


def step_of(transform: "VectorTransform") -> Step:
    faiss = import_faiss()
    if isinstance(transform, faiss.NormalizationTransform):
        return unit_rows
    if not isinstance(transform, faiss.LinearTransform):
        raise InputError(f"dvq cannot apply a {type(transform).__name__}")
    matrix = faiss.vector_to_array(transform.A).reshape(transform.d_out, transform.d_in)
    return partial(
        _affine,
        matrix=matrix,
        bias=faiss.vector_to_array(transform.b)[: transform.d_out * transform.have_bias],
    )


def transformed(rows: NDArray, steps: list[Step]) -> NDArray:
    for step in steps:
        rows = step(rows)
    return rows


@dataclass(frozen=True)
class Assigner:
    """Finds each row's list. Of centroids of length 1, the nearest also has the largest inner product."""

    centroids: NDArray  # (lists, d) float32
    grouped: GroupedCodebook | None  # For a search that is approximate.
    by_direction: bool  # Whether rows must first be scaled to the length of the centroids.

    @classmethod
    def of(cls, centroids: NDArray, by_direction: bool, sample: NDArray, training: Training) -> Self:
        """`sample` is random rows of the set. They show how short a search may be."""
        is_exact = training.options.effort == "best" or len(sample) < FITTED_ROWS
        grouped = None if is_exact else GroupedCodebook.of(centroids, training.threads)
        if grouped is not None:
            sample = unit_rows(sample[:FITTED_ROWS]) if by_direction else sample[:FITTED_ROWS]
            if (grouped := grouped.fitted(sample)) is None:
                logging.getLogger("dvq").info(
                    "Lists are found by the exact search: the quick one missed too many"
                )
        return cls(centroids if grouped is None else grouped.words, grouped, by_direction)

    def __call__(self, rows: NDArray) -> NDArray:
        batch = Batch(unit_rows(rows) if self.by_direction else rows)
        return nearest_labels(batch, self.centroids) if self.grouped is None else self.grouped.labels(batch)

    def residuals(self, rows: NDArray, lists: NDArray | None = None) -> NDArray:
        centroids = self.centroids.take(self(rows) if lists is None else lists, axis=0)
        return np.subtract(rows, centroids, out=centroids)


def _floats(rows: NDArray) -> NDArray:
    return np.ascontiguousarray(rows, "<f4").view(np.uint8)


def _halves(rows: NDArray) -> NDArray:
    if (largest := max(float(rows.max()), -float(rows.min()))) > _LARGEST_HALF:
        raise InputError(f"SQfp16 holds values up to {_LARGEST_HALF:,}, not {largest:g}: rescale the data")
    return np.ascontiguousarray(rows, "<f2").view(np.uint8)


def _levels(rows: NDArray, low: NDArray, span: NDArray, bits: int) -> NDArray:
    """faiss reads the symbol c as low + (c + 0.5) / top · span."""
    top, levels = (1 << bits) - 1, np.subtract(rows, low, dtype=np.float32)
    levels *= np.divide(top, span, out=np.zeros_like(span), where=span > 0)
    return packed(np.clip(levels, 0, top, out=levels).astype(np.uint8), bits)


def _parts(rows: NDArray, books: NDArray, bits: int) -> NDArray:
    return packed(nearest_parts(rows, books), bits)


@dataclass(frozen=True)
class _Sums:
    quantizer: Summed
    books: NDArray

    @cached_property
    def symbols(self) -> SumEncoder:
        return self.quantizer.encoder(self.books)

    def __call__(self, rows: NDArray) -> NDArray:
        return packed(self.symbols(rows), self.quantizer.k.bit_length() - 1)


@dataclass(frozen=True)
class _InFaiss:
    """A code that faiss makes; or, for `sums`, ends with its norm."""

    serialized: NDArray
    sums: _Sums | None = None

    @cached_property
    def layers(self) -> Layers:
        return Layers(import_faiss().deserialize_index(self.serialized))

    def __call__(self, rows: NDArray, lists: NDArray | None = None) -> NDArray:
        pointer, store = import_faiss().swig_ptr, self.layers.base
        rows, codes = np.ascontiguousarray(rows, np.float32), np.zeros((len(rows), store.code_size), np.uint8)
        with one_faiss_thread():
            if self.sums and store.aq:
                symbols = np.ascontiguousarray(self.sums.symbols(rows), np.int32)
                store.aq.pack_codes(len(rows), pointer(symbols), pointer(codes))
            elif lists is None:
                store.leaf.sa_encode(rows, codes)
            else:
                lists = lists.astype(np.int64)
                store.inverted.encode_vectors(len(rows), pointer(rows), pointer(lists), pointer(codes))
        return codes


def _code_of(store: Store) -> Step:
    faiss, sums = import_faiss(), None
    if isinstance(store.leaf, faiss.IndexFlat | faiss.IndexIVFFlat):
        return _floats
    if pq := store.pq:
        books = faiss.vector_to_array(pq.centroids).reshape(pq.M, pq.ksub, -1)
        return partial(_parts, books=books, bits=pq.nbits)
    if sq := store.sq:
        kinds = faiss.ScalarQuantizer
        if sq.qtype == kinds.QT_fp16:
            return _halves
        if bits := {kinds.QT_4bit: 4, kinds.QT_6bit: 6, kinds.QT_8bit: 8}.get(sq.qtype):
            low, span = faiss.vector_to_array(sq.trained).reshape(2, -1)
            return partial(_levels, low=low, span=span, bits=bits)
    if (aq := store.aq) and len(widths := set(faiss.vector_to_array(aq.nbits).tolist())) == 1:
        books = faiss.vector_to_array(aq.codebooks).reshape(aq.M, k := 1 << widths.pop(), -1)
        kind = Residual if isinstance(aq, faiss.ResidualQuantizer) else Additive
        sums = _Sums(kind(k, aq.M), books.astype(float))
        if not aq.norm_bits:
            return sums
    return _InFaiss(faiss.serialize_index(store.leaf), sums)


@dataclass(frozen=True)
class Encoder:
    """The encoder of one `Store`."""

    steps: list[Step]
    assigner: Assigner | None
    by_residual: bool
    code: Step
    code_size: int

    @classmethod
    def of(cls, store: Store, assigner: Assigner | None = None) -> Self:
        steps, code = [*map(step_of, store.transforms)], _code_of(store)
        return cls(steps, assigner, store.by_residual, code, store.code_size)

    def __call__(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        """Each row's list (n,) int32, which is 0 if there are none, and its bytes (n, code_size)."""
        rows, codes = transformed(rows, self.steps), np.empty((len(rows), self.code_size), np.uint8)
        lists = self.assigner(rows) if self.assigner and len(rows) else np.zeros(len(rows), np.int32)
        step = max(_VALUES_AT_ONCE // rows.shape[1], _LEAST_ROWS)
        for start in range(0, len(rows), step):
            some = slice(start, start + step)
            codes[some] = self._codes(rows[some], lists[some])
        return lists, codes

    def _codes(self, rows: NDArray, lists: NDArray) -> NDArray:
        if self.assigner and isinstance(self.code, _InFaiss) and not self.code.sums:
            return self.code(rows, lists)  # faiss takes the centroids off.
        return self.code(self.assigner.residuals(rows, lists) if self.assigner and self.by_residual else rows)
