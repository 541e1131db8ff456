"""Fixed-rate packing: each symbol takes the fewest whole bits that hold its alphabet."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_BITS_AT_ONCE = 1 << 20


def _layout(alphabets: Sequence[int]) -> tuple[NDArray, NDArray, int]:
    """The symbol and the place value of each bit of a vector, and how many vectors to take at once."""
    widths = [(int(size) - 1).bit_length() for size in alphabets]
    places = np.concatenate([np.arange(width, dtype=np.int32)[::-1] for width in widths])
    return np.repeat(range(len(widths)), widths), places, 8 * max(_BITS_AT_ONCE // (8 * len(places) + 1), 1)


def size(count: int, alphabets: Sequence[int]) -> int:
    """The bytes that `count` vectors take."""
    return -(-count * len(_layout(alphabets)[1]) // 8)


def pack(symbols: NDArray, alphabets: Sequence[int]) -> bytes:
    """Symbols (n, s) as bits, the most significant first."""
    owners, places, step = _layout(alphabets)
    parts = (symbols[at : at + step, owners] >> places & 1 for at in range(0, len(symbols), step))
    return b"".join(np.packbits(part.astype(np.uint8)).tobytes() for part in parts)


def unpack(payload: bytes, count: int, alphabets: Sequence[int]) -> NDArray:
    """The symbols (count, s). Raises ValueError if the payload does not hold them."""
    (owners, places, step), symbols = _layout(alphabets), np.zeros((count, len(alphabets)), np.int32)
    data, width = np.frombuffer(payload, np.uint8), len(places)
    for at in range(0, count, step):
        part = symbols[at : at + step].T
        bits = np.unpackbits(data[at * width // 8 : (at + step) * width // 8], count=part.shape[1] * width)
        for owner, place, column in zip(owners, places, bits.reshape(part.shape[1], width).T, strict=True):
            part[owner] |= column.astype(np.int32) << place
    if (symbols >= alphabets).any():
        raise ValueError("a symbol is outside its alphabet")
    return symbols
