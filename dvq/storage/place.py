"""A location that has been resolved: where it is, what messages call it, and all that can be done there."""

import os
import re
import uuid
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, TYPE_CHECKING, BinaryIO, ClassVar, Literal, Self, TypeVar

from dvq.errors import InputError, StorageError
from dvq.storage.locations import redact
from dvq.storage.publish import DISK_ERRORS

if TYPE_CHECKING:
    import zarr
    from fsspec import AbstractFileSystem
    from zarr.abc.store import Store

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
_HOST = f"{zlib.crc32(os.uname().nodename.encode()):08x}"
_LONGEST_NAME = 200  # bytes. A name may take 255, and that of a hidden sibling adds a tag.


@dataclass(frozen=True)
class Place(ABC):
    """What `resolve` makes of a location. It holds nothing open, so it pickles, and threads may share it.

    Only `address` may hold credentials. It is the path that `os.fspath` gives, and is never printed.
    """

    address: str = field(repr=False)  # as any worker names it
    name: str = field(compare=False)  # as the user did
    is_zarr_root: bool = field(default=False, compare=False)  # whether `as_zarr` has found a hierarchy here

    is_remote: ClassVar[bool]

    def __fspath__(self) -> str:
        return self.address

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, inner: str) -> Self:
        return type(self)(f"{self.address.rstrip('/')}/{inner}", os.path.join(self.name, inner))

    def _at(self, address: str) -> Self:
        return type(self)(address, redact(address))

    @property
    def parent(self) -> Self:
        return self._at(os.path.dirname(self.address))

    def beside(self, name: str) -> Self:
        """The place of that name in the same folder."""
        return self._at(f"{self.address.rpartition('/')[0]}/{name}")

    def hidden(self, tag: str) -> Self:
        """A hidden sibling, such as `.NAME.lock`."""
        if len(raw := os.fsencode(name := os.path.basename(self.address))) > _LONGEST_NAME:
            name = f"{zlib.crc32(raw):08x}"
        return self.beside(f".{name}.{tag}")

    def real(self) -> Self:
        """This place, with symbolic links followed."""
        return self

    @abstractmethod
    def filesystem(self) -> "tuple[AbstractFileSystem, str]":
        """fsspec's file system, and the path within it."""

    @contextmanager
    def errors(self, action: Literal["open", "read", "write"]) -> Iterator[None]:
        """Turn a failure of storage into an InputError that holds no credentials."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            # Each remote file system has exceptions of its own.
            if not isinstance(error, OSError) and not self.is_remote:
                raise
            if isinstance(error, FileNotFoundError) and action == "read":
                raise InputError(f"{self.name} does not exist") from None
            raise StorageError(f"cannot {action} {self.name}: {self._reason(error)}") from None

    def _reason(self, error: Exception) -> str:
        return redact(getattr(error, "strerror", None) or str(error) or type(error).__name__)

    # Reading

    @abstractmethod
    def exists(self) -> bool:
        """Whether there is a file or a folder."""

    @abstractmethod
    def is_folder(self) -> bool:
        """On object storage, that is a prefix with something under it."""

    @abstractmethod
    def entries(self) -> list[str]:
        """The names of what lies directly in a folder. A failure is the storage's own exception."""

    @abstractmethod
    def files(self) -> list[str]:
        """The paths of all files under a folder, relative to it, with forward slashes, sorted."""

    @abstractmethod
    def stamp(self) -> str:
        """Text that changes when a file is written again."""

    @abstractmethod
    def stamps(self) -> dict[str, str]:
        """The `stamp` of each file under a folder, from one listing."""

    @abstractmethod
    def open(self) -> AbstractContextManager[BinaryIO]:
        """A file, open for reading from any offset."""

    @abstractmethod
    def read_bytes(self) -> bytes:
        """The whole of a file."""

    def map_requests(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """`map`, for a function that waits for this kind of storage."""
        return [function(item) for item in items]

    @abstractmethod
    def current(self) -> Self:
        """Where the whole of an output is: here, unless its replacement is under way or was cut short."""

    @abstractmethod
    def zarr_store(self, read_only: bool = True) -> "Store":
        """zarr's store for this place."""

    def has_zarr_metadata(self) -> bool:
        """Whether this very folder is a zarr array or group, of either version."""
        return any((self / name).exists() for name in _ZARR_METADATA)

    def as_zarr(self) -> Self | None:
        """The place where a zarr hierarchy of this name is whole; None if there is none."""
        if self.is_zarr_root:
            return self
        whole = self.current()
        return replace(whole, is_zarr_root=True) if whole.has_zarr_metadata() else None

    def open_zarr(self, what: str = "a zarr array or group") -> "zarr.Group | zarr.Array":
        """The zarr array or group, for reading. `what` is what a message says was expected."""
        import zarr

        if (root := self.as_zarr()) is None:
            raise InputError(f"{self} is not {what}" if self.current().exists() else f"{self} does not exist")
        with self.errors("read"):
            store = root.zarr_store()
            try:
                return zarr.open(store, mode="r")
            except (ValueError, TypeError, KeyError, AttributeError) as error:
                reason = redact(str(error))
                raise InputError(f"{self} has damaged or unknown zarr metadata: {reason}") from None

    # The steps of writing, which `outputs` puts in order

    def check_name(self) -> None:  # noqa: B027
        """Refuse to write under a name that a client or a server would take for another."""

    @abstractmethod
    def check_writable(self) -> None:
        """Refuse a place where nothing can be written."""

    @abstractmethod
    def is_empty(self) -> bool:
        """Whether a folder holds nothing that could be lost."""

    def taken(self) -> InputError:
        return InputError(f"{self.name} already exists; use --overwrite to replace it")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Only the writer's own failures are the output's. Whatever else happens inside passes through."""
        try:
            yield
        except FileExistsError:
            raise self.taken() from None
        except OSError as error:
            if error.errno not in DISK_ERRORS:
                raise
            raise StorageError(f"cannot write {self.name}: {error.strerror}") from None

    @abstractmethod
    def put(self, data: bytes) -> None:
        """Write a file of a draft, with no check. A failure is the storage's own exception."""

    @abstractmethod
    def file_draft(self, overwrite: bool, check: Callable[[], None]) -> AbstractContextManager[IO[bytes]]:
        """A file to write, which appears here on success, unless `check()` then raises."""

    @abstractmethod
    def folder_draft(self) -> AbstractContextManager["Place"]:
        """A hidden folder to write into. What is not published goes at the end."""

    @abstractmethod
    def publish_zarr(self, draft: "Place", overwrite: bool) -> None:
        """Move a zarr hierarchy here, so that a kill at any moment leaves the old one or the new."""

    @abstractmethod
    def publish_parts(self, draft: "Place", overwrite: bool) -> None:
        """Move a folder of parts here, and mark it as finished."""

    def _new_draft(self) -> Self:
        return self.hidden(f"partial-{_HOST}-{uuid.uuid4().hex[:12]}")

    def _drafts_of(self, targets: Sequence["Place"], any_host: bool) -> list[Self]:
        starts = "|".join(re.escape(os.path.basename(each.hidden("partial-"))) for each in targets)
        pattern = re.compile(rf"(?:{starts}){'[0-9a-f]{8}' if any_host else _HOST}-[0-9a-f]{{12}}")
        return [self / name for name in self.entries() if pattern.fullmatch(name)]

    @abstractmethod
    def sweep(self, targets: Sequence["Place"], any_host: bool = False) -> None:
        """Delete the drafts that killed writers left of some outputs in this folder.

        A draft's own lock does not cross machines. So `any_host` is only for one who holds the outputs' lock.
        """

    @abstractmethod
    def remove_folder(self) -> None:
        """Delete a folder, if it is there. It never raises, which would hide the error that led to it."""

    @abstractmethod
    def remove_file(self) -> None:
        """The same, for a file. A folder of that name is left alone."""
