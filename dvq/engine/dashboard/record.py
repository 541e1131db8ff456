"""A job's status, as it travels between its driver, the scheduler, storage and the user. It is plain JSON."""

import time
import uuid
from typing import Literal, NotRequired, TypedDict, TypeGuard

from dvq.engine.backends.cluster import Cancelled, ClusterLost
from dvq.engine.run import RegionProgress
from dvq.errors import InputError
from dvq.storage.locations import redact

JobState = Literal["queued", "running", "done", "failed", "cancelled", "interrupted"]
ACTIVE = ("queued", "running")
_ERROR_CHARACTERS = 2000  # A library's message may quote all its input.
_EARLIER = 7  # A sweep may have thousands of designs, and a record travels twice a second.


class StepRecord(TypedDict):
    name: str
    state: JobState | Literal["waiting"]
    result: str | None
    reused: NotRequired[bool]  # Whether its output was up to date, so that it did not run.


class Usage(TypedDict):
    """How full the cells are."""

    codewords: int | None
    unused: int | None
    usage: list[int]


class Figures(Usage):
    """What is shown of one design. Releases up to 0.2 stored none of the optional keys."""

    design_step: NotRequired[int | None]  # Its place among the job's steps.
    distortion: float | None
    distortion_is_estimate: NotRequired[bool]
    usage_is_estimate: NotRequired[bool]
    curve: list[list[float | str]]  # Seconds, distortion and stage.
    regions: NotRequired[list[RegionProgress]]  # If it has several.
    mosaic: NotRequired[str | None]  # A picture of the codebook, as a data URL. It is for the page alone.


class Record(Figures):
    """docs/formats.md describes the keys, but for the last two. Its own figures are the latest design's."""

    id: str
    name: str
    outputs: list[str]
    location: NotRequired[str | None]
    state: JobState
    error: str | None
    note: NotRequired[str]  # What a cancelled job has kept.
    warnings: list[str]
    submitted: float
    updated: float
    steps: list[StepRecord]
    stage: str | None
    done: int | None
    total: int | None
    seconds_left: float | None
    vectors_per_second: int | None
    earlier_designs: NotRequired[list[Figures]]
    cancelling: NotRequired[bool]  # From a request to stop until the job has stopped.
    attempt: NotRequired[str]  # New for each submission.
    refused: NotRequired[bool]  # Whether it failed on bad input.


class Ending(TypedDict):
    """The keys of a `Record` that tell how its job ended."""

    state: JobState
    error: NotRequired[str | None]
    note: NotRequired[str]
    refused: NotRequired[bool]


def is_record(value: object) -> TypeGuard[Record]:
    """Whether JSON has the keys that every release has given a status."""
    return isinstance(value, dict) and Record.__required_keys__ <= value.keys()


def _has_distortion(value: object) -> TypeGuard[Figures]:
    return isinstance(value, dict) and value.get("distortion") is not None


def no_figures() -> Figures:
    return Figures(
        design_step=None,
        distortion=None,
        distortion_is_estimate=False,
        curve=[],
        codewords=None,
        unused=None,
        usage=[],
        usage_is_estimate=False,
        mosaic=None,
    )


def designs(record: Record) -> list[Figures]:
    """The figures of each design that has any, the latest last."""
    latest = {key: value for key, value in record.items() if key in Figures.__annotations__}
    return [each for each in [*record.get("earlier_designs", []), latest] if _has_distortion(each)]


def show_designs(record: Record, shown: list[Figures]) -> None:
    """Make these the figures of a record. Only the latest keeps its pictures of codewords and regions."""
    *earlier, latest = shown or [no_figures()]
    record["earlier_designs"] = [each | {"mosaic": None, "regions": []} for each in earlier[-_EARLIER:]]
    record.pop("regions", None)
    record.update(no_figures() | latest)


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
        earlier_designs=[],
        **no_figures(),
    )


def ending(error: BaseException) -> Ending:
    """How a record tells of the exception that ended its job."""
    if isinstance(error, Cancelled):
        kept = getattr(
            error, "__notes__", ["Its current step had no work to keep, so there is no checkpoint."]
        )
        return {"state": "cancelled", "note": redact(" ".join(kept))}
    if isinstance(error, KeyboardInterrupt | SystemExit | ClusterLost):
        return {"state": "interrupted", "error": redact(str(error)) or None}
    refused = isinstance(error, InputError)
    message = str(error) if refused else f"{type(error).__name__}: {error}"
    return {"state": "failed", "error": redact(message)[:_ERROR_CHARACTERS], "refused": refused}
