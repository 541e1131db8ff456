"""Tables whose folders keep files that are no longer part of them. Only their logs say which are live."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

import numpy as np

from dvq.errors import InputError
from dvq.optional_packages import optional
from dvq.readers.membership import Membership
from dvq.readers.reading import few
from dvq.storage.locations import redact
from dvq.storage.place import Place
from dvq.storage.remote import WebPlace

if TYPE_CHECKING:
    from deltalake import DeltaTable

DELTA_LOG = "_delta_log"
# The folder that marks each kind of table, and a name that it must hold.
_MARKS = {"Delta": (DELTA_LOG, ""), "Iceberg": ("metadata", ".metadata.json"), "Hudi": (".hoodie", "")}
# The folders that lie between a table and its files: partitions, and prefixes that spread a bucket's load.
_INNER = re.compile(r".+=.*|_change_data|_delta_log|_sidecars|data|\w\w?|\d+|[0-9a-f]{8}")
# What a reader must know of, and dvq either does or has no need to.
_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"} | {
    f"{name}{stage}" for name in ("typeWidening", "variantType") for stage in ("", "-preview")
}
_READER_VERSION = 3


class Lake(NamedTuple):
    kind: str
    root: Place

    def refusal(self, why: str) -> InputError:
        article = "an" if self.kind == "Iceberg" else "a"
        return InputError(f"{redact(self.root.address)} is {article} {self.kind} table {why}")


def lake_among(folder: Place, names: Sequence[str]) -> Lake | None:
    """The uppermost table in a folder that has these files."""
    found = [
        (kind, f"/{name}".partition(f"/{mark}/")[0].lstrip("/"))
        for kind, (mark, ending) in _MARKS.items()
        for name in names
        if mark in name and f"/{mark}/" in f"/{name}" and name.endswith(ending)
    ]
    if not found:
        return None
    kind, inner = min(found, key=lambda each: len(each[1]))
    return Lake(kind, folder / inner if inner else folder)


def _has(folder: Place, ending: str) -> bool:
    """A user may be allowed to see only a part of a bucket or a disk."""
    with folder.errors("read"), suppress(PermissionError, FileNotFoundError, NotADirectoryError):
        return any(name.endswith(ending) for name in folder.entries())
    return False


def lakes_around(folders: Sequence[Place]) -> dict[Place, Lake]:
    """For those of some folders that are a table, or lie within one: that table."""

    def upward(folder: Place) -> Iterator[Place]:
        yield folder
        above, _, name = folder.address.rpartition("/")
        if _INNER.fullmatch(name) and above and not above.endswith("/"):
            yield from upward(folder.parent)

    def lake_at(root: Place) -> Lake | None:
        kinds = (kind for kind, (mark, ending) in _MARKS.items() if _has(root / mark, ending))
        return next((Lake(kind, root) for kind in kinds), None)

    chains = {each: list(upward(each)) for each in dict.fromkeys(folders) if not isinstance(each, WebPlace)}
    if not (roots := list(dict.fromkeys(root for chain in chains.values() for root in chain))):
        return {}
    lakes = dict(zip(roots, roots[0].map_requests(lake_at, roots), strict=True))
    nearest = {each: next(filter(None, map(lakes.get, chain)), None) for each, chain in chains.items()}
    return {each: lake for each, lake in nearest.items() if lake}


@contextmanager
def _on_disk(root: Place) -> Iterator[str]:
    """The table, or a copy of what `deltalake` needs of it. So only fsspec ever talks to a server."""
    if not root.is_remote and "%" not in root.real().address:  # It would decode that twice.
        yield root.address
        return
    names, latest = root.files(), 0
    if (pointer := f"{DELTA_LOG}/_last_checkpoint") in names:
        with suppress(ValueError, KeyError, TypeError):  # It is only a hint.
            latest = int(json.loads((root / pointer).read_bytes())["version"])

    def is_needed(name: str) -> bool:
        if version := re.match(rf"{DELTA_LOG}/(\d{{20}})\.", name):
            return int(version[1]) >= latest
        return ".." not in name.split("/") and (name.startswith(f"{DELTA_LOG}/") or name.endswith(".bin"))

    with TemporaryDirectory() as folder:

        def fetch(name: str) -> None:
            (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes((root / name).read_bytes())

        root.map_requests(fetch, list(filter(is_needed, names)))
        yield folder


def _check_protocol(lake: Lake, table: "DeltaTable") -> None:
    protocol, advice = table.protocol(), "which dvq lacks: export it as plain Parquet"
    if protocol.min_reader_version > _READER_VERSION:
        raise lake.refusal(f"that needs a reader of version {protocol.min_reader_version}, {advice}")
    if unknown := sorted(set(protocol.reader_features or ()) - _FEATURES):
        raise lake.refusal(f"that needs the feature {few(unknown)}, {advice}")
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise lake.refusal("with mapped column names: export it as plain Parquet")


def _deleted_rows(table: "DeltaTable") -> dict[str, bytes]:
    """What the deletion vectors remove, under each file's path within the table."""
    import pyarrow as pa

    found, root = {}, unquote(table.table_uri).rstrip("/") + "/"
    for batch in map(pa.record_batch, table.deletion_vectors()):
        for path, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            gone = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
            found[unquote(path).removeprefix(root)] = gone.astype(np.int64).tobytes()
    return found


def live_files(lake: Lake) -> dict[Place, Membership]:
    """The files that make up a table now."""
    if lake.kind != "Delta":
        raise lake.refusal("whose folder may keep rows that were deleted: export it as plain Parquet")
    name = f"the Delta table {redact(lake.root.address)}"
    pyarrow, deltalake = optional("pyarrow", "parquet", name), optional("deltalake", "parquet", name)
    with _on_disk(lake.root) as folder:
        try:
            table = deltalake.DeltaTable(Path(folder).as_uri())
            _check_protocol(lake, table)
            added = pyarrow.table(table.get_add_actions())
            has_deletions = "deletion_vector" in added.schema.names and len(
                added["deletion_vector"].drop_null()
            )
            deleted = _deleted_rows(table) if has_deletions else {}
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Some of the library's exceptions are of no narrower type.
            raise lake.refusal(f"that cannot be read: {str(error).strip().splitlines()[0]}") from None
    paths = [unquote(path) for path in added["path"].to_pylist()]
    if deleted.keys() - set(paths):
        raise lake.refusal("whose deletion vectors name files outside its folder: export it as plain Parquet")
    keys = added["partition"] if "partition" in added.schema.names else [{}] * len(paths)
    files = {}
    for path, values in zip(paths, keys, strict=True):
        if "://" in path or path.startswith(("/", "file:")):
            raise lake.refusal(f"whose log names a file that is not in its folder, {few([redact(path)])}")
        files[lake.root / path] = Membership(tuple(values.items()), deleted.get(path, b""))
    return files
