"""Time and memory of restoring a 12-megapixel JPEG file on one core, beside ffmpeg's spp filter."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from tables import machine, publish, table
from timing import best_of

METHODS = ("cascade", "additive", "pocs", "idct")
# In a process of its own for its peak memory. The first file, a small one, loads the kernels.
TIMER = """
import resource, sys, time, dvq
def seconds(path):
    start = time.process_time()
    dvq.restore(path, method=sys.argv[1])
    return time.process_time() - start
seconds(sys.argv[2])
print(min(seconds(sys.argv[3]) for _ in range(3)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def mosaic(folder: Path) -> Image.Image:
    """4000 × 3000 pixels, of the pictures in a folder."""
    paths, picture = sorted(folder.glob("*.png")), Image.new("RGB", (4000, 3000))
    for number, (row, column) in enumerate(np.ndindex(6, 8)):
        picture.paste(Image.open(paths[number % len(paths)]), (512 * column, 512 * row))
    return picture


def children_clock() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def spp_seconds(path: Path) -> float:
    command = ["ffmpeg", "-v", "error", "-threads", "1", "-filter_threads", "1", "-i", path]
    command += ["-vf", "spp=quality=6:qp=8", "-f", "null", "-"]
    return best_of(lambda: subprocess.run(command, check=True), clock=children_clock)[0]


def main(pictures: Path, folder: Path) -> None:
    picture, small, large, rows = mosaic(pictures), folder / "small.jpg", folder / "large.jpg", []
    for name, mode in (("grey", "L"), ("colour", "RGB")):
        picture.convert(mode).save(large, quality=75)
        picture.convert(mode).crop((0, 0, 640, 480)).save(small, quality=75)
        # ffmpeg's start-up is taken off its time, as ours is.
        picture.crop((0, 0, 16, 16)).save(folder / "tiny.jpg")
        spp = spp_seconds(large) - spp_seconds(folder / "tiny.jpg")
        rows.append([name, "ffmpeg spp", f"{spp:.2f}", "1", ""])
        for method in METHODS:
            output = subprocess.check_output([sys.executable, "-c", TIMER, method, small, large])
            seconds, megabytes = map(float, output.split())
            rows.append([name, f"`{method}`", f"{seconds:.2f}", f"{spp / seconds:.1f}", f"{megabytes:.0f}"])
    command = [Path(sys.executable).with_name("dvq"), "restore", small, "--overwrite"]
    shell, _ = best_of(lambda: subprocess.check_output(command))
    footer = f"From the shell, `dvq restore` of a 640×480 file takes {shell:.1f} s. Measured on {machine()}."
    header = ["file", "decoder", "seconds", "times as fast as spp", "peak MB"]
    publish("decoders.md", "speed", f"{table(header, rows)}\n\n{footer}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", nargs="?", type=Path, help="a folder of 512×512 PNG photographs")
    pictures = parser.parse_args().pictures
    if pictures is None and "DVQ_TEST_DATA" not in os.environ:
        parser.error("give a folder of pictures, or set DVQ_TEST_DATA")
    with tempfile.TemporaryDirectory() as folder:
        main(pictures or Path(os.environ["DVQ_TEST_DATA"], "validation"), Path(folder))
