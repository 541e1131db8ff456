"""Putting a finished file or folder in place on a disk, so that a kill leaves the old one or the new."""

import ctypes
import errno
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


@contextmanager
def descriptor(path: str) -> Iterator[int]:
    number = os.open(path, os.O_RDONLY)
    try:
        yield number
    finally:
        os.close(number)


def _sync(path: str) -> None:
    with descriptor(path) as number:
        try:
            os.fsync(number)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts cannot sync a folder
                raise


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


def publish_folder(draft: str, target: str, previous: str, overwrite: bool) -> None:
    """Move a local folder into place. What it replaces may be left at `draft`."""
    for folder, _, names in os.walk(draft):
        for name in [*names, "."]:
            _sync(os.path.join(folder, name))
    try:
        os.rename(draft, target)
    except OSError as error:
        if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):
            raise
        if not overwrite:
            raise FileExistsError(target) from None
        if not _exchange(draft, target):
            # NFS cannot swap. Between these two renames `Place.current` finds the old output at `previous`.
            shutil.rmtree(previous, ignore_errors=True)
            os.rename(target, previous)
            try:
                os.rename(draft, target)
            except BaseException:
                with suppress(OSError):
                    os.rename(previous, target)
                raise
    _sync(os.path.dirname(target))
    shutil.rmtree(previous, ignore_errors=True)
