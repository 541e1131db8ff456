"""A job's status, as it travels between its driver, the scheduler, storage and the user. It is plain JSON."""

import time
import uuid
from typing import Any, Literal, NotRequired, TypedDict

from dvq.engine.backends.cluster import Cancelled, ClusterLost
from dvq.engine.run import RegionProgress
from dvq.errors import InputError
from dvq.storage.locations import redact

JobState = Literal["queued", "running", "done", "failed", "cancelled", "interrupted"]
ACTIVE = ("queued", "running")


class StepRecord(TypedDict):
    name: str
    state: JobState | Literal["waiting"]
    result: str | None


class Usage(TypedDict):
    """How full the cells are."""

    codewords: int | None
    unused: int | None
    usage: list[int]


class Record(Usage):
    """docs/cluster.md describes the keys, but for the last three, which users are not shown."""

    id: str
    name: str
    outputs: list[str]
    location: NotRequired[str | None]
    state: JobState
    error: str | None
    warnings: list[str]
    submitted: float
    updated: float
    steps: list[StepRecord]
    stage: str | None
    done: int | None
    total: int | None
    seconds_left: float | None
    vectors_per_second: int | None
    distortion: float | None
    curve: list[list[Any]]
    regions: NotRequired[list[RegionProgress]]  # Of the latest design, if it has several.
    mosaic: str | None  # A picture of the codebook, as a data URL.
    attempt: str  # New for each submission.
    refused: NotRequired[bool]  # Whether it failed on bad input.


class Ending(TypedDict):
    """The keys of a `Record` that tell how its job ended."""

    state: JobState
    error: NotRequired[str | None]
    refused: NotRequired[bool]


def new_record(id: str, name: str, outputs: list[str]) -> Record:
    """The status of a job that has not started."""
    now = time.time()
    return Record(
        id=id,
        name=redact(name),
        outputs=[redact(output) for output in outputs],
        state="queued",
        error=None,
        submitted=now,
        updated=now,
        attempt=uuid.uuid4().hex,
        steps=[],
        warnings=[],
        stage=None,
        done=None,
        total=None,
        seconds_left=None,
        vectors_per_second=None,
        distortion=None,
        codewords=None,
        unused=None,
        mosaic=None,
        curve=[],
        usage=[],
    )


def ending(error: BaseException) -> Ending:
    """How a record tells of the exception that ended its job."""
    if isinstance(error, Cancelled):
        return {"state": "cancelled"}
    if isinstance(error, KeyboardInterrupt | SystemExit | ClusterLost):
        return {"state": "interrupted", "error": redact(str(error)) or None}
    refused = isinstance(error, InputError)
    message = str(error) if refused else f"{type(error).__name__}: {error}"
    return {"state": "failed", "error": redact(message)[:2000], "refused": refused}
