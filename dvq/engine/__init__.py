"""All that knows Dask: clusters, partitions, the reduction tree, checkpoints and progress."""

from dvq.engine.backends.cluster import Cluster, Threads
from dvq.engine.backends.connect import connect
from dvq.engine.partitions import Partitions, Recipe
from dvq.engine.resume import open_run
from dvq.engine.run import Run

__all__ = ["Cluster", "Partitions", "Recipe", "Run", "Threads", "connect", "open_run"]
