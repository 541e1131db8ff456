"""Arithmetic-coded scans, sequential and progressive (ITU-T T.81, annexes D, F and G).

Such files are rare, so this follows the standard's flow charts and is not tuned. The coder is a tuple of
the stream, its registers, and the statistics bins; a bin is ``2 * state + more probable symbol``.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.scan import BAD_CODE, OK, RAN_OUT, ZIGZAG, Band, locate, stray_bytes

# The standard's probability estimator: by state, Qe and the next state after the less and the more probable
# symbol. The last state is ours: it never adapts, and codes signs.
# fmt: off
_QE = np.array([
    0x5A1D, 0x2586, 0x1114, 0x080B, 0x03D8, 0x01DA, 0x00E5, 0x006F, 0x0036, 0x001A, 0x000D, 0x0006, 0x0003,
    0x0001, 0x5A7F, 0x3F25, 0x2CF2, 0x207C, 0x17B9, 0x1182, 0x0CEF, 0x09A1, 0x072F, 0x055C, 0x0406, 0x0303,
    0x0240, 0x01B1, 0x0144, 0x00F5, 0x00B7, 0x008A, 0x0068, 0x004E, 0x003B, 0x002C, 0x5AE1, 0x484C, 0x3A0D,
    0x2EF1, 0x261F, 0x1F33, 0x19A8, 0x1518, 0x1177, 0x0E74, 0x0BFB, 0x09F8, 0x0861, 0x0706, 0x05CD, 0x04DE,
    0x040F, 0x0363, 0x02D4, 0x025C, 0x01F8, 0x01A4, 0x0160, 0x0125, 0x00F6, 0x00CB, 0x00AB, 0x008F, 0x5B12,
    0x4D04, 0x412C, 0x37D8, 0x2FE8, 0x293C, 0x2379, 0x1EDF, 0x1AA9, 0x174E, 0x1424, 0x119C, 0x0F6B, 0x0D51,
    0x0BB6, 0x0A40, 0x5832, 0x4D1C, 0x438E, 0x3BDD, 0x34EE, 0x2EAE, 0x299A, 0x2516, 0x5570, 0x4CA9, 0x44D9,
    0x3E22, 0x3824, 0x32B4, 0x2E17, 0x56A8, 0x4F46, 0x47E5, 0x41CF, 0x3C3D, 0x375E, 0x5231, 0x4C0F, 0x4639,
    0x415E, 0x5627, 0x50E7, 0x4B85, 0x5597, 0x504F, 0x5A10, 0x5522, 0x59EB, 0x5A1D,
])
_AFTER_LPS = np.array([
    1, 14, 16, 18, 20, 23, 25, 28, 30, 33, 35, 9, 10, 12, 15, 36, 38, 39, 40, 42, 43, 45, 46, 48, 49, 51, 52,
    54, 56, 57, 59, 60, 62, 63, 32, 33, 37, 64, 65, 67, 68, 69, 70, 72, 73, 74, 75, 77, 78, 79, 48, 50, 50,
    51, 52, 53, 54, 55, 56, 57, 58, 59, 61, 61, 65, 80, 81, 82, 83, 84, 86, 87, 87, 72, 72, 74, 74, 75, 77,
    77, 80, 88, 89, 90, 91, 92, 93, 86, 88, 95, 96, 97, 99, 99, 93, 95, 101, 102, 103, 104, 99, 105, 106, 107,
    103, 105, 108, 109, 110, 111, 110, 112, 112, 113,
])
_MPS_JUMPS = {13: 13, 35: 9, 63: 32, 79: 48, 87: 71, 94: 86, 100: 93, 104: 99, 107: 103, 109: 107, 111: 109,
              112: 111, 113: 113}
# fmt: on
_AFTER_MPS = np.array([_MPS_JUMPS.get(state, state + 1) for state in range(114)])
_SWITCH = np.isin(np.arange(114), [0, 14, 36, 64, 80, 88, 95, 105, 110, 112]).astype(np.int64)

_A, _C, _COUNT, _POSITION, _END = range(5)
# Four DC tables of 64 bins, four AC tables of 256, then the bin that never adapts.
_AC_BINS, _FIXED_BIN = 4 * 64, 4 * 64 + 4 * 256
_TOO_LARGE = 1 << 16
_Coder = tuple[np.ndarray, np.ndarray, np.ndarray]


@kernel(allocates=False)
def _decide(coder: _Coder, index: int) -> int:
    """Decode one binary decision with the bin `index`."""
    stream, registers, bins = coder
    while registers[_A] < 0x8000:
        if registers[_COUNT] == 0:
            registers[_C] = registers[_C] << 8 | _next_byte(stream, registers)
            registers[_COUNT] = 8
        registers[_COUNT] -= 1
        registers[_A] <<= 1
    state, symbol = bins[index] >> 1, bins[index] & 1
    qe = _QE[state]
    registers[_A] -= qe
    likely = registers[_A] >= qe
    if registers[_C] >= registers[_A] << registers[_COUNT]:
        registers[_C] -= registers[_A] << registers[_COUNT]
        registers[_A], likely = qe, not likely
    elif registers[_A] >= 0x8000:
        return symbol
    bins[index] = (
        2 * _AFTER_MPS[state] + symbol if likely else 2 * _AFTER_LPS[state] + (symbol ^ _SWITCH[state])
    )
    return symbol if likely else 1 - symbol


@helper
def _next_byte(stream: np.ndarray, registers: np.ndarray) -> int:
    """Encoders may drop an interval's final zeros, so zeros follow its end."""
    registers[_POSITION] += 1
    return stream[registers[_POSITION] - 1] if registers[_POSITION] <= registers[_END] else 0


