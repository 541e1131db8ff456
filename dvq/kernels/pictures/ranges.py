"""A range coder with 64 bits of state, which writes 32 at a time: the transform coder's.

`coder` holds three uint64: a position, the range's width, and how many of the uint32 `words` have passed.
The encoder's position is the range's lower end. The decoder's is how far above that end the code lies.
"""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.pictures.intervals import PRECISION, SLOTS, WORD, WORD_BITS, symbol_at

_ONE = np.uint64(1)


@helper
def _raised(lower: np.uint64, amount: np.uint64, words: NDArray, used: int) -> np.uint64:
    """`lower + amount`, whose carry goes into the words that were written."""
    lower += amount
    if lower < amount:
        for at in range(used - 1, -1, -1):
            words[at] += 1
            if words[at]:
                break
    return lower


@kernel(allocates=False)
def encode(coder: NDArray, words: NDArray, starts: NDArray, stops: NDArray) -> None:
    """Narrow the range to each of n intervals of slots in turn. `words` has room for n more."""
    lower, width, used = coder[0], coder[1], np.int64(coder[2])
    for at in range(len(starts)):
        scale = width >> PRECISION
        lower = _raised(lower, scale * np.uint64(starts[at]), words, used)
        width = scale * np.uint64(stops[at] - starts[at])
        if width < WORD:
            words[used] = lower >> WORD_BITS
            lower, width, used = lower << WORD_BITS, width << WORD_BITS, used + 1
    coder[0], coder[1], coder[2] = lower, width, used


@kernel(allocates=False)
def seal(coder: NDArray, words: NDArray) -> int:
    """End the code within the range, whatever may follow it. Returns its words, which grow by up to two."""
    lower, width, used = coder[0], coder[1], np.int64(coder[2])
    words[used] = _raised(lower, WORD - _ONE, words, used) >> WORD_BITS
    words[used + 1] = 0
    return used + 1 + (words[used] == (lower + width) >> WORD_BITS)


@helper
def _pass(coder: NDArray, words: NDArray, start: np.uint64, stop: np.uint64) -> None:
    """Narrow the decoder's range as the encoder did. Zeros follow the last word."""
    scale = coder[1] >> PRECISION
    offset, width = coder[0] - scale * start, scale * (stop - start)
    if width < WORD:
        word = words[coder[2]] if coder[2] < np.uint64(len(words)) else np.uint32(0)
        offset, width = offset << WORD_BITS | word, width << WORD_BITS
        coder[2] += _ONE
    coder[0], coder[1] = offset, width


@kernel(allocates=False)
def decode(coder: NDArray, words: NDArray, edges: NDArray, contexts: NDArray, found: NDArray) -> bool:
    """Decode into `found` a symbol for each of `contexts`. Returns False if no encoder wrote these words.

    With empty `edges`, a context is a number of plain bits, up to PRECISION, and the symbol their value.
    """
    for at in range(len(found)):
        slot = coder[0] // (coder[1] >> PRECISION)
        if slot >= SLOTS:
            return False
        if len(edges):
            own = edges[contexts[at]]
            found[at] = symbol = symbol_at(own, slot)
            start, stop = np.uint64(own[symbol]), np.uint64(own[symbol + 1])
        else:
            spare = PRECISION - np.uint64(contexts[at])
            found[at] = value = slot >> spare
            start, stop = value << spare, (value + _ONE) << spare
        _pass(coder, words, start, stop)
    return True
