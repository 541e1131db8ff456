"""What a driver or a user tells the scheduler's board of jobs, and what it answers."""

from typing import Literal

from dvq.engine.backends.cluster import Cancelled, Cluster
from dvq.engine.dashboard.record import Record, is_record
from dvq.errors import InputError

Order = Literal["go", "cancelled", "replaced"]  # The last: another driver has taken the job over.


def claim(cluster: Cluster, record: Record, holder: str, task: str | None = None) -> None:
    """Enter a job on the board, unless it or another with one of its outputs is running."""
    match cluster.call_board("claim", record=record, holder=holder, task=task):
        case "stop":
            raise Cancelled
        case {"id": other} if other == record["id"]:
            raise InputError(f"the job {other} is already running")
        case {"id": other, "output": output}:
            raise InputError(f"the job {other} is writing {output}: wait for it, or cancel it")


def post(cluster: Cluster, record: Record, holder: str) -> Order:
    """Replace a job's record, if `holder` has claimed it."""
    order = cluster.call_board("post", record=record, holder=holder)
    return "cancelled" if order == "cancelled" else "replaced" if order == "replaced" else "go"


def request_cancel(cluster: Cluster, id: str) -> None:
    """The job's driver hears of it at its next post."""
    cluster.call_board("cancel", id=id)


def jobs(cluster: Cluster, id: str | None = None) -> list[Record]:
    """The records of all jobs, the latest first, or that of one."""
    answer = cluster.call_board("jobs", id=id)
    return [each for each in answer if is_record(each)] if isinstance(answer, list) else []
