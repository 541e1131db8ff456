"""From decoded planes to the picture that a viewer shows: upsampled, in RGB or grey, and upright."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from dvq.jpeg.bitstream.coefficients import Component, Jpeg
from dvq.kernels.jpeg.colour import interleave, keep_luma, scatter, upsample
from dvq.readers.pictures.colour import to_depth, to_srgb
from dvq.readers.pictures.orientation import turns

# JFIF's matrix, from R, G and B.
YCBCR = np.array(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]], np.float32
)
# Strips stay in the cache, and no plane is ever held at full size in floating point.
_STRIP_ROWS = 16


def _luma_slack(jpeg: Jpeg) -> float:
    """Flat luma may be wrong by half a DC step, a sixteenth of that in each pixel, and by rounding."""
    return float(float(jpeg.components[0].table[0]) / 2 ** (jpeg.precision - 4) + 0.5)


def to_pixels(
    jpeg: Jpeg, planes: Sequence[np.ndarray], depth: int = 8, trust_luma: bool = False
) -> np.ndarray:
    """Assemble (height, width) or (height, width, 3), of uint8 or, with a `depth` of 16, uint16.

    Each plane is uint8 or float32 in 0 to 255, and has exactly the shape of its component or of the picture.
    Views will do. Chroma may also be two planes, offsets and slopes, and is then offset + slope × luma.
    With `trust_luma`, a colour that RGB cannot hold gives up subsampled chroma rather than luma.
    """
    height, width, channels = jpeg.height, jpeg.width, len(planes)
    grids = [_Grid(jpeg, component, plane) for component, plane in zip(jpeg.components, planes, strict=True)]
    turned, rows_reversed, columns_reversed = turns(jpeg.orientation)
    dtype = np.uint16 if depth == 16 and channels < 4 else np.uint8  # Pillow converts inks with 8 bits.
    picture = np.empty((width, height, channels) if turned else (height, width, channels), dtype)
    down, across = (channels, height * channels) if turned else (width * channels, channels)
    origin = rows_reversed * (height - 1) * down + columns_reversed * (width - 1) * across
    down, across = -down if rows_reversed else down, -across if columns_reversed else across

    strips = np.empty((channels, _STRIP_ROWS, width), np.float32)
    trust_luma &= jpeg.colour_space == "ycbcr" and jpeg.subsampling(jpeg.components[1]) != (1, 1)
    spare = np.empty((_STRIP_ROWS, width, channels), dtype)
    for top in range(0, height, _STRIP_ROWS):
        rows = slice(top, min(top + _STRIP_ROWS, height))
        for grid, strip in zip(grids, strips, strict=True):
            grid.sample(rows, strips[0], strip)
        if trust_luma:
            keep_luma(*(strip[: rows.stop - top].ravel() for strip in strips), _luma_slack(jpeg))
        pixels = picture[rows] if jpeg.orientation == 1 else spare[: rows.stop - top]
        interleave(strips.reshape(channels, -1), jpeg.colour_space in ("ycbcr", "ycck"), pixels.reshape(-1))
        if jpeg.orientation != 1:
            scatter(pixels, origin + top * down, down, across, picture.reshape(-1))
    if channels == 4:
        return to_depth(_inks_to_rgb(jpeg, picture), depth)
    return picture.reshape(picture.shape[:2]) if channels == 1 else picture


def output_profile(jpeg: Jpeg) -> bytes | None:
    """The ICC profile that describes the result of `to_pixels`.

    Inks have become sRGB, which needs none. Viewers ignore a profile of the wrong colour space, so it is
    dropped: PNG forbids one.
    """
    space = {1: b"GRAY", 3: b"RGB "}.get(len(jpeg.components))
    return jpeg.icc_profile if jpeg.icc_profile and jpeg.icc_profile[16:20] == space else None


class _Grid:
    """Where the picture's pixels fall in one plane."""

    def __init__(self, jpeg: Jpeg, component: Component, plane: np.ndarray) -> None:
        shape = plane.shape[-2:]
        if shape == (component.height, component.width):
            across, down = jpeg.subsampling(component)
        elif shape == (jpeg.height, jpeg.width):
            across = down = 1
        else:
            raise ValueError(f"a plane of shape {plane.shape} fits neither its component nor the picture")
        self.planes = plane if plane.ndim == 3 else plane[None]
        self.down = _centres(jpeg.height, down, shape[0])
        self.across = _centres(jpeg.width if across != 1 else 0, across, shape[1])
        self.doubled = across == 2
        self.slopes = np.empty((_STRIP_ROWS, jpeg.width), np.float32) if plane.ndim == 3 else None

    def sample(self, rows: slice, luma: np.ndarray, out: np.ndarray) -> None:
        places = self.down[rows]
        first = int(places[0])
        for plane, target in zip(self.planes, (out, self.slopes), strict=False):
            needed = np.ascontiguousarray(plane[first : int(places[-1]) + 2])
            upsample(needed, places - first, self.across, self.doubled, self.slopes is None, target)
        if self.slopes is not None:
            count = len(places)
            out[:count] += self.slopes[:count] * luma[:count]


def _centres(pixels: int, span: float, samples: int) -> np.ndarray:
    """A sample lies at the centre of the pixels that it spans (JFIF)."""
    return np.clip((np.arange(pixels) + 0.5) / span - 0.5, 0, samples - 1)


def _inks_to_rgb(jpeg: Jpeg, stored: np.ndarray) -> np.ndarray:
    """Convert by the file's profile where it has a usable one, and else as browsers do."""
    # Adobe stores CMYK inverted, and everyone follows. YCCK codes the first three inverted once more.
    stored[..., 3 if jpeg.colour_space == "ycck" else 0 :] ^= 255
    inks = Image.frombytes("CMYK", stored.shape[1::-1], stored)
    return np.array(to_srgb(inks, jpeg.icc_profile, "the JPEG file"))
