"""All that knows Dask: clusters, partitions, the reduction tree, checkpoints and progress."""

from dvq.engine.backends.cluster import Cluster, FutureOr, Threads
from dvq.engine.backends.connect import connect
from dvq.engine.partitions import Partitions, Recipe
from dvq.engine.resume import connected_run, open_run, run_on_cluster
from dvq.engine.run import Run

__all__ = [
    "Cluster",
    "FutureOr",
    "Partitions",
    "Recipe",
    "Run",
    "Threads",
    "connect",
    "connected_run",
    "open_run",
    "run_on_cluster",
]
