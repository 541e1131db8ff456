"""Removing and copying on remote storage, where a name is only ever a name.

fsspec's `rm` and `copy` take `*`, `?` and `[` as patterns, so `run[1]` would mean `run1`. Its `_file` forms,
which alone are used here, do not.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from dvq.storage.locations import REMOTE_THREADS


def _for_each(action: Callable[[str], Any], paths: Iterable[str]) -> None:
    with ThreadPoolExecutor(REMOTE_THREADS) as pool:
        list(pool.map(action, paths))


def remove_files(fs: Any, paths: Iterable[str]) -> None:
    """Delete these files, where they exist."""

    def remove(path: str) -> None:
        with suppress(FileNotFoundError):
            fs.rm_file(path)

    _for_each(remove, paths)


def remove_folder(fs: Any, path: str) -> None:
    """Delete a folder, and all that is in it."""
    found = fs.find(path, withdirs=True, detail=True)
    folders = {name for name, info in found.items() if info["type"] == "directory" and not name.endswith("/")}
    remove_files(fs, found.keys() - folders)
    if fs.isdir(path):  # On object storage, a folder goes with its last key.
        for folder in sorted(folders | {path}, reverse=True):
            with suppress(OSError):
                fs.rmdir(folder)


def copy_files(fs: Any, source: str, target: str, names: Iterable[str]) -> None:
    """Copy the files of these names from one folder to another."""
    _for_each(lambda name: fs.cp_file(f"{source}/{name}", f"{target}/{name}"), names)
