"""What `info` says of a picture's trace."""

from contextlib import suppress

import numpy as np

from dvq.errors import InputError
from dvq.jpeg.bitstream.reader import read_with_notes
from dvq.jpeg.restore.colour import to_pixels
from dvq.jpeg.restore.plain import idct_planes
from dvq.jpeg.traces.find import Trace, find_trace, may_hide_a_trace
from dvq.readers.pictures.colour import colours_of
from dvq.readers.pictures.stored import read_stored

_SUBSAMPLINGS = {(1, 1): "4:4:4", (2, 1): "4:2:2", (1, 2): "4:4:0", (2, 2): "4:2:0"}


def trace_facts(data: bytes) -> dict[str, object]:
    """The key "earlier_jpeg", for JSON, if a picture file can be decoded and shows a trace."""
    trace = None
    with suppress(InputError):
        trace = _trace_of(data)
    if trace is None:
        return {}
    luma, chroma = trace.luma, trace.chroma
    facts = {"quality": luma.quality, "grid_left": luma.corner[1], "grid_top": luma.corner[0]}
    tables = {"luma_table": luma.table.tolist(), "chroma_table": chroma and chroma.table.tolist()}
    return {"earlier_jpeg": facts | {"subsampling": chroma and _SUBSAMPLINGS[chroma.span]} | tables}


def _trace_of(data: bytes) -> Trace | None:
    if not data.startswith(b"\xff\xd8"):
        return find_trace(colours_of(read_stored(data, "the file").pixels))
    jpeg, _ = read_with_notes(data)
    if not may_hide_a_trace(jpeg):
        return None
    return find_trace(np.atleast_3d(to_pixels(jpeg, idct_planes(jpeg))), jpeg)
