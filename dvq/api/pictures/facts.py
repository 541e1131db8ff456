"""What `info` tells of a .dvq file or a JPEG file."""

import numpy as np

from dvq.errors import InputError
from dvq.pictures.codec.container import read_coded
from dvq.storage.place import Place


def coded_facts(path: Place) -> dict[str, object]:
    coded = read_coded(path)
    facts: dict[str, object] = (
        {"kind": "dvq file"} | coded.header._asdict() | {"bytes": len(coded), "bpp": coded.bits_per_pixel}
    )
    if not coded.extras:
        return facts
    from dvq.pictures.codec.extras import contents, reading_extras

    with reading_extras(path.name):
        return facts | {"extras": contents(coded.extras)}


def jpeg_facts(path: Place) -> dict[str, object]:
    from dvq.jpeg.bitstream.markers import parse_markers
    from dvq.kernels.jpeg.scan import ZIGZAG

    data = path.read_bytes()
    try:
        layout = parse_markers(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    steps = {number: table for scan in reversed(layout.scans) for number, table in scan.steps.items()}
    used = dict.fromkeys(channel.table for channel in layout.channels)
    tables = [np.array(steps[number])[np.argsort(ZIGZAG[:64])] for number in used if number in steps]
    return {
        "kind": "jpeg",
        "width": layout.width,
        "height": layout.height,
        "colour_space": layout.colour_space,
        "depth": layout.precision,
        "sampling": ["{}x{}".format(*channel.sampling) for channel in layout.channels],
        "progressive": layout.progressive,
        "coding": "arithmetic" if layout.arithmetic else "huffman",
        "orientation": layout.orientation or 1,
        "icc_profile": layout.icc_profile is not None,
        "complete": layout.ended,
        "bytes": len(data),
        "bpp": 8 * len(data) / (layout.width * layout.height),
        **_quality(tables),
        "tables": {str(number): table.tolist() for number, table in enumerate(tables)},
    }


def earlier_jpeg_facts(path: Place) -> dict[str, object]:
    """The traces of a JPEG compression that a picture went through before."""
    from dvq.jpeg.traces.facts import trace_facts

    return trace_facts(path.read_bytes())


def _quality(tables: list[np.ndarray]) -> dict[str, object]:
    """libjpeg's quality whose luma table is nearest, and whether the file's tables are exactly its own."""
    from dvq.jpeg.bitstream.tables import quality_tables

    if not tables:
        return {"quality": None, "standard_tables": False}
    luma = np.log(np.maximum(tables[0], 1))
    quality = min(range(1, 101), key=lambda each: np.abs(np.log(quality_tables(each)[0]) - luma).sum())
    standard = len(tables) <= 2 and np.array_equal(tables, quality_tables(quality)[: len(tables)])
    return {"quality": quality, "standard_tables": standard}
