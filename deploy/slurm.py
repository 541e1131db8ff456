"""Run a job file on SLURM. It needs dvq[slurm], and a working folder that the nodes share.

    python deploy/slurm.py JOB.toml --jobs 8 --cores 16 --memory 64GB --walltime 04:00:00 [options of dvq run]

The scheduler runs in this process, under TLS with keys made for this run. Its dashboard is on loopback.
"""

import argparse
import logging

from dask_jobqueue import SLURMCluster
from distributed import Client

from dvq.cli import main
from dvq.errors import InputError
from dvq.jobs.file import read_job

IDLE_SECONDS = 120  # A worker is kept so long between two steps, since another must wait in the queue.

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
)
parser.add_argument("job", help="a job file")
parser.add_argument("--jobs", type=int, default=2, help="the most SLURM jobs, each of one worker")
parser.add_argument("--cores", type=int, default=8, help="for each worker")
parser.add_argument("--memory", default="32GB", help="for each worker")
parser.add_argument("--walltime", default="01:00:00")
parser.add_argument("--queue", help="the partition")
parser.add_argument("--account")
parser.add_argument("--interface", help="the network interface to use, such as ib0")

if __name__ == "__main__":
    options, rest = parser.parse_known_args()
    try:
        read_job(options.job)  # A misspelt name should not cost a wait in the queue.
    except InputError as error:
        parser.error(str(error))
    with (
        SLURMCluster(
            cores=options.cores,
            processes=1,  # Kernels release the GIL, so threads do.
            memory=options.memory,
            walltime=options.walltime,
            queue=options.queue,
            account=options.account,
            interface=options.interface,
            job_name="dvq",
            job_script_prologue=["export OPENBLAS_NUM_THREADS=1"],
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            log_directory="slurm-logs",
            security=True,
            shared_temp_directory=".",  # For the keys, which only this user can read, until the run ends.
            scheduler_options={"dashboard_address": "127.0.0.1:8787", "preload": ["dvq.dashboard"]},
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster),
    ):
        # It asks for as many as the work is worth, and replaces those that reach their wall time.
        cluster.adapt(minimum_jobs=1, maximum_jobs=options.jobs, wait_count=IDLE_SECONDS)
        main(["run", options.job, *rest], prog_name="dvq")
