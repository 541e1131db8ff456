"""The status of jobs: from their scheduler while it knows them, and from storage after that."""

import json
import logging
import os
import time
import warnings
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, overload

from dvq.checked import checked
from dvq.engine.backends.cluster import ClusterLost, current_client
from dvq.engine.dashboard.messages import jobs, request_cancel
from dvq.engine.dashboard.record import ACTIVE, Record
from dvq.engine.dashboard.watch import POST_SECONDS, STORE_SECONDS
from dvq.errors import DvqWarning, InputError
from dvq.jobs.records import read_status
from dvq.storage.locations import redact

if TYPE_CHECKING:
    from dvq.engine.backends.dask_cluster import DaskCluster

_SILENT_SECONDS = (
    8 * STORE_SECONDS
)  # A status this old has no driver, even with slow storage and skewed clocks.
_CANCEL_SECONDS = 30  # Most steps end sooner. After that, the job stops without being waited for.
_LISTED = 50  # The latest, as on the board: each takes a read from storage.
NOTHING_TO_DO = "Nothing was left to do: every output is up to date. --overwrite makes them again."


class _Note(NamedTuple):
    """What this user keeps of a job that they have submitted."""

    location: str  # Of its status.
    scheduler: str


def had_nothing_to_do(record: Record) -> bool:
    return bool(record["steps"]) and all(step.get("reused") for step in record["steps"])


def _index() -> Path:
    """Where this user notes, for each submitted job, where its status is stored."""
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "dvq", "jobs")


def remember(record: Record, scheduler: str) -> None:
    if record["location"]:
        with suppress(OSError):  # With no home to write in, the status file can still be named.
            _index().mkdir(parents=True, exist_ok=True)
            note = _Note(record["location"], scheduler)
            (_index() / record["id"]).write_text(json.dumps(note._asdict()))


def _notes() -> dict[str, _Note]:
    """By job id, the latest first."""
    notes = {}
    with suppress(OSError):
        for path in sorted(_index().iterdir(), key=os.path.getmtime, reverse=True):
            with suppress(OSError, ValueError, TypeError, KeyError):  # One bad note hides no other.
                stored = json.loads(path.read_text())
                notes[path.name] = _Note(stored["location"], stored["scheduler"])
    return notes


def _note(id: str | None) -> _Note | None:
    """The note of the job that has this id, or of the only one whose id starts so."""
    notes = _notes()
    found = [note for key, note in notes.items() if id and key.startswith(id)]
    return notes.get(id or "") or (found[0] if len(found) == 1 else None)


def _stored(location: str, forgotten: bool = False) -> Record:
    """A status from storage. A job that its scheduler has `forgotten` is not running, whatever it says."""
    record = read_status(location)
    if record["state"] in ACTIVE and (forgotten or time.time() > record["updated"] + _SILENT_SECONDS):
        record.pop("cancelling", None)
        cause = "its scheduler was restarted" if forgotten else "it has stopped reporting"
        record |= {"state": "interrupted", "error": cause, "seconds_left": None, "vectors_per_second": None}
    return record


@contextmanager
def _reached(scheduler: str | None, id: str | None) -> Iterator["DaskCluster | None"]:
    """The cluster, if there is one. One that is gone is no error for a job whose status is stored."""
    cluster = None
    if scheduler is not None or current_client() is not None:
        from dvq.engine.backends.remote import reach

        try:
            cluster = reach(scheduler)
        except InputError as error:
            if _note(id) is None:
                raise
            warnings.warn(f"{error} This status is from storage.", DvqWarning, stacklevel=1)
    try:
        yield cluster
    finally:
        if cluster:
            cluster.close()


def _all(cluster: "DaskCluster | None") -> list[Record]:
    found = {record["id"]: record for record in jobs(cluster)} if cluster else {}
    notes = [(id, n) for id, n in _notes().items() if cluster is None or n.scheduler == cluster.address]
    for id, note in notes[:_LISTED]:
        if id not in found:
            with suppress(InputError):  # Its outputs have been deleted.
                found[id] = _stored(note.location, cluster is not None)
    return sorted(found.values(), key=lambda record: -record["submitted"])


