"""Where tasks run: threads, a Dask cluster in this process, or a remote one."""
