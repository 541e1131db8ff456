"""12-bit files, through decoders that were made for 8 bits."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dvq.jpeg.bitstream.coefficients import Jpeg

# The cascade clamps centred samples to -128 ... 127, which must take in -2048 ... 2047.
_SHRINK = 127 / 2047
_GAIN, _MIDDLE = 255 / 4095 / _SHRINK, 2048 * 255 / 4095


def through_8_bits(jpeg: Jpeg, decode: Callable[[Jpeg], list[np.ndarray]]) -> list[np.ndarray]:
    """The float32 planes that `decode` gives of a file of any precision, from 0 to 255."""
    if jpeg.precision == 8:
        return decode(jpeg)
    components = tuple(replace(each, table=each.table * _SHRINK) for each in jpeg.components)
    planes, shift = decode(replace(jpeg, components=components, precision=8)), _MIDDLE - 128 * _GAIN
    for place, plane in enumerate(planes):
        samples = plane[0] if plane.ndim == 3 else plane
        samples *= _GAIN
        samples += 128 * (1 - _GAIN) if jpeg.is_chroma(place) else shift
        if plane.ndim == 3:  # Its slopes now multiply luma that has been shifted.
            samples -= shift * plane[1]
    return planes
