"""The task that drives a submitted job on one of the workers. If that worker dies, Dask starts it again."""

import logging
import os
import traceback
import warnings
from contextlib import ExitStack, suppress
from functools import cache

from distributed import Client, Reschedule, Status, Worker, get_worker, secede

from dvq.engine.backends.cluster import Cancelled, ClusterLost
from dvq.engine.backends.connect import using
from dvq.engine.backends.dask_cluster import DaskCluster
from dvq.engine.backends.in_task import worker_memory
from dvq.engine.dashboard.messages import claim, post
from dvq.engine.dashboard.record import Record, ending
from dvq.engine.dashboard.watch import WATCH
from dvq.engine.lock import locked
from dvq.engine.run import only_printed
from dvq.errors import DvqWarning, InputError, divert_warnings
from dvq.jobs import records
from dvq.jobs.checks import check
from dvq.jobs.file import Plan
from dvq.jobs.runner import execute
from dvq.storage.locations import redact
from dvq.types import Json

_MOST_WARNINGS = 20  # They travel with each post of the status.
_RESTART_PATIENCE = 60.0  # The driver before this one may still be letting go of its locks.


class _WorkersCluster(DaskCluster):
    """The cluster as a worker sees it. It has a client of its own, whose end frees all that the job held."""

    def __init__(self, worker: Worker) -> None:
        owned = ExitStack()
        # The name makes Dask use the worker's own TLS certificate.
        client = Client(
            worker.scheduler.address, security=worker.security, name="worker", set_as_default=False
        )
        super().__init__(owned.enter_context(client), owned, worker.state.nthreads)
        self._worker = worker

    @property
    def is_leaving(self) -> bool:
        return self._worker.status in (Status.closing, Status.closed, Status.failed)

    def own_memory(self) -> int:
        return int(min(super().own_memory(), worker_memory(self._worker)))

    def call_board(self, verb: str, **arguments: object) -> Json:
        # What goes wrong as a worker shuts down is not the job's end: the next driver carries it on.
        return "replaced" if verb == "post" and self.is_leaving else super().call_board(verb, **arguments)


@cache
def _keep_warnings() -> None:
    """Put each `DvqWarning` in the status of its job. Jobs share this process, so this is done once."""

    def keep(message: str) -> bool:
        if watch := WATCH.get():
            kept = dict.fromkeys([*watch.record["warnings"], redact(message)])
            watch.record["warnings"] = list(kept)[:_MOST_WARNINGS]
        return watch is not None

    warnings.simplefilter("always", DvqWarning)
    divert_warnings(keep)


def drive(plan: Plan, overwrite: bool, record: Record) -> None:
    """Check and run a job. How it ends goes to its status, since nobody waits for this task."""
    secede()  # It mostly waits, so it gives its thread back: one worker of one thread is enough.
    _keep_warnings()
    cluster, holder = _WorkersCluster(get_worker()), os.urandom(8).hex()
    with using(cluster), only_printed():
        try:
            claim(cluster, record, holder)
            _check_and_run(plan, overwrite, record, cluster)
        except Exception as error:
            if not isinstance(error, InputError | Cancelled | ClusterLost):
                logging.getLogger("distributed.worker").error("%s", redact(traceback.format_exc()))
            with suppress(ClusterLost):  # The board ignores this if the job got as far as running.
                post(cluster, record | ending(error), holder)
    if cluster.is_leaving:
        raise Reschedule


def _check_and_run(plan: Plan, overwrite: bool, record: Record, cluster: DaskCluster) -> None:
    earlier = records.unfinished(plan)
    patience = _RESTART_PATIENCE if earlier and earlier["attempt"] == record["attempt"] else 2.0
    with ExitStack() as stack:
        if location := records.status_location(plan):
            stack.enter_context(locked(location, patience, f"the job {plan.id} is already running"))
            cluster.require([os.path.dirname(location)])  # Else outputs would land on one worker's own disk.
        execute(plan, check(plan, overwrite, record["attempt"]), cluster, record, patience=patience)
