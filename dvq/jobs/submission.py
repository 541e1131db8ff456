"""Handing a job to a cluster, and the handle of such a job."""

import os
import time
import warnings
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from dvq.checked import checked
from dvq.engine.dashboard.watch import ACTIVE, Record, claim, ending
from dvq.errors import DvqWarning, InputError
from dvq.jobs import records, tracking
from dvq.jobs.file import Plan, read_job
from dvq.storage.locations import Location, is_remote, redact

_START_SECONDS = 60
_QUEUE_SECONDS = 12  # Where no worker is there yet: a batch queue may take hours.
_FIRST_IN_LINE = 1000  # The driver's priority: it gives its thread back at once.


@dataclass(frozen=True)
class Job:
    """A submitted job. It holds no connection, so another process can make the same from the id."""

    id: str
    scheduler: str | None = None

    def __str__(self) -> str:
        return self.id

    def status(self) -> Record:
        """The job's state and figures. docs/cluster.md lists the keys."""
        record: Record = tracking.status(self.id, scheduler=self.scheduler)
        return record

    def wait(self, timeout: float | None = None) -> Record:
        """The status once the job has ended, well or not. Raises `TimeoutError` after `timeout` seconds."""
        start = time.monotonic()
        with closing(tracking.follow(self.id, self.scheduler)) as changes:
            while (record := next(changes))["state"] in ACTIVE:
                if timeout is not None and time.monotonic() > start + timeout:
                    raise TimeoutError(f"the job {self.id} is still {record['state']}")
        return record

    def cancel(self) -> Record:
        """Stop the job, and return its status. Submitting it again resumes it."""
        return tracking.cancel(self.id, scheduler=self.scheduler)


@checked
def submit(
    job: Location,
    *,
    set: Mapping[str, Any] | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Job:
    """Hand a job file to the cluster at `scheduler`, or else the file's, or else the current Dask client's.

    It returns once a worker has checked every step, and the job goes on without this process. If workers are
    still to come, it returns with a warning, and the job waits for them.
    """
    plan = read_job(job, set)
    plan, scheduler = (
        replace(plan, steps=tuple(s.anchored() for s in plan.steps)),
        scheduler or plan.scheduler,
    )
    from distributed import fire_and_forget

    from dvq.engine.backends import remote
    from dvq.jobs.driver import drive

    with closing(remote.ready(scheduler, queue=True)) as cluster:
        cluster.require(_places(plan))
        record = records.first_record(plan)
        key = f"dvq-job-{record['attempt']}"
        claim(cluster, record, key, key)
        arguments = (plan, overwrite or plan.overwrite, record)
        (driver,) = cluster.start(drive, [arguments], [key], priority=_FIRST_IN_LINE)
        fire_and_forget(driver)
        deadline = time.monotonic() + (_START_SECONDS if cluster.workers() else _QUEUE_SECONDS)
        try:
            while record["state"] == "queued" and time.monotonic() < deadline:
                time.sleep(0.1)
                if driver.status == "error":  # It could not even start, so it has told the board nothing.
                    cluster.ask("post", record=record | ending(driver.exception()), holder=key)
                    cluster.gather([driver])
                (record,) = cluster.ask("jobs", id=plan.id)
        except KeyboardInterrupt as error:
            error.add_note(f"The job {plan.id} has been submitted. `dvq cancel` stops it.")
            raise
        if record.get("refused"):
            raise InputError(f"{redact(job)}: {record['error']}")
        if record["state"] == "queued":
            message = f"the job {plan.id} is waiting for a worker, which will check it and start it"
            warnings.warn(message, DvqWarning, stacklevel=1)
        tracking.remember(record, cluster.address)
    return Job(plan.id, scheduler)


def _places(plan: Plan) -> list[str]:
    """The inputs, and the folders here that the outputs go under."""
    places = [location for step in plan.steps for location in step.inputs]
    for output in (step.output for step in plan.steps if step.output and not is_remote(step.output)):
        while not os.path.isdir(output := os.path.dirname(output)):
            pass
        places.append(os.path.join(output, "."))
    return places
