"""What a picture file says about its picture, in a form that any format can take."""

import re
import struct
from contextlib import suppress
from dataclasses import dataclass, replace

from PIL import Image, TiffImagePlugin

from dvq.readers.pictures.orientation import bare_exif
from dvq.readers.pictures.png_colour import Chunks
from dvq.readers.pictures.segments import SCAN, segments

_APP0, _APP1, _APP13 = 0xE0, 0xE1, 0xED
_XMP_HEADER, _PHOTOSHOP_HEADER = b"http://ns.adobe.com/xap/1.0/\0", b"Photoshop 3.0\0"
_IPTC_RESOURCE = b"8BIM\x04\x04"
PNG_IPTC = "Raw profile type iptc"  # ImageMagick's convention, which ExifTool and Exiv2 follow
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""")

# TIFF tags
_ORIENTATION, _X_RESOLUTION, _Y_RESOLUTION, _UNIT = 274, 282, 283, 296
_EXIF, _GPS, _INTEROPERABILITY, XMP, IPTC = 34665, 34853, 40965, 700, 33723
# Those that a quarter turn exchanges: the sizes, and the resolutions of the print and of the sensor.
_PAIRS = ((256, 257), (_X_RESOLUTION, _Y_RESOLUTION), (40962, 40963), (41486, 41487))
_PARTNERS = dict(_PAIRS) | {second: first for first, second in _PAIRS}
# Of the first directory, those that say nothing of how pixels are stored: names, dates, ratings and titles.
_DESCRIPTIVE = {269, 270, 271, 272, 285, 305, 306, 315, 316, 18246, 18249, 33432, *range(40091, 40096)}
# What Pillow raises for EXIF that it cannot parse or pack.
_BROKEN = (SyntaxError, ValueError, TypeError, KeyError, OSError, AttributeError, struct.error)


@dataclass(frozen=True)
class Metadata:
    exif: bytes | None = None  # a TIFF structure, without JPEG's header
    xmp: bytes | None = None
    iptc: bytes | None = None  # IIM records
    dpi: tuple[float, float] | None = None  # across and down
    png_colour: Chunks = ()  # what a PNG file says of its colour space, where that is no ICC profile

    def upright(self, orientation: int) -> "Metadata":
        """For pixels that have been turned by this EXIF orientation."""
        return replace(
            self,
            exif=self.exif and (_upright_exif(self.exif, orientation > 4) if orientation > 1 else self.exif),
            xmp=self.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", self.xmp),
            dpi=self.dpi[::-1] if self.dpi and orientation > 4 else self.dpi,
        )


def jpeg_metadata(data: bytes) -> Metadata:
    exif = xmp = dpi = None
    resources = b""
    for marker, body, *_ in segments(data):
        if marker == SCAN:
            break
        if marker == _APP0 and body.startswith(b"JFIF\0") and len(body) >= 12:
            unit, across, down = struct.unpack_from(">BHH", body, 7)
            dpi = dots_an_inch(across, down, unit + 1)
        elif marker == _APP1 and body.startswith(b"Exif\0"):
            exif = exif or bare_exif(body)
        elif marker == _APP1 and body.startswith(_XMP_HEADER):
            xmp = xmp or body.removeprefix(_XMP_HEADER)
        elif marker == _APP13 and body.startswith(_PHOTOSHOP_HEADER):
            resources += body.removeprefix(_PHOTOSHOP_HEADER)
    return Metadata(exif, xmp, _iptc_of(resources), _exif_dpi(exif) if dpi is None else dpi)


def image_metadata(image: Image.Image) -> Metadata:
    """That of a file of another format, once Pillow has loaded it."""
    exif, xmp, iptc = image.info.get("exif"), image.info.get("xmp"), None
    across, down = image.info.get("dpi", (0, 0))
    dpi = dots_an_inch(across, down, 2)
    if isinstance(image, TiffImagePlugin.TiffImageFile):
        iptc = image.tag.tagdata.get(IPTC)
        dpi = dpi if _X_RESOLUTION in image.tag_v2 else None
        with suppress(*_BROKEN):
            (copy := Image.Exif()).update(_descriptive(image.getexif()))
            exif = copy.tobytes() if copy else None
    elif PNG_IPTC in image.info:
        with suppress(ValueError, IndexError):
            block = bytes.fromhex(image.info[PNG_IPTC].strip().split("\n", 2)[2])  # after a name and a size
            iptc = _iptc_of(block) if block.startswith(b"8BIM") else block
    exif = bare_exif(exif) if isinstance(exif, bytes) else None
    return Metadata(exif, xmp if isinstance(xmp, bytes) else None, iptc, dpi or _exif_dpi(exif))


def exif_tags(exif: bytes | None) -> dict[int, object]:
    """The tags that a TIFF file can take over. Broken EXIF spoils no picture, so it counts as none."""
    with suppress(*_BROKEN):
        (parsed := Image.Exif()).load(exif or b"")
        (copy := Image.Exif()).update(tags := _descriptive(parsed))
        copy.tobytes()  # raises if a value does not fit its tag
        return tags
    return {}


def photoshop_resource(iptc: bytes) -> bytes:
    """IPTC records as JPEG and PNG files hold them."""
    return _IPTC_RESOURCE + struct.pack(">HI", 0, len(iptc)) + iptc + bytes(len(iptc) % 2)


def iptc_segments(iptc: bytes) -> bytes:
    """The JPEG segments that hold IPTC records."""
    resource, room = photoshop_resource(iptc), 65000
    bodies = (_PHOTOSHOP_HEADER + resource[at : at + room] for at in range(0, len(resource), room))
    return b"".join(struct.pack(">BBH", 0xFF, _APP13, len(body) + 2) + body for body in bodies)


def _descriptive(exif: Image.Exif) -> dict[int, object]:
    tags = {tag: value for tag, value in exif.items() if tag in _DESCRIPTIVE}
    for pointer in (_EXIF, _GPS):
        if pointer in exif and (inner := dict(exif.get_ifd(pointer))):
            inner.pop(_INTEROPERABILITY, None)  # an offset into the old file
            tags[pointer] = inner
    return tags


def dots_an_inch(across: float, down: float, unit: int) -> tuple[float, float] | None:
    """`unit` is TIFF's: 2 for inches, and 3 for centimetres."""
    across, down = (float(each) * {2: 1, 3: 2.54}.get(unit, 0) for each in (across, down))
    return (across, down) if 0 < across < 1 << 16 and 0 < down < 1 << 16 else None


