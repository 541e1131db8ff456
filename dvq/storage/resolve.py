"""The one function that decides what storage a location is on."""

import os

from dvq.errors import InputError
from dvq.storage.local import LocalPlace
from dvq.storage.locations import Location, is_url, redact
from dvq.storage.place import Place
from dvq.storage.remote import MemoryPlace, RemotePlace, WebPlace

_BY_PROTOCOL: dict[str, type[RemotePlace]] = {"http": WebPlace, "https": WebPlace, "memory": MemoryPlace}


def resolve(location: Location) -> Place:
    """The place of a path or a URL, which is not yet looked at. A place stays as it is."""
    if isinstance(location, Place):
        return location
    if not (text := os.fspath(location)):
        raise InputError("a path is empty")
    if is_url(text):
        return _BY_PROTOCOL.get(text.partition("://")[0], RemotePlace)(text.rstrip("/"), redact(text))
    return LocalPlace(os.path.abspath(os.path.expanduser(text.removeprefix("file://"))), redact(text))
