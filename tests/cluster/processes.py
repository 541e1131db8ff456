"""Real `dask scheduler` and `dask worker` processes on loopback, and helpers for their tests."""

import json
import os
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

from click.testing import CliRunner

from dvq.cli import main

GATE = str(Path(__file__).with_name("gate.py"))
WITHOUT_DVQ = "import sys; sys.modules['dvq'] = None"


def until(condition, seconds=180):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def get(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        return response.read().decode()


def cli(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


def write_job(path, *steps, name=None):
    lines = [f"name = {json.dumps(name)}"] if name else []
    for step in steps:
        lines += ["[[steps]]", *(f"{key} = {json.dumps(value, default=str)}" for key, value in step.items())]
    path.write_text("\n".join(lines))
    return path


class Gate:
    """The test's side of gate.py."""

    def __init__(self, folder):
        self.folder = folder
        self.environment = {"DVQ_TEST_GATE": str(folder), "DVQ_CHECKPOINT_SECONDS": "0"}
        self.reset()

    def reset(self):
        self.open()
        (self.folder / "steps").write_text("")

    def hold(self, step):
        (self.folder / f"hold-{step}").touch()

    def open(self, step="*"):
        for path in self.folder.glob(f"hold-{step}"):
            path.unlink()

    def steps(self):
        """(process id, step) of each step that was reported."""
        return [tuple(map(int, line.split())) for line in (self.folder / "steps").read_text().splitlines()]

    def driver(self, step):
        """The id of the process that reaches a step."""
        return until(lambda: [pid for pid, number in self.steps() if number == step])[-1]


class Dask:
    """A scheduler that cannot import dvq, and workers of one thread."""

    def __init__(self, folder, protocol="tcp", options=()):
        self.folder, self.gate, self.workers, self.scheduler = folder, Gate(folder), [], None
        self.port, self.http_port, self._options = (
            free_port(),
            free_port(),
            ["--protocol", protocol, *options],
        )
        self.address = f"{protocol}://127.0.0.1:{self.port}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in filter(None, [*self.workers, self.scheduler]):
            process.kill()
            process.wait()

    def _start(self, *arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", *self._options]
        quiet = {
            "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
            "DASK_TEMPORARY_DIRECTORY": str(self.folder),
        }
        with open(self.folder / "log", "a") as log:
            environment = os.environ | self.gate.environment | quiet
            return subprocess.Popen(command, stdout=log, stderr=log, env=environment, cwd=self.folder)

    def start(self, workers=0, dashboard=False, preload=WITHOUT_DVQ):
        self.scheduler = self._start(
            *("scheduler", "--port", str(self.port), "--dashboard-address", f"127.0.0.1:{self.http_port}"),
            *("--preload", preload, "--dashboard" if dashboard else "--no-dashboard"),
        )
        return self.resize(workers)

    def resize(self, count, preload=GATE):
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) > count:
            self.kill(self.workers[-1].pid)
        options = ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        while len(self.workers) < count:
            self.workers.append(self._start("worker", self.address, *options, "--preload", preload))
        until(lambda: self.counts().get("workers") == count)
        return self

    def kill(self, pid):
        (worker,) = [worker for worker in self.workers if worker.pid == pid]
        worker.kill()
        worker.wait()
        self.workers.remove(worker)

    def get(self, path):
        return get(f"http://127.0.0.1:{self.http_port}/{path}")

    def counts(self):
        try:
            return json.loads(self.get("json/counts.json"))
        except OSError:
            return {}
