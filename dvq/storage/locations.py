"""Local paths and fsspec URLs: naming them, listing them and reading from them."""

import os
import re
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO, TypeAlias, TypeVar

from dvq.errors import InputError, StorageError

Location: TypeAlias = str | os.PathLike[str]
_T = TypeVar("_T")

_URL = re.compile(r"[A-Za-z][\w+.:-]+://")
# Other processes write to the same buckets, so a remembered listing would be a wrong one.
REMOTE_OPTIONS = {"use_listings_cache": False}
REMOTE_THREADS = 16  # Requests in flight at once, which hide the latency of a network.
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
_BUCKET = re.compile(r"(?:s3a?|gc?s|az|abfss?|memory)://")
_S3 = ("s3://", "s3a://")
_S3_ADVICE = (
    ". Check the AWS credentials, which must also allow s3:ListBucket; "
    "FSSPEC_S3_ANON=true reads a public bucket without any"
)


def is_remote(location: Location) -> bool:
    """Whether a location needs fsspec."""
    text = os.fspath(location)
    return bool(_URL.match(text)) and not text.startswith("file://")


def absolute(location: Location) -> str:
    """The location as a process with another working folder would name it."""
    text = os.fspath(location)
    if not text:
        raise InputError("a path is empty")
    if is_remote(text):
        return text.rstrip("/")
    return os.path.abspath(os.path.expanduser(text.removeprefix("file://")))


def join(location: Location, *parts: str) -> str:
    """The location of something inside a folder."""
    if is_remote(location):
        return "/".join([os.fspath(location).rstrip("/"), *parts])
    return os.path.join(location, *parts)


def redact(text: Location) -> str:
    """A location or message without the user names, passwords and query strings of its URLs."""
    text = re.sub(
        r"(?<=://)(?:[^\s/@:]*:(?!\d+/)(?:[^\s?]*|[^\s@]*)|[^\s/@]*)(?:@[^\s/@]*)*@", "", os.fspath(text)
    )
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def suffix(location: Location) -> str:
    """The last suffix of a file's name, in lower case, with its dot."""
    return os.path.splitext(redact(location))[1].lower()


