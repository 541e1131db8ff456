"""Duda's asymmetric numeral systems (rANS), for a picture's codewords. docs/formats.md gives the format.

A coder is a stack of uint32 `words`, and `coder`, two uint64: the state, and how many words are in use.
"""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import kernel
from dvq.kernels.pictures.intervals import PRECISION, SLOTS, WORD, WORD_BITS, symbol_at

# The first state. No symbol leaves it as it is, so a decoder that reads too far is caught.
START = SLOTS
_SPARE_BITS = np.uint64(64) - PRECISION


@kernel(allocates=False)
def push(coder: NDArray, words: NDArray, edges: NDArray, contexts: NDArray, symbols: NDArray) -> None:
    """Encode `symbols` (n,) in their `contexts` (n,), the last one first. `words` has room for n more."""
    state, used = coder[0], np.int64(coder[1])
    for at in range(len(symbols) - 1, -1, -1):
        start = np.uint64(edges[contexts[at], symbols[at]])
        width = edges[contexts[at], symbols[at] + 1] - start
        if state >> _SPARE_BITS >= width:
            words[used] = state % WORD
            used += 1
            state >>= WORD_BITS
        state = (state // width << PRECISION) + state % width + start
    coder[0], coder[1] = state, used


@kernel(allocates=False)
def pop(
    coder: NDArray,
    words: NDArray,
    edges: NDArray,
    before: NDArray,
    above: NDArray,
    first_word: NDArray,
    found: NDArray,
) -> bool:
    """Decode a picture's codewords into `found` (rows, columns). Returns False if the words end too soon.

    A block's context is `before[p] + above[u]`, of the codewords before it and above it; the last entry of
    each stands for none. Its codeword is `first_word[p]` plus its symbol. With an empty `first_word` there
    are no states, and rows all run from left to right.
    """
    state, used = coder[0], np.int64(coder[1])
    (rows, columns), none, has_states = found.shape, len(above) - 1, len(first_word) > 0
    word = none
    for row in range(rows):
        if row and not has_states:
            word = found[row - 1, 0]
        for step in range(columns):
            column = columns - 1 - step if has_states and row & 1 else step
            own = edges[before[word] + above[found[row - 1, column] if row else none]]
            slot = state % SLOTS
            symbol = symbol_at(own, slot)
            start = np.uint64(own[symbol])
            state = (state >> PRECISION) * (own[symbol + 1] - start) + slot - start
            if state < WORD and used:
                used -= 1
                state = state << WORD_BITS | words[used]
            found[row, column] = word = symbol + (first_word[word] if has_states else 0)
        if state < START:
            return False
    coder[0], coder[1] = state, used
    return True