def _exif_dpi(exif: bytes | None) -> tuple[float, float] | None:
    with suppress(*_BROKEN):
        (tags := Image.Exif()).load(exif or b"")
        return dots_an_inch(tags[_X_RESOLUTION], tags[_Y_RESOLUTION], tags.get(_UNIT, 2))
    return None


def _iptc_of(resources: bytes) -> bytes | None:
    """The IPTC records among Photoshop's resources, each a signature, a number, a name and a size."""
    at = 0
    with suppress(struct.error, IndexError):
        while resources.startswith(b"8BIM", at):
            start = at + 6 + (resources[at + 6] + 2) // 2 * 2 + 4
            (size,) = struct.unpack_from(">I", resources, start - 4)
            if resources.startswith(_IPTC_RESOURCE, at):
                return resources[start : start + size]
            at = start + size + size % 2
    return None


def _upright_exif(exif: bytes, turned: bool) -> bytes:
    """Edited in place: maker notes hold offsets, which packing the tags anew would break."""
    edited, order = bytearray(exif), "<" if exif.startswith(b"II") else ">"

    def edit(directory: int, first: bool) -> None:
        (count,) = struct.unpack_from(order + "H", exif, directory)
        places = range(directory + 2, directory + 2 + 12 * count, 12)
        entries = {struct.unpack_from(order + "H", exif, at)[0]: at for at in places if at + 12 <= len(exif)}
        for tag, at in entries.items():
            if tag == _ORIENTATION:
                struct.pack_into(order + "HIHH", edited, at + 2, 3, 1, 1, 0)
            elif turned and (other := entries.get(_PARTNERS.get(tag))):
                edited[at + 2 : at + 12] = exif[other + 2 : other + 12]
        if first:
            struct.pack_into("I", edited, places.stop, 0)  # unlinks the thumbnail, which was not turned
        if first and _EXIF in entries:
            edit(struct.unpack_from(order + "I", exif, entries[_EXIF] + 8)[0], first=False)

    with suppress(struct.error):
        edit(struct.unpack_from(order + "I", exif, 4)[0], first=True)
    return bytes(edited)
