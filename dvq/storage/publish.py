"""Putting a finished file or folder in place, so that a kill at any moment leaves the old one or the new."""

import ctypes
import errno
import json
import os
import re
import shutil
import sys
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from dvq.errors import InputError
from dvq.storage import keys, schema
from dvq.storage.locations import exists, filesystem, is_remote, join, list_files, read_bytes, storage_errors

DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_HOST = f"{zlib.crc32(os.uname().nodename.encode()):08x}"
# The outputs whose locks this task holds, each with what raises if its lock has been lost.
HELD: ContextVar[tuple[tuple[str, Callable[[], None]], ...]] = ContextVar("locks", default=())


def hidden(target: str, tag: str) -> str:
    """The name of a hidden sibling of `target`."""
    folder, name = target.rsplit("/", 1)
    # A name may take 255 bytes, and the target's own may nearly fill them.
    if len(raw := os.fsencode(name)) > 200:
        name = f"{zlib.crc32(raw):08x}"
    return f"{folder}/.{name}.{tag}"


def draft_name(target: str) -> str:
    """A new hidden sibling of `target` to write into."""
    return hidden(target, f"partial-{_HOST}-{uuid.uuid4().hex[:12]}")


def remove(location: str) -> None:
    """Delete a draft folder, if it is there. A failure here must not hide the error that led to it."""
    with suppress(Exception):
        if is_remote(location):
            keys.remove_folder(*filesystem(location))
        else:
            shutil.rmtree(location, ignore_errors=True)


def remove_file(location: str) -> None:
    """`remove`, for a file. A folder of that name is left alone."""
    with suppress(Exception):
        if is_remote(location):
            fs, path = filesystem(location)
            fs.rm_file(path)
        else:
            os.unlink(location)


