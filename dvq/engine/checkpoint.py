"""The checkpoint of a design: one file, so that any storage replaces it in one step. See docs/formats.md.

What the workers keep, they write themselves, as files that the checkpoint names.
"""

import io
import json
import uuid
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dvq.engine.backends.cluster import Cluster
from dvq.engine.backends.scratch import ScratchLost, ScratchPart
from dvq.engine.run import HistoryEntry
from dvq.errors import InputError, StorageError
from dvq.storage import schema
from dvq.storage.locations import join, redact
from dvq.storage.outputs import check_format, format_attrs, write_bytes
from dvq.storage.resolve import resolve
from dvq.types import Json

_INDEX = "checkpoint.json"
_RESTART = "Use --overwrite to start again"
_DAMAGE = zipfile.BadZipFile, ValueError, KeyError, TypeError, AttributeError, EOFError, RuntimeError
_QUOTED_CHARACTERS = 160  # A changed setting's old and new values are shown if they fit two lines.
_Members = dict[str, np.ndarray | np.generic | bytes]  # The files of the archive, but for its index.


class Checkpoint(NamedTuple):
    identity: Mapping[str, Json]  # The command, its settings and the data's fingerprint.
    state: dict[str, object]  # What each stage returned, by its path.
    history: list[HistoryEntry]


@dataclass(frozen=True)
class StoredPart:
    """What a worker kept, in a checkpoint: as a file of its own, or else as these bytes."""

    place: str  # The file's location.
    data: bytes | None = None

    def read(self) -> Any:
        try:
            with zipfile.ZipFile(io.BytesIO(self.data or resolve(self.place).read_bytes())) as archive:
                return _decode(json.loads(archive.read(_INDEX))["state"], archive, "")
        except StorageError:
            raise
        except _DAMAGE as error:
            raise ScratchLost(f"a part of the checkpoint cannot be read: {error}", self.place) from None


def parts_folder(location: str) -> str:
    """Where the workers write for the checkpoint at a location."""
    return f"{location}-parts"


def _packed(index: Mapping[str, object], members: _Members) -> bytes:
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(_INDEX, json.dumps(index))
        for name, content in members.items():
            with archive.open(name, "w", force_zip64=True) as member:
                if isinstance(content, bytes):
                    member.write(content)
                else:
                    np.save(member, content, allow_pickle=False)
    return data.getvalue()


def _write_part(value: object, location: str, marker: str | None) -> bytes | None:
    """On a worker. One that cannot see the driver's `marker` is on other storage, and returns the bytes."""
    members: _Members = {}
    data = _packed({"state": _encode(value, members, str)}, members)
    if marker is None or not resolve(marker).exists():
        return data
    write_bytes(location, data, overwrite=True)
    return None


def save(location: str, checkpoint: Checkpoint, cluster: Cluster | None = None) -> None:
    """Replace the checkpoint at a location, whole or not at all. `cluster` has what the state names."""
    folder, generation = parts_folder(location), uuid.uuid4().hex[:12]
    members: _Members = {}
    parts: dict[str, ScratchPart[object] | StoredPart] = {}

    def named(part: ScratchPart[object] | StoredPart) -> str:
        name = (
            f"{generation}-{len(parts)}.zip"
            if isinstance(part, ScratchPart)
            else part.place.rpartition("/")[2]
        )
        parts[name] = part
        return name

    state = _encode(checkpoint.state, members, named)
    members |= {name: part.data for name, part in parts.items() if isinstance(part, StoredPart) and part.data}
    if kept := {name: part for name, part in parts.items() if isinstance(part, ScratchPart)}:
        assert cluster is not None
        # A lone part is small, and a checkpoint of one file is easier to move.
        if marker := join(folder, generation) if len(kept) > 1 else None:
            write_bytes(marker, b"")
        returned = cluster.run_on_holders(
            _write_part, [(x, join(folder, name), marker) for name, x in kept.items()]
        )
        members |= {name: data for name, data in zip(kept, returned, strict=True) if data}
    index = format_attrs("checkpoint") | checkpoint._asdict() | {"state": state}
    write_bytes(location, _packed(index, members), overwrite=True)
    if not parts.keys() - members.keys():
        resolve(folder).remove_folder()
        return
    for name in set((place := resolve(folder)).files()) - parts.keys():
        (place / name).remove_file()


