"""Places on a disk, which need no fsspec."""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import IO, TYPE_CHECKING, BinaryIO, Self

from dvq.errors import InputError
from dvq.storage import publish, schema
from dvq.storage.place import Place

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem
    from zarr.abc.store import Store


def _walk(folder: str, prefix: str, ancestors: frozenset[str]) -> Iterator[str]:
    real = os.path.realpath(folder)
    if real in ancestors:  # a link that leads back up
        return
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _walk(entry.path, f"{prefix}{entry.name}/", ancestors | {real})
            else:
                yield prefix + entry.name


class LocalPlace(Place):
    """Its address is an absolute path."""

    is_remote = False

    def _at(self, address: str) -> Self:
        return type(self)(address, address)

    def real(self) -> Self:
        return replace(self, address=os.path.realpath(self.address))

    def filesystem(self) -> "tuple[AbstractFileSystem, str]":
        import fsspec

        return fsspec.filesystem("file"), self.address

    def exists(self) -> bool:
        return os.path.exists(self.address)

    def is_folder(self) -> bool:
        return os.path.isdir(self.address)

    def entries(self) -> list[str]:
        return os.listdir(self.address)

    def files(self) -> list[str]:
        with self.errors("read"):
            return sorted(_walk(self.address, "", frozenset()))

    def stamp(self) -> str:
        with self.errors("read"):
            status = os.stat(self.address)
        return f"{status.st_size} {status.st_mtime_ns}"

    def stamps(self) -> dict[str, str]:
        return {name: (self / name).stamp() for name in self.files()}

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with self.errors("read"), open(self.address, "rb") as file:
            yield file

    def read_bytes(self) -> bytes:
        with self.open() as file:
            return file.read()

    def current(self) -> Self:
        if not self.exists() and (previous := self.hidden("previous")).exists():
            return replace(self, address=previous.address)
        return self

    def zarr_store(self, read_only: bool = True) -> "Store":
        from zarr.storage import LocalStore

        return LocalStore(self.address, read_only=read_only)

    def check_writable(self) -> None:
        parent = self.real().parent
        while not parent.exists():
            parent = parent.parent
        if not parent.is_folder():
            raise InputError(f"cannot write {self}: {parent} is not a folder")
        if self.exists() and not (os.path.isfile(self.address) or self.is_folder()):
            raise InputError(f"cannot write {self}: it is a device or a pipe, not a file")
        if not os.access(parent, os.W_OK | os.X_OK):
            raise InputError(f"cannot write {self}: the folder {parent} is not writable")

    def is_empty(self) -> bool:
        with self.errors("read"):
            return not self.entries()

    def put(self, data: bytes) -> None:
        with open(self.address, "wb") as file:
            file.write(data)

    @contextmanager
    def file_draft(self, overwrite: bool, check: Callable[[], None]) -> Iterator[IO[bytes]]:
        if self.is_folder():
            raise InputError(f"cannot write the file {self}: it is a folder")
        draft = (target := self.real())._new_draft()
        try:
            with self.writing():
                os.makedirs(target.parent, exist_ok=True)
                with open(draft, "wb") as file:
                    yield file
                check()
                publish.publish_file(draft.address, target.address, overwrite)
        finally:
            draft.remove_file()

    @contextmanager
    def folder_draft(self) -> Iterator[Place]:
        """It is locked while in use, so that those of killed writers can be told."""
        from filelock import lock_descriptor

        draft = (target := self.real())._new_draft()
        with ExitStack() as stack:
            with self.errors("write"):
                os.makedirs(target.parent, exist_ok=True)
                target.parent.sweep([target])
                os.mkdir(draft)
                descriptor = stack.enter_context(publish.descriptor(draft.address))
                stack.callback(draft.remove_folder)
                with suppress(OSError):
                    lock_descriptor(descriptor)
            yield draft

    def publish_zarr(self, draft: Place, overwrite: bool) -> None:
        target = self.real()
        publish.publish_folder(draft.address, target.address, target.hidden("previous").address, overwrite)

    def publish_parts(self, draft: Place, overwrite: bool) -> None:
        (draft / schema.PARTS_DONE).put(b"")
        self.publish_zarr(draft, overwrite)

    def sweep(self, targets: Sequence[Place], any_host: bool = False) -> None:
        from filelock import lock_descriptor

        with suppress(OSError):
            for stale in self._drafts_of(targets, any_host):
                with suppress(OSError), publish.descriptor(stale.address) as descriptor:
                    # An empty folder may be about to be locked.
                    is_due = any_host or (stale.is_folder() and stale.entries())
                    if is_due and lock_descriptor(descriptor, blocking=False):
                        (stale.remove_folder if stale.is_folder() else stale.remove_file)()

    def remove_folder(self) -> None:
        shutil.rmtree(self.address, ignore_errors=True)

    def remove_file(self) -> None:
        with suppress(OSError):
            os.unlink(self.address)
