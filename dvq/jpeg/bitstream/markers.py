"""The marker segments of a JPEG file (ITU-T T.81, annex B), checked and parsed. No scan is decoded here."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

from dvq.errors import InputError
from dvq.jpeg.bitstream.coefficients import ColourSpace
from dvq.readers.pictures.orientation import exif_orientation
from dvq.readers.pictures.segments import END, SCAN, segments

_DHT, _DAC, _DQT, _DNL, _DRI = 0xC4, 0xCC, 0xDB, 0xDC, 0xDD
_JFIF, _EXIF, _ICC, _ADOBE = 0xE0, 0xE1, 0xE2, 0xEE
_FRAMES = (0xC0, 0xC1, 0xC2, 0xC9, 0xCA)
_REFUSED = {
    **dict.fromkeys((0xC3, 0xCB), "lossless JPEG, which has no quantization to undo"),
    **dict.fromkeys((0xF7, 0xF8), "JPEG-LS, which holds no DCT coefficients"),
    **dict.fromkeys((0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF, 0xDE), "hierarchical JPEG, which is not supported"),
}
_OTHER_FORMATS = {
    b"\x89PNG": "PNG",
    b"GIF8": "GIF",
    b"WEBP": "WebP",
    b"ftyp": "HEIF or AVIF",
    b"jP  ": "JPEG 2000",
    b"JXL ": "JPEG XL",
    b"II*\0": "TIFF",
    b"MM\0*": "TIFF",
}
# Each scan costs a pass over the picture, however few bytes it has. Encoders write about ten.
_MOST_SCANS = 500


@dataclass(frozen=True)
class Channel:
    """A component, as the frame header declares it."""

    label: int
    sampling: tuple[int, int]
    table: int


@dataclass(frozen=True)
class ScanHeader:
    """A scan, with the tables that were in force when it began."""

    channels: list[int]  # places in the frame header
    selectors: list[tuple[int, int]]  # each one's DC and AC table
    band: tuple[int, int, int, int]  # first and last coefficient, bit coded before, bit coded now
    restart: int
    steps: dict[int, tuple[int, ...]]  # in zig-zag order
    huffman: dict[int, bytes]  # by 16 * is AC + number: 16 counts, then the symbols
    conditioning: dict[int, int]  # likewise
    coded: memoryview


@dataclass
class JpegStructure:
    """All that the markers of a file say."""

    height: int = 0
    width: int = 0
    precision: int = 8
    progressive: bool = False
    arithmetic: bool = False
    channels: list[Channel] = field(default_factory=list)
    scans: list[ScanHeader] = field(default_factory=list)
    ended: bool = False
    jfif: bool = False
    adobe_transform: int | None = None
    orientation: int | None = None
    icc_chunks: dict[bytes, bytes] = field(default_factory=dict)  # by their number and their count

    @property
    def colour_space(self) -> ColourSpace:
        """The standard leaves this open; these are the conventions that viewers follow."""
        if len(self.channels) == 1:
            return "grey"
        if len(self.channels) == 4:
            return "ycck" if self.adobe_transform else "cmyk"
        named_rgb = bytes(channel.label for channel in self.channels) == b"RGB"
        rgb = named_rgb if self.adobe_transform is None else self.adobe_transform == 0
        return "rgb" if rgb and not self.jfif else "ycbcr"

    @property
    def icc_profile(self) -> bytes | None:
        keys = sorted(self.icc_chunks)
        whole = keys and all(key[1:] == bytes([len(keys) % 256]) for key in keys)
        return b"".join(self.icc_chunks[key] for key in keys) if whole else None


def damaged(cause: str) -> InputError:
    return InputError(f"the JPEG file is damaged: {cause}")


def cut_short() -> InputError:
    return InputError("the JPEG file is cut short (truncated): it ends before the picture does")


def parse_markers(data: bytes) -> JpegStructure:
    """Parse a file up to the end of its first picture."""
    structure = JpegStructure()
    steps: dict[int, tuple[int, ...]] = {}
    huffman: dict[int, bytes] = {}
    conditioning: dict[int, int] = {}
    restart = 0
    for marker, body, coded in _segments(data):
        try:
            if marker in _REFUSED:
                if structure.channels:
                    raise damaged(f"it has a stray marker FF{marker:02X}")
                raise InputError(f"the file is {_REFUSED[marker]}")
            if marker in _FRAMES:
                _parse_frame(structure, marker, body)
            elif marker == _DQT:
                steps.update(_quantization_tables(body))
            elif marker == _DHT:
                huffman.update(_huffman_tables(body))
            elif marker == _DAC:
                conditioning.update(struct.iter_unpack("BB", body))
            elif marker == _DRI:
                (restart,) = struct.unpack(">H", body)
            elif marker == _DNL:
                structure.height = structure.height or struct.unpack(">H", body)[0]
            elif marker == SCAN:
                header = _parse_scan_header(structure, body)
                structure.scans.append(
                    ScanHeader(*header, restart, {**steps}, {**huffman}, {**conditioning}, coded)
                )
            elif marker == END:
                structure.ended = True
            else:
                _parse_metadata(structure, marker, body)
        except (struct.error, IndexError):
            raise damaged(f"its segment FF{marker:02X} has the wrong length") from None
    if not structure.scans or not structure.height:
        raise damaged("it holds no picture") if structure.ended else cut_short()
    return structure


def _segments(data: bytes) -> Iterator[tuple[int, bytes, memoryview]]:
    """Each marker, its segment, and the bytes between that and the next marker."""
    if not data.startswith(b"\xff\xd8"):
        names = [name for magic, name in _OTHER_FORMATS.items() if magic in data[:12]]
        if data == b"\xff":
            raise cut_short()
        detail = f": it is {names[0]}" if names else "" if data else ": it is empty"
        raise InputError(f"not a JPEG file{detail}")
    for marker, body, end, stop in segments(data):
        if marker < 0xC0 or marker == 0xD8:
            raise damaged(f"it has a stray marker FF{marker:02X}")
        if end > len(data):
            raise cut_short()
        yield marker, body, memoryview(data)[end:stop]


def _parse_frame(structure: JpegStructure, marker: int, body: bytes) -> None:
    if structure.channels:
        raise damaged("it has two frame headers")
    structure.precision, structure.height, structure.width, count = struct.unpack_from(">BHHB", body)
    structure.progressive, structure.arithmetic = marker & 3 == 2, marker & 8 == 8
    fields = struct.iter_unpack("BBB", body[6:])
    structure.channels = [Channel(label, divmod(factors, 16), table) for label, factors, table in fields]
    factors = {factor for channel in structure.channels for factor in channel.sampling}
    if len(structure.channels) != count or structure.precision not in (8, 12) or not structure.width:
        raise damaged("its frame header makes no sense")
    if not factors <= {1, 2, 3, 4}:
        raise damaged("a sampling factor is not 1 to 4")
    if count not in (1, 3, 4):
        raise InputError(f"the JPEG file has {count} components; pictures have 1, 3 or 4")


def _quantization_tables(body: bytes) -> Iterator[tuple[int, tuple[int, ...]]]:
    at = 0
    while at < len(body):
        wide, number = divmod(body[at], 16)
        yield number, struct.unpack_from(">64H" if wide else "64B", body, at + 1)
        at += 129 if wide else 65


def _huffman_tables(body: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(body):
        size = 16 + sum(body[at + 1 : at + 17])
        yield struct.unpack_from(f"B{size}s", body, at)
        at += 1 + size


def _parse_scan_header(
    structure: JpegStructure, body: bytes
) -> tuple[list[int], list[tuple[int, int]], tuple[int, int, int, int]]:
    if len(structure.scans) == _MOST_SCANS:
        raise damaged(f"it has more than {_MOST_SCANS} scans")
    _, members, first, last, bits = struct.unpack(f"B{2 * body[0]}sBBB", body)
    channels: list[int] = []
    for label in members[::2]:
        # Some encoders give all components one label; those come in the frame's order.
        places = [
            i for i, channel in enumerate(structure.channels) if channel.label == label and i not in channels
        ]
        if not places:
            raise damaged("a scan names a component that no frame header declares")
        channels.append(places[0])
    selectors = [divmod(selector, 16) for selector in members[1::2]]
    if not channels or max(map(max, selectors)) > 3:
        raise damaged("a scan header makes no sense")
    if not structure.progressive:  # Some cameras write nonsense in the fields that only progression needs.
        return channels, selectors, (0, 63, 0, 0)
    before, now = divmod(bits, 16)
    band_fits = last == 0 if first == 0 else first <= last <= 63 and len(channels) == 1
    if not band_fits or now > 13 or before not in (0, now + 1):
        raise damaged("a progressive scan header makes no sense")
    return channels, selectors, (first, last, before, now)


def _parse_metadata(structure: JpegStructure, marker: int, body: bytes) -> None:
    if marker == _JFIF and body.startswith(b"JFIF\0"):
        structure.jfif = True
    elif marker == _ADOBE and body.startswith(b"Adobe") and len(body) >= 12:
        structure.adobe_transform = body[11]
    elif marker == _ICC and body.startswith(b"ICC_PROFILE\0"):
        structure.icc_chunks[body[12:14]] = body[14:]
    elif marker == _EXIF and body.startswith(b"Exif\0") and structure.orientation is None:
        structure.orientation = exif_orientation(body)
