"""Local paths and fsspec URLs, as the text that a user gave. `resolve` makes one a place to read or write."""

import os
import re
from typing import TypeAlias

Location: TypeAlias = str | os.PathLike[str]

_URL = re.compile(r"[A-Za-z][\w+.:-]+://")


def is_url(location: Location) -> bool:
    """Whether a location needs fsspec."""
    text = os.fspath(location)
    return bool(_URL.match(text)) and not text.startswith("file://")


def join(location: Location, *parts: str) -> str:
    """The location of something inside a folder."""
    if is_url(location):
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
