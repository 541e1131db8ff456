"""A command on real scheduler and worker processes, and what each of them spends on it. Linux only."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from distributed import Client
from trainers import resident

from dvq.engine.backends.local import QUIET

# -P keeps the working folder off the path, so that PYTHONPATH can name another dvq.
_PYTHON = [sys.executable, "-P", "-m"]


class Spent(NamedTuple):
    """CPU seconds of each process, from its start of the command to the end."""

    wall: float
    driver: float
    scheduler: float
    workers: list[float]
    network: int  # bytes on loopback
    written: int  # bytes to files: scratch data, checkpoints and the model
    driver_peak: int  # bytes
    worker_peak: int

    @property
    def path(self) -> float:
        """The driver's, the scheduler's and the busiest worker's seconds: what more cores cannot share."""
        return self.driver + self.scheduler + max(self.workers)


class Site(NamedTuple):
    address: str
    scheduler: psutil.Process
    workers: list[psutil.Process]


@contextmanager
def cluster(workers: int, memory: str, quiet: bool = False) -> Iterator[Site]:
    """Fresh processes; each worker has one thread. With `quiet`, Dask watches itself less closely."""
    settings = {
        f"DASK_{key.upper().replace('.', '__').replace('-', '_')}": str(x) for key, x in QUIET.items()
    }
    environment = os.environ | (settings if quiet else {})
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:

        def start(*arguments: str) -> psutil.Process:
            common = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
            process = psutil.Popen(
                [*_PYTHON, "dask", *arguments, *common], stderr=subprocess.DEVNULL, env=environment
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        file = f"{folder}/scheduler.json"
        scheduler = start("scheduler", "--port", "0", "--no-dashboard")
        options = ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--local-directory", folder]
        started = [start("worker", *options, "--memory-limit", memory) for _ in range(workers)]
        with Client(scheduler_file=file) as client:
            client.wait_for_workers(workers)
        yield Site(json.loads(Path(file).read_text())["address"], scheduler, started)


def _seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def idle(site: Site, seconds: float = 10) -> tuple[float, float]:
    """The share of a core that the scheduler takes, and the first worker, while there is nothing to do."""
    members = site.scheduler, site.workers[0]
    before = list(map(_seconds, members))
    time.sleep(seconds)
    scheduler, worker = ((_seconds(x) - then) / seconds for x, then in zip(members, before, strict=True))
    return scheduler, worker


def spent(site: Site, arguments: Sequence[object]) -> Spent:
    """Run `dvq` with these arguments on a cluster."""
    members = [site.scheduler, *site.workers]

    def counters() -> tuple[list[float], int, int]:
        written = sum(process.io_counters().write_chars for process in members)
        return list(map(_seconds, members)), psutil.net_io_counters(pernic=True)["lo"].bytes_sent, written

    before, began = counters(), time.monotonic()
    command = [*_PYTHON, "dvq", *map(str, arguments), "--scheduler", site.address]
    driver = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    # A child's own peak counts its parent's memory too, so it is read while the child runs.
    peak = own_writes = 0
    while not os.waitid(os.P_PID, driver.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
        with suppress(IndexError, psutil.Error):  # It has just ended.
            peak, own_writes = resident("VmHWM", driver.pid), driver.io_counters().write_chars
        time.sleep(0.05)
    wall, own, after = time.monotonic() - began, _seconds(driver), counters()
    if driver.wait():
        raise SystemExit(driver.stderr.read().decode())
    scheduler, *workers = (b - a for a, b in zip(before[0], after[0], strict=True))
    peaks = peak, max(resident("VmHWM", worker.pid) for worker in site.workers)
    return Spent(
        wall, own, scheduler, workers, after[1] - before[1], after[2] - before[2] + own_writes, *peaks
    )
