"""Outputs that appear whole or not at all, and dvq's zarr groups, on a disk or at any fsspec URL."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from dvq.errors import InputError, StorageError
from dvq.storage import locations, publish, schema
from dvq.storage.locations import (
    Location,
    absolute,
    filesystem,
    is_folder,
    is_remote,
    is_zarr,
    list_files,
    redact,
    storage_errors,
)

if TYPE_CHECKING:
    import zarr


def exists(location: Location) -> bool:
    """Whether there is a file, folder or output at a location."""
    target = absolute(location)
    return locations.exists(target) or (not is_remote(target) and publish.current(target) != target)


def is_output_folder(location: Location) -> bool:
    """Whether a folder is one output, which may be replaced as a whole."""
    return is_zarr(location) or locations.exists(locations.join(location, schema.PARTS_MARK))


def _taken(location: Location) -> InputError:
    return InputError(f"{redact(location)} already exists; use --overwrite to replace it")


def check_output(location: Location, overwrite: bool = False) -> None:
    """Refuse, before any work is done, an output that could not or must not be written."""
    target, name = absolute(location), redact(location)
    if is_remote(target):
        locations.check_key(target)
    if check_lock := dict(publish.HELD.get()).get(target if is_remote(target) else os.path.realpath(target)):
        check_lock()  # Writers call this again before they publish, and a lease may have lapsed by then.
    if exists(target):
        if not is_folder(target) or is_output_folder(target):
            if not overwrite:
                raise _taken(location)
        elif list_files(target) if is_remote(target) else _has_entries(target):
            raise InputError(f"{name} is a folder that is not a dvq or zarr output, so it is never replaced")
    if is_remote(target):
        fs, path = filesystem(target)
        if "/" not in path:
            raise InputError(f"cannot write {name}: give a name inside the bucket")
        probe = filesystem(publish.draft_name(target))[1]
        with storage_errors("write", location):
            fs.pipe_file(probe, b"")
            fs.rm_file(probe)
        return
    parent = os.path.dirname(os.path.realpath(target))
    while not os.path.exists(parent):
        parent = os.path.dirname(parent)
    if not os.path.isdir(parent):
        raise InputError(f"cannot write {name}: {parent} is not a folder")
    if os.path.exists(target) and not (os.path.isfile(target) or os.path.isdir(target)):
        raise InputError(f"cannot write {name}: it is a device or a pipe, not a file")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {name}: the folder {parent} is not writable")


def _has_entries(folder: str) -> bool:
    with storage_errors("read", folder):
        return bool(os.listdir(folder))


@contextmanager
def writing(location: Location) -> Iterator[None]:
    """Only the writer's own failures are the output's. Whatever else happens inside passes through."""
    try:
        yield
    except FileExistsError:
        raise _taken(location) from None
    except OSError as error:
        if error.errno not in publish.DISK_ERRORS:
            raise
        raise StorageError(f"cannot write {redact(location)}: {error.strerror}") from None


class _Upload(io.RawIOBase):
    """A remote file whose failures name the output. Any write may send a part."""

    def __init__(self, file: Any, location: Location) -> None:
        self._file, self._location = file, location

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return int(self._file.tell())

    def write(self, data: Any) -> int:
        with storage_errors("write", self._location):
            return int(self._file.write(data))


@contextmanager
def new_file(location: Location, overwrite: bool = False) -> Iterator[IO[bytes]]:
    """Yield a file to write, which appears at `location` only on success."""
    check_output(location, overwrite)
    target = absolute(location)
    if is_remote(target):
        fs, path = filesystem(target)
        with storage_errors("write", location):
            upload = fs.open(path, "wb", autocommit=False)
        try:
            with io.BufferedWriter(_Upload(upload, location)) as buffered:
                yield buffered
            with storage_errors("write", location):
                upload.close()
                check_output(location, overwrite)
                upload.commit()
        except BaseException:
            with suppress(Exception):  # A failure here must not hide the one that led to it.
                upload.discard()
                upload.closed = True  # or else the garbage collector would send the rest
            raise
        return
    if os.path.isdir(target := os.path.realpath(target)):
        raise InputError(f"cannot write the file {redact(location)}: it is a folder")
    draft = publish.draft_name(target)
    try:
        with writing(location):
            os.makedirs(os.path.dirname(target), exist_ok=True)
            with open(draft, "wb") as file:
                yield file
            publish.publish_file(draft, target, overwrite)
    finally:
        publish.remove_file(draft)


def write_bytes(location: Location, data: bytes, overwrite: bool = False) -> None:
    """Write a file, whole or not at all."""
    target = absolute(location)
    if is_remote(target):
        locations.check_key(target)
    if is_folder(target):
        raise InputError(f"cannot write the file {redact(location)}: it is a folder")
    if is_remote(target):
        fs, path = filesystem(target)
        if not overwrite and exists(target):
            raise _taken(location)
        with storage_errors("write", location), writing(location):
            if overwrite:
                fs.pipe_file(path, data)
            else:
                publish.create_object(fs, path, data)
        return
    with storage_errors("write", location), new_file(location, overwrite) as file:
        file.write(data)


def write_npy(location: Location, array: np.ndarray, overwrite: bool = False) -> None:
    """Write a .npy file, whole or not at all."""
    np.save(file := io.BytesIO(), array)
    write_bytes(location, file.getvalue(), overwrite)


def read_npy(location: Location) -> np.ndarray:
    """The whole array of a .npy file."""
    # A web server may not let a reader seek, as NumPy does.
    is_far = is_remote(location)
    with io.BytesIO(locations.read_bytes(location)) if is_far else locations.open_file(location) as file:
        try:
            return np.asarray(np.load(file))
        except (ValueError, EOFError) as error:
            raise InputError(f"{redact(location)} is not a whole .npy file of numbers: {error}") from None


@contextmanager
def new_group(location: Location, overwrite: bool = False) -> Iterator[str]:
    """Yield a location to write a zarr v3 group or array into, and publish it as `location` on success.

    Any process that sees the same storage may write there. A group's metadata is consolidated at the end.
    """
    check_output(location, overwrite)
    target = absolute(location)
    remote = is_remote(target)
    if exists(target) and not is_folder(publish.current(target)):
        raise InputError(f"cannot write the folder {redact(location)}: it is a file")
    with ExitStack() as stack:
        with storage_errors("write", location):
            if remote:
                draft = publish.draft_name(target)
            else:
                target = os.path.realpath(target)
                draft = stack.enter_context(publish.local_draft(target))
        stack.callback(_discard, draft, target)
        with writing(location):
            yield draft
        with storage_errors("write", location):
            _consolidate(draft)
            check_output(location, overwrite)
            with writing(location):
                if remote:
                    publish.publish_objects(draft, target)
                else:
                    publish.publish_folder(draft, target, overwrite)


def _discard(draft: str, target: str) -> None:
    # A draft that the target points to is the output. If storage cannot say, it is kept.
    with suppress(InputError):
        if publish.current(target) != draft:
            publish.remove(draft)


def _consolidate(location: str) -> None:
    import zarr

    store = zarr_store(location, read_only=False)
    if isinstance(zarr.open(store, mode="r+", zarr_format=3), zarr.Group):
        with warnings.catch_warnings():
            # xarray warns without consolidated metadata, and zarr warns that it is not yet a standard.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store, zarr_format=3)


def zarr_store(location: Location, read_only: bool = True) -> Any:
    """The zarr store at a location."""
    from zarr.storage import LocalStore

    from dvq.storage.remote_store import RemoteStore

    if not is_remote(location):
        return LocalStore(absolute(location), read_only=read_only)
    filesystem(location)  # says what to install
    options = dict(locations.REMOTE_OPTIONS)
    return RemoteStore.from_url(absolute(location), storage_options=options, read_only=read_only)


def open_zarr(location: Location, what: str = "a zarr array or group") -> "zarr.Group | zarr.Array":
    """Open any zarr array or group for reading. `what` is what a message says was expected."""
    whole, name = publish.current(absolute(location)), redact(location)
    if not is_zarr(whole):
        raise InputError(f"{name} is not {what}" if exists(whole) else f"{name} does not exist")
    with storage_errors("read", location):
        return open_store(zarr_store(whole), name)


def open_store(store: Any, name: str) -> "zarr.Group | zarr.Array":
    """The array or group at the root of a zarr store, for reading."""
    import zarr

    try:
        return zarr.open(store, mode="r")
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{name} has damaged or unknown zarr metadata: {redact(str(error))}") from None


def format_attrs(kind: str) -> dict[str, Any]:
    """The attributes that mark a zarr group as one of dvq's formats."""
    return {schema.FORMAT: kind, schema.FORMAT_VERSION: schema.VERSIONS[kind]}


def check_format(attrs: Any, kind: str, name: str) -> None:
    """Refuse attributes that are not those of `kind`, in a version that this dvq reads."""
    found, version = attrs.get(schema.FORMAT), attrs.get(schema.FORMAT_VERSION)
    if found != kind:
        raise InputError(f"{name} is not a dvq {kind}" + (f": it is a dvq {found}" if found else ""))
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{name} is damaged: it has no valid format version")
    if version > schema.VERSIONS[kind]:
        raise InputError(
            f"{name} has {kind} format version {version}, and this dvq reads up to version "
            f"{schema.VERSIONS[kind]}: upgrade dvq"
        )


def open_group(location: Location, kind: str) -> "zarr.Group":
    """Open a dvq store, model or checkpoint for reading."""
    import zarr

    node = open_zarr(location, f"a dvq {kind}")
    check_format(node.attrs, kind, redact(location))
    if not isinstance(node, zarr.Group):
        raise InputError(f"{redact(location)} is not a dvq {kind}: it is a single zarr array")
    return node
