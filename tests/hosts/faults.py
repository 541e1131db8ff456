"""Faults of the network and of object storage, each struck in the middle of a submitted job."""

import io
import json
import shutil
import subprocess
import sys
import threading
import time

import numpy as np
from PIL import Image
from skimage import data as samples

import dvq
from dvq.storage.outputs import write_bytes, write_npy
from dvq.storage.resolve import resolve
from tests.browser import chromium
from tests.cluster.processes import get, until, write_job
from tests.hosts.cluster import BUCKET, PAGE

_ROUND = 8
VECTORS = {"command": "train", "data": f"{BUCKET}/vectors.npy"}
# Each step, the stage in which it is struck, and how far into that.
DESIGNS = {
    "mini-batch design": (VECTORS | {"k": 8192, "effort": "fast"}, "mini-batch", 0.8),
    "product quantizer": (VECTORS | {"k": 16, "scheme": "product:parts=2", "max_iter": 8}, "lloyd", 0.5),
    "JPEG decoder": (
        {"command": "train-decoder", "data": f"{BUCKET}/photos", "support": 8, "levels": 1, "augment": 1},
        "",
        0.6,
    ),
}


def upload():
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((300, 64), np.float32)
    write_npy(VECTORS["data"], centres[rng.integers(300, size=140_000)] + rng.random((140_000, 64), "f4"))
    for name in ("astronaut", "coffee", "chelsea"):
        Image.fromarray(getattr(samples, name)()).save(png := io.BytesIO(), "PNG", compress_level=1)
        write_bytes(f"{BUCKET}/photos/{name}.png", png.getvalue())


def cut(seconds, driving):
    def fault(site, driver):
        host = next(name for name in site.workers if (name == driver) == driving)
        site.plug(host, False)
        yield seconds
        site.plug(host, True)

    return fault


def restart(site, _):
    site.storage.terminate()
    site.storage.wait()
    site.start_storage()
    yield 0


def disturbed(seconds, **trouble):
    def fault(site, _):
        site.disturb(**trouble)
        yield seconds
        site.disturb()

    return fault


# Each strikes, yields for how many seconds, and then ends.
FAULTS = {
    "none": disturbed(0),
    "a worker's link is cut for 10 s": cut(10, False),
    "a worker's link is cut for 60 s": cut(60, False),
    "the driver's link is cut for 60 s": cut(60, True),
    "the S3 server restarts": restart,
    "S3 takes a second for each answer, for 30 s": disturbed(30, delay=0.5),
    "S3 answers a third of requests with 503, for 30 s": disturbed(30, refusals=1 / 3),
    "S3 answers every request with 503, for 90 s": disturbed(90, refusals=1),
}


def command(site, *arguments):
    """`dvq`, as a user types it."""
    line = [sys.executable, "-m", "dvq", *map(str, arguments), "--scheduler", site.address]
    return subprocess.run(line, capture_output=True, text=True, timeout=900)


def look(job, stage, picture):
    """The page shows the job's stage, and its curve."""
    if not shutil.which("chromedriver"):
        print("No chromedriver: the page is checked as JSON alone", file=sys.stderr)
        until(lambda: json.loads(get(f"{PAGE}/dvq.json"))[0]["stage"] == stage)
        return

    def shown(selector, what):
        # In one script, since the page replaces its elements whenever it is redrawn.
        return browser.execute_script(f"return document.querySelector(arguments[0])?.{what}", selector)

    with chromium() as browser:
        browser.set_window_size(1280, 900)
        browser.get(f"{PAGE}/dvq")
        until(lambda: stage in (shown(".stage", "textContent") or ""))
        assert shown(".id", "textContent") == job.id
        assert shown(".curve polyline", "points.length") > 0
        assert browser.get_log("browser") == []
        browser.save_screenshot(picture)


class Trial:
    """A design, and its calm run on one thread of this process."""

    def __init__(self, site, name, pictures):
        self.site, self.name, self.pictures = site, name, pictures
        self.step, stage, share = DESIGNS[name]
        settings = {key: value for key, value in self.step.items() if key != "command"}
        self.calm = getattr(dvq, self.step["command"].replace("-", "_"))(**settings, workers=1)
        steps = [at for at, each in enumerate(self.calm.history, 1) if stage in each["stage"]]
        self.middle = steps[int(len(steps) * share)]
        self.is_divided = stage == "mini-batch"
        # Regions write a checkpoint only between rounds, and report a round's steps at its end.
        self.early = self.middle - (_ROUND if self.is_divided else 1)

    def suffer(self, name):
        """What became of the job, for the table."""
        site, folder = self.site, f"{BUCKET}/{self.name}/{list(FAULTS).index(name)} [a*]"
        file = write_job(site.folder / "job.toml", self.step | {"output": f"{folder}/model.zarr"})
        site.mend()  # A worker that was cut off may have ended only after the last job did.
        site.gate.reset()
        site.gate.hold(self.early)
        site.gate.hold(self.middle)
        if name == "none":
            submitted = command(site, "submit", file)
            assert submitted.returncode == 0, submitted.stderr
            job = dvq.Job(submitted.stdout.strip(), site.address)
        else:
            job = dvq.submit(file, scheduler=site.address)
        until(lambda: self.early in dict(map(reversed, site.gate.steps())) or _stopped(job), 900)
        time.sleep(1)  # So that a checkpoint is due.
        site.gate.open(self.early)
        driver = site.host_of(site.gate.driver(self.middle))
        if name == "none":
            look(job, self.calm.history[self.middle - 1]["stage"], self.pictures / f"{self.name}.png")
        homes = (
            {each["worker"] for each in until(lambda: job.status().get("regions"))} if self.is_divided else ()
        )
        assert len(homes) == len(site.workers) * self.is_divided, "each worker must have regions"
        fault = FAULTS[name](site, driver)
        (ending := threading.Timer(next(fault), next, (fault, None))).start()
        site.gate.open()
        assert name != "none" or command(site, "status", job.id, "--follow").returncode == 0
        ending.join()
        site.mend()
        outcome, status = "same bits", job.wait(900)
        if status["state"] != "done":
            print(f"  {status['state']}: {status['error']}", flush=True)
            assert status["error"] and resolve(f"{folder}/model.zarr.checkpoint").exists(), status
            site.gate.reset()
            outcome, status = "message; resumed", dvq.submit(file, scheduler=site.address).wait(900)
            assert all(step > 1 for _, step in site.gate.steps()), "it started again from nothing"
        assert status["state"] == "done", status["error"]
        if self.is_divided and "cut for 60 s" in name:
            assert homes - {each["worker"] for each in status["regions"]}, (
                "a worker's regions must have been lost"
            )
        assert dvq.load(f"{folder}/model.zarr").fingerprint == self.calm.fingerprint
        assert dvq.status(status["location"])["state"] == "done"
        if left := [
            each for each in resolve(folder).files() if not each.startswith(("model.zarr/", ".dvq/"))
        ]:
            print(f"  left behind: {left}", flush=True)
        return outcome


def _stopped(job):
    time.sleep(1)
    assert (status := job.status())["state"] in ("queued", "running"), status["error"]
