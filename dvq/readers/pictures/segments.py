"""The walk over the marker segments of a JPEG file (ITU-T T.81, annex B). It refuses nothing."""

import re
from collections.abc import Iterator
from typing import NamedTuple

SCAN, END = 0xDA, 0xD9
# Any marker that can begin a segment: not stuffing, a restart or fill.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")


class Segment(NamedTuple):
    marker: int
    body: bytes
    end: int  # by its stated length, which in a damaged file may pass the file's end
    stop: int  # where the next marker begins; a scan's coded data lies between the two


def segments(data: bytes) -> Iterator[Segment]:
    """Those after the start marker, up to and with the first end marker."""
    found = _MARKER.search(data, 2)
    while found:
        start = found.end()
        if data[start - 1] == END:
            yield Segment(END, b"", start, start)
            return
        end = start + max(int.from_bytes(data[start : start + 2]), 2)
        found = _MARKER.search(data, end)
        yield Segment(data[start - 1], data[start + 2 : end], end, found.start() if found else len(data))
