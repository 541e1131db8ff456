"""The checkpoint of a design: one file, so that any storage replaces it in one step. See docs/cluster.md."""

import io
import json
import zipfile
from typing import Any, NamedTuple

import numpy as np

from dvq.engine.run import HistoryEntry
from dvq.errors import InputError
from dvq.storage import schema
from dvq.storage.locations import read_bytes, redact
from dvq.storage.outputs import check_format, format_attrs, write_bytes

_INDEX = "checkpoint.json"
_RESTART = "Use --overwrite to start again"


class Checkpoint(NamedTuple):
    identity: dict[str, Any]
    state: dict[str, Any]
    history: list[HistoryEntry]


def save(location: str, checkpoint: Checkpoint) -> None:
    """Replace the checkpoint at a location, whole or not at all."""
    arrays: list[Any] = []
    index = format_attrs("checkpoint") | checkpoint._asdict() | {"state": _encode(checkpoint.state, arrays)}
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(_INDEX, json.dumps(index))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    write_bytes(location, data.getvalue(), overwrite=True)


def load(location: str, identity: dict[str, Any] | None = None) -> Checkpoint:
    """The checkpoint at a location. It is refused unless it has this `identity`."""
    name = redact(location)
    try:
        with zipfile.ZipFile(io.BytesIO(read_bytes(location))) as archive:
            index = json.loads(archive.read(_INDEX))
            check_format(index, "checkpoint", name)
            if identity is not None and (changes := _changes(index["identity"], identity)):
                raise InputError(
                    f"cannot resume from {name}: {'; '.join(changes)}. {_RESTART}, or another output"
                )
            state = _decode(index["state"], archive)
            if index[schema.FORMAT_VERSION] == 1:
                state = {key: _from_version_1(key, value) for key, value in state.items()}
            return Checkpoint(index["identity"], state, index["history"])
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        EOFError,
        RuntimeError,
    ) as error:
        raise InputError(f"the checkpoint {name} is damaged: {error}. {_RESTART}") from None


def _from_version_1(key: str, value: Any) -> Any:
    """Version 1 had two loops, with a form of state each. Version 2 has that of `design.loop.minimize`."""

    def fit(old: dict[str, Any]) -> dict[str, Any]:
        figures = {name: old[name] for name in ("counts", "error", "distortion", "iterations")}
        return figures | {"design": {"codebook": old["codebook"]}}

    if key.endswith("/polish"):
        return fit(value)
    state = value[0] if isinstance(value, list) and value and isinstance(value[0], dict) else {}
    if key.endswith("/lloyd") and "next" in state:
        following = {"codebook": state["next"]}
        return [{"next": following, "best": fit(state), "turn": state["iterations"], "misses": 0}, value[1]]
    if "best" in state:
        return [
            state | {"best": {"design": state["best"], "distortion": state["best"]["distortion"]}},
            value[1],
        ]
    return value


def _changes(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    changes = []
    for key in before | now:
        old, new = (json.dumps(side.get(key), sort_keys=True) for side in (before, now))
        if old != new and (key in ("data", "weights") or len(old + new) > 160):
            changes.append(f"the {key} changed")
        elif old != new:
            changes.append(f"{key} was {old} and is now {new}")
    return changes


def _encode(value: Any, arrays: list[Any]) -> Any:
    """JSON in which each object has one key, which names a type."""
    if isinstance(value, np.ndarray | np.generic):
        arrays.append(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": len(arrays) - 1}
    if isinstance(value, dict):
        return {"dict": [_encode(list(pair), arrays) for pair in value.items()]}
    if type(value) is tuple:
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in ("dict", "tuple"):
        return (dict if kind == "dict" else tuple)(_decode(content, archive))
    array = np.load(io.BytesIO(archive.read(f"{content}.npy")), allow_pickle=False)
    return array if kind == "array" else array[()]