def _one(cluster: "DaskCluster | None", id: str) -> Record:
    if id.endswith(".json"):
        return _stored(id)
    if cluster and (records := jobs(cluster, id)):
        return records[0]
    if note := _notes().get(id):
        return _stored(note.location, cluster is not None and note.scheduler == cluster.address)
    matches = [record for record in _all(cluster) if id and record["id"].startswith(id)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{id} could be {' or '.join(record['id'] for record in matches)}")
    where = f"on the scheduler at {cluster.address}" if cluster else "among yours: give its --scheduler"
    raise InputError(f"there is no job {redact(id)!r} {where}")


def _public(record: Record) -> Record:
    record = record.copy()
    record.pop("mosaic", None)
    record.pop("attempt", None)
    record.pop("refused", None)
    return record


@overload
def status(id: None = None, *, scheduler: str | None = None) -> list[Record]: ...
@overload
def status(id: str, *, scheduler: str | None = None) -> Record: ...
@checked
def status(id: str | None = None, *, scheduler: str | None = None) -> Record | list[Record]:
    """The status of a job, or of them all.

    Parameters
    ----------
    id : str, optional
        A job's id, the start of one, or the path of a status file.
    scheduler : str, optional
        A Dask scheduler's address. With none, and no current Dask client, the jobs are those that this user
        has submitted, as storage has them.

    Returns
    -------
    dict or list of dict
        docs/formats.md lists the keys. With no `id`, every job, the latest first.

    Examples
    --------
    `dvq.submit` has an example with a cluster. Here nothing has been submitted yet:

    >>> dvq.status()
    []
    """
    with _reached(scheduler, id) as cluster:
        return [_public(record) for record in _all(cluster)] if id is None else _public(_one(cluster, id))


def follow(id: str, scheduler: str | None) -> Generator[Record, None, None]:
    """A job's status, again and again, until it has ended."""
    with _reached(scheduler, id) as cluster:
        while True:
            try:
                record = _one(cluster, id)
            except ClusterLost:
                if _note(id) is None:
                    raise
                cluster = None
                continue
            id = id if id.endswith(".json") else record["id"]
            yield _public(record)
            if record["state"] not in ACTIVE:
                return
            time.sleep(POST_SECONDS)


@checked
def cancel(id: str, *, scheduler: str | None = None) -> Record:
    """Stop a job, and free its memory on the workers. Its checkpoint is kept, so it can be resumed.

    Parameters
    ----------
    id : str
        A job's id, or the start of one.
    scheduler : str, optional
        A Dask scheduler's address. By default the one that this user submitted the job to, or else that of
        the current Dask client.

    Returns
    -------
    dict
        The job's status. A job that had already ended keeps its state.

    Examples
    --------
    `dvq.submit` has an example with a cluster. With none to ask:

    >>> dvq.cancel("quickstart")
    Traceback (most recent call last):
    dvq.errors.InputError: give a scheduler's address, such as --scheduler tcp://host:8786
    """
    from dvq.engine.backends.remote import reach

    if scheduler is None and (note := _note(id)):
        scheduler = note.scheduler
    with closing(reach(scheduler)) as cluster:
        id = _one(cluster, id)["id"]
        deadline = time.monotonic() + _CANCEL_SECONDS
        request_cancel(cluster, id)
        if _one(cluster, id).get("cancelling"):
            logging.getLogger("dvq").info("%s: cancelling", id)
        while (record := _one(cluster, id))["state"] in ACTIVE:
            if time.monotonic() > deadline:
                warnings.warn(f"{id} will stop when its current work ends", DvqWarning, stacklevel=1)
                break
            time.sleep(0.1)
    return _public(record)
