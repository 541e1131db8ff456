"""Handing a job to a cluster, and the handle of such a job."""

import logging
import os
import time
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, replace

from dvq.checked import checked
from dvq.engine.backends.cluster import FutureOr, current_worker
from dvq.engine.dashboard.messages import claim, jobs, post
from dvq.engine.dashboard.record import ACTIVE, Record, ending
from dvq.errors import DvqWarning, InputError
from dvq.jobs import records, tracking
from dvq.jobs.file import Plan, read_job
from dvq.storage.locations import Location, redact
from dvq.storage.resolve import resolve

_START_SECONDS = 60  # For a busy worker to take the driver's task, import dvq and check the steps.
_QUEUE_SECONDS = 12  # Where no worker is there yet: a batch queue may take hours.
_FIRST_IN_LINE = 1000  # The driver's priority: it gives its thread back at once.


@dataclass(frozen=True)
class Job:
    """A submitted job. It holds no connection, so another process can make the same from the id.

    Parameters
    ----------
    id : str
        The job's id, or the start of it.
    scheduler : str, optional
        The address of its scheduler. Without one, the current Dask client is asked, or else storage.

    Examples
    --------
    `dvq.submit` has an example with a cluster.

    >>> job = dvq.Job("quickstart-5f0c2a9e", "tcp://127.0.0.1:8786")
    >>> print(job)
    quickstart-5f0c2a9e
    """

    id: str
    scheduler: str | None = None

    def __str__(self) -> str:
        return self.id

    def status(self) -> Record:
        """The job's state and figures.

        Returns
        -------
        dict
            docs/formats.md lists the keys.
        """
        return tracking.status(self.id, scheduler=self.scheduler)

    def wait(self, timeout: float | None = None) -> Record:
        """Wait until the job has ended, well or not.

        Parameters
        ----------
        timeout : float, optional
            After so many seconds, `TimeoutError` is raised. The job goes on.

        Returns
        -------
        dict
            The last status. Its `state` is "done" if the job succeeded.
        """
        start = time.monotonic()
        with _waiting(), closing(tracking.follow(self.id, self.scheduler)) as changes:
            while (record := next(changes))["state"] in ACTIVE:
                if timeout is not None and time.monotonic() > start + timeout:
                    raise TimeoutError(f"the job {self.id} is still {record['state']}")
        return record

    def cancel(self) -> Record:
        """Stop the job. Submitting it again resumes it.

        Returns
        -------
        dict
            Its status.
        """
        return tracking.cancel(self.id, scheduler=self.scheduler)


@checked
def submit(
    job: Location,
    *,
    set: Mapping[str, object] | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Job:
    """Hand a job file to a cluster, one of whose workers then drives it.

    It returns once a worker has checked every step, and the job goes on without this process. If workers are
    still to come, it returns with a warning, and the job waits for them.

    Parameters
    ----------
    job : path or URL
        A TOML file of steps. docs/jobs.md describes it.
    set : mapping, optional
        Values that replace the file's variables and sweeps.
    scheduler : str, optional
        A Dask scheduler's address. By default the file's, or else that of the current Dask client.
    overwrite : bool
        Run every step, and replace its output. Otherwise a step whose output is up to date is passed over.

    Returns
    -------
    Job

    Examples
    --------
    >>> from pathlib import Path
    >>> from distributed import Client
    >>> step = ["[[steps]]", "command = 'train'", "data = 'vectors.npy'", "output = 'model.zarr'", "k = 4"]
    >>> _ = Path("job.toml").write_text("\\n".join(step))
    >>> with Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
    ...     job = dvq.submit("job.toml")
    ...     job.wait(timeout=600)["state"]
    ...     dvq.cancel(job.id)["state"]  # It had ended, so nothing changes.
    'done'
    'done'
    >>> dvq.status(job.id)["codewords"]  # The status outlasts the cluster.
    4
    """
    plan = read_job(job, set)
    plan = replace(plan, steps=tuple(step.anchored() for step in plan.steps))
    scheduler = scheduler or plan.scheduler
    from distributed import fire_and_forget

    from dvq.engine.backends import remote
    from dvq.jobs.driver import drive

    with _waiting(), closing(remote.ready(scheduler, queue=True)) as cluster:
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
                    post(cluster, record | ending(driver.exception()), key)
                    cluster.gather(list[FutureOr[object]]([driver]))
                (record,) = jobs(cluster, plan.id)
        except KeyboardInterrupt as error:
            error.add_note(f"The job {plan.id} has been submitted. `dvq cancel` stops it.")
            raise
        if record.get("refused"):
            raise InputError(f"{redact(job)}: {record['error']}")
        if record["state"] == "queued":
            message = f"the job {plan.id} is waiting for a worker, which will check it and start it"
            warnings.warn(message, DvqWarning, stacklevel=1)
        if tracking.had_nothing_to_do(record):
            logging.getLogger("dvq").info("\n  ".join([tracking.NOTHING_TO_DO, *record["outputs"]]))
        tracking.remember(record, cluster.address)
    return Job(plan.id, scheduler)


def _waiting() -> AbstractContextManager[None]:
    """A Dask task that waits for a job leaves its thread to that job."""
    if current_worker() is None:
        return nullcontext()
    from dvq.engine.backends.in_task import seceded

    return seceded()


def _places(plan: Plan) -> list[str]:
    """The inputs, and the folders here that the outputs go under."""
    places = [location for step in plan.steps for location in step.inputs]
    for output in (step.output for step in plan.steps if step.output and not resolve(step.output).is_remote):
        while not os.path.isdir(output := os.path.dirname(output)):
            pass
        places.append(os.path.join(output, "."))
    return places
