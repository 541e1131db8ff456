"""What the Huffman and the arithmetic decoder share: a scan's bytes, and where its blocks lie.

Both take the same arguments:

- `stream`, uint8: the scan without byte stuffing and restart markers, then `SLACK` spare bytes;
- `starts`, int64 (intervals + 1,): where each restart interval begins in `stream`, and where the last ends;
- `grid`: rows and columns of MCUs, and the MCUs in a restart interval;
- `slots`, int64 (blocks of an MCU, 8): for each, its component's place in the scan, first block, block rows,
  block columns, rows and columns in an MCU, and its own row and column in the MCU;
- `band`: the first and last coefficient, the bit that was coded before (0: none) and the bit coded now;
- `blocks`, int16 (64 * (all blocks + 1),): written. The last block takes those that only pad an MCU.

They return a status, the number of bytes that no block used, and how many of those follow the last block.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel

OK, RAN_OUT, BAD_CODE = 0, 1, 2
# More than one block can consume (64 codes of 31 bits), so positions are checked once a block.
SLACK = 512
Band = tuple[int, int, int, int]

# ZIGZAG[k] is the row-major position of the k-th coefficient in coding order.
ZIGZAG = np.array(
    sorted(range(64), key=lambda i: (i // 8 + i % 8, i // 8 if (i // 8 + i % 8) % 2 else i % 8)), np.uint8
)


@kernel
def unstuff(coded: np.ndarray, stream: np.ndarray, starts: np.ndarray) -> int:
    """Copy a scan's bytes to `stream`, which is no shorter, and write `starts`.

    Returns the number of intervals, or -1 if a restart marker is out of order or finds no room in `starts`.
    """
    size = np.uint64(0)
    intervals = 0
    starts[0] = 0
    escaped = False
    for byte in coded:
        if byte == 0xFF:
            escaped = True
            continue
        if escaped:
            escaped = False
            if byte != 0:
                if byte != 0xD0 + intervals % 8 or intervals + 2 >= len(starts):
                    return -1
                intervals += 1
                starts[intervals] = size
                continue
            byte = np.uint8(0xFF)
        stream[size] = byte
        size += np.uint64(1)
    starts[intervals + 1] = size
    return intervals + 1


@helper
def locate(slots: np.ndarray, slot: int, mcu_row: int, mcu_column: int, blocks: np.ndarray) -> int:
    """Where a block of an MCU begins in `blocks`."""
    row = mcu_row * slots[slot, 4] + slots[slot, 6]
    column = mcu_column * slots[slot, 5] + slots[slot, 7]
    if row < slots[slot, 2] and column < slots[slot, 3]:
        return 64 * (slots[slot, 1] + row * slots[slot, 3] + column)
    return len(blocks) - 64


@helper
def stray_bytes(stream: np.ndarray, start: int, end: int) -> int:
    """How many of the bytes that follow the last block are not mere padding."""
    # Zeros decode as valid codes. If the last block was read from them, they fill the place of lost data.
    if 4 <= start < end and not stream[start - 4] | stream[start - 3] | stream[start - 2] | stream[start - 1]:
        return end - start
    count = 0
    for i in range(start, end):
        count += stream[i] != 0 and stream[i] != 0xFF
    return count
