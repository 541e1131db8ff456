"""Which files the user's paths, patterns and folders stand for, and in what order."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from itertools import pairwise
from typing import NamedTuple, TypeVar

from dvq.errors import DvqWarning, InputError
from dvq.readers.account import LeftOut, merged
from dvq.readers.lakes import DELTA_LOG, Lake, lake_among, lakes_around, live_files
from dvq.readers.membership import NO_MEMBERSHIP, Membership, key_folders, keys_in_paths
from dvq.readers.picture_formats import PICTURE_FORMATS
from dvq.readers.reading import Order, few
from dvq.readers.vectors.formats import COMPRESSED, FORMATS, Rank, by_signature, content_suffix
from dvq.storage.locations import Location
from dvq.storage.patterns import expand
from dvq.storage.place import Place
from dvq.storage.remote import WebPlace
from dvq.storage.resolve import resolve

_Data = TypeVar("_Data")

_PROSE = re.compile(r"(?i)(^|/)(readme|licen[sc]e)[^/]*\.txt$")
_NOT_LIVE = "outside the table's live version"
_HIDDEN = "with a hidden or temporary name"


class Listing(NamedTuple):
    files: list[Place]  # and zarr hierarchies
    memberships: dict[Place, Membership]  # of those that belong to a table
    other_files: tuple[LeftOut, ...]


def located(data: _Data, order: Order) -> _Data | Listing:
    """The `Listing` of a location, or of a list of them. Data in memory stays as it is."""
    several = [data] if isinstance(data, str | os.PathLike) else data
    if isinstance(several, list | tuple) and all(isinstance(x, str | os.PathLike) for x in several):
        return _listing(several, order)
    return data


def _listing(locations: Sequence[Location], order: Order) -> Listing:
    if not locations:
        raise InputError("no data was given")
    matched = list(expand(locations))
    given = list(map(resolve, matched))
    lister = _Lister(given)
    is_named = len(locations) == 1 and matched[0] == locations[0] and _is_parquet(given[0])
    files = lister.named(given[0]) if is_named else [x for each in given for x in lister.files(each)]
    others = merged(
        entry for why, names in lister.others.items() for entry in LeftOut.named("file", why, names)
    )
    if not files:
        raise InputError(f"{few([each.name for each in given])} holds only {', '.join(map(str, others))}")
    lister.add_keys(files)
    if order == "number":
        files.sort(key=lambda each: _by_number(each.name))
    return Listing(files, lister.memberships, others)


def _is_parquet(file: Place) -> bool:
    return content_suffix(file.name) == ".parquet"


class _Lister:
    """What each of the places that were given together stands for."""

    def __init__(self, given: Sequence[Place]) -> None:
        self.others: dict[str, list[str]] = defaultdict(list)  # the files that are not read, by reason
        self.memberships: dict[Place, Membership] = {}
        self._folders: list[str] = []  # the addresses of those given, and of those of the files given
        self._live = cache(live_files)
        self._lakes = lakes_around([each.parent for each in given if _is_parquet(each)])
        self._has_finished = any("/_temporary/" not in each.address for each in given)

    def named(self, found: Place) -> list[Place]:
        """One Parquet file that was asked for by name is read, whatever its table says of it."""
        lake = self._lakes.get(found.parent)
        if lake is None or found.is_folder():
            return self.files(found)
        with suppress(InputError):
            if found in self._live(lake):
                return self.files(found)
        message = f"{found} is read whole, though the {lake.kind} table around it may have deleted its rows"
        warnings.warn(message, DvqWarning, stacklevel=2)
        return [found]

    def files(self, found: Place) -> list[Place]:
        if not is_plain_file(found):
            if root := found.as_zarr():
                return [root]
            if found.is_folder():
                self._folders.append(found.address)
                return self._in_folder(found)
        if self._has_finished and "/_temporary/" in found.address:
            self.others[_HIDDEN].append(found.name)
            return []
        self._folders.append(os.path.dirname(found.address))
        if not _is_parquet(found) or not (lake := self._lakes.get(found.parent)):
            return [found]
        if found in (live := self._live(lake)):
            self.memberships[found] = live[found]
            return [found]
        self.others[_NOT_LIVE].append(found.name)
        return []

    def _in_folder(self, folder: Place) -> list[Place]:
        names = folder.files()
        if (lake := lake_among(folder, names)) and lake.root != folder:
            advice = "name the table's own folder" if lake.kind == "Delta" else "export it as plain Parquet"
            raise lake.refusal(f"within {folder.name}, and may keep rows that were deleted: {advice}")
        is_log = os.path.basename(folder.address) == DELTA_LOG
        if lake is None and (is_log or any(name.endswith(".parquet") for name in names)):
            lake = lakes_around([folder]).get(folder)
        if lake:
            return self._in_lake(folder, names, lake)
        wanted = _wanted(folder, names)
        taken = set(wanted)
        for name in names:
            if name not in taken:
                self.others[_why_not(name, taken)].append((folder / name).name)
        return [folder / name for name in wanted]

    def _in_lake(self, folder: Place, names: list[str], lake: Lake) -> list[Place]:
        start, table = f"{folder.address}/", self._live(lake)
        live = {file.address[len(start) :] for file in table if file.address.startswith(start)}
        if absent := sorted(live - set(names)):
            raise lake.refusal(f"whose log names a file that is not in its folder, {few(absent[:1])}")
        for name in names:
            if name not in live and f"/{DELTA_LOG}/" not in start + name:
                self.others[_NOT_LIVE].append((folder / name).name)
        if not table:
            raise lake.refusal("that is empty: it holds no vectors")
        files = [folder / name for name in sorted(live)]
        self.memberships |= {file: table[file] for file in files}
        return files

    def add_keys(self, files: list[Place]) -> None:
        """Give tables the keys in their paths, below the folder that holds all that was given."""
        if not self._folders or any(each.keys for each in self.memberships.values()):
            return
        base = "/".join(os.path.commonprefix([folder.split("/") for folder in self._folders]))  # noqa: RUF071
        if not any(key_folders(each, base) for each in files):
            return
        endings = {content_suffix(each.name) for each in files}
        if not all(FORMATS[ending].is_table if ending in FORMATS else not ending for ending in endings):
            return
        if find_spec("pyarrow") is None:  # Text needs it for nothing else.
            message = f"the keys in paths such as {files[-1].name} are left out: pip install 'dvq[parquet]'"
            warnings.warn(message, DvqWarning, stacklevel=2)
            return
        for file, keys in zip(files, keys_in_paths(files, base), strict=True):
            self.memberships[file] = self.memberships.get(file, NO_MEMBERSHIP)._replace(keys=keys)


def is_plain_file(found: Place) -> bool:
    """Whether a place need not be probed for zarr's metadata."""
    if isinstance(found, WebPlace) and "?" in found.address:
        return True  # A server would answer for any name that was added after the query.
    ending = content_suffix(found.name)
    return (ending in FORMATS or ending in PICTURE_FORMATS) and not found.is_folder()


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
    is_part = content_suffix(name) in FORMATS and FORMATS[content_suffix(name)].has_parts
    return not any(mark in f"/{name}" for mark in ("/.", "/_temporary/", *["/_"] * is_part))


