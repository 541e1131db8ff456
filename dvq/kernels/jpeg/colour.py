"""From planes to pixels, a strip of rows at a time. The loops are written so that LLVM vectorizes them."""

import numpy as np

from dvq.kernels.jit import helper, kernel

_F = np.float32
# Of `keep_luma`. Later rounds gain under 0.1 dB on charts.
ROUNDS = 4


@helper
def _clamp(value: float, reach: float) -> np.float32:
    return min(max(_F(value), _F(127.5 - reach)), _F(127.5 + reach))


@helper
def _to_sample(value: float, scale: np.float32) -> np.int32:
    return np.int32(_clamp(value, 127.5) * scale + _F(0.5))


@kernel
def upsample(
    plane: np.ndarray, down: np.ndarray, across: np.ndarray, doubled: bool, clamped: bool, out: np.ndarray
) -> None:
    """Interpolate `plane` linearly, if asked `clamped` to 0 to 255, and write float32 `out` (rows, width).

    `down` (rows,) and `across` (width,) are the places to sample, all within `plane`. An empty `across`
    keeps the columns; `doubled` says that it holds ``x / 2 - 1 / 4``, which has a faster loop.
    """
    height, width = plane.shape
    reach = 127.5 if clamped else np.inf
    # One spare sample at each end repeats the edge.
    padded = np.empty(width + 2, np.float32)
    for y in range(len(down)):
        above = int(down[y])
        upper, lower, weight = plane[above], plane[min(above + 1, height - 1)], _F(down[y] - above)
        target = out[y]
        line = padded[1:] if len(across) else target
        for x in range(width):
            first = _clamp(upper[x], reach)
            line[x] = first + weight * (_clamp(lower[x], reach) - first)
        if not len(across):
            continue
        padded[0], padded[width + 1] = padded[1], padded[width]
        if doubled:
            for x in range(len(target) // 2):
                target[2 * x] = _F(0.75) * padded[x + 1] + _F(0.25) * padded[x]
                target[2 * x + 1] = _F(0.75) * padded[x + 1] + _F(0.25) * padded[x + 2]
        for x in range(len(target) // 2 * 2 if doubled else 0, len(target)):
            left = int(across[x])
            target[x] = line[left] + _F(across[x] - left) * (line[left + 1] - line[left])


@kernel
def keep_luma(luma: np.ndarray, blue: np.ndarray, red: np.ndarray, slack: float) -> None:
    """Move float32 `luma`, (n,), so that clipping R, G and B leaves about the luma that it has now.

    Luma is known far better than chroma, to within `slack`. Clipping alone lights up a black line beside a
    colour, since it removes only the negative channels.
    """
    for i in range(len(luma)):
        cb, cr, wanted, level = blue[i] - _F(128), red[i] - _F(128), _clamp(luma[i], 127.5), luma[i]
        r, g, b = _F(1.402) * cr, _F(-0.344136) * cb - _F(0.714136) * cr, _F(1.772) * cb
        for _ in range(ROUNDS):
            miss = wanted - _F(0.299) * _clamp(level + r, 127.5) - _F(0.587) * _clamp(level + g, 127.5)
            miss -= _F(0.114) * _clamp(level + b, 127.5)
            level += miss - min(max(miss, _F(-slack)), _F(slack))
        luma[i] = level


@kernel
def interleave(strips: np.ndarray, ycbcr: bool, pixels: np.ndarray) -> None:
    """Round float32 `strips` (channels, at least n) into uint8 or uint16 `pixels` (n * channels,).

    With `ycbcr`, the first three channels become RGB by the JFIF matrix.
    """
    channels = len(strips)
    count, scale = len(pixels) // channels, _F(np.iinfo(pixels.dtype).max // 255)
    if channels == 1:
        for i in range(count):
            pixels[i] = _to_sample(strips[0, i], scale)
        return
    first, second, third = strips[0], strips[1], strips[2]
    if ycbcr:
        for i in range(count):
            luma, blue, red = first[i], second[i] - _F(128), third[i] - _F(128)
            first[i] = luma + _F(1.402) * red
            second[i] = luma - _F(0.344136) * blue - _F(0.714136) * red
            third[i] = luma + _F(1.772) * blue
    if channels == 3:
        for i in range(count):
            pixels[3 * i] = _to_sample(first[i], scale)
            pixels[3 * i + 1] = _to_sample(second[i], scale)
            pixels[3 * i + 2] = _to_sample(third[i], scale)
        return
    for channel in range(channels):
        for i in range(count):
            pixels[channels * i + channel] = _to_sample(strips[channel, i], scale)


@kernel
def scatter(pixels: np.ndarray, origin: int, down: int, across: int, out: np.ndarray) -> None:
    """Copy `pixels` (rows, columns, channels) to flat `out`, each at ``origin + y * down + x * across``."""
    rows, columns, channels = pixels.shape
    if abs(across) > abs(down):  # A quarter turn: go in the order of `out`, to write whole cache lines.
        lines, count, line_in, step_in, line_out, step_out = columns, rows, 1, columns, across, down
    else:
        lines, count, line_in, step_in, line_out, step_out = rows, columns, columns, 1, down, across
    source, one, two = pixels.reshape(pixels.size), np.uint64(1), np.uint64(2)
    for line in range(lines):
        for i in range(count):
            at = np.uint64(channels * (line * line_in + i * step_in))
            to = np.uint64(origin + line * line_out + i * step_out)
            if channels == 3:
                out[to], out[to + one], out[to + two] = source[at], source[at + one], source[at + two]
            else:
                for channel in range(channels):
                    out[to + np.uint64(channel)] = source[at + np.uint64(channel)]
