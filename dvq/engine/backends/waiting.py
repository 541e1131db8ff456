"""A cluster that has no workers yet: whether any will come, and the wait for them."""

import math
import time
import warnings

from dvq.engine.backends import internals
from dvq.engine.backends.dask_cluster import DaskCluster
from dvq.engine.environment import seconds_setting
from dvq.errors import DvqWarning, InputError
from dvq.storage.locations import redact

WORKER_SECONDS = 12  # For workers that were started by hand, just now.
_QUIET_SECONDS = 2  # A wait that is shorter is not worth a message.
_SETTING = "DVQ_WORKER_WAIT_SECONDS"


def _expects_workers(cluster: DaskCluster, is_callers: bool) -> bool:
    """Whether something is known to be starting workers. A caller who made the client may be."""
    if (manager := cluster.client.cluster) is not None:
        return internals.may_scale_up(manager)
    is_queued = internals.manager_type(cluster.client).startswith("dask_jobqueue.")
    return is_callers or is_queued or cluster.request_threads("connection", 1)


def await_workers(cluster: DaskCluster, is_callers: bool, queue: bool) -> None:
    """Return once there is a worker, or with `queue` once any is expected. Refuse if none will come."""
    began, limit, said = time.monotonic(), seconds_setting(_SETTING), False
    address = redact(cluster.address)
    while not cluster.workers():
        waited, expected = time.monotonic() - began, _expects_workers(cluster, is_callers)
        patience = limit if limit is not None else math.inf if expected else WORKER_SECONDS
        if queue and (expected or patience > WORKER_SECONDS):
            return
        if waited > patience:
            raise InputError(
                f"the Dask scheduler at {address} has no workers: start some with `dask worker {address}`. "
                f"To wait longer for those that are queued, set {_SETTING}"
            )
        if not said and waited > _QUIET_SECONDS and patience > WORKER_SECONDS:
            warnings.warn(f"waiting for the first worker to join {address}", DvqWarning, stacklevel=1)
            said = True
        time.sleep(0.2 if waited < WORKER_SECONDS else 1)
