"""Get an earlier file's indices back from its pixels, and restore the blocks that they explain."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import correlate1d

from dvq.jpeg.bitstream.coefficients import Component, Jpeg
from dvq.jpeg.restore.additive import DCT
from dvq.jpeg.restore.colour import YCBCR
from dvq.jpeg.restore.subsampling import whole_blocks
from dvq.jpeg.traces.find import UNBLUR, PlaneTrace, Trace

# A picture is restored in bands of about so many pixels, with rows of surroundings, to bound the memory.
_BAND_PIXELS, _OVERLAP = 1 << 21, 32
# Of guessing what clipping and cropping removed.
_MOST_ROUNDS = 6
_BLUR = np.array([1, 6, 1]) / 8


def restore_trace(
    pixels: np.ndarray, trace: Trace, decode: Callable[[Jpeg], np.ndarray], out: np.ndarray
) -> None:
    """Write into `out` those parts of `pixels` that the trace explains, as `decode` restores them.

    Both are (h, w, 1 or 3), of uint8 or uint16. `decode` gives uint16. The other parts, such as a caption
    that was added since, keep what `out` holds.
    """
    height, width, _ = pixels.shape
    top, left = (-each % 16 for each in (trace.chroma or trace.luma).corner)
    rows, unit = max(_BAND_PIXELS // width // 16, 8) * 16, np.float32(np.iinfo(out.dtype).max / 255)
    for first in range(-top, height, rows):
        start, stop = max(first - _OVERLAP, -top), min(first + rows + _OVERLAP, height)
        band = _Band(pixels[max(start, 0) : stop], max(-start, 0), left, trace)
        wanted = np.s_[max(first, 0) - start : min(first + rows, height) - start, left : left + width]
        jpeg, trust = band.recover()
        target = out[max(first, 0) : first + rows]
        change = np.atleast_3d(decode(jpeg))[wanted] / np.float32(257) - target / unit
        grey = change @ YCBCR[:1].T if pixels.shape[2] == 3 else change
        change = grey * trust[0][wanted][..., None] + (change - grey) * trust[-1][wanted][..., None] * bool(
            trace.chroma
        )
        target[:] = np.rint((target + change * unit).clip(0, 255 * unit))


class _Band:
    """Some rows, padded to whole blocks of every plane. Planes are float32, and centred on zero."""

    def __init__(self, pixels: np.ndarray, top: int, left: int, trace: Trace) -> None:
        height, width, channels = pixels.shape
        self.inside = np.s_[:, top : top + height, left : left + width]
        self.padding = (0, 0), (top, -(top + height) % 16), (left, -(left + width) % 16)
        self.seen = pixels.transpose(2, 0, 1).astype(np.float32, order="C")
        self.seen *= np.float32(255 / np.iinfo(pixels.dtype).max)
        self.seen -= 128
        self.traces = [trace.luma, *[trace.chroma] * 2] if trace.chroma else [trace.luma]
        self.forward = YCBCR if channels == 3 else np.eye(1, dtype=np.float32)
        self.back = np.linalg.inv(self.forward)

    def recover(self) -> tuple[Jpeg, list[np.ndarray]]:
        """The file, and how far to trust it at each pixel, from 0 to 1: in luma, and in chroma too."""
        given = np.pad(np.tensordot(self.forward, self.seen, 1), self.padding, "edge")
        planes = [_reduce(plane, trace) for plane, trace in zip(given, self.traces, strict=False)]
        margin = 2 * self.traces[0].noise - 0.5
        low, high = self.seen <= -128 + margin, self.seen >= 127 - margin
        previous: list[np.ndarray] = []
        for _ in range(_MOST_ROUNDS):
            indices, decoded = zip(*map(_quantize, planes, self.traces), strict=True)
            if previous and all(map(np.array_equal, indices, previous)):
                break
            # What a decoder would have shown. A clipped value is no error if this goes beyond it too.
            for place, (plane, trace) in enumerate(zip(decoded, self.traces, strict=True)):
                given[place] = _enlarge(plane.clip(-128, 127), trace)
            errors = self.seen - np.tensordot(self.back, given[self.inside], 1)
            errors[low & (errors > 0) | high & (errors < 0)] = 0
            errors = np.pad(np.tensordot(self.forward, errors, 1), self.padding)
            misses = [_reduce(plane, trace) for plane, trace in zip(errors, self.traces, strict=False)]
            planes, previous = [a + b for a, b in zip(decoded, misses, strict=True)], list(indices)
        trust = [_trust(miss, trace) for miss, trace in zip(misses, self.traces, strict=True)]
        span = self.traces[-1].span
        components = tuple(
            Component(
                each, trace.table.astype(np.uint16), len(plane), len(plane.T), span if place == 0 else (1, 1)
            )
            for place, (each, plane, trace) in enumerate(zip(previous, planes, self.traces, strict=True))
        )
        jpeg = Jpeg(components, given.shape[1], given.shape[2], "ycbcr" if len(components) == 3 else "grey")
        return jpeg, [trust[0], np.minimum.reduce(trust)]


def _quantize(plane: np.ndarray, trace: PlaneTrace) -> tuple[np.ndarray, np.ndarray]:
    """The nearest indices, and their decode."""
    rows, columns = plane.shape[0] // 8, plane.shape[1] // 8
    steps, blocks = trace.table.astype(np.float32), plane.reshape(rows, 8, columns, 8).swapaxes(1, 2)
    indices = np.rint(blocks.reshape(-1, 64) @ (DCT.T / steps))
    decoded = (indices @ (steps[:, None] * DCT)).reshape(rows, columns, 8, 8).swapaxes(1, 2)
    return indices.astype(np.int16).reshape(rows, columns, 64), decoded.reshape(plane.shape)


def _filter(plane: np.ndarray, taps: np.ndarray, trace: PlaneTrace, times: int) -> np.ndarray:
    for axis in [axis for axis in (0, 1) if trace.span[1 - axis] > 1] * times:
        plane = correlate1d(plane, taps, axis)
    return plane


def _reduce(plane: np.ndarray, trace: PlaneTrace) -> np.ndarray:
    """The samples that `_enlarge` would make this plane of."""
    return _filter(whole_blocks(plane, trace.span), UNBLUR, trace, trace.blurs)


def _enlarge(plane: np.ndarray, trace: PlaneTrace) -> np.ndarray:
    plane = _filter(plane, _BLUR, trace, trace.blurs - 1)
    for axis in (axis for axis in (0, 1) if trace.span[1 - axis] > 1):
        plane = plane.repeat(2, axis)
        plane = correlate1d(plane, [0.25, 0.5, 0.25], axis) if trace.blurs else plane
    return plane


def _trust(misses: np.ndarray, trace: PlaneTrace) -> np.ndarray:
    """For each pixel: 1 if its block misses by little more than the noise, and 0 from twice as much."""
    rows, columns = misses.shape[0] // 8, misses.shape[1] // 8
    size = np.sqrt(np.square(misses).reshape(rows, 8, columns, 8).mean(axis=(1, 3)))
    trust = np.clip(2 - size / (2 * trace.noise), 0, 1)
    return trust.repeat(8 * trace.span[1], axis=0).repeat(8 * trace.span[0], axis=1)
