"""All that knows Dask: clusters, partitions, the reduction, checkpoints and progress."""
