"""dvq's codebooks, put into faiss's objects."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.optional_packages import optional
from dvq.quantizers.additive import Additive
from dvq.quantizers.base import Quantizer
from dvq.quantizers.flat import Flat
from dvq.quantizers.parts import real_components
from dvq.quantizers.product import ROTATION, Product
from dvq.quantizers.residual import Residual
from dvq.quantizers.sum_search import kicked_symbols
from dvq.storage.model import StoredModel

if TYPE_CHECKING:
    from faiss import AdditiveQuantizer, Float32Vector, Index, LinearTransform, LocalSearchQuantizer

MOST_BITS = 16  # Of a symbol: `nearest_parts` gives uint16.
_FAISS_ROUNDS = 48  # Its local search starts from a random code, so it needs more than its own 16.


def import_faiss() -> ModuleType:
    return optional("faiss", "faiss", "a faiss index")


def packed(symbols: NDArray, bits: int) -> NDArray:
    """Symbols (n, m) of so many bits each, as faiss's bytes: end to end, from the lowest bit up."""
    if bits % 8 == 0:
        return np.ascontiguousarray(symbols, f"<u{bits // 8}").view(np.uint8)
    if bits == 4:
        pairs = np.pad(symbols.astype(np.uint8), ((0, 0), (0, symbols.shape[1] % 2)))
        return pairs[:, ::2] | pairs[:, 1::2] << 4
    as_bytes = np.ascontiguousarray(symbols, "<u2")[..., None].view(np.uint8)
    each = np.unpackbits(as_bytes, axis=2, count=bits, bitorder="little")
    return np.packbits(each.reshape(len(symbols), symbols.shape[1] * bits), axis=1, bitorder="little")


def put(values: NDArray, vector: "Float32Vector") -> None:
    import_faiss().copy_array_to_vector(np.ascontiguousarray(values, np.float32).ravel(), vector)


def put_rotation(rotation: NDArray, transform: "LinearTransform") -> None:
    put(rotation.T, transform.A)
    transform.is_trained = transform.is_orthonormal = True


def put_books(books: NDArray, quantizer: "AdditiveQuantizer") -> None:
    put(books, quantizer.codebooks)
    quantizer.is_trained = True
    if hasattr(quantizer, "compute_codebook_tables"):  # In faiss 1.9, only a residual quantizer has them.
        quantizer.compute_codebook_tables()


def put_local_search(quantizer: "LocalSearchQuantizer") -> None:
    """For the rows that faiss itself adds."""
    quantizer.nperts, quantizer.encode_ils_iters = kicked_symbols(quantizer.M), _FAISS_ROUNDS


def symbol_bits(quantizer: Quantizer) -> int:
    if not isinstance(quantizer, Product | Residual | Additive):
        raise InputError(f"faiss has nothing like the {quantizer.name} scheme's codes")
    bits = quantizer.k.bit_length() - 1
    if quantizer.k != 1 << bits or not 1 <= bits <= MOST_BITS:
        raise InputError(
            f"faiss needs a k that is a power of two, from 2 to {1 << MOST_BITS:,}, not {quantizer.k:,}"
        )
    return bits


def model_in_faiss(quantizer: Quantizer, model: StoredModel, cosine: bool) -> "Index":
    """An index of a flat model's codewords; or an empty, trained index that codes as the model does."""
    faiss, width, steps = import_faiss(), model.settings["width"], []
    if isinstance(quantizer, Flat):
        index = (faiss.IndexFlatIP if cosine else faiss.IndexFlatL2)(width)
        index.add(model.codebook.astype(np.float32))
        return index
    books, bits = len(model.codebook), symbol_bits(quantizer)
    assert isinstance(quantizer, Product | Residual | Additive)
    if cosine:
        steps.append(faiss.NormalizationTransform(width))
    if isinstance(quantizer, Residual):
        index = faiss.IndexResidualQuantizer(width, books, bits)
        index.rq.max_beam_size = quantizer.beam
        put_books(model.codebook, index.rq)
    elif isinstance(quantizer, Additive) or quantizer.decoder == "additive":
        index = faiss.IndexLocalSearchQuantizer(width, books, bits)
        put_local_search(index.lsq)
        put_books(quantizer.codewords_in_full(model), index.lsq)
    else:
        if quantizer.rotate:
            steps.append(faiss.LinearTransform(width, width, False))
            put_rotation(model[ROTATION], steps[-1])
        if not (real := real_components(width, books).ravel()).all():
            sources = np.where(real, real.cumsum() - 1, -1).astype(np.int32)
            steps.append(faiss.RemapDimensionsTransform(width, len(real), faiss.swig_ptr(sources)))
        index = faiss.IndexPQ(len(real), books, bits)
        put(model.codebook, index.pq.centroids)
    index.is_trained = True
    if steps:
        index = faiss.IndexPreTransform(index)
    for step in reversed(steps):
        index.prepend_transform(step)
    return index
