"""One picture on several threads."""

import multiprocessing
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from skimage import data as samples

import dvq
from dvq.jpeg.restore import tiles
from dvq.pictures.codec.container import seal
from dvq.pictures.quadtree import scheme
from dvq.pictures.quadtree.pipeline import Pipeline, Task, threads_for


@pytest.fixture(scope="module", params=["psnr", "look"])
def file(request):
    """Nine tiles, so that one is left over."""
    return dvq.encode(np.tile(samples.coffee(), (2, 1, 1))[:530, :530], quality=50, tune=request.param)


def test_the_threads_change_no_pixel(file, monkeypatch):
    found, before = [], threading.active_count()
    for threads in 1, 2, 4:
        monkeypatch.setattr(scheme, "threads_for", lambda _, threads=threads: threads)
        found.append(dvq.decode(file))
        dvq.decode(dvq.encode(samples.astronaut()[:90, :70]))  # It leaves other numbers in the workspaces.
    assert all(np.array_equal(found[0], each) for each in found) and threading.active_count() == before


def test_pictures_are_decoded_side_by_side(file):
    with ThreadPoolExecutor(3) as pool:
        assert all(np.array_equal(each, dvq.decode(file)) for each in pool.map(dvq.decode, [file] * 3))


def test_damage_stops_every_thread(file, monkeypatch):
    monkeypatch.setattr(scheme, "threads_for", lambda _: 3)
    before = threading.active_count()
    with pytest.raises(dvq.InputError, match="is damaged"):
        dvq.decode(seal(file.header, file.payload[: len(file.payload) // 2]))
    assert threading.active_count() == before


def in_child(file):
    return threads_for(1 << 20), dvq.decode(file)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_pool_gives_each_picture_one_thread(file, monkeypatch):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 2)
    assert threads_for(1 << 20) == 2 and threads_for(64 * 64) == 1
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(threads_for, 1 << 20).result() == 1
    expected = dvq.decode(file)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        threads, pixels = pool.apply_async(in_child, [bytes(file)]).get(60)
    assert threads == 1 and np.array_equal(pixels, expected)


def test_a_task_waits_for_the_rows_that_it_reaches():
    pipeline, done, reached = Pipeline(2), [], threading.Event()

    def first(top):
        # The last row holds its thread until the other has gone as far as it may.
        assert top < 3 or reached.wait(30)
        done.append(("first", top))

    def second(top):
        done.append(("second", top))
        if top == 1:
            reached.set()

    for work, reach in (first, 0), (second, 1):
        pipeline.add([Task(y, y + 1, lambda _, y=y, work=work: work(y)) for y in range(4)], reach, True)
    pipeline.run()
    assert done.index(("second", 1)) < done.index(("first", 3)) < done.index(("second", 2)) and len(done) == 8


def test_idle_workspaces_are_reused_up_to_a_limit(monkeypatch):
    monkeypatch.setattr(tiles, "_IDLE", defaultdict(list))
    monkeypatch.setattr(tiles, "_MOST_KEPT", 1000)
    with tiles.reused_workspace("a") as first, tiles.reused_workspace("a") as second:
        for each in first, second:
            each.array("x", (200,))
    with tiles.reused_workspace("a") as kept, tiles.reused_workspace("a") as new:
        assert kept is second and new is not first
