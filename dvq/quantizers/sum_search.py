"""The encoder of codes that stand for a sum of codewords."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from dvq.engine.blas import one_blas_thread
from dvq.kernels.codes.search import BLOCK, Pairs, beam_search, local_search
from dvq.kernels.search.tile import aligned

_SINGLES_AT_ONCE = 1 << 19  # They stay in cache between the matrix product and the search.
_FARTHEST = 1e12  # In units of the codewords' size. Rows beyond are drawn in, so float32 cannot overflow.
_NEVER = 1e30  # The cost of a codeword that only pads its book.
_LEVELS, _FINEST_STEP = 32767, 1e-30  # Of int16; and a floor, for a row of zeros.


def _pairs_of(words: NDArray, k: int) -> Pairs:
    m, padded, _ = words.shape
    levels, steps = aligned((m, k, m, padded), np.int16), np.ones((m, k, m), np.float32)

    def put(a: int, b: int, products: NDArray) -> None:
        steps[a, :, b] = np.maximum(np.abs(products).max(axis=1) / _LEVELS, _FINEST_STEP)
        levels[a, :, b] = np.rint(products / steps[a, :, b, None])

    for a, b in combinations(range(m), 2):
        products = 2 * words[a] @ words[b].T
        put(a, b, products[:k])
        put(b, a, products.T[:k].copy())
    return Pairs(levels, steps.ravel())


class SumSearch:
    """Books (m, k, d), made ready to search. They are `in_order` if each refines those before it."""

    @one_blas_thread()
    def __init__(self, books: NDArray, in_order: bool = False) -> None:
        (m, k, d), centres = books.shape, np.median(books, axis=1, keepdims=True)
        if in_order:  # A partial sum must keep its meaning, so only the first book may move.
            centres[1:] = 0
        padded = k + -k % BLOCK
        # Centred and scaled, so that float32 holds the differences between codewords, wherever the data lies.
        self._centre, centred = centres.sum(axis=0)[0], books - centres
        self._gain = 2.0 ** -int(np.frexp(np.abs(centred).max())[1])
        words = np.zeros((m, padded, d), np.float32)
        words[:, :k] = centred * self._gain
        self._words = np.full((d + 1, m, padded), _NEVER, np.float32)
        self._words[:d] = -2 * words.transpose(2, 0, 1)
        self._words[d, :, :k] = np.einsum("mkd,mkd->mk", words, words)[:, :k]
        self._pairs = _pairs_of(words, k)

    @one_blas_thread()
    def codes(
        self, rows: NDArray, start: NDArray | None = None, beam: int = 1, kicks: NDArray | None = None
    ) -> NDArray:
        """`start`, or else the codes (n, m) of a beam search; with `kicks`, improved by a local search."""
        (n, d), (_, m, padded) = rows.shape, self._words.shape
        codes = np.empty((n, m), np.int32) if start is None else start.astype(np.int32)
        step = max(min(_SINGLES_AT_ONCE // (m * padded), n), 1)
        points, singles = np.ones((step, d + 1), np.float32), aligned((step, m, padded), np.float32)
        for at in range(0, n, step):
            part = codes[at : at + step]
            scaled = (rows[at : at + step] - self._centre) * self._gain
            np.clip(scaled, -_FARTHEST, _FARTHEST, out=points[: len(part), :d])
            np.matmul(points, self._words.reshape(d + 1, -1), out=singles.reshape(step, -1))
            if start is None:
                beam_search(singles, self._pairs, beam, part)
            if kicks is not None:
                local_search(singles, self._pairs, kicks, part)
        return codes


def kicked_symbols(m: int) -> int:
    """How many of m symbols one kick changes."""
    return min(-(-m // 2), 4)


def random_kicks(rounds: int, m: int, k: int, *seed: int) -> NDArray:
    """What `local_search` takes. The first changes nothing; each other gives some symbols new values.

    All rows get the same kicks, so a row's code does not depend on where it lies in the data.
    """
    random = np.random.default_rng(seed)
    kicked = random.permuted(np.tile(np.arange(m) < kicked_symbols(m), (rounds, 1)), axis=1)
    kicked[0] = False
    return np.where(kicked, random.integers(k, size=(rounds, m)), -1).astype(np.int32)
