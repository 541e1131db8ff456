"""Outputs that appear whole or not at all, and dvq's zarr groups, on a disk or at any fsspec URL."""

import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import IO, TYPE_CHECKING

import numpy as np

from dvq.errors import InputError
from dvq.storage import schema
from dvq.storage.locations import Location
from dvq.storage.place import Place
from dvq.storage.remote import RemotePlace
from dvq.storage.resolve import resolve

if TYPE_CHECKING:
    import zarr

# The real places of the outputs whose locks this task holds, each with what raises if its lock has been lost.
HELD: ContextVar[tuple[tuple[Place, Callable[[], None]], ...]] = ContextVar("locks", default=())


def exists(location: Location) -> bool:
    """Whether there is a file, folder or output at a location, if only under the name of its last version."""
    target = resolve(location)
    return (target if target.is_remote else target.current()).exists()


def is_output_folder(location: Location) -> bool:
    """Whether a folder is one output, which may be replaced as a whole."""
    folder = resolve(location)
    return folder.has_zarr_metadata() or (folder / schema.PARTS_MARK).exists()


def check_output(location: Location, overwrite: bool = False) -> None:
    """Refuse, before any work is done, an output that could not or must not be written."""
    target = resolve(location)
    target.check_name()
    if (held := HELD.get()) and (check_lock := dict(held).get(target.real())):
        check_lock()  # Writers call this again before they publish, and a lease may have lapsed by then.
    if exists(target):
        if not target.is_folder() or is_output_folder(target):
            if not overwrite:
                raise target.taken()
        elif not target.is_empty():
            raise InputError(
                f"{target} is a folder that is not a dvq or zarr output, so it is never replaced"
            )
    target.check_writable()


@contextmanager
def new_file(location: Location, overwrite: bool = False) -> Iterator[IO[bytes]]:
    """Yield a file to write, which appears at `location` only on success."""
    check_output(target := resolve(location), overwrite)
    with target.file_draft(overwrite, partial(check_output, target, overwrite)) as file:
        yield file


def write_bytes(location: Location, data: bytes, overwrite: bool = False) -> None:
    """Write a file, whole or not at all."""
    target = resolve(location)
    target.check_name()
    if target.is_folder():
        raise InputError(f"cannot write the file {target}: it is a folder")
    if isinstance(target, RemotePlace):
        target.write_object(data, overwrite)
        return
    with target.errors("write"), new_file(target, overwrite) as file:
        file.write(data)


def write_npy(location: Location, array: np.ndarray, overwrite: bool = False) -> None:
    """Write a .npy file, whole or not at all."""
    np.save(file := io.BytesIO(), array)
    write_bytes(location, file.getvalue(), overwrite)


def read_npy(location: Location) -> np.ndarray:
    """The whole array of a .npy file."""
    place = resolve(location)
    # One request, where NumPy would make many.
    with io.BytesIO(place.read_bytes()) if place.is_remote else place.open() as file:
        try:
            return np.asarray(np.load(file))
        except (ValueError, EOFError) as error:
            raise InputError(f"{place} is not a whole .npy file of numbers: {error}") from None


@contextmanager
def new_group(location: Location, overwrite: bool = False) -> Iterator[Place]:
    """Yield a place to write a zarr v3 group or array into, and publish it as `location` on success.

    Any process that sees the same storage may write there. A group's metadata is consolidated at the end.
    """
    check_output(target := resolve(location), overwrite)
    if exists(target) and not target.current().is_folder():
        raise InputError(f"cannot write the folder {target}: it is a file")
    with target.folder_draft() as draft:
        with target.writing():
            yield draft
        with target.errors("write"):
            _consolidate(draft)
            check_output(target, overwrite)
            with target.writing():
                target.publish_zarr(draft, overwrite)


def _consolidate(draft: Place) -> None:
    import zarr

    store = draft.zarr_store(read_only=False)
    if isinstance(zarr.open(store, mode="r+", zarr_format=3), zarr.Group):
        with warnings.catch_warnings():
            # xarray warns without consolidated metadata, and zarr warns that it is not yet a standard.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store, zarr_format=3)


def draft_array(draft: Place, name: str) -> "zarr.Array":
    """An array to write into. A chunk of zeros is written too, so that a missing one means a lost one."""
    import zarr

    array = zarr.open_array(draft.zarr_store(read_only=False), path=name, mode="r+", zarr_format=3)
    # Older versions of zarr have no `with_config`.
    assert array.metadata.zarr_format == 3
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))


def format_attrs(kind: str) -> dict[str, str | int]:
    """The attributes that mark a zarr group as one of dvq's formats."""
    return {schema.FORMAT: kind, schema.FORMAT_VERSION: schema.VERSIONS[kind]}


def check_format(attrs: Mapping[str, object], kind: str, name: str) -> None:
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

    node = (place := resolve(location)).open_zarr(f"a dvq {kind}")
    check_format(node.attrs, kind, place.name)
    if not isinstance(node, zarr.Group):
        raise InputError(f"{place} is not a dvq {kind}: it is a single zarr array")
    return node
