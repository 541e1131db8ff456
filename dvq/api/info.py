"""What is at a location."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, BinaryIO

from dvq.api.model import Model, load
from dvq.api.support.data_facts import Facts, left_out_facts, vector_facts
from dvq.checked import checked
from dvq.errors import InputError
from dvq.readers.base import PictureSource
from dvq.readers.folders import is_plain_file
from dvq.readers.picture_formats import CODED_MAGIC
from dvq.readers.reading import Components, Missing, Names, Order, Reading, Width, counted, few, names
from dvq.readers.sources import open_source
from dvq.report.results import finite, printable
from dvq.storage import schema
from dvq.storage.locations import Location, redact, suffix
from dvq.storage.outputs import check_format
from dvq.storage.place import Place
from dvq.storage.resolve import resolve

if TYPE_CHECKING:
    import zarr

_LONGEST_VALUE = 200  # characters of a list or a record, so that a fact stays on two lines of a terminal


class Info(Facts):
    """Facts by name, fit for JSON. As text, they take a line each."""

    def __str__(self) -> str:
        lines = list(_lines(self, ""))
        width = max(len(key) for key, _ in lines)
        return "\n".join(f"{key:{width}}  {text}".rstrip() for key, text in lines)


def _lines(facts: Facts, indent: str) -> Iterator[tuple[str, str]]:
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


def _missing(found: Facts, count: int) -> str:
    if not found["searched"]:
        return "not known"
    where = ", ".join(f"{rows:,} in {printable(name)}" for name, rows in found["in"].items())
    among = f" among the first {found['searched']:,}" if found["searched"] < count else ""
    return f"{counted(found['rows'], 'row')}{among}: {where}" if found["rows"] else f"none{among}"


def _text(value: object) -> str:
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


def _facts(location: Location, reading: Reading) -> Facts:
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
        if start.startswith(CODED_MAGIC) or suffix(path.name) == ".dvq":
            from dvq.api.pictures.facts import coded_facts

            return coded_facts(path)
        if (start.startswith(b"PK") and b"checkpoint.json" in start) or suffix(path.name) == ".checkpoint":
            return _checkpoint(path)
        if start.startswith(b"\xff\xd8\xff"):
            from dvq.api.pictures.facts import earlier_jpeg_facts, jpeg_facts

            return jpeg_facts(path) | earlier_jpeg_facts(path)
    facts = _data(location, reading)  # It may be a pattern.
    if facts["kind"] != "picture":
        return facts
    from dvq.api.pictures.facts import earlier_jpeg_facts

    return facts | earlier_jpeg_facts(path)


def _index(file: BinaryIO) -> Facts | None:
    from dvq.quantizers.index.earlier import index_facts

    return index_facts(file)


def _as_vectors(path: Place, reading: Reading) -> Facts:
    """What would be read of a zarr array or group, or why nothing would."""
    try:
        facts = _data(path, reading)
    except InputError as error:
        if reading.settings():
            raise
        return {"read": f"nothing: {error}"}
    return {key: value for key, value in facts.items() if key not in ("kind", "dtype")}


def _data(path: Location | list[Location], reading: Reading) -> Facts:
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


def _zarr(path: Place, reading: Reading) -> Facts:
    import zarr

    if isinstance(node := path.open_zarr(), zarr.Array):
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
    arrays = {name: _array(member) for name, member in members if isinstance(member, zarr.Array)}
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


def _array(array: "zarr.Array") -> Facts:
    from dvq.readers.vectors.zarr_arrays import dimension_names

    facts = {"shape": array.shape, "dtype": str(array.dtype), "chunks": array.chunks}
    return facts | {"shards": array.shards, "dimensions": dimension_names(array) or None}


def _model(model: Model) -> Facts:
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


def _progress(history: Sequence[Mapping[str, object]]) -> Facts:
    return {"steps": len(history), "seconds": history[-1].get("seconds") if history else None}


def _checkpoint(path: Place) -> Facts:
    from dvq.engine import checkpoint

    identity, _, history = checkpoint.load(path.address)
    last = {key: history[-1].get(key) for key in ("stage", "codewords", "distortion")} if history else {}
    last |= {"distortion_is_estimate": True} if history else {}  # Its last step may have seen only a sample.
    return {"kind": "checkpoint"} | _progress(history) | last | {"settings": identity}