def _wanted(folder: Place, names: list[str]) -> list[str]:
    """A folder's pictures, or its vector files of the first rank that it has."""
    known = set(names)
    # `a.csv.gz` beside `a.csv` holds the same rows.
    copies = {name for name in names if name.endswith(COMPRESSED) and os.path.splitext(name)[0] in known}
    visible = [name for name in names if _is_visible(name) and name not in copies]
    pictures = [name for name in visible if content_suffix(name) in PICTURE_FORMATS]
    vectors = {name: FORMATS[content_suffix(name)] for name in visible if content_suffix(name) in FORMATS}
    if not pictures and not vectors:
        # Hive and Athena give their parts no suffix.
        bare = [name for name in visible if not content_suffix(name) and "/_" not in f"/{name}"]
        if bare and (first := by_signature(folder / bare[0])) and first.has_parts:
            return bare
        others = f" (other files: {len(names):,})" if names else ""
        raise InputError(f"the folder {folder.name} holds no pictures or vector files{others}")
    # A compressed table beside other data is more often its metadata than the data itself.
    plain = [name for name in vectors if not name.lower().endswith(COMPRESSED) and not _PROSE.search(name)]
    rank = Rank.ARRAYS if pictures else min(vectors[name].rank for name in plain or vectors)
    wanted = [name for name, each in vectors.items() if each.rank == rank]
    if pictures and all(vectors[name].has_parts for name in wanted) and _are_metadata(wanted, pictures):
        return pictures
    if not pictures and (
        rivals := [name for name, each in vectors.items() if rank != each.rank < Rank.NOTES]
    ):
        message = f"{folder.name}: {few(wanted)} will be read, and not {few(rivals)}, which must be named"
        warnings.warn(message, DvqWarning, stacklevel=2)
    return sorted(pictures + wanted)


def _are_metadata(tables: list[str], pictures: list[str]) -> bool:
    """Whether tables describe pictures, as beside each shard of a scraped set. A plot may lie beside data."""
    shards = {os.path.dirname(name) for name in pictures}
    stems = [os.path.splitext(name)[0] for name in tables]
    named = all(stem in shards or os.path.basename(stem).startswith("metadata") for stem in stems)
    return named or len(pictures) > max(len(tables), 2) or (len(pictures) > len(tables) and shards != {""})


def _why_not(name: str, taken: set[str]) -> str:
    if not _is_visible(name):
        return _HIDDEN
    if content_suffix(name) not in FORMATS:
        return "of no format that dvq reads"
    return (
        "compressed from another"
        if os.path.splitext(name)[0] in taken
        else "of another format than those read"
    )
