"""Telling a raster of measurements from a picture, when both are TIFF files."""

from typing import BinaryIO

from dvq.errors import InputError
from dvq.readers.pictures.notes import note

_ADVICE = "--features band reads a vector for each pixel"
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_RGB, _CMYK, _YCBCR, _CIELAB = 2, 5, 6, 8  # TIFF's photometric interpretations
_COLOURS = {_RGB: 3, _CMYK: 4, _YCBCR: 3, _CIELAB: 3}
_UNSIGNED = 1  # TIFF's sample format


def check_bands(file: BinaryIO, name: str) -> str:
    """Refuse as a picture a TIFF file of which a viewer would show only some bands.

    Returns, for any other TIFF file, the end of a message that says how to read it as a raster.
    """
    file.seek(0)
    if file.read(4) not in _SIGNATURES:
        return ""
    import tifffile

    file.seek(0)
    try:
        with tifffile.TiffFile(file, name=name) as tiff:
            page = tiff.pages.first
            bands, is_map, kind = page.samplesperpixel, page.is_geotiff, int(page.photometric)
            has_alpha, has_nodata = any(page.extrasamples), "GDAL_NODATA" in page.tags
            is_plain, is_deep = page.sampleformat == _UNSIGNED, page.bitspersample > 8
    except Exception:  # The reader of pictures says what is wrong with it.
        return ""
    extra = bands - _COLOURS.get(kind, 1)
    # GDAL marks the fourth band of any bytes as alpha, though it is more often infrared.
    if extra > 1 or (extra == 1 and (is_map or (kind != _RGB and not has_alpha))):
        raise InputError(f"{name} has {bands} bands, which no picture can hold: {_ADVICE}")
    if is_map and not is_plain:
        raise InputError(f"{name} has signed or floating-point samples, which no picture can hold: {_ADVICE}")
    losses = {
        "its fourth band is left out": extra == 1 and not has_alpha,
        "as a picture, its nodata is a colour": has_nodata,
        "as a picture, its bands keep only 8 bits": is_map and is_deep and bands > 1,
    }
    if loss := next((words for words, holds in losses.items() if holds), None):
        note(f"{name}: {loss}; {_ADVICE}")
    return f"; {_ADVICE}"
