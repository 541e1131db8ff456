"""Ranges of a file's bytes, whether it is plain or compressed."""

import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple, TypeAlias

from dvq.errors import InputError
from dvq.optional_packages import optional
from dvq.readers.vectors.cursors import Cursors
from dvq.storage.place import Place

Read: TypeAlias = Callable[[int, int], bytes]  # of an offset, which never falls, and a size

_PIECE_BYTES = 1 << 20  # unpacked at a time: less than a block of lines, so little is held twice


class _Codec(NamedTuple):
    name: str
    signatures: tuple[bytes, ...]
    module: str  # whose `open` takes a file, reads on through joined streams, and raises at a cut


_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_ZIP = _Codec("zip", (b"PK\3\4",), "zipfile")
_CODECS = [
    _Codec("gzip", (b"\x1f\x8b",), "gzip"),
    _Codec(
        "bzip2", tuple(b"BZh%d%s" % (n, rest) for n in range(1, 10) for rest in (b"1AY", b"\x17rE")), "bz2"
    ),
    _Codec("xz", (b"\xfd7zXZ\0",), "lzma"),
    _Codec("zstd", (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"), _ZSTD),  # pzstd starts with a frame to skip
    _Codec("lz4", (b"\x04\x22\x4d\x18",), "lz4.frame"),
]


def _member(opened: IO[bytes], name: str) -> IO[bytes]:
    import zipfile

    archive = zipfile.ZipFile(opened)
    names = [each for each in archive.namelist() if not each.endswith("/") and "__MACOSX/" not in each]
    if len(names) != 1:
        raise InputError(f"{name} is a zip archive of {len(names)} files: unpack it")
    return archive.open(names[0])


def _pieces(file: Place, codec: _Codec) -> Iterator[bytes]:
    library = optional(codec.module, "compressed", file.name)
    with file.open() as opened:
        try:
            with _member(opened, file.name) if codec is _ZIP else library.open(opened, "rb") as stream:
                while piece := stream.read(_PIECE_BYTES):
                    yield piece
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each library has exceptions of its own.
            if getattr(error, "errno", None):
                raise  # the storage's
            raise InputError(f"{file.name} is cut short, or is damaged {codec.name}: {error}") from None


class _Unpacked:
    """The unpacked bytes from `start` on."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self.start, self._held, self._pieces = 0, bytearray(), pieces

    def read(self, offset: int, size: int) -> bytes:
        while True:
            passed = min(offset - self.start, len(self._held))
            del self._held[:passed]
            self.start += passed
            if len(self._held) >= size or not (piece := next(self._pieces, b"")):
                return bytes(memoryview(self._held)[:size])
            self._held += piece


_CURSORS = Cursors[_Unpacked]()


class Bytes:
    """A file's content. Its first bytes say whether it is compressed, whatever its name."""

    def __init__(self, file: Place) -> None:
        with file.open() as opened:
            start = opened.read(8)
        # A spreadsheet is a zip archive too.
        codecs = [*_CODECS, *[_ZIP] * file.name.lower().endswith(".zip")]
        self._file, self._codec = file, next((x for x in codecs if start.startswith(x.signatures)), None)
        self._token = uuid.uuid4()  # the same in each task's copy

    @contextmanager
    def reading(self, start: int) -> Iterator[Read]:
        """What reads ranges from `start` on."""
        if self._codec is None:
            with self._file.open() as opened:

                def read(offset: int, size: int) -> bytes:
                    opened.seek(offset)
                    return opened.read(size)

                yield read
            return
        stream = _CURSORS.take(self._token, 0, start) or _Unpacked(_pieces(self._file, self._codec))
        yield stream.read
        _CURSORS.put(self._token, stream.start, stream)
