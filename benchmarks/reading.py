"""How fast dvq reads vectors beside zarr, and how the time of `ingest` grows with its input.

python benchmarks/reading.py
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from PIL import Image
from tables import machine, publish, table

import dvq
from dvq.readers.sources import open_source

ROWS, WIDTH, STEP = 1 << 23, 16, 1 << 19
RANDOM = np.random.default_rng(0)


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least processor time of a call, over all threads."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def speed(read: Callable[[int, int], object], repeats: int = 3) -> str:
    def one_pass() -> None:
        for start in range(0, ROWS, STEP):
            read(start, start + STEP)

    return f"{ROWS * WIDTH / seconds(one_pass, repeats) / 1e9:.2f}"


def reading(folder: Path) -> str:
    rows = RANDOM.integers(0, 64, (ROWS, WIDTH), np.uint8)
    dvq.ingest(rows, folder / "store")
    layouts = {
        "zarr, uncompressed, 4 MB chunks": {"chunks": (1 << 18, WIDTH), "compressors": None},
        "zarr, zstd, 4 MB chunks": {"chunks": (1 << 18, WIDTH)},
        "zarr, zstd, 128 MB chunks": {"chunks": rows.shape},
    }
    arrays = {"dvq store": (folder / "store", zarr.open_array(folder / "store/vectors"))}
    for name, layout in layouts.items():
        arrays[name] = folder / name, zarr.create_array(folder / name, data=rows, **layout)
    results = [["a copy in memory", speed(lambda a, b: rows[a:b].copy()), ""]]
    for name, (path, array) in arrays.items():
        peer = speed(lambda a, b, array=array: array[a:b], 1 if array.chunks[0] > STEP else 3)
        results.append([name, speed(open_source(path).read), peer])
    return table(["source", "dvq, GB/s", f"zarr {zarr.__version__}, GB/s"], results)


def pictures(path: Path, count: int) -> None:
    path.mkdir()
    for index in range(count):
        Image.fromarray(RANDOM.integers(0, 256, (64, 64, 3), np.uint8)).save(path / f"{index}.png")


def npy(path: Path, count: int) -> None:
    np.save(path, RANDOM.random((count, 64), np.float32))


def parquet(path: Path, count: int) -> None:
    column = pa.FixedSizeListArray.from_arrays(RANDOM.random(count * 768, np.float32), 768)
    pq.write_table(pa.table({"embedding": column}), path, use_dictionary=False)


def csv(path: Path, count: int) -> None:
    np.savetxt(path, RANDOM.random((count, 16)), "%.5f", ",")


def growth(folder: Path) -> str:
    results = []
    for name, write, suffix, count in [
        ("PNG files of 64 x 64", pictures, "", 400),
        (".npy rows of 64", npy, ".npy", 200_000),
        ("Parquet rows of 768, in one row group", parquet, ".parquet", 15_000),
        ("CSV rows of 16", csv, ".csv", 20_000),
    ]:
        times = []
        for size in (count, 10 * count):
            write(path := folder / f"{write.__name__}{size}{suffix}", size)
            times.append(seconds(partial(dvq.ingest, path, folder / "out", workers=1, overwrite=True), 2))
        results.append(
            [f"{count:,} {name}", *(f"{each:.2f}" for each in times), f"{times[1] / times[0]:.1f}"]
        )
    return table(["input", "seconds", "seconds for ten times as many", "ratio"], results)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for section, measure in {"reading": reading, "growth": growth}.items():
            publish("inputs.md", section, f"{measure(Path(scratch))}\n\nProcessor time, on {machine()}.")
