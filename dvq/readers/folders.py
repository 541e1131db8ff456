"""Which files the user's paths, patterns and folders stand for, and in what order."""

import json
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple
from urllib.parse import unquote

from dvq.errors import DvqWarning, InputError
from dvq.readers.account import LeftOut
from dvq.readers.inputs import Input
from dvq.readers.pictures.suffixes import PICTURE_FORMATS
from dvq.readers.reading import Order, few
from dvq.readers.vectors.formats import FORMATS, Rank, by_signature
from dvq.storage.locations import Location, exists, join, list_files, read_bytes
from dvq.storage.patterns import expand

_DELTA_LOG = "_delta_log/"
_PARTITIONS = re.compile(r"(/[^/=]+=[^/]*)*/[^/]*$")  # a part's path within its table
# Tables whose folders keep files that are no longer part of them.
_LOGGED_TABLES = {
    "a Delta": re.compile(r"/_delta_log/"),
    "an Iceberg": re.compile(r"(^|/)metadata/[^/]*\.metadata\.json$"),
    "a Hudi": re.compile(r"(^|/)\.hoodie/"),
}


class Listing(NamedTuple):
    inputs: list[Input]
    other_files: tuple[LeftOut, ...]


def located(data: Any, order: Order) -> Any:
    """The `Listing` of a location, or of a list of them. Data in memory stays as it is."""
    several = [data] if isinstance(data, str | os.PathLike) else data
    is_listed = isinstance(several, list | tuple) and all(isinstance(x, str | os.PathLike) for x in several)
    return _resolve(several, order) if is_listed else data


def _resolve(locations: Sequence[Location], order: Order) -> Listing:
    """The files and zarr hierarchies at some locations."""
    if not locations:
        raise InputError("no data was given")
    inputs, named, skipped = [], [], 0
    for location in expand(locations):
        found = Input.at(location)
        if _is_plain_file(found):
            inputs.append(found)
            named.append(found)
        elif root := found.find_zarr():
            inputs.append(replace(found, zarr_root=root))
        elif found.is_folder():
            names = list_files(found.location)
            wanted = _wanted(found, names)
            inputs += [_inside(found, name) for name in wanted]
            skipped += len(names) - len(wanted)
        else:
            inputs.append(found)
    if len(named) > 1 and (stale := _stale(named)):
        inputs, skipped = [each for each in inputs if each not in stale], skipped + len(stale)
    if order == "number":
        inputs.sort(key=lambda each: _by_number(each.name))
    return Listing(
        [replace(each, is_alone=len(inputs) == 1) for each in inputs],
        LeftOut.unnamed("file", "of other kinds", skipped),
    )


def _stale(files: list[Input]) -> set[Input]:
    """Of files that were named together, as by a pattern, those that their folder would not give."""
    stale = {each for each in files if "/_temporary/" in each.location}
    stale = stale if len(stale) < len(files) else set()
    tables = defaultdict(list)
    for each in files:
        if each.suffix == ".parquet" and "?" not in each.location:
            tables[_PARTITIONS.sub("", each.location)].append(each)
    for root, parts in tables.items():
        if len(parts) > 1 and not root.startswith(("http://", "https://")) and exists(join(root, _DELTA_LOG)):
            live = {join(root, name) for name in _delta_files(Input.at(root), list_files(root))}
            stale |= {each for each in parts if each.location not in live}
    return stale if len(stale) < len(files) else set()


def _is_plain_file(found: Input) -> bool:
    """Whether a location need not be probed for zarr's metadata."""
    if found.location.startswith(("http://", "https://")) and "?" in found.location:
        return True  # A server would answer for any name that was added after the query.
    return (found.suffix in FORMATS or found.suffix in PICTURE_FORMATS) and not found.is_folder()


def is_zarr_input(location: Location) -> bool:
    """Whether `located` takes a location for a zarr hierarchy."""
    return not _is_plain_file(found := Input.at(location)) and bool(found.find_zarr())


def _suffix(name: str) -> str:
    return os.path.splitext(name)[1].lower()


def _inside(folder: Input, name: str) -> Input:
    return Input(join(folder.location, name), join(folder.name, name), _suffix(name), folder.is_remote)


def _by_number(name: str) -> list[str | int]:
    return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"([0-9]+)", name))]


