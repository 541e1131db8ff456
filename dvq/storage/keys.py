"""Listing, removing and copying on remote storage, where a name is only ever a name.

fsspec's `rm` and `copy` take `*`, `?` and `[` as patterns, so `run[1]` would mean `run1`. Its `_file` forms,
which alone are used here, do not.
"""

import errno
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

BUCKET = re.compile(r"(?:s3a?|gc?s|az|abfss?|memory)://")
_THREADS = 16  # Requests in flight at once, which hide the latency of a network.


def at_once(request: Callable[[_Item], _Result], items: Collection[_Item]) -> list[_Result]:
    """The answer to a request for each item, in their order."""
    if len(items) < 2:
        return [request(item) for item in items]
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(request, items))


def find(fs: "AbstractFileSystem", path: str) -> dict[str, Mapping[str, object]]:
    """The details of all files under a folder. A listing that fails is an error, never a gap."""
    # Buckets list all their keys at once. Elsewhere fsspec walks, and by default passes over failures.
    options = {} if BUCKET.match(fs.unstrip_protocol(path)) else {"on_error": "raise"}
    try:
        return dict(fs.find(path, detail=True, **options))
    except FileNotFoundError:
        if fs.exists(path):
            raise
        return {}


def create(fs: "AbstractFileSystem", path: str, data: bytes) -> None:
    """Write a file, or raise `FileExistsError` if another writer has been quicker."""
    try:
        fs.pipe_file(path, data, mode="create")
    except OSError as error:
        # From servers other than Amazon's, s3fs reports the failed condition as EINVAL.
        if not isinstance(error, FileExistsError) and not (error.errno == errno.EINVAL and fs.exists(path)):
            raise
        # The client repeats a request whose answer is late, and then finds its own object in the way.
        if fs.cat_file(path) != data:
            raise FileExistsError(path) from None


def remove_files(fs: "AbstractFileSystem", paths: Collection[str]) -> None:
    """Delete these files, where they exist."""

    def remove(path: str) -> None:
        with suppress(FileNotFoundError):
            fs.rm_file(path)

    at_once(remove, paths)


def remove_folder(fs: "AbstractFileSystem", path: str) -> None:
    """Delete a folder, and all that is in it."""
    found = fs.find(path, withdirs=True, detail=True)
    folders = {name for name, info in found.items() if info["type"] == "directory" and not name.endswith("/")}
    remove_files(fs, found.keys() - folders)
    if fs.isdir(path):  # On object storage, a folder goes with its last key.
        for folder in sorted(folders | {path}, reverse=True):
            with suppress(OSError):
                fs.rmdir(folder)


def copy_files(fs: "AbstractFileSystem", source: str, target: str, names: Collection[str]) -> None:
    """Copy the files of these names from one folder to another."""
    at_once(lambda name: fs.cp_file(f"{source}/{name}", f"{target}/{name}"), names)