@contextmanager
def storage_errors(action: str, location: Location) -> Iterator[None]:
    """Turn a failure of storage into an InputError that holds no credentials."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # Each remote file system has exceptions of its own.
        if not isinstance(error, OSError) and not is_remote(location):
            raise
        if isinstance(error, FileNotFoundError) and action == "read":
            raise InputError(f"{redact(location)} does not exist") from None
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        is_refused = isinstance(error, PermissionError) or "credentials" in reason.lower()
        advice = _S3_ADVICE if is_refused and os.fspath(location).startswith(_S3) else ""
        raise StorageError(f"cannot {action} {redact(location)}: {redact(reason)}{advice}") from None


def filesystem(location: Location) -> tuple[Any, str]:
    """The fsspec file system of a location, and the path within it."""
    import fsspec

    url = absolute(location)
    on_s3 = url.startswith(_S3)
    if on_s3 and re.match(r"s3a?://[^/]*[:@]", url):
        raise InputError(
            f"the URL of {redact(url)} must start with a bucket: give credentials in AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY, and a server in AWS_ENDPOINT_URL"
        )
    if _BUCKET.match(url) and "::" in url:
        raise InputError(f"fsspec would cut the name {redact(url)} short at '::': use another name")
    with storage_errors("open", url):
        try:
            return fsspec.core.url_to_fs(url, **REMOTE_OPTIONS)
        except ImportError as error:
            need = "pip install 'dvq[s3]'" if on_s3 else str(error)
            raise InputError(f"{redact(url)} needs a package that is not installed: {need}") from None


def check_key(location: Location) -> None:
    """Refuse to write at a URL that a client or a server would take for another."""
    path = filesystem(location)[1]
    if "?versionId=" in path:
        raise InputError(f"cannot write {redact(location)}: S3 takes '?versionId=' for a version, not a name")
    if _BUCKET.match(absolute(location)) and {"", ".", ".."} & set(path.lstrip("/").split("/")):
        raise InputError(f"cannot write {redact(location)}: a part of its path is empty, '.' or '..'")


def exists(location: Location) -> bool:
    """Whether there is a file or folder at a location."""
    if not is_remote(location):
        return os.path.exists(absolute(location))
    fs, path = filesystem(location)
    with storage_errors("read", location):
        return bool(fs.exists(path))


def is_folder(location: Location) -> bool:
    """Whether a location is a folder, or on object storage a prefix with something under it."""
    if not is_remote(location):
        return os.path.isdir(absolute(location))
    fs, path = filesystem(location)
    with storage_errors("read", location):
        try:  # `isfile` would hide a failure, and `isdir` would list the whole folder.
            return bool(fs.info(path)["type"] == "directory")
        except FileNotFoundError:
            return False


def is_zarr(location: Location) -> bool:
    """Whether a location holds a zarr array or group, of either version."""
    return any(exists(join(location, name)) for name in ZARR_METADATA)


def find_keys(fs: Any, path: str) -> dict[str, Any]:
    """The details of all files under a remote folder. A listing that fails is an error, never a gap."""
    # Buckets list all their keys at once. Elsewhere fsspec walks, and by default passes over failures.
    options = {} if _BUCKET.match(fs.unstrip_protocol(path)) else {"on_error": "raise"}
    try:
        return dict(fs.find(path, detail=True, **options))
    except FileNotFoundError:
        if fs.exists(path):
            raise
        return {}


def list_files(folder: Location) -> list[str]:
    """The paths of all files under a folder, relative to it, with forward slashes, sorted."""
    with storage_errors("read", folder):
        if is_remote(folder):
            fs, path = filesystem(folder)
            return sorted(
                name[len(path) :].lstrip("/") for name in find_keys(fs, path) if not name.endswith("/")
            )
        return sorted(_walk(absolute(folder), "", frozenset()))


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


def stamp(location: Location) -> str:
    """Text that changes when a file is written again."""
    with storage_errors("read", location):
        if not is_remote(location):
            return local_stamp(absolute(location))
        fs, path = filesystem(location)
        return _remote_stamp(fs.info(path))


def local_stamp(path: str) -> str:
    """`stamp`, for a path on a disk that is resolved already."""
    status = os.stat(path)
    return f"{status.st_size} {status.st_mtime_ns}"


def _remote_stamp(info: dict[str, Any]) -> str:
    return " ".join(str(info.get(key)) for key in ("size", "ETag", "etag", "mtime", "created"))


def stamps(folder: Location) -> dict[str, str]:
    """The `stamp` of each file under a folder, from one listing."""
    if not is_remote(folder):
        return {name: stamp(join(folder, name)) for name in list_files(folder)}
    fs, path = filesystem(folder)
    with storage_errors("read", folder):
        return {name[len(path) :]: _remote_stamp(info) for name, info in find_keys(fs, path).items()}


@contextmanager
def open_file(location: Location) -> Iterator[BinaryIO]:
    """A file open for reading."""
    with storage_errors("read", location):
        if is_remote(location):
            fs, path = filesystem(location)
            opened = fs.open(path, "rb", block_size=1 << 16)
        else:
            opened = open(absolute(location), "rb")  # noqa: SIM115
        with opened as file:
            yield file


def read_bytes(location: Location) -> bytes:
    """The whole of a file."""
    if is_remote(location):
        fs, path = filesystem(location)
        with storage_errors("read", location):
            return bytes(fs.cat_file(path))
    with open_file(location) as file:
        return file.read()


def find_files(folder: Location, suffixes: Container[str]) -> tuple[list[str], int]:
    """A folder's visible files that have one of `suffixes`, and the count of the rest."""
    names = list_files(folder)
    wanted = [name for name in names if suffix(name) in suffixes and "/." not in f"/{name}"]
    return [join(folder, name) for name in wanted], len(names) - len(wanted)


def map_files(function: Callable[[str], _T], files: Sequence[str]) -> list[_T]:
    """Call a function on each file, on several threads if that hides the latency of a network."""
    if len(files) < 2 or not is_remote(files[0]):
        return [function(file) for file in files]
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(REMOTE_THREADS) as pool:
        return list(pool.map(function, files))