def warn_of_order(names: Sequence[str]) -> None:
    """Warn if files that differ only in their numbers come as text sorts them: 1, 10, 2."""
    families = defaultdict(list)
    for name in names:
        families[re.sub(r"[0-9]+", "0", name)].append(name)
    for family in families.values():
        # A shell's locale may sort as if there were no punctuation.
        is_sorted = family in (sorted(family), sorted(family, key=lambda name: re.sub(r"[\W_]", "", name)))
        for before, after in pairwise(family):
            if is_sorted and _by_number(before) > _by_number(after):
                message = (
                    f"files are read in the order of their paths, so {before} comes before {after}; "
                    "--order number reads them by their numbers"
                )
                warnings.warn(message, DvqWarning, stacklevel=2)
                return


def _is_visible(name: str) -> bool:
    """As in pyarrow's datasets, `_` hides the parts of a table. A camera's `_DSC0001.JPG` is a picture."""
    is_part = _suffix(name) in FORMATS and FORMATS[_suffix(name)].has_parts
    return not any(mark in f"/{name}" for mark in ("/.", "/_temporary/", *["/_"] * is_part))


def _wanted(folder: Input, names: list[str]) -> list[str]:
    """A folder's pictures, or its vector files of the first rank that it has."""
    if any(name.startswith(_DELTA_LOG) for name in names):
        return _delta_files(folder, names)
    for what, pattern in _LOGGED_TABLES.items():
        if log := next(filter(pattern.search, names), None):
            raise InputError(
                f"{folder.name} holds {what} table ({log}), whose folder may keep rows that were deleted: "
                + ("name the table's own folder" if "Delta" in what else "export it as plain Parquet")
            )
    visible = list(filter(_is_visible, names))
    pictures = [name for name in visible if _suffix(name) in PICTURE_FORMATS]
    vectors = {name: FORMATS[_suffix(name)] for name in visible if _suffix(name) in FORMATS}
    if not pictures and not vectors:
        # Hive and Athena give their parts no suffix.
        bare = [name for name in visible if not _suffix(name) and "/_" not in f"/{name}"]
        if bare and (first := by_signature(_inside(folder, bare[0]))) and first.has_parts:
            return bare
        others = f" (other files: {len(names):,})" if names else ""
        raise InputError(f"the folder {folder.name} holds no pictures or vector files{others}")
    rank = Rank.ARRAYS if pictures else min(each.rank for each in vectors.values())
    wanted = [name for name, each in vectors.items() if each.rank == rank]
    if pictures and all(vectors[name].has_parts for name in wanted) and _are_metadata(wanted, pictures):
        return pictures
    if not pictures and (rivals := [name for name, each in vectors.items() if rank < each.rank < Rank.NOTES]):
        message = f"{folder.name}: {few(wanted)} will be read, and not {few(rivals)}, which must be named"
        warnings.warn(message, DvqWarning, stacklevel=2)
    return sorted(pictures + wanted)


def _are_metadata(tables: list[str], pictures: list[str]) -> bool:
    """Whether tables describe pictures, as beside each shard of a scraped set. A plot may lie beside data."""
    shards = {os.path.dirname(name) for name in pictures}
    stems = [os.path.splitext(name)[0] for name in tables]
    named = all(stem in shards or os.path.basename(stem).startswith("metadata") for stem in stems)
    return named or len(pictures) > max(len(tables), 2) or (len(pictures) > len(tables) and shards != {""})


def _delta_files(folder: Input, names: list[str]) -> list[str]:
    """The files that a Delta table's log has added and not removed."""

    def refuse(why: str) -> InputError:
        return InputError(f"{folder.name} is a Delta table {why}: export it as plain Parquet")

    commits = [name for name in names if re.fullmatch(_DELTA_LOG + r"\d{20}\.json", name)]
    if not commits or commits != [f"{_DELTA_LOG}{number:020}.json" for number in range(len(commits))]:
        raise refuse("whose log does not go back to its start")
    live: set[str] = set()
    for commit in commits:
        try:
            lines = read_bytes(join(folder.location, commit)).splitlines()
            actions = [json.loads(line) for line in lines if line.strip()]
            settings = [each["metaData"].get("configuration") or {} for each in actions if "metaData" in each]
            added = [each["add"] for each in actions if "add" in each]
            live -= {unquote(each["remove"]["path"]) for each in actions if "remove" in each}
            live |= {unquote(each["path"]) for each in added}
        except (ValueError, KeyError, TypeError, AttributeError):
            raise refuse(f"whose log is damaged at {commit}") from None
        if any(each.get("deletionVector") for each in added):
            raise refuse("with deletion vectors")
        if any(each.get("delta.columnMapping.mode", "none") != "none" for each in settings):
            raise refuse("with mapped column names")
    if absent := sorted(live - set(names)):
        raise refuse(f"whose log names a file that is not in its folder, {few(absent[:1])}")
    if not live:
        raise InputError(f"the Delta table {folder.name} is empty: it holds no vectors")
    return sorted(live)
