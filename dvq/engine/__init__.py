"""All that knows Dask: clusters, partitions, the reduction tree, checkpoints and progress."""

from dvq.engine.backends.cluster import Cluster, Threads
from dvq.engine.backends.connect import connect
from dvq.engine.partitions import Partitions, Recipe
from dvq.engine.run import Run, open_run

__all__ = ["Cluster", "Partitions", "Recipe", "Run", "Threads", "connect", "open_run"]
