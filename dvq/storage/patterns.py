"""Patterns such as `part-*.parquet`, which mean the same on a disk and at a URL."""

import glob
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

from dvq.errors import InputError
from dvq.storage import keys
from dvq.storage.locations import Location, redact
from dvq.storage.place import Place
from dvq.storage.remote import WebPlace
from dvq.storage.resolve import resolve

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


def _literal(pattern: str) -> str:
    """The pattern in which `[` and `?` stand for themselves."""
    return glob.escape(pattern).replace("[*]", "*")


def _fits(names: Sequence[str], parts: Sequence[str], spelt: Callable[[str], str]) -> bool:
    """Whether a path fits a pattern, both cut at their slashes. As in a shell, `*` skips hidden names."""
    if not parts or not names:
        return not parts and not names
    is_hidden = names[0].startswith(".") and not parts[0].startswith(".")
    if parts[0] != "**":
        fits = not is_hidden and fnmatchcase(names[0], spelt(parts[0]))
        return fits and _fits(names[1:], parts[1:], spelt)
    goes_on = not is_hidden and (_fits(names[1:], parts, spelt) or len(names) == len(parts) == 1)
    return goes_on or _fits(names, parts[1:], spelt)


def _under(
    fs: "AbstractFileSystem", folder: str, parts: Sequence[str], spelt: Callable[[str], str]
) -> Iterator[str]:
    """fsspec's `glob` would pass over a folder whose listing fails, and so lose its files in silence."""
    if "**" in parts:
        paths = [path for path in keys.find(fs, folder) if not path.endswith("/")]
        return (path for path in paths if _fits(path[len(folder) :].lstrip("/").split("/"), parts, spelt))
    try:
        listed = {each["name"].rstrip("/"): each["type"] for each in fs.ls(folder, detail=True)}
    except FileNotFoundError:
        return iter(())
    found = [path for path in listed if path != folder and _fits([path.rpartition("/")[2]], parts[:1], spelt)]
    if len(parts) == 1:
        return iter(found)
    return (inner for path in found if listed[path] != "file" for inner in _under(fs, path, parts[1:], spelt))


def _remote_matches(place: Place) -> list[str]:
    fs, pattern = place.filesystem()
    parts, found = pattern.split("/"), list[str]()
    with place.errors("read"):
        if isinstance(place, WebPlace):  # Its folders are pages of links.
            return list(fs.glob(pattern))
        # As on a disk, `[` and `?` stand for themselves, unless nothing has such a name.
        for spelt, signs in ((_literal, "*"), (str, "*?["))[: 1 + (_literal(pattern) != pattern)]:
            fixed = next(at for at, part in enumerate(parts) if set(signs) & set(part))
            found = found or list(_under(fs, "/".join(parts[:fixed]), parts[fixed:], spelt))
    return [fs.unstrip_protocol(path) for path in found]


def matches(location: Location) -> list[str] | None:
    """The sorted matches of a pattern; None if it is none. No shell expands one in a URL or a job file."""
    if isinstance(location, Place):  # It is one place, whatever its name.
        return None
    if "*" not in redact(location) or (place := resolve(location)).exists():
        return None
    if place.is_remote:
        found = _remote_matches(place)
    else:
        found = glob.glob(_literal(os.path.expanduser(location).removeprefix("file://")), recursive=True)
    if not found:
        raise InputError(f"nothing matches {redact(location)}")
    return sorted(set(found))


def expand(locations: Iterable[Location]) -> Iterator[Location]:
    """Locations, with each pattern replaced by its matches. What lies in a matched folder comes only once."""
    for location in locations:
        found = matches(location)
        whole = {path.rstrip("/") for path in found or ()}
        for path in [location] if found is None else list[Location](found):
            text = os.fspath(path).rstrip("/")
            if not any(text[:at] in whole for at, sign in enumerate(text) if sign == "/"):
                yield path
