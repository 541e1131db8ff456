"""The chunks by which a PNG file states its colour space without an ICC profile: cICP, gAMA and cHRM."""

import struct
from typing import TypeAlias

import numpy as np

from dvq.readers.pictures.notes import note

Chunks: TypeAlias = tuple[tuple[bytes, bytes], ...]  # the type and the content of each

SIZES = {b"cICP": 4, b"gAMA": 4, b"cHRM": 32}
_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_STRIP_PIXELS = 1 << 18
_GAMMA_TOLERANCE = 0.05  # Files in sRGB state a gamma of 1 / 2.2; within this share, libpng corrects nothing.
_XY_TOLERANCE = 0.002  # Chromaticities that were rounded, or adapted to D50 and back, still mean sRGB.

# The x and y of white, red, green and blue, by the code points of ITU-T H.273.
_D65 = (0.3127, 0.3290)
_SRGB = (*_D65, 0.64, 0.33, 0.30, 0.60, 0.15, 0.06)
_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060)
_PRIMARIES = {
    1: _SRGB,
    5: (*_D65, 0.64, 0.33, 0.29, 0.60, 0.15, 0.06),
    6: (*_D65, 0.630, 0.340, 0.310, 0.595, 0.155, 0.070),
    9: (*_D65, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    11: (0.314, 0.351, *_P3),
    12: (*_D65, *_P3),
}
# The exponent from a sample to light. Video's curves are shown as BT.1886 says, and None is sRGB's own.
_EXPONENTS = {1: 2.4, 4: 2.2, 5: 2.8, 6: 2.4, 8: 1.0, 13: None, 14: 2.4, 15: 2.4, 17: 2.6}
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])


def colour_chunks(data: bytes) -> Chunks:
    """Those that decide a file's colours, in PNG's order of precedence. None if they only mean sRGB."""
    found, at = {}, len(_SIGNATURE)
    while data.startswith(_SIGNATURE) and (kind := data[at + 4 : at + 8]) not in (b"IDAT", b""):
        size = int.from_bytes(data[at : at + 4])
        if SIZES.get(kind) == size or kind in (b"iCCP", b"sRGB"):
            found[kind] = data[at + 8 : at + 8 + size]
        at += size + 12
    if b"cICP" in found:
        return ((b"cICP", found[b"cICP"]),)
    chunks = () if b"iCCP" in found or b"sRGB" in found else tuple(found.items())
    return () if _space(chunks) == (None, _SRGB, True) else chunks


def _space(chunks: Chunks) -> tuple[float | None, tuple[float, ...], bool] | None:
    """The exponent, the chromaticities, and whether samples have their full range; None if not known here."""
    found = dict(chunks)
    if code := found.get(b"cICP"):
        primaries, transfer, matrix, is_full = code
        is_known = primaries in _PRIMARIES and transfer in _EXPONENTS and not matrix
        return (_EXPONENTS[transfer], _PRIMARIES[primaries], bool(is_full)) if is_known else None
    gamma = int.from_bytes(found.get(b"gAMA", b"")) / 1e5
    points = tuple(each / 1e5 for each in struct.unpack(">8I", found.get(b"cHRM", bytes(32))))
    is_usable = points[1] > 0 and abs(np.linalg.det(_xyz(points)[:, 1:])) > 1e-3
    is_srgb = not is_usable or np.allclose(points, _SRGB, rtol=0, atol=_XY_TOLERANCE)
    exponent = 1 / gamma if gamma and abs(2.2 * gamma - 1) > _GAMMA_TOLERANCE else None
    return exponent, _SRGB if is_srgb else points, True


def _xyz(points: tuple[float, ...]) -> np.ndarray:
    x, y = np.reshape(points, (4, 2)).T
    return np.array([x, y, 1 - x - y])


def _to_cones(points: tuple[float, ...]) -> np.ndarray:
    """From linear RGB to cone responses in which white is 1, as Bradford's adaptation has them."""
    white, primaries = np.split(_xyz(points), [1], axis=1)
    return np.asarray(_BRADFORD @ (primaries * np.linalg.solve(primaries, white).T) / (_BRADFORD @ white))


def chunks_to_srgb(pixels: np.ndarray, chunks: Chunks, name: str) -> np.ndarray:
    """Pixels (h, w, 1 to 4) of uint8 or uint16 in sRGB. Opacity stays as it is."""
    if (space := _space(chunks)) is None:
        code = ", ".join(map(str, dict(chunks)[b"cICP"][:2]))
        note(f"{name} is in an HDR or unknown colour space (cICP {code}), which is not converted to sRGB")
    if space in (None, (None, _SRGB, True)):
        return pixels
    assert space is not None
    (exponent, points, is_full), top, count = (
        space,
        np.iinfo(pixels.dtype).max,
        1 if pixels.shape[2] < 3 else 3,
    )
    levels = np.arange(top + 1) / top
    levels = levels if is_full else ((np.arange(top + 1) * 256 / (top + 1) - 16) / 219).clip(0, 1)
    srgb = np.where(levels <= 0.04045, levels / 12.92, ((levels + 0.055) / 1.055) ** 2.4)
    light = srgb if exponent is None else levels**exponent

    def coded(linear: np.ndarray) -> np.ndarray:
        curved = np.where(linear <= 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
        return np.asarray(np.rint(top * curved), pixels.dtype)

    result = pixels.copy()
    if points == _SRGB or count == 1:
        result[..., :count] = coded(light)[pixels[..., :count]]
        return result
    matrix, step = (
        np.linalg.solve(_to_cones(_SRGB), _to_cones(points)),
        max(1, _STRIP_PIXELS // pixels.shape[1]),
    )
    for at in range(0, len(pixels), step):
        result[at : at + step, :, :3] = coded((light[pixels[at : at + step, :, :3]] @ matrix.T).clip(0, 1))
    return result
