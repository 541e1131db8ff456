"""Places at fsspec URLs: on object storage, where only the write of one key is atomic, or on any server."""

import io
import json
import os
import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import IO, TYPE_CHECKING, BinaryIO, Self, TypeVar

from dvq.errors import InputError
from dvq.storage import keys, schema
from dvq.storage.place import Place

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer
    from fsspec import AbstractFileSystem
    from zarr.abc.store import Store

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Other processes write to the same buckets, so a remembered listing would be a wrong one.
_OPTIONS = {"use_listings_cache": False}
_READ_AHEAD = 1 << 16  # bytes. Readers ask for whole ranges, so fsspec's 50 MB would be fetched in vain.
_S3 = ("s3://", "s3a://")
_S3_ADVICE = (
    ". Check the AWS credentials, which must also allow s3:ListBucket; "
    "FSSPEC_S3_ANON=true reads a public bucket without any"
)
_ROOT = "zarr.json"


def _stamp(info: Mapping[str, object]) -> str:
    return " ".join(str(info.get(key)) for key in ("size", "ETag", "etag", "mtime", "created"))


class _Upload(io.RawIOBase):
    """A remote file whose failures name the output. Any write may send a part."""

    def __init__(self, file: IO[bytes], target: Place) -> None:
        self._file, self._target = file, target

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._file.tell()

    def write(self, data: "ReadableBuffer") -> int:
        with self._target.errors("write"):
            return self._file.write(data)


