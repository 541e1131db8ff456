"""Entropy coding of a picture's quantized transform coefficients, as planes (d, rows, columns).

A value is coded as its size, which is the bit length of its magnitude, and then that many plain bits. The
size's probabilities depend on the plane's band, and on how large earlier planes were in and round its block.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from constriction import stream
from numpy.typing import NDArray

from dvq.kernels.pictures.coefficients import CONTEXTS, QUIET, SIZES, advance

LARGEST = (1 << 19) - 1  # A difference of two such values still has one of the SIZES.
RUNGS = 4096  # The steps that a picture can have.
_Uniform, _Categorical = stream.model.Uniform, stream.model.Categorical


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
    encoder = stream.queue.RangeEncoder()
    for planes, rung in pictures:
        encoder.encode(rung, _Uniform(RUNGS))
        _write(encoder, planes, probabilities)
    return encoder.get_compressed().astype("<u4").tobytes()


def unpack(payload: bytes, shape: Sequence[int], probabilities: NDArray) -> list[tuple[NDArray, int]]:
    """What `pack` was given, if `shape` is (pictures, d, rows, columns). Raises ValueError for damage."""
    decoder, pictures = stream.queue.RangeDecoder(np.frombuffer(payload, "<u4").astype(np.uint32)), []
    try:
        for _ in range(shape[0]):
            rung = decoder.decode(_Uniform(RUNGS))
            pictures.append((_read(decoder, shape[1:], probabilities), rung))
    except AssertionError as error:  # How constriction reports bits that no encoder could have written.
        raise ValueError(error) from None
    return pictures


def _write(encoder: Any, planes: NDArray, probabilities: NDArray) -> None:
    models = _models(probabilities, len(planes))
    for (plane, contexts), by_context in zip(_in_context(planes), models, strict=True):
        sizes = np.frexp(plane.astype(np.float32).ravel())[1]
        for context, places in _groups(contexts):
            encoder.encode(sizes[places], by_context[context])
        values, ranges = plane.ravel()[sizes > 0], 1 << sizes[sizes > 0]
        encoder.encode(np.where(values > 0, values, values + ranges - 1), _Uniform(), ranges)


def _read(decoder: Any, shape: Sequence[int], probabilities: NDArray) -> NDArray:
    planes = np.zeros(shape, np.int32)
    for (plane, contexts), by_context in zip(
        _in_context(planes), _models(probabilities, shape[0]), strict=True
    ):
        sizes = np.empty(plane.size, np.int32)
        for context, places in _groups(contexts):
            sizes[places] = decoder.decode(by_context[context], len(places))
        ranges = 1 << sizes[sizes > 0]
        bits = decoder.decode(_Uniform(), ranges)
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


def _groups(contexts: NDArray) -> list[tuple[int, NDArray]]:
    """Each context that occurs, and its places."""
    places = np.argsort(contexts, axis=None, kind="stable")
    spans = pairwise([0, *np.cumsum(np.bincount(contexts.ravel())).tolist()])
    return [(context, places[start:stop]) for context, (start, stop) in enumerate(spans) if stop > start]


def _models(probabilities: NDArray, planes: int) -> list[list[Any]]:
    """The coder's model for each plane and context."""
    by_band = [
        [_Categorical(row, perfect=False) for row in band] for band in probabilities.astype(np.float64)
    ]
    return [by_band[band] for band in _bands(planes)]
