"""How close a decoded picture is to its original.

Pictures are (height, width) or (height, width, channels), both uint8 or both uint16; the peak is the
largest value of the type. Squared errors are pooled over the channels.
"""

import math

import numpy as np

from dvq.engine.blas import one_blas_thread
from dvq.errors import InputError

_SSIM_WINDOW, _RUN = 11, 32
_TAPS = np.exp(-((np.arange(_SSIM_WINDOW) - 5) ** 2) / (2 * 1.5**2))
# The window at each of `_RUN` places, so that a matrix product filters a run of lines.
_FILTER = np.stack([np.pad(_TAPS / _TAPS.sum(), (at, _RUN - 1 - at)) for at in range(_RUN)])


def psnr(original: np.ndarray, decoded: np.ndarray) -> float:
    """Peak signal-to-noise ratio in dB; infinite for equal pictures."""
    peak = _peak(original, decoded)
    return decibels(peak, _squared_error(original, decoded) / original.size)


@one_blas_thread()  # Its products are so small that more threads would only spin.
def ssim(original: np.ndarray, decoded: np.ndarray) -> float:
    """Structural similarity (Wang et al. 2004: an 11×11 Gaussian window, σ = 1.5), averaged over channels.

    A side shorter than the window is first mirrored out to 11 pixels.
    """
    peak, overlap = _peak(original, decoded), _SSIM_WINDOW - 1
    padding = [(0, max(0, _SSIM_WINDOW - side)) for side in original.shape[:2]] + [(0, 0)]
    first, second = (np.pad(np.atleast_3d(picture), padding, "symmetric") for picture in (original, decoded))
    (height, width, channels), total = first.shape, 0.0
    small, large = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    # In bands, which is quicker than scikit-image and needs little memory.
    for top in range(0, height - overlap, _RUN):
        for channel in range(channels):
            x, y = (
                each[top : top + _RUN + overlap, :, channel].astype(np.float64) for each in (first, second)
            )
            mx, my, squares, products = _blur(_blur(np.stack([x, y, x * x + y * y, x * y])).swapaxes(1, 2))
            cross, power = 2 * mx * my, mx * mx + my * my
            structure = (2 * products - cross + large) / (squares - power + large)
            total += (structure * (cross + small) / (power + small)).sum()
    return float(total / ((height - overlap) * (width - overlap) * channels))


def _blur(planes: np.ndarray) -> np.ndarray:
    """Planes (n, lines, length) filtered across their lines, wherever the window fits."""
    overlap = _SSIM_WINDOW - 1
    runs = (planes[:, at : at + _RUN + overlap] for at in range(0, planes.shape[1] - overlap, _RUN))
    return np.concatenate([_FILTER[: run.shape[1] - overlap, : run.shape[1]] @ run for run in runs], axis=1)


def psnr_b(original: np.ndarray, decoded: np.ndarray, block: tuple[int, int] = (8, 8)) -> float:
    """PSNR with a penalty for steps at the borders of (rows, columns) blocks (Yim and Bovik 2011), in dB."""
    peak = _peak(original, decoded)
    planes = np.moveaxis(np.atleast_3d(decoded), 2, 0)
    penalty = sum(_blocking_effect(plane, block) for plane in planes) / len(planes)
    return decibels(peak, _squared_error(original, decoded) / original.size + penalty)


def _blocking_effect(plane: np.ndarray, block: tuple[int, int]) -> float:
    """By how much neighbours differ more across block borders than within blocks, weighted by block size."""
    error = border_error = 0.0
    pairs = border_pairs = 0
    for lines, period in zip((plane, plane.T), block, strict=True):
        before, after = lines[:-1], lines[1:]
        border = slice(period - 1, None, period)
        error += _squared_error(before, after)
        pairs += before.size
        border_error += _squared_error(before[border], after[border])
        border_pairs += before[border].size
    if border_pairs in (0, pairs):
        return 0.0
    excess = border_error / border_pairs - (error - border_error) / (pairs - border_pairs)
    # The paper's weight is log B / log(shorter side), which it never lets pass 1.
    size = math.sqrt(block[0] * block[1])
    return max(excess, 0.0) * math.log2(size) / math.log2(max(min(plane.shape), size))


def _squared_error(first: np.ndarray, second: np.ndarray) -> float:
    difference = np.subtract(first, second, dtype=np.int32).ravel(order="K")
    return float(np.einsum("i,i->", difference, difference, dtype=np.float64))


def decibels(peak: int, mean_squared_error: float) -> float:
    return 10 * math.log10(peak**2 / mean_squared_error) if mean_squared_error else math.inf


def _peak(original: np.ndarray, decoded: np.ndarray) -> int:
    if original.shape != decoded.shape or original.ndim not in (2, 3) or not original.size:
        raise InputError(f"cannot compare pictures of shapes {original.shape} and {decoded.shape}")
    if original.dtype != decoded.dtype or original.dtype not in (np.uint8, np.uint16):
        raise InputError(
            f"pictures must be both uint8 or both uint16, not {original.dtype} and {decoded.dtype}"
        )
    return int(np.iinfo(original.dtype).max)
