"""dvq's codebooks, put into faiss's objects."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.quantizers.additive import Additive
from dvq.quantizers.base import Quantizer
from dvq.quantizers.flat import Flat
from dvq.quantizers.index.design import IndexModel
from dvq.quantizers.parts import real_components
from dvq.quantizers.product import ROTATION, Product
from dvq.quantizers.residual import Residual
from dvq.quantizers.sum_search import kicked_symbols
from dvq.readers.inputs import optional
from dvq.storage.model import StoredModel

_MOST_BITS = 16
_FAISS_ROUNDS = 48  # Its local search starts from a random code, so it needs more than its own 16.


def import_faiss() -> Any:
    return optional("faiss", "faiss", "a faiss index")


def _put(values: NDArray, vector: Any) -> None:
    import_faiss().copy_array_to_vector(np.ascontiguousarray(values, np.float32).ravel(), vector)


def _put_rotation(rotation: NDArray, transform: Any) -> None:
    _put(rotation.T, transform.A)
    transform.is_trained = transform.is_orthonormal = True


def _put_books(books: NDArray, quantizer: Any) -> None:
    _put(books, quantizer.codebooks)
    quantizer.is_trained = True
    if hasattr(quantizer, "compute_codebook_tables"):  # In faiss 1.9, only a residual quantizer has them.
        quantizer.compute_codebook_tables()


def model_in_faiss(quantizer: Quantizer, model: StoredModel, cosine: bool) -> Any:
    """An index of a flat model's codewords; or an empty, trained index that codes as the model does."""
    faiss, width, steps = import_faiss(), model.settings["width"], []
    if isinstance(quantizer, Flat):
        index = (faiss.IndexFlatIP if cosine else faiss.IndexFlatL2)(width)
        index.add(model.codebook.astype(np.float32))
        return index
    if not isinstance(quantizer, Product | Residual | Additive):
        raise InputError(f"faiss has nothing like the {quantizer.name} scheme")
    books, bits = len(model.codebook), quantizer.k.bit_length() - 1
    if quantizer.k != 1 << bits or not 1 <= bits <= _MOST_BITS:
        raise InputError(
            f"faiss needs a k that is a power of two, from 2 to {1 << _MOST_BITS:,}, not {quantizer.k:,}"
        )
    if cosine:
        steps.append(faiss.NormalizationTransform(width))
    if isinstance(quantizer, Residual):
        index = faiss.IndexResidualQuantizer(width, books, bits)
        index.rq.max_beam_size = quantizer.beam
        _put_books(model.codebook, index.rq)
    elif isinstance(quantizer, Additive) or quantizer.decoder == "additive":
        index = faiss.IndexLocalSearchQuantizer(width, books, bits)
        index.lsq.nperts, index.lsq.encode_ils_iters = kicked_symbols(books), _FAISS_ROUNDS
        _put_books(quantizer.codewords_in_full(model), index.lsq)
    else:
        if quantizer.rotate:
            steps.append(faiss.LinearTransform(width, width, False))
            _put_rotation(model[ROTATION], steps[-1])
        if not (real := real_components(width, books).ravel()).all():
            sources = np.where(real, real.cumsum() - 1, -1).astype(np.int32)
            steps.append(faiss.RemapDimensionsTransform(width, len(real), faiss.swig_ptr(sources)))
        index = faiss.IndexPQ(len(real), books, bits)
        _put(model.codebook, index.pq.centroids)
    index.is_trained = True
    if steps:
        index = faiss.IndexPreTransform(index)
    for step in reversed(steps):
        index.prepend_transform(step)
    return index


class InvertedFile:
    """faiss's index of a design, which takes rows that are already coded."""

    def __init__(self, model: IndexModel, cosine: bool) -> None:
        self._faiss = faiss = import_faiss()
        centroids, fine, metric = (
            model.centroids,
            model.fine,
            faiss.METRIC_INNER_PRODUCT if cosine else faiss.METRIC_L2,
        )
        self.index = faiss.index_factory(centroids.shape[1], model.factory.text, metric)
        self._lists = lists = faiss.downcast_index(faiss.extract_index_ivf(self.index))
        if fine is not None and ROTATION in fine.arrays:
            _put_rotation(fine[ROTATION], faiss.downcast_VectorTransform(self.index.chain.at(0)))
            centroids = centroids @ fine[ROTATION]
        lists.quantizer.add(centroids.astype(np.float32))
        if model.ranges is not None:
            _put(model.ranges, lists.sq.trained)
        elif fine is not None and isinstance(model.factory.fine, Product):
            _put(fine.codebook, lists.pq.centroids)
            lists.precompute_table()
        elif fine is not None:
            _put_books(fine.codebook, lists.rq)
        self.index.is_trained = lists.is_trained = True

    @property
    def code_size(self) -> int:
        return int(self._lists.code_size)

    def add(self, lists: NDArray, codes: NDArray, ids: NDArray) -> None:
        # faiss's standalone codes begin with the list's number, in as few little-endian bytes as hold it.
        numbers = lists.astype("<u4")[:, None].view(np.uint8)[:, : self._lists.coarse_code_size()]
        self._lists.add_sa_codes(np.hstack([numbers, codes]), np.ascontiguousarray(ids, np.int64))
        self.index.ntotal = self._lists.ntotal

    def search(self, queries: NDArray, count: int, nprobe: int) -> NDArray:
        """The ids (q, count) of each query's nearest rows, or -1."""
        how = self._faiss.SearchParametersIVF(nprobe=nprobe)
        return np.asarray(self.index.search(queries.astype(np.float32), count, params=how)[1])

    def imbalance(self) -> float:
        return float(self._lists.invlists.imbalance_factor())

    def write(self, file: Any) -> None:
        self._faiss.write_index(self.index, self._faiss.PyCallbackIOWriter(file.write))
