"""Damage .dvq files at random, and check that each is refused or decoded, in little time and memory.

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) python -m tests.codec.fuzz CASES [SEED]

With those two settings, a kernel that reads outside its array raises. Most damage gets a right checksum, so
that it reaches the parser and the entropy decoders.
"""

import faulthandler
import resource
import sys
import warnings
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

import dvq

FIXTURES = Path(__file__).parents[1] / "fixtures"
SECONDS, SPARE_BYTES = 20, 512 << 20  # for one file
EXTREMES = [0, 1, 2, 63, 65, 1000, 23170, 1 << 16, 1 << 29, (1 << 31) - 1, 1 << 31, (1 << 32) - 1]


def originals():
    """Each kind of payload and of chunk, with its model."""
    found = [(path, None) for path in sorted(FIXTURES.glob("quadtree-*/*.dvq"))]
    found.append((FIXTURES / "transform-v1.dvq", dvq.load(FIXTURES / "transform-v1.zarr")))
    for name in ("memoryless", "gain-shape", "iofsvq"):
        model = dvq.load(FIXTURES / f"schemes-v1/{name}.zarr")
        found += [(FIXTURES / f"schemes-v1/{name}-{coding}.dvq", model) for coding in ("entropy", "fixed")]
    return [(path.read_bytes(), model) for path, model in found]


def damaged(file, others, rng):
    body = bytearray(file[:-4])
    for _ in range(rng.integers(1, 4)):
        at, size = rng.integers(len(body) + 1), int(rng.geometric(0.1))
        match rng.integers(8):
            case 0 if at < len(body):
                body[at] ^= 1 << rng.integers(8)
            case 1:
                body[at:] = b""
            case 2:
                body[at : at + size] = rng.bytes(size)
            case 3:
                body[at : at + size] = rng.bytes(rng.integers(3))
            case 4:  # the width, the height, the length of the extras, or that of their first chunk
                at = rng.choice([12, 16, 21, 29])
                body[at : at + 4] = int(rng.choice(EXTREMES)).to_bytes(4, "little")
            case 5 if len(body) > 20:
                body[3], body[20] = rng.integers(1, 3), rng.integers(16)
            case 6:
                body[at:] = bytes([rng.choice([0, 255])]) * rng.integers(3000)
            case 7:
                body[at:] = others[rng.integers(len(others))][rng.integers(40) : -4]
    return bytes(body) + (zlib.crc32(body).to_bytes(4, "little") if rng.random() < 0.95 else file[-4:])


def main(cases, seed=0):
    files, verdicts = originals(), Counter()
    for file, model in files:  # The kernels are compiled before the limits hold.
        dvq.decode(file, model)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + SPARE_BYTES,) * 2)
    warnings.simplefilter("ignore", dvq.DvqWarning)
    for case in range(cases):
        file, model = files[case % len(files)]
        file = damaged(file, [each for each, _ in files], np.random.default_rng([seed, case]))
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        try:
            pixels = dvq.decode(file, model)
        except dvq.InputError as error:
            assert "more memory" not in str(error), f"case {case} asked for too much memory"
            verdicts["refused"] += 1
        except BaseException as error:
            error.add_note(f"in case {case}")
            raise
        else:
            assert pixels.shape[1::-1] == tuple(np.frombuffer(file, "<u4", 2, 12)), case
            verdicts["decoded"] += 1
    faulthandler.cancel_dump_traceback_later()
    print(f"{verdicts['refused']} refused, {verdicts['decoded']} decoded")


if __name__ == "__main__":
    faulthandler.enable()
    main(*map(int, sys.argv[1:]))
