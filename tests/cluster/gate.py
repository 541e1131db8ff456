"""Holds a design at a chosen step, so that a test can strike at a known moment. Workers preload it."""

import os
import time
from pathlib import Path

from dvq.engine.dashboard.watch import WATCH
from dvq.engine.run import Run


def dask_setup(_=None):
    folder, report = Path(os.environ["DVQ_TEST_GATE"]), Run.report

    def held(run, progress):
        report(run, progress)
        if not run.name or progress.distortion is None:
            return
        with open(folder / "steps", "a") as steps:
            print(os.getpid(), len(run.history), file=steps)
        while (folder / f"hold-{len(run.history)}").exists():
            time.sleep(0.05)
            if watch := WATCH.get():
                watch.check()

    Run.report = held


if __name__ == "__main__":
    from dvq.cli import main

    dask_setup()
    main()
