"""Time and memory of restoring on one core: 12 megapixels beside ffmpeg's spp filter, or 100 megapixels."""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from itertools import cycle, product
from pathlib import Path

from PIL import Image
from tables import machine, publish, table
from timing import best_of

DECODERS = {
    "default": {},
    "`--effort best`": {"effort": "best"},
    **{f"`{method}`": {"method": method} for method in ("additive", "pocs", "idct")},
}
# In a process of its own for its peak memory. The first file, a small one, loads the kernels.
# VmHWM starts afresh in a new program, where getrusage would keep the parent's peak.
TIMER = """
import json, sys, time, dvq
options, repeats, small, large = json.loads(sys.argv[1])
def seconds(path):
    start = time.process_time()
    dvq.restore(path, **options)
    return time.process_time() - start
seconds(small)
least = min(seconds(large) for _ in range(repeats))
print(least, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024)
"""


def measure(options: object, repeats: int, small: Path, large: Path) -> list[float]:
    """The least seconds, and the peak megabytes."""
    arguments = json.dumps([options, repeats, str(small), str(large)])
    return [*map(float, subprocess.check_output([sys.executable, "-c", TIMER, arguments]).split())]


def mosaic(folder: Path, width: int = 4000, height: int = 3000) -> Image.Image:
    """A large picture, of those in a folder."""
    pieces, picture = cycle(map(Image.open, sorted(folder.glob("*.png")))), Image.new("RGB", (width, height))
    for top, left in product(range(0, height, 512), range(0, width, 512)):
        picture.paste(next(pieces), (left, top))
    return picture


def children_clock() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def spp_seconds(path: Path) -> float:
    command = ["ffmpeg", "-v", "error", "-threads", "1", "-filter_threads", "1", "-i", path]
    command += ["-vf", "spp=quality=6:qp=8", "-f", "null", "-"]
    return best_of(lambda: subprocess.run(command, check=True), clock=children_clock)[0]


def speed(pictures: Path, folder: Path) -> None:
    picture, small, large, rows = mosaic(pictures), folder / "small.jpg", folder / "large.jpg", []
    for name, mode in (("grey", "L"), ("colour", "RGB")):
        picture.convert(mode).save(large, quality=75)
        picture.convert(mode).crop((0, 0, 640, 480)).save(small, quality=75)
        # ffmpeg's start-up is taken off its time, as ours is.
        picture.crop((0, 0, 16, 16)).save(folder / "tiny.jpg")
        spp = spp_seconds(large) - spp_seconds(folder / "tiny.jpg")
        rows.append([name, "ffmpeg spp", f"{spp:.2f}", "1", ""])
        for decoder, options in DECODERS.items():
            seconds, megabytes = measure(options, 3, small, large)
            rows.append([name, decoder, f"{seconds:.2f}", f"{spp / seconds:.2f}", f"{megabytes:.0f}"])
    command = [Path(sys.executable).with_name("dvq"), "restore", small, "--overwrite"]
    shell, _ = best_of(lambda: subprocess.check_output(command))
    footer = f"From the shell, `dvq restore` of a 640×480 file takes {shell:.1f} s. Measured on {machine()}."
    header = ["file", "decoder", "seconds", "times as fast as spp", "peak MB"]
    print(table(header, rows))
    shown = table(header[1:], [row[1:] for row in rows if row[0] == "colour"][:3])
    publish("performance.md", "restore-speed", f"{shown}\n\n{footer}")


def memory(pictures: Path, folder: Path) -> None:
    small, first, second = folder / "small.jpg", folder / "first.jpg", folder / "second.jpg"
    mosaic(pictures, 640, 480).save(small, quality=75)
    mosaic(pictures, 12_000, 8_400).save(first, quality=30)
    Image.MAX_IMAGE_PIXELS = None
    with Image.open(first) as picture:
        picture.save(second, quality=95)
        picture.save(lossless := folder / "second.tif")
    files = {"a JPEG file": first, "that, saved as TIFF": lossless, "that, saved at quality 95": second}
    rows = [[name, f"{measure({}, 1, small, path)[1]:,.0f}"] for name, path in files.items()]
    print(table(["100 megapixels, 4:2:0", "peak MB"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", nargs="?", type=Path, help="a folder of 512×512 PNG photographs")
    parser.add_argument("--memory", action="store_true", help="measure the memory for 100 megapixels")
    arguments = parser.parse_args()
    if arguments.pictures is None and "DVQ_TEST_DATA" not in os.environ:
        parser.error("give a folder of pictures, or set DVQ_TEST_DATA")
    pictures = arguments.pictures or Path(os.environ["DVQ_TEST_DATA"], "validation")
    with tempfile.TemporaryDirectory() as folder:
        (memory if arguments.memory else speed)(pictures, Path(folder))