@contextmanager
def _descriptor(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync(path: str) -> None:
    with _descriptor(path) as descriptor:
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts cannot sync a folder
                raise


def sweep(targets: Sequence[str], any_host: bool = False) -> None:
    """Delete the drafts that killed writers left beside some outputs of one folder.

    A draft's own lock does not cross machines. So `any_host` is only for one who holds the outputs' lock.
    """
    starts = "|".join(re.escape(hidden(each, "partial-").rpartition("/")[2]) for each in targets)
    is_draft = re.compile(rf"(?:{starts}){'[0-9a-f]{8}' if any_host else _HOST}-[0-9a-f]{{12}}").fullmatch
    parent = targets[0].rpartition("/")[0] or "/"
    if is_remote(parent):
        with suppress(InputError), storage_errors("read", parent):
            fs, path = filesystem(parent)
            for name in filter(is_draft, [each.rpartition("/")[2] for each in fs.ls(path, detail=False)]):
                if join(parent, name) not in map(current, targets):
                    remove(join(parent, name))
        return
    from filelock import lock_descriptor

    with suppress(OSError):
        for stale in [os.path.join(parent, name) for name in filter(is_draft, os.listdir(parent))]:
            with suppress(OSError), _descriptor(stale) as descriptor:
                # An empty folder may be about to be locked.
                is_due = any_host or (os.path.isdir(stale) and os.listdir(stale))
                if is_due and lock_descriptor(descriptor, blocking=False):
                    (remove if os.path.isdir(stale) else remove_file)(stale)


@contextmanager
def local_draft(target: str) -> Iterator[str]:
    """A new folder beside `target`, locked while in use so that those of killed writers can be told."""
    from filelock import lock_descriptor

    os.makedirs(os.path.dirname(target), exist_ok=True)
    sweep([target])
    draft = draft_name(target)
    os.mkdir(draft)
    with _descriptor(draft) as descriptor:
        with suppress(OSError):
            lock_descriptor(descriptor)
        yield draft


def create_object(fs: Any, path: str, data: bytes) -> None:
    """Write to remote storage, or raise `FileExistsError` if another writer has been quicker."""
    try:
        fs.pipe_file(path, data, mode="create")
    except OSError as error:
        # From servers other than Amazon's, s3fs reports the failed condition as EINVAL.
        if not isinstance(error, FileExistsError) and not (error.errno == errno.EINVAL and fs.exists(path)):
            raise
        # The client repeats a request whose answer is late, and then finds its own object in the way.
        if fs.cat_file(path) != data:
            raise FileExistsError(path) from None


def publish_file(draft: str, target: str, overwrite: bool) -> None:
    """Move a local file into place. Raises FileExistsError if another writer got there first."""
    _sync(draft)
    if overwrite:
        os.replace(draft, target)
    else:
        try:
            os.link(draft, target)
        except OSError:  # also where there are no hard links
            if os.path.lexists(target):
                raise FileExistsError(target) from None
            os.replace(draft, target)
    _sync(os.path.dirname(target))


def _exchange(first: str, second: str) -> bool:
    """Swap two paths in one step, where the system and the file system can."""
    libc, a, b = ctypes.CDLL(None), os.fsencode(first), os.fsencode(second)
    here, swap = -100, 2  # AT_FDCWD; RENAME_EXCHANGE on Linux and RENAME_SWAP on macOS
    if sys.platform == "darwin":
        return bool(libc.renamex_np(a, b, swap) == 0)
    return hasattr(libc, "renameat2") and libc.renameat2(here, a, here, b, swap) == 0


def publish_folder(draft: str, target: str, overwrite: bool) -> None:
    """Move a local folder into place. What it replaces may be left at `draft`."""
    for folder, _, names in os.walk(draft):
        for name in [*names, "."]:
            _sync(os.path.join(folder, name))
    previous = hidden(target, "previous")
    try:
        os.rename(draft, target)
    except OSError as error:
        if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):
            raise
        if not overwrite:
            raise FileExistsError(target) from None
        if not _exchange(draft, target):
            # NFS cannot swap. Between these two renames `current` finds the old output under its other name.
            remove(previous)
            os.rename(target, previous)
            try:
                os.rename(draft, target)
            except BaseException:
                with suppress(OSError):
                    os.rename(previous, target)
                raise
    _sync(os.path.dirname(target))
    remove(previous)


def publish_objects(draft: str, target: str) -> None:
    """Move a zarr hierarchy into place on object storage, where only the write of one key is atomic.

    The target's zarr.json first becomes a pointer to the draft, which `current` follows. The keys are then
    copied, so that other zarr readers find them too, and the real zarr.json ends the detour.
    """
    fs, path = filesystem(target)
    source = filesystem(draft)[1]
    superseded = current(target)
    names = set(list_files(draft)) - {"zarr.json"}
    root = read_bytes(join(draft, "zarr.json"))
    attributes = {schema.GENERATION: draft.rsplit("/", 1)[1]}
    pointer = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    fs.pipe_file(f"{path}/zarr.json", json.dumps(pointer).encode())
    if superseded != target:
        remove(superseded)
    keys.remove_files(fs, [f"{path}/{name}" for name in set(list_files(target)) - names - {"zarr.json"}])
    keys.copy_files(fs, source, path, names)
    fs.pipe_file(f"{path}/zarr.json", root)


def current(target: str) -> str:
    """Where the whole of an output is: at `target`, unless its replacement is under way or was cut short."""
    if not is_remote(target):
        previous = hidden(target, "previous")
        return previous if not os.path.exists(target) and os.path.exists(previous) else target
    if not exists(root := join(target, "zarr.json")):
        return target
    text = read_bytes(root)
    try:
        name = json.loads(text)["attributes"][schema.GENERATION]
    except (ValueError, KeyError, TypeError):
        return target
    return (
        f"{target.rsplit('/', 1)[0]}/{name}"
        if re.fullmatch(r"\.[^/]+\.partial-[\w-]+", str(name))
        else target
    )