def remove(location: str) -> None:
    """Delete a checkpoint, with its parts."""
    resolve(location).remove_file()
    resolve(parts_folder(location)).remove_folder()


def load(location: str, identity: Mapping[str, Json] | None = None) -> Checkpoint:
    """The checkpoint at a location. It is refused unless it has this `identity`."""
    name = redact(location)
    try:
        with zipfile.ZipFile(io.BytesIO(resolve(location).read_bytes())) as archive:
            index = json.loads(archive.read(_INDEX))
            check_format(index, "checkpoint", name)
            if identity is not None and (changes := _changes(index["identity"], identity)):
                raise InputError(
                    f"cannot resume from {name}: {'; '.join(changes)}. {_RESTART}, or another output"
                )
            state = _decode(index["state"], archive, parts_folder(location))
            if index[schema.FORMAT_VERSION] == 1:
                state = {key: _from_version_1(key, value) for key, value in state.items()}
            return Checkpoint(index["identity"], state, index["history"])
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"the checkpoint {name} is damaged: {error}. {_RESTART}") from None


def _from_version_1(key: str, value: object) -> object:
    """Version 1 had two loops, with a form of state each. Version 2 has that of `design.loop.minimize`."""

    def fit(old: Mapping[str, object]) -> dict[str, object]:
        figures = {name: old[name] for name in ("counts", "error", "distortion", "iterations")}
        return figures | {"design": {"codebook": old["codebook"]}}

    if key.endswith("/polish") and isinstance(value, dict):
        return fit(value)
    if isinstance(value, list) and value and isinstance(state := value[0], dict):
        if key.endswith("/lloyd") and "next" in state:
            following = {"codebook": state["next"]}
            return [
                {"next": following, "best": fit(state), "turn": state["iterations"], "misses": 0},
                value[1],
            ]
        if "best" in state:
            best = {"design": state["best"], "distortion": state["best"]["distortion"]}
            return [state | {"best": best}, value[1]]
    return value


def _changes(before: Mapping[str, Json], now: Mapping[str, Json]) -> list[str]:
    changes = []
    for key in {**before, **now}:
        old, new = (json.dumps(side.get(key), sort_keys=True) for side in (before, now))
        if old != new and (key in ("data", "weights") or len(old + new) > _QUOTED_CHARACTERS):
            changes.append(f"the {key} changed")
        elif old != new:
            changes.append(f"{key} was {old} and is now {new}")
    return changes


def _encode(
    value: object, members: _Members, named: Callable[[ScratchPart[object] | StoredPart], str]
) -> Json:
    """JSON in which each object has one key, which names a type. A named tuple loses its names."""
    if isinstance(value, np.ndarray | np.generic):
        members[f"{len(members)}.npy"] = value
        return {"array" if isinstance(value, np.ndarray) else "scalar": len(members) - 1}
    if isinstance(value, ScratchPart | StoredPart):
        return {"part": named(value)}
    if isinstance(value, dict):
        return {"dict": [_encode(list(pair), members, named) for pair in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), members, named)}
    if isinstance(value, list):
        return [_encode(item, members, named) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


def _decode(value: object, archive: zipfile.ZipFile, folder: str) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive, folder) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in ("dict", "tuple"):
        return (dict if kind == "dict" else tuple)(_decode(content, archive, folder))
    if kind == "part":
        return StoredPart(
            join(folder, content), archive.read(content) if content in archive.namelist() else None
        )
    array = np.load(io.BytesIO(archive.read(f"{content}.npy")), allow_pickle=False)
    return array if kind == "array" else array[()]
