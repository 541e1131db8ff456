"""What is at a location."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dvq.api.model import Model, load
from dvq.api.support.data_facts import left_out_facts, vector_facts
from dvq.checked import checked
from dvq.errors import InputError
from dvq.pictures.codec.container import MAGIC, read_coded
from dvq.readers.base import PictureSource
from dvq.readers.folders import is_plain_file
from dvq.readers.reading import Components, Missing, Names, Order, Reading, Width, counted, few, names
from dvq.readers.sources import open_source
from dvq.report.results import Row, finite, printable
from dvq.storage import schema
from dvq.storage.locations import Location, redact, suffix
from dvq.storage.outputs import check_format
from dvq.storage.place import Place
from dvq.storage.resolve import resolve

_LONGEST_VALUE = 200


class Info(dict[str, Any]):
    """Facts by name, fit for JSON. As text, they take a line each."""

    def __str__(self) -> str:
        lines = list(_lines(self, ""))
        width = max(len(key) for key, _ in lines)
        return "\n".join(f"{key:{width}}  {text}".rstrip() for key, text in lines)


def _lines(facts: Row, indent: str) -> Iterator[tuple[str, str]]:
    for key, value in facts.items():
        if value is None or value in ({}, []):
            continue
        if key == "left_out" and not indent:
            for at, entry in enumerate(value):
                shown = f": {few(entry['names'])}" if entry["names"] else ""
                yield "" if at else key, f"{counted(entry['count'], entry['what'])} {entry['why']}{shown}"
        elif key == "missing" and "rows" in facts:
            yield key, _missing(value, facts["vectors"])
        elif isinstance(value, dict) and not indent:
            yield key, ""
            yield from _lines(value, "  ")
        else:
            text = _text(value)
            cut = len(text) > _LONGEST_VALUE and not isinstance(value, str)
            yield indent + printable(key), text[:_LONGEST_VALUE] + " ..." if cut else text


def _missing(found: Row, count: int) -> str:
    if not found["searched"]:
        return "not known"
    where = ", ".join(f"{rows:,} in {printable(name)}" for name, rows in found["in"].items())
    among = f" among the first {found['searched']:,}" if found["searched"] < count else ""
    return f"{counted(found['rows'], 'row')}{among}: {where}" if found["rows"] else f"none{among}"


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{printable(key)} {_text(item)}" for key, item in value.items() if item is not None)
    if isinstance(value, list):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else printable(str(value))


@checked
def info(
    path: Model | Location | list[Location],
    *,
    id: Names = None,
    column: Names = None,
    variable: Names = None,
    features: Names = None,
    missing: Missing = None,
    order: Order = None,
    width: Width = None,
) -> Info:
    """Describe a store, a zarr array or group, a model, labels, a checkpoint, a file or a folder of data.

    Parameters
    ----------
    path : Model, location or list of locations
        What to describe. A location is a path, a pattern or a URL. Several are one set of data.
    id : str or list of str, optional
        The columns that would name each row. By default, those named as ids.
    column, variable, features, missing, order, width
        How vectors would be read; see docs/inputs.md.

    Returns
    -------
    dict
        The key "kind" says what it is, and docs/evaluate.md lists the others. Of vectors, "read" is the line
        that `train` would print, and docs/inputs.md explains the rest of their account.

    Examples
    --------
    >>> np.save("flat.npy", np.zeros(12))
    >>> dvq.info("flat.npy", width=3)["read"]
    '4 vectors of 3 components, float64'
    """
    if isinstance(path, Model):
        return Info(finite(_model(path)))
    reading = Reading.of(column, variable, features, missing, order, width, ids=names(id, "id"))
    if isinstance(path, list):
        return Info(finite({"path": few(list(map(redact, path)))} | _data(path, reading)))
    return Info(finite({"path": redact(path)} | _facts(path, reading)))


def _facts(location: Location, reading: Reading) -> Row:
    path = resolve(location)
    if not is_plain_file(path) and (root := path.as_zarr()):
        return _zarr(root, reading)
    if not path.exists():
        if resolve(f"{path.address}.checkpoint").exists():
            name = path.name.rstrip("/")
            raise InputError(f"{name} does not exist yet: its unfinished design is in {name}.checkpoint")
    elif not path.is_folder():
        with path.open() as file:
            start = file.read(64)
            if start.startswith(b"I") and file.seekable() and (index := _index(file)):  # As faiss's tags do.
                return index
        # By name too, so that a damaged file is called damaged.
        if start.startswith(MAGIC) or suffix(path.name) == ".dvq":
            return _coded(path)
        if (start.startswith(b"PK") and b"checkpoint.json" in start) or suffix(path.name) == ".checkpoint":
            return _checkpoint(path)
        if start.startswith(b"\xff\xd8\xff"):
            return _jpeg(path) | _earlier_jpeg(path)
    facts = _data(location, reading)  # It may be a pattern.
    return facts | _earlier_jpeg(path) if facts["kind"] == "picture" else facts


def _index(file: Any) -> Row | None:
    from dvq.quantizers.index.earlier import index_facts

    return index_facts(file)


def _as_vectors(path: Place, reading: Reading) -> Row:
    """What would be read of a zarr array or group, or why nothing would."""
    try:
        facts = _data(path, reading)
    except InputError as error:
        if reading.settings():
            raise
        return {"read": f"nothing: {error}"}
    return {key: value for key, value in facts.items() if key not in ("kind", "dtype")}


def _data(path: Location | list[Location], reading: Reading) -> Row:
    source = open_source(path, reading=reading)
    skipped = {"skipped_files": source.skipped, "left_out": left_out_facts(source.other_files)}
    if not isinstance(source, PictureSource):
        return {"kind": "vectors"} | vector_facts(
            source, reading, lambda other: open_source(path, reading=other)
        )
    shapes, depth = source.shapes, 8 * source.dtype.itemsize
    if len(source) == 1 and not isinstance(path, list) and not resolve(path).is_folder():
        height, width, channels = shapes[0].tolist()
        return {"kind": "picture", "width": width, "height": height, "channels": channels, "depth": depth}
    pixels, colour = shapes[:, :2].prod(axis=1), int((shapes[:, 2] > 1).sum())
    smallest, largest = ("{1}x{0}".format(*shapes[at]) for at in (pixels.argmin(), pixels.argmax()))
    facts = {"kind": "pictures", "pictures": len(source), "colour": colour, "grey": len(source) - colour}
    return (
        facts
        | {"depth": depth, "pixels": int(pixels.sum()), "smallest": smallest, "largest": largest}
        | (skipped if source.skipped else {})
    )


def _zarr(path: Place, reading: Reading) -> Row:
    node: Any = path.open_zarr()
    if not hasattr(node, "arrays"):
        return (
            {"kind": "zarr array", "zarr_format": node.metadata.zarr_format}
            | _array(node)
            | _as_vectors(path, reading)
        )
    kind, version = node.attrs.get(schema.FORMAT), {"format_version": node.attrs.get(schema.FORMAT_VERSION)}
    if kind == "model":
        return _model(load(path)) | version
    if kind == "store":
        facts = _data(path, reading)
        content = {"kind": "store", "content": facts.pop("kind")}
        return content | facts | {"fingerprint": node.attrs.get(schema.FINGERPRINT)} | version
    with path.errors("read"):
        members = sorted(node.members(max_depth=None), key=lambda member: member[0])
    arrays = {name: _array(member) for name, member in members if hasattr(member, "shape")}
    if kind != "labels":
        return {
            "kind": "zarr group",
            "zarr_format": node.metadata.zarr_format,
            "arrays": arrays,
        } | _as_vectors(path, reading)
    check_format(node.attrs, "labels", path.name)
    if schema.LABELS not in arrays:
        raise InputError(f"{path} is damaged: it has no array '{schema.LABELS}'")
    return {"kind": "labels"} | arrays[schema.LABELS] | version


def _array(array: Any) -> Row:
    dimensions = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    facts = {"shape": array.shape, "dtype": str(array.dtype), "chunks": array.chunks}
    return facts | {"shards": array.shards, "dimensions": dimensions}


def _model(model: Model) -> Row:
    settings = model.settings
    facts = {"kind": settings["kind"], "fingerprint": model.fingerprint}
    if settings["kind"] == "quantizer":
        from dvq.schemes import design_measure

        layout = model.layout
        facts |= {key: settings[key] for key in ("scheme", "k", "states", "options")}
        facts |= {"components": settings["width"], "block": layout and f"{layout.width}x{layout.height}"}
        facts |= {"channels": layout and layout.channels, "depth": layout and layout.peak.bit_length()}
        facts["measure"] = design_measure(model)
    if found := Components.from_settings(settings).features:
        facts["features"] = {axis.name: axis.size for axis in found}
    facts |= {key: value for key, value in settings.items() if key not in facts and key != "width"}
    arrays = {
        name: {"shape": values.shape, "dtype": values.dtype.name}
        for name, (_, values) in model.arrays.items()
    }
    return facts | _progress(model.history) | {"arrays": dict(sorted(arrays.items()))}


def _progress(history: Sequence[Mapping[str, Any]]) -> Row:
    return {"steps": len(history), "seconds": history[-1].get("seconds") if history else None}


def _checkpoint(path: Place) -> Row:
    from dvq.engine import checkpoint

    identity, _, history = checkpoint.load(path.address)
    last = {key: history[-1].get(key) for key in ("stage", "codewords", "distortion")} if history else {}
    last |= {"distortion_is_estimate": True} if history else {}  # Its last step may have seen only a sample.
    return {"kind": "checkpoint"} | _progress(history) | last | {"settings": identity}


def _coded(path: Place) -> Row:
    coded = read_coded(path)
    facts = {"kind": "dvq file"} | coded.header._asdict() | {"bytes": len(coded), "bpp": coded.bits_per_pixel}
    if not coded.extras:
        return facts
    from dvq.pictures.codec.extras import contents, reading_extras

    with reading_extras(path.name):
        return facts | {"extras": contents(coded.extras)}


def _jpeg(path: Place) -> Row:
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


def _earlier_jpeg(path: Place) -> Row:
    from dvq.jpeg.traces.facts import trace_facts

    return trace_facts(path.read_bytes())


def _quality(tables: list[np.ndarray]) -> Row:
    """libjpeg's quality whose luma table is nearest, and whether the file's tables are exactly its own."""
    from dvq.jpeg.bitstream.tables import quality_tables

    if not tables:
        return {"quality": None, "standard_tables": False}
    luma = np.log(np.maximum(tables[0], 1))
    quality = min(range(1, 101), key=lambda each: np.abs(np.log(quality_tables(each)[0]) - luma).sum())
    standard = len(tables) <= 2 and np.array_equal(tables, quality_tables(quality)[: len(tables)])
    return {"quality": quality, "standard_tables": standard}
