"""Whatever a user names as data, opened as one source of vectors or of pictures."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from dvq.errors import DvqWarning, InputError
from dvq.readers.account import LeftOut
from dvq.readers.base import NoRows, PictureSource, VectorSource
from dvq.readers.cubes.attributes import check_units, units_of
from dvq.readers.folders import Listing, located, warn_of_order
from dvq.readers.membership import NO_MEMBERSHIP, Membership
from dvq.readers.picture_formats import PICTURE_FORMATS
from dvq.readers.reading import AS_IT_LIES, Reading
from dvq.readers.vectors.formats import COMPRESSED, FORMATS, RASTER, ZARR, by_signature, content_suffix
from dvq.readers.vectors.memory import open_object
from dvq.readers.vectors.views import Folded, JoinedVectors
from dvq.storage.place import Place

if TYPE_CHECKING:
    from dvq.readers.pictures.sets import Entry
    from dvq.readers.vectors.arrow_files import Part

_Opened: TypeAlias = "VectorSource | Part | list[Entry]"


def open_source(
    data: object, grey: bool = False, crop: Sequence[int] | None = None, reading: Reading = AS_IT_LIES
) -> PictureSource | VectorSource:
    """Open a location, a list or `Listing` of them, or data in memory, reading only headers where it can.

    `grey` makes pictures grey, and `crop=(width, height)` keeps the top left of each.
    """
    data = located(data, reading.order)
    source: PictureSource | VectorSource
    if isinstance(data, PictureSource):
        source = data
    elif isinstance(data, Listing):
        source = _open_listing(data, grey, crop, reading)
    else:
        source = data if isinstance(data, VectorSource) else open_object(data, reading)
        source = _joined([("the data", source)], reading)
    if isinstance(source, PictureSource):
        if flag := next((flag for flag in reading.settings() if flag != "order"), None):
            raise InputError(f"--{flag} applies to vectors, and the data is pictures")
    elif grey or crop is not None:
        raise InputError(f"{'grey' if grey else 'crop'} applies to pictures, and the data is vectors")
    return source


def _open(file: Place, reading: Reading, membership: Membership) -> _Opened:
    ending = content_suffix(file.name)
    is_picture = ending in PICTURE_FORMATS
    if file.is_zarr_root:
        return ZARR.open(file, reading, membership)
    if ending in RASTER.suffixes.split() and reading.wants_bands:
        return RASTER.open(file, reading, membership)
    if not is_picture and (known := FORMATS.get(ending) or by_signature(file)):
        return known.open(file, reading, membership)
    from dvq.readers.pictures.sets import file_entry

    try:
        return [file_entry(file)]
    except InputError as error:
        if is_picture or "is not a picture" not in str(error):
            raise
    if ending in COMPRESSED:
        raise InputError(f"{file.name} must be unpacked: only text is read compressed, as in NAME.csv.gz")
    raise InputError(f"{file.name} is not a picture, a zarr store or a vector file ({', '.join(FORMATS)})")


def _open_listing(
    listing: Listing, grey: bool, crop: Sequence[int] | None, reading: Reading
) -> PictureSource | VectorSource:
    files = listing.files
    reading = replace(reading, is_alone=len(files) == 1)

    def attempt(file: Place) -> "_Opened | NoRows":
        try:
            return _open(file, reading, listing.memberships.get(file, NO_MEMBERSHIP))
        except NoRows as error:
            return error

    opened = list(zip(files, files[0].map_requests(attempt, files), strict=True))
    if parts := {
        at: x for at, (_, x) in enumerate(opened) if not isinstance(x, VectorSource | list | NoRows)
    }:
        from dvq.readers.vectors.arrow import open_parts

        for at, table in zip(parts, open_parts(list(parts.values()), reading), strict=True):
            opened[at] = files[at], table
    vectors = [(file.name, item) for file, item in opened if isinstance(item, VectorSource)]
    entries = [entry for _, item in opened if isinstance(item, list) for entry in item]
    empty = {file.name: item for file, item in opened if isinstance(item, NoRows)}
    if vectors and entries:
        raise InputError(f"pictures ({entries[0].name}) and vectors ({vectors[0][0]}) cannot be mixed")
    if not vectors and not entries:
        raise next(iter(empty.values()))
    source: PictureSource | VectorSource
    if entries:
        from dvq.readers.pictures.sets import PictureSet

        source = PictureSet(entries, grey, crop)
    else:
        source = _joined(vectors, reading)
        source.left_out += LeftOut.named("file", "with no rows", list(empty))
        if reading.order is None and source.grid is None:
            warn_of_order([name for name, _ in vectors])
    source.files, source.other_files = len(files), listing.other_files
    return source


def _joined(parts: Sequence[tuple[str, VectorSource]], reading: Reading) -> VectorSource:
    """Named sources as one, under the flags that hold for every format."""
    names, sources = [name for name, _ in parts], [source for _, source in parts]
    caveats: dict[str, str] = {}
    for at, (name, source) in enumerate(zip(names, sources, strict=True)):
        _check_flags(source, name, reading)
        for caveat in source.caveats:
            caveats.setdefault(caveat, name)
        if reading.width and reading.width != source.shape[1]:
            sources[at] = Folded(source, reading.width, name)
    lengths = {source.shape[0] if source.is_flat else 1 for source in sources}
    if len(sources) > 1 and reading.width is None and len(lengths) == 1 and (length := min(lengths)) > 1:
        caveat = f"each file is read as {length:,} scalars; if each is one vector, give --width {length}"
        caveats[caveat] = names[0]
    for caveat, name in caveats.items():
        warnings.warn(f"{name}: {caveat}", DvqWarning, stacklevel=3)
    source = sources[0]
    if len(sources) > 1 and any(each.grid and each.components.is_cube for each in sources):
        from dvq.readers.cubes.joining import combined

        source = combined(sources, names, reading)
    elif len(sources) > 1:
        check_units([units_of(each.components) for each in sources], names)
        source = JoinedVectors(sources, names)
    wanted = reading.missing == "skip" or (source.masked and reading.missing is None)
    source.account()  # It refuses rows that do not add up.
    source.skips, source.caveats = wanted and source.dtype.kind == "f", ()
    return source


def _check_flags(source: VectorSource, name: str, reading: Reading) -> None:
    """A flag that a format has no use for is refused, never ignored."""
    found = source.components
    if reading.column and not source.is_table:
        raise InputError(f"--column is for tables, and {name} has no named columns")
    if reading.ids and not source.is_table and reading.ids != source.id_columns:
        raise InputError(f"--id is for tables, and {name} has no named columns")
    if reading.variable and not found.variables:
        raise InputError(f"--variable is for files of several arrays, and {name} has no named ones")
    if reading.features and not found.is_cube:
        raise InputError(f"--features is for cubes, and {name} has no dimensions to choose from")
