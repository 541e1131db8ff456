"""How fast dvq reads vectors beside zarr, and how the time and the memory of `ingest` grow with its input.

python benchmarks/reading.py
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr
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


def hdf5(path: Path, count: int) -> None:
    with h5py.File(path, "w") as file:
        file["train"] = RANDOM.random((count, 64), np.float32)


def netcdf(path: Path, count: int) -> None:
    maps = RANDOM.random((64, max(count // 500, 1), 500), np.float32)
    xr.Dataset({"sst": (("time", "lat", "lon"), maps)}).to_netcdf(path, engine="h5netcdf")


def lines(path: Path, count: int, form: str) -> None:
    """The same thousand vectors again and again, since printing numbers takes longer than reading them."""
    vectors = [",".join(f"{value:.5f}" for value in row) for row in RANDOM.random((1000, 64))]
    with path.open("w") as file:
        file.writelines(form.format(at, vectors[at % 1000]) for at in range(count))


def cost(warm_up: Path, path: Path, output: Path) -> tuple[float, float]:
    """In a new process: the processor seconds of `ingest`, and the process's peak memory in MB."""
    flags = {"features": "time"} if path.suffix == ".nc" else {}
    ingest = partial(dvq.ingest, output=output, workers=1, overwrite=True, **flags)
    ingest(warm_up)
    taken = seconds(partial(ingest, path), 1)
    status = Path("/proc/self/status").read_text()
    return taken, int(status.partition("VmHWM:")[2].split()[0]) / 1024


def growth(folder: Path, share: float = 1) -> str:
    results = []
    for name, write, suffix, full in [
        ("PNG files of 64 x 64", pictures, "", 1_500),
        (".npy rows of 64", npy, ".npy", 150_000),
        ("HDF5 rows of 64", hdf5, ".h5", 150_000),
        ("netCDF series of 64", netcdf, ".nc", 150_000),
        ("Parquet rows of 768, in one row group", parquet, ".parquet", 15_000),
        ("CSV rows of 64", partial(lines, form="{1}\n"), ".csv", 70_000),
        ("JSON lines of 64", partial(lines, form='{{"id": {}, "v": [{}]}}\n'), ".jsonl", 70_000),
    ]:
        count, costs = int(full * share), []
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            paths = {size: Path(scratch, f"{size}{suffix}") for size in (2, count, 10 * count)}
            for size, path in paths.items():
                write(path, size)
            for size in (count, 10 * count):
                with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                    costs.append(pool.submit(cost, paths[2], paths[size], Path(scratch, "out")).result())
        (short, least), (long, most) = costs
        results.append(
            [
                f"{count:,} {name}",
                f"{short:.2f}",
                f"{long:.2f}",
                f"{long / short:.1f}",
                f"{least:.0f}",
                f"{most:.0f}",
            ]
        )
    return table(
        ["input", "seconds", "for ten times as many", "ratio", "peak MB", "for ten times as many"], results
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--small", action="store_true", help="Only print the growth of a fiftieth of the rows."
    )
    with tempfile.TemporaryDirectory() as scratch:
        if parser.parse_args().small:
            print(growth(Path(scratch), 0.02))
        else:
            text = f"{reading(Path(scratch))}\n\nProcessor time, on {machine()}."
            publish("performance.md", "reading", text)
            print(growth(Path(scratch)))