@helper
def _magnitude(coder: _Coder, size: int, index: int) -> int:
    """A magnitude of more than `size`: its further categories from the bin `index` on, then its bits."""
    while _decide(coder, index):
        size, index = 2 * size, index + 1
        if size == 0x8000:
            return _TOO_LARGE
    value = size
    while size > 1:
        size >>= 1
        value += size * _decide(coder, index + 14)
    return value + 1


@helper
def _dc_difference(coder: _Coder, table: int, previous: int, low: int, high: int) -> int:
    """The next DC difference, in the context of the `previous` one."""
    index = 64 * table
    if abs(previous) > (1 << low) >> 1:
        index += (12 if abs(previous) > 1 << high else 4) + (4 if previous < 0 else 0)
    if not _decide(coder, index):
        return 0
    negative = _decide(coder, index + 1)
    size = _magnitude(coder, 1, 64 * table + 20) if _decide(coder, index + 2 + negative) else 1
    return -size if negative else size


@helper
def _ac_band(coder: _Coder, table: int, split: int, band: Band, blocks: np.ndarray, at: int) -> bool:
    """Decode a block's band, or add one bit to it. Returns whether the codes made sense."""
    k, last, refining, bit = max(band[0], 1), band[1], band[2], 1 << band[3]
    bins = _AC_BINS + 256 * table
    known = last if refining else 0
    while known and not blocks[at + ZIGZAG[known]]:
        known -= 1
    while k <= last and (k <= known or not _decide(coder, bins + 3 * (k - 1))):
        while not (k <= known and blocks[at + ZIGZAG[k]]) and not _decide(coder, bins + 3 * k - 2):
            k += 1
            if k > last:
                return False
        index, size_bin = at + ZIGZAG[k], bins + 3 * k - 1
        if refining and blocks[index]:
            blocks[index] += _decide(coder, size_bin) * (bit if blocks[index] > 0 else -bit)
        else:
            negative, size = _decide(coder, np.int64(_FIXED_BIN)), 1
            if not refining and _decide(coder, size_bin):
                large_bin = bins + (189 if k <= split else 217)
                size = _magnitude(coder, 2, large_bin) if _decide(coder, size_bin) else 2
            if size == _TOO_LARGE:
                return False
            blocks[index] = -size * bit if negative else size * bit
        k += 1
    return True


@kernel
def decode_arithmetic(
    stream: np.ndarray,
    starts: np.ndarray,
    grid: tuple[int, int, int],
    slots: np.ndarray,
    band: Band,
    blocks: np.ndarray,
    conditioning: np.ndarray,
) -> tuple[int, int, int]:
    """Decode one scan into `blocks`; `scan.py` describes the arguments.

    `conditioning` is int64 (components, 5): each one's DC table, its L and U, its AC table, and its Kx.
    """
    rows, columns, restart = grid
    first, last, refining, shift = band
    stray = trailing = 0
    # A flat picture can code to a zero bit a block. Far more dropped zeros mean a false size or a cut.
    most_dropped = 4096 + rows * columns * len(slots) // 8
    registers, bins = np.zeros(5, np.int64), np.zeros(_FIXED_BIN + 1, np.int64)
    predictions, differences = np.zeros(4, np.int64), np.zeros(4, np.int64)
    coder = (stream, registers, bins)
    for interval in range(len(starts) - 1):
        for index in range(_FIXED_BIN):
            bins[index] = 0
        bins[_FIXED_BIN] = 2 * (len(_QE) - 1)
        for c in range(4):
            predictions[c] = differences[c] = 0
        registers[_POSITION], registers[_END] = starts[interval], starts[interval + 1]
        registers[_A], registers[_COUNT] = 0x10000, 0
        registers[_C] = _next_byte(stream, registers) << 8
        registers[_C] |= _next_byte(stream, registers)
        for mcu in range(interval * restart, min((interval + 1) * restart, rows * columns)):
            for slot in range(len(slots)):
                c, at = slots[slot, 0], locate(slots, slot, mcu // columns, mcu % columns, blocks)
                if first == 0 and refining:
                    blocks[at] |= _decide(coder, np.int64(_FIXED_BIN)) << shift
                elif first == 0:
                    table, low, high = conditioning[c, 0], conditioning[c, 1], conditioning[c, 2]
                    differences[c] = _dc_difference(coder, table, differences[c], low, high)
                    if abs(differences[c]) == _TOO_LARGE:
                        return BAD_CODE, 0, 0
                    predictions[c] += differences[c]
                    blocks[at] = predictions[c] << shift
                if last and not _ac_band(coder, conditioning[c, 3], conditioning[c, 4], band, blocks, at):
                    return BAD_CODE, 0, 0
            if registers[_POSITION] > registers[_END] + most_dropped:
                return RAN_OUT, 0, 0
        trailing = stray_bytes(stream, registers[_POSITION] + 2, registers[_END])
        stray += trailing
    return OK, stray, trailing