class RemotePlace(Place):
    """Its address is a URL."""

    is_remote = True

    def filesystem(self) -> "tuple[AbstractFileSystem, str]":
        """fsspec keeps one for each process, and for each thread where a connection cannot be shared."""
        import fsspec

        if re.match(r"s3a?://[^/]*[:@]", self.address):
            raise InputError(
                f"the URL of {self} must start with a bucket: give credentials in AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, and a server in AWS_ENDPOINT_URL"
            )
        if keys.BUCKET.match(self.address) and "::" in self.address:
            raise InputError(f"fsspec would cut the name {self} short at '::': use another name")
        with self.errors("open"):
            try:
                return fsspec.core.url_to_fs(self.address, **_OPTIONS)
            except ImportError as error:
                need = "pip install 'dvq[s3]'" if self.address.startswith(_S3) else str(error)
                raise InputError(f"{self} needs a package that is not installed: {need}") from None

    def _reason(self, error: Exception) -> str:
        reason = super()._reason(error)
        is_refused = isinstance(error, PermissionError) or "credentials" in reason.lower()
        return reason + _S3_ADVICE if is_refused and self.address.startswith(_S3) else reason

    def exists(self) -> bool:
        fs, path = self.filesystem()
        with self.errors("read"):
            return bool(fs.exists(path))

    def is_folder(self) -> bool:
        fs, path = self.filesystem()
        with self.errors("read"):
            try:  # `isfile` would hide a failure, and `isdir` would list the whole folder.
                return bool(fs.info(path)["type"] == "directory")
            except FileNotFoundError:
                return False

    def entries(self) -> list[str]:
        fs, path = self.filesystem()
        return [each.rpartition("/")[2] for each in fs.ls(path, detail=False)]

    def _details(self) -> dict[str, Mapping[str, object]]:
        fs, path = self.filesystem()
        with self.errors("read"):
            return {name[len(path) :]: info for name, info in keys.find(fs, path).items()}

    def files(self) -> list[str]:
        return sorted(name.lstrip("/") for name in self._details() if not name.endswith("/"))

    def stamp(self) -> str:
        fs, path = self.filesystem()
        with self.errors("read"):
            return _stamp(fs.info(path))

    def stamps(self) -> dict[str, str]:
        return {name: _stamp(info) for name, info in self._details().items()}

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        fs, path = self.filesystem()
        with self.errors("read"), fs.open(path, "rb", block_size=_READ_AHEAD) as file:
            yield file

    def read_bytes(self) -> bytes:
        fs, path = self.filesystem()
        with self.errors("read"):
            return bytes(fs.cat_file(path))

    def map_requests(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        return keys.at_once(function, items)

    def current(self) -> Self:
        if not (root := self / _ROOT).exists():
            return self
        text = root.read_bytes()
        try:
            name = str(json.loads(text)["attributes"][schema.GENERATION])
        except (ValueError, KeyError, TypeError):
            return self
        is_draft = re.fullmatch(r"\.[^/]+\.partial-[\w-]+", name)
        return replace(self, address=self.beside(name).address) if is_draft else self

    def zarr_store(self, read_only: bool = True) -> "Store":
        from dvq.storage.remote_store import RemoteStore

        self.filesystem()  # says what to install
        return RemoteStore.from_url(self.address, storage_options=dict(_OPTIONS), read_only=read_only)

    def check_name(self) -> None:
        path = self.filesystem()[1]
        if "?versionId=" in path:
            raise InputError(f"cannot write {self}: S3 takes '?versionId=' for a version, not a name")
        if keys.BUCKET.match(self.address) and {"", ".", ".."} & set(path.lstrip("/").split("/")):
            raise InputError(f"cannot write {self}: a part of its path is empty, '.' or '..'")

    def check_writable(self) -> None:
        if "/" not in self.filesystem()[1]:
            raise InputError(f"cannot write {self}: give a name inside the bucket")
        fs, probe = self._new_draft().filesystem()
        with self.errors("write"):
            fs.pipe_file(probe, b"")
            fs.rm_file(probe)

    def is_empty(self) -> bool:
        return not self.files()

    def put(self, data: bytes) -> None:
        fs, path = self.filesystem()
        fs.pipe_file(path, data)

    def write_object(self, data: bytes, overwrite: bool) -> None:
        """Write a whole file in one request, which needs no draft."""
        if not overwrite and self.exists():
            raise self.taken()
        with self.errors("write"), self.writing():
            if overwrite:
                self.put(data)
            else:
                keys.create(*self.filesystem(), data)

    @contextmanager
    def file_draft(self, overwrite: bool, check: Callable[[], None]) -> Iterator[IO[bytes]]:
        fs, path = self.filesystem()
        with self.errors("write"):
            upload = fs.open(path, "wb", autocommit=False)
        try:
            with io.BufferedWriter(_Upload(upload, self)) as buffered:
                yield buffered
            with self.errors("write"):
                upload.close()
                check()
                upload.commit()
        except BaseException:
            with suppress(Exception):  # A failure here must not hide the one that led to it.
                upload.discard()
            with suppress(AttributeError):
                upload.closed = True  # or else the garbage collector would send the rest
            raise

    @contextmanager
    def folder_draft(self) -> Iterator[Place]:
        draft = self._new_draft()
        try:
            yield draft
        finally:
            # A draft that this place points to is the output. If storage cannot say, it is kept.
            with suppress(InputError):
                if self.current() != draft:
                    draft.remove_folder()

    def publish_zarr(self, draft: Place, overwrite: bool) -> None:
        """The root's metadata first becomes a pointer to the draft, which `current` follows.

        The keys are then copied, so that other zarr readers find them too, and the real root ends the detour.
        """
        (fs, path), superseded = self.filesystem(), self.current()
        names, root = set(draft.files()) - {_ROOT}, (draft / _ROOT).read_bytes()
        attributes = {schema.GENERATION: os.path.basename(draft.address)}
        pointer = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        (self / _ROOT).put(json.dumps(pointer).encode())
        if superseded != self:
            superseded.remove_folder()
        keys.remove_files(fs, [f"{path}/{name}" for name in set(self.files()) - names - {_ROOT}])
        keys.copy_files(fs, draft.filesystem()[1], path, names)
        (self / _ROOT).put(root)

    def publish_parts(self, draft: Place, overwrite: bool) -> None:
        """Until the last key is written, the folder shows as unfinished."""
        (fs, path), source = self.filesystem(), draft.filesystem()[1]
        with self.errors("write"):
            keys.remove_files(fs, [f"{path}/{schema.PARTS_DONE}"])
            keys.copy_files(fs, source, path, [schema.PARTS_MARK])
            keys.remove_files(fs, [f"{path}/{name}" for name in self.files() if name != schema.PARTS_MARK])
            keys.copy_files(fs, source, path, draft.files())
            (self / schema.PARTS_DONE).put(b"")

    def sweep(self, targets: Sequence[Place], any_host: bool = False) -> None:
        with suppress(InputError), self.errors("read"):
            for stale in self._drafts_of(targets, any_host):
                if all(stale != target.current() for target in targets):
                    stale.remove_folder()

    def remove_folder(self) -> None:
        with suppress(Exception):
            keys.remove_folder(*self.filesystem())

    def remove_file(self) -> None:
        with suppress(Exception):
            fs, path = self.filesystem()
            fs.rm_file(path)


class MemoryPlace(RemotePlace):
    """At `memory://`, all who open a file get one object, and a file appears as soon as it is opened."""

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        fs, path = self.filesystem()
        with self.errors("read"):
            # Opening it would move the position of another thread's read. `getvalue` need not copy.
            if (stored := fs.store.get(path)) is None:
                raise FileNotFoundError(path)
            yield io.BytesIO(stored.getvalue())

    @contextmanager
    def file_draft(self, overwrite: bool, check: Callable[[], None]) -> Iterator[IO[bytes]]:
        with io.BufferedWriter(_Upload(written := io.BytesIO(), self)) as buffered:
            yield buffered
        check()
        self.write_object(written.getvalue(), overwrite)


@dataclass(frozen=True, eq=False)
class WebPlace(RemotePlace):
    """A web server may answer a request for a range with the whole file."""

    # The same in each task's copy, so that a process fetches such a file once.
    _token: uuid.UUID = field(default_factory=uuid.uuid4, repr=False)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        if (whole := _unless_ranged(self, self._token)) is not None:
            yield io.BytesIO(whole)
            return
        with super().open() as file:
            yield file


@lru_cache(maxsize=2)
def _unless_ranged(file: WebPlace, _: uuid.UUID) -> bytes | None:
    """All of a file, if that is how its server answers a request for one byte."""
    fs, path = file.filesystem()
    with file.errors("read"):
        answer = bytes(fs.cat_file(path, start=0, end=1))
    return answer if len(answer) > 1 else None
