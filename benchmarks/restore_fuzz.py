"""Feed damaged JPEG files to the reader and the plain decode, with numba's bounds checks on.

Anything but a picture or an `InputError` ends the run, and so does a file that takes over ten seconds.
"""

import argparse
import faulthandler
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np


def fuzz(folder: Path, trials: int, seed: int) -> Counter[str]:
    from dvq.errors import InputError
    from dvq.jpeg.restore.picture import Restorer
    from tests.jpeg.samples import mutate

    restorer, random, results = Restorer("idct"), np.random.default_rng(seed), Counter[str]()
    paths = [path for path in sorted(folder.rglob("*.jpg")) if path.stat().st_size < 20_000]
    files = [path.read_bytes() for path in paths if not path.parent.name.startswith(("lossless", "ls"))]
    for data in files:  # compiles every kernel before the clock runs
        restorer(data)
    for trial in range(trials):
        faulthandler.dump_traceback_later(10, exit=True)
        try:
            results["noted" if restorer(mutate(files[trial % len(files)], random)).notes else "decoded"] += 1
        except InputError:
            results["refused"] += 1
    faulthandler.cancel_dump_traceback_later()
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=os.environ.get("DVQ_TEST_DATA"))
    parser.add_argument("--trials", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.folder is None:
        parser.error("give a folder of small JPEG files, or set DVQ_TEST_DATA")
    sys.path.insert(0, str(Path(__file__).parent.parent))
    with tempfile.TemporaryDirectory() as cache:  # Cached kernels have no checks.
        os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=cache)
        print(dict(fuzz(arguments.folder, arguments.trials, arguments.seed)))
