"""Running a job's steps in this process."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dvq.checked import checked
from dvq.engine.backends.cluster import Cluster
from dvq.engine.backends.connect import connect
from dvq.engine.dashboard.record import JobState, Record
from dvq.engine.dashboard.watch import Watch, watching
from dvq.engine.lock import locked
from dvq.jobs import records
from dvq.jobs.checks import Ready, check, place
from dvq.jobs.commands import COMMANDS
from dvq.jobs.file import Plan, read_job, within
from dvq.storage.locations import Location, redact


@dataclass(frozen=True)
class StepResult:
    """What one step of a job did. `value` is what its function returned, or None if it was `reused`."""

    name: str
    text: str
    output: str | None
    reused: bool
    value: Any = None

    def __str__(self) -> str:
        lines = [f"{self.name}: done before" if self.reused else f"{self.name}:", self.text]
        if self.output and self.output not in self.text:
            lines.append(f"Output: {self.output}")
        return "\n".join(filter(None, lines))


@checked
def run(
    job: Location,
    *,
    set: Mapping[str, object] | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    on_step: Callable[[StepResult], object] | None = None,
) -> list[StepResult]:
    """Run a job file's steps in order, after checking them all. docs/jobs.md describes the file.

    Parameters
    ----------
    job : path or URL
        A TOML file of steps.
    set : mapping, optional
        Values that replace the file's variables and sweeps.
    scheduler : str, optional
        A Dask scheduler's address. Its workers make the passes, and this process drives them.
    workers : int, optional
        A number of local threads instead. With neither, the file's setting holds.
    overwrite : bool
        Run every step, and replace its output. Otherwise a step whose output is up to date is passed over.
    on_step : callable, optional
        Called with each step's result as it comes.

    Returns
    -------
    list
        For each step, its `name`, printed `text`, `output` and `value`, and whether it was `reused`.

    Examples
    --------
    >>> from pathlib import Path
    >>> step = ["[[steps]]", "command = 'train'", "data = 'vectors.npy'", "output = 'model.zarr'", "k = 4"]
    >>> _ = Path("job.toml").write_text("\\n".join(step))
    >>> (result,) = dvq.run("job.toml", workers=1)
    >>> result.value.codebook.shape
    (4, 16)
    >>> dvq.run("job.toml", workers=1)[0].reused
    True
    """
    plan = read_job(job, set)
    if scheduler is None and workers is None:
        scheduler, workers = plan.scheduler, plan.workers
    record = records.first_record(plan)
    with within(redact(job)):
        steps = check(plan, overwrite or plan.overwrite, record["attempt"])
    designs = any(COMMANDS[ready.step.command].design and ready.finished is None for ready in steps)
    from dvq.jobs.ahead import compiling_ahead

    with (
        connect(scheduler, workers, dashboard=designs) as cluster,
        compiling_ahead(steps, cluster.local_threads),
    ):
        return execute(plan, steps, cluster, record, on_step)


def execute(
    plan: Plan,
    steps: list[Ready],
    cluster: Cluster,
    record: Record,
    on_step: Callable[[StepResult], object] | None = None,
    patience: float = 1.0,
) -> list[StepResult]:
    """Run checked steps, and keep the job's status. `patience` is how long to wait for another's lock."""
    location, results = records.status_location(plan), []
    for entry, ready in zip(record["steps"], steps, strict=True):
        if ready.finished is not None:
            entry |= {"state": "done", "result": ready.finished, "reused": True}
    records.keep_figures(plan, record)
    with ExitStack() as stack:
        if location:
            stack.enter_context(locked(location, patience, f"the job {plan.id} is already running"))
        watch = stack.enter_context(
            watching(cluster, record, partial(records.write_status, location) if location else None)
        )
        for number, ready in enumerate(steps):
            output = ready.step.output and redact(ready.step.output)
            if ready.finished is not None:
                result = StepResult(ready.step.name, ready.finished, output, True)
            else:
                with within(place(plan, number)):
                    value, text = _run_step(watch, number, ready, patience)
                result = StepResult(ready.step.name, text, output, False, value)
            results.append(result)
            if on_step:
                on_step(result)
    return results


def _run_step(watch: Watch, number: int, ready: Ready, patience: float) -> tuple[object, str]:
    def note(state: JobState, result: str | None = None) -> None:
        steps = list(watch.record["steps"])
        steps[number] = steps[number] | {"state": state, "result": result}
        watch.update(steps)

    step = ready.step
    with ExitStack() as stack:
        if step.mark:
            stack.enter_context(locked(step.mark, patience))
        note(state="running")
        watch.check()
        origin = records.origin(step) if step.output else ""  # First, as inputs may change while it runs.
        value = ready.function(**ready.arguments)
        text = "" if value is None or isinstance(value, np.ndarray) else redact(str(value))
        if step.output:
            records.write_receipt(step, origin, text)
    note(state="done", result=text)
    return value, text
