"""Entropy coding of a picture's quantized transform coefficients, as planes (d, rows, columns).

A value is coded as its size, which is the bit length of its magnitude, and then that many plain bits. The
size's probabilities depend on the plane's band, and on how large earlier planes were in and round its block.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.pictures.coefficients import CONTEXTS, QUIET, SIZES, advance
from dvq.kernels.pictures.intervals import edges_of
from dvq.pictures.transform.range_coder import RangeDecoder, RangeEncoder

LARGEST = (1 << 19) - 1  # A difference of two such values still has one of the SIZES.
RUNGS = 4096  # The steps that a picture can have.
_RUNG_BITS = np.array([RUNGS.bit_length() - 1])


def _bands(count: int) -> NDArray:
    """The band of each plane: 0, 1, 2, 2, 3, 3, 3, 3, ..."""
    return np.frexp(np.arange(count))[1]


def count(planes: NDArray) -> NDArray:
    """How often each plane has each size in each context, (d, CONTEXTS, SIZES)."""
    counts = np.zeros((len(planes), CONTEXTS, SIZES), np.int64)
    for _ in _in_context(planes, counts):
        pass
    return counts


def learn(counts: NDArray) -> NDArray:
    """The probabilities (bands, CONTEXTS, SIZES) for `counts`. What was never seen stays possible."""
    pooled = np.add.reduceat(counts, np.unique(_bands(len(counts)), return_index=True)[1])
    likely = np.log2(1 + QUIET * 2 ** (np.arange(CONTEXTS) / 2))
    pooled = pooled + 0.4 ** np.abs(np.arange(SIZES) - likely[:, None])
    shares = pooled / pooled.sum(axis=2, keepdims=True) + 2.0**-20
    return (shares / shares.sum(axis=2, keepdims=True)).astype(np.float32)


def cost(counts: NDArray, probabilities: NDArray) -> NDArray:
    """The bits that each plane takes, (d,)."""
    lengths = np.arange(SIZES) - np.log2(probabilities, dtype=np.float64)
    return np.einsum("dcs,dcs->d", counts, lengths[_bands(len(counts))])


def pack(pictures: Iterable[tuple[NDArray, int]], probabilities: NDArray) -> bytes:
    """The range code of each picture's planes and rung."""
    encoder, edges = RangeEncoder(), [edges_of(band) for band in probabilities]
    for planes, rung in pictures:
        encoder.bits(np.array([rung]), _RUNG_BITS)
        _write(encoder, planes, edges)
    return encoder.finish()


def unpack(payload: bytes, shape: Sequence[int], probabilities: NDArray) -> list[tuple[NDArray, int]]:
    """What `pack` was given, if `shape` is (pictures, d, rows, columns). Raises ValueError for damage."""
    decoder, edges, pictures = RangeDecoder(payload), [edges_of(band) for band in probabilities], []
    for _ in range(shape[0]):
        rung = int(decoder.bits(_RUNG_BITS)[0])
        pictures.append((_read(decoder, shape[1:], edges), rung))
    return pictures


def _write(encoder: RangeEncoder, planes: NDArray, edges: list[NDArray]) -> None:
    for (plane, contexts), band in zip(_in_context(planes), _bands(len(planes)), strict=True):
        sizes, order = np.frexp(plane.astype(np.float32).ravel())[1], _by_context(contexts)
        encoder.symbols(sizes[order], contexts.take(order), edges[band])
        values, lengths = plane.ravel()[sizes > 0], sizes[sizes > 0]
        encoder.bits(np.where(values > 0, values, values + (1 << lengths) - 1), lengths)


def _read(decoder: RangeDecoder, shape: Sequence[int], edges: list[NDArray]) -> NDArray:
    planes = np.zeros(shape, np.int32)
    for (plane, contexts), band in zip(_in_context(planes), _bands(len(planes)), strict=True):
        sizes, order = np.empty(plane.size, np.int32), _by_context(contexts)
        sizes[order] = decoder.symbols(contexts.take(order), edges[band])
        bits, ranges = decoder.bits(lengths := sizes[sizes > 0]), 1 << lengths
        plane.reshape(-1)[sizes > 0] = np.where(2 * bits >= ranges, bits, bits - ranges + 1)
    return planes


def _in_context(planes: NDArray, counts: NDArray | None = None) -> Iterator[tuple[NDArray, NDArray]]:
    """Each plane and its contexts. A plane is looked at, and counted, only when the next is asked for."""
    counts = np.zeros((len(planes), CONTEXTS, SIZES), np.int64) if counts is None else counts
    recent = np.full(np.add(planes.shape[1:], 2), QUIET)
    contexts = np.zeros(planes.shape[1:], np.uint8)
    for plane, own_counts in zip(planes, counts, strict=True):
        yield plane, contexts
        advance(plane, recent, contexts, own_counts)


def _by_context(contexts: NDArray) -> NDArray:
    """The order in which a plane's sizes are coded."""
    return np.argsort(contexts, axis=None, kind="stable")
