"""What jobs keep in a `.dvq` folder beside their outputs: their status, and a receipt for each step."""

import json
import zlib
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import dvq
from dvq.engine.dashboard.record import ACTIVE, Record, designs, is_record, new_record, show_designs
from dvq.errors import InputError
from dvq.jobs.file import Plan, Step
from dvq.readers.base import digest
from dvq.storage.locations import Location, redact
from dvq.storage.outputs import check_format, format_attrs, write_bytes
from dvq.storage.patterns import expand
from dvq.storage.resolve import resolve
from dvq.types import Json


class Receipt(NamedTuple):
    """What made a step's output."""

    origin: str
    stamp: Json  # Of the output, as the step left it.
    result: str


def _beside(mark: str, name: str) -> str:
    return f"{mark.rpartition('/')[0]}/.dvq/{name}.json"


def status_location(plan: Plan) -> str | None:
    """Beside the job's first output, where it is sure to be allowed to write."""
    return next((_beside(step.mark, plan.id) for step in plan.steps if step.mark), None)


def first_record(plan: Plan) -> Record:
    """The status of a job that has not started."""
    location = status_location(plan)
    record = new_record(
        plan.id, plan.name, [resolve(step.output).address for step in plan.steps if step.output]
    )
    record["steps"] = [{"name": step.name, "state": "waiting", "result": None} for step in plan.steps]
    record["location"] = location and redact(location)
    return record


def _write(location: str, kind: str, content: Mapping[str, object]) -> None:
    write_bytes(location, json.dumps({**format_attrs(kind), **content}).encode(), overwrite=True)


def _read(location: str, kind: str) -> dict[str, Json]:
    data = resolve(location).read_bytes()
    try:
        content = dict(json.loads(data))
    except (ValueError, TypeError):
        raise InputError(f"{redact(location)} is not a dvq {kind}") from None
    check_format(content, kind, redact(location))
    return {key: value for key, value in content.items() if key not in format_attrs(kind)}


def write_status(location: str, record: Record) -> None:
    """Store a job's status. If storage cannot take it now, the job goes on, and the next one will do."""
    with suppress(InputError):
        _write(location, "status", record | {"mosaic": None} if record["state"] in ACTIVE else record)


def read_status(location: str) -> Record:
    if not is_record(record := _read(location, "status")):
        raise InputError(f"{redact(location)} is damaged: it lacks some keys of a job's status")
    return record


def _last_status(plan: Plan) -> Record | None:
    if location := status_location(plan):
        with suppress(InputError):
            return read_status(location)
    return None


def unfinished(plan: Plan) -> Record | None:
    """The status that this job left, if it did not reach its end."""
    record = _last_status(plan)
    return None if record is None or record["state"] == "done" else record


def keep_figures(plan: Plan, record: Record) -> None:
    """Give a new status the figures that the last one had of the steps that are reused."""
    reused = {at for at, step in enumerate(record["steps"]) if step.get("reused")}
    if reused and (last := _last_status(plan)):
        done = {at for at, step in enumerate(last["steps"]) if step["state"] == "done"}
        show_designs(record, [each for each in designs(last) if each.get("design_step") in reused & done])


def _stamp(location: Location) -> Json:
    if not (place := resolve(location)).is_folder():
        return place.exists() and place.stamp()
    return digest(sorted(item for item in place.stamps().items() if "/." not in f"/{item[0]}"))


def _receipt_location(step: Step) -> str:
    name = str(step.mark).rpartition("/")[2]
    return _beside(str(step.mark), f"{name[:48]}-{zlib.crc32(ascii(name).encode()):08x}.receipt")


def origin(step: Step) -> str:
    """Text that changes with the step's settings and its inputs."""
    return digest([dvq.__version__, step.digest, *map(_stamp, expand(step.inputs))])


def write_receipt(step: Step, origin: str, result: str) -> None:
    """Note what made an output, so that the step need not run again."""
    with suppress(InputError):
        receipt = Receipt(origin, _stamp(str(step.output)), result)
        _write(_receipt_location(step), "receipt", receipt._asdict())


def read_receipt(location: str) -> Receipt:
    match _read(location, "receipt"):
        case {"origin": str(origin), "stamp": stamp, "result": str(result)}:
            return Receipt(origin, stamp, result)
    raise InputError(f"{redact(location)} is damaged: it lacks some keys of a receipt")


def finished(step: Step) -> str | None:
    """The text of a step's result, if its output is still as it left it, from the same inputs."""
    if step.output is not None and resolve(step.output).exists():
        with suppress(InputError):
            receipt = read_receipt(_receipt_location(step))
            if receipt.stamp == _stamp(step.output) and receipt.origin == origin(step):
                return receipt.result
    return None
