"""`dvq index`, checked by faiss itself."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.spatial.distance import cdist

import dvq
from dvq.cli import main
from dvq.design import partition
from dvq.design.neighbours import Neighbours, neighbours
from dvq.engine.run import observing

faiss = pytest.importorskip("faiss")


def built(data, path, factory="IVF8,Flat", **more):
    facts = dvq.index(data, path, **{"factory": factory, "effort": "fast", "workers": 1} | more)
    return facts, faiss.read_index(str(path))


def found(index, queries, nprobe, count=10):
    return index.search(queries, count, params=faiss.SearchParametersIVF(nprobe=nprobe))[1]


def held_vectors(index):
    faiss.extract_index_ivf(index).make_direct_map()
    return index.reconstruct_batch(np.arange(index.ntotal))


@pytest.mark.parametrize("measure", ["l2", "cosine"])
@pytest.mark.parametrize("factory", ["IVF8,Flat", "IVF8,SQ8", "IVF300,PQ4", "OPQ4,IVF8,PQ4", "IVF8,RQ3x8"])
def test_faiss_finds_what_was_printed_and_would_have_coded_no_better(embeddings, tmp_path, factory, measure):
    rows, queries = embeddings
    facts, index = built(rows, tmp_path / "x.faiss", factory, measure=measure, queries=queries)
    if measure == "cosine":
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    assert index.metric_type == (faiss.METRIC_L2 if measure == "l2" else faiss.METRIC_INNER_PRODUCT)
    assert (index.ntotal, facts.vectors, facts.queries) == (4000, 4000, 500)
    truth = cdist(queries, rows, "sqeuclidean" if measure == "l2" else "cosine").argsort(axis=1)[:, :10]
    for row in facts.recall[0], facts.recall[-1]:
        hits = [np.isin(*pair) for pair in zip(truth, found(index, queries, row.nprobe), strict=True)]
        assert (row.recall, row.nearest) == pytest.approx((np.mean(hits), np.mean(hits, 0)[0]), abs=0.005)
    own = index.sa_decode(index.sa_encode(rows))
    error = np.square(held_vectors(index) - rows).mean()
    assert error <= 1.001 * np.square(own - rows).mean() + 1e-12 < 0.01 * rows.var(axis=0).mean()


def test_of_many_lists_nearly_every_row_goes_to_its_nearest(tmp_path):
    random = np.random.default_rng(0)
    rows = (random.normal(size=(12_000, 4)) @ random.normal(size=(4, 32))).astype(np.float32)
    _, index = built(rows, tmp_path / "x.faiss", "IVF1024,Flat", queries=rows[:1])
    assert np.mean(found(index, rows, 1, 1)[:, 0] == np.arange(len(rows))) > 0.99


def test_held_out_queries_are_not_found_by_themselves_and_are_added_at_last(embeddings, tmp_path):
    facts, index = built(embeddings[0], tmp_path / "x.faiss", "IVF64,Flat")
    assert facts.queries == 200 and facts.recall[0].nearest < 0.9 and facts.recall[-1].recall == 1
    np.testing.assert_array_equal(held_vectors(index), embeddings[0])


def test_a_resumed_index_on_other_workers_is_the_same(embeddings, tmp_path, monkeypatch):
    def interrupt(run, progress):
        if progress.stage == "encode":
            raise KeyboardInterrupt

    monkeypatch.setattr(partition, "_LEAST_VALUES", 1024)
    built(embeddings[0], tmp_path / "a.faiss", "IVF8,PQ2")
    with observing(interrupt), pytest.raises(KeyboardInterrupt):
        built(embeddings[0], tmp_path / "b.faiss", "IVF8,PQ2")
    assert not (tmp_path / "b.faiss").exists()
    built(embeddings[0], tmp_path / "b.faiss", "IVF8,PQ2", workers=2)
    assert (tmp_path / "a.faiss").read_bytes() == (tmp_path / "b.faiss").read_bytes()
    assert len(list(tmp_path.iterdir())) == 2


def test_a_table_s_ids_are_kept_exactly_and_skipped_rows_are_left_out(embeddings, tmp_path):
    rows, ids = embeddings[1].copy(), 2**62 + 3 * np.arange(500)[::-1]
    rows[7, 2] = np.nan
    pd.DataFrame({"id": ids, "embedding": list(rows)}).to_parquet(tmp_path / "items.parquet")
    arguments = ["index", tmp_path / "items.parquet", "-o", tmp_path / "x.faiss", "--factory", "IVF4,Flat"]
    result = CliRunner().invoke(main, [*map(str, arguments), "--missing", "skip", "--json", "--workers", "1"])
    facts, index = json.loads(result.stdout), faiss.read_index(str(tmp_path / "x.faiss"))
    assert (facts["ids"], facts["vectors"], index.ntotal, facts["recall"][-1]["recall"]) == (
        "id",
        499,
        499,
        1,
    )
    np.testing.assert_array_equal(found(index, np.delete(rows, 7, 0), 4, 1)[:, 0], np.delete(ids, 7))


@pytest.mark.parametrize("ids", [[f"doc-{at}" for at in range(500)], [f"{at:04}" for at in range(500)]])
def test_ids_that_faiss_would_change_become_row_numbers_unless_they_were_asked_for(embeddings, tmp_path, ids):
    table = pd.DataFrame({"id": ids[::-1], "embedding": list(embeddings[1])})
    facts, index = built(table, tmp_path / "x.faiss")
    assert "ids are row numbers" in repr(facts)
    np.testing.assert_array_equal(held_vectors(index), embeddings[1])
    with pytest.raises(dvq.InputError, match="whole numbers"):
        built(table, tmp_path / "y.faiss", id="id")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"factory": "HNSW32"}, "cannot build the factory 'HNSW32'; it builds IVFn,Flat"),
        ({"factory": "IVF8,PQ4x4fs"}, "cannot build the factory 'IVF8,PQ4x4fs'"),
        ({"factory": "OPQ4,IVF8,Flat"}, "cannot build"),
        ({"factory": "OPQ2,IVF8,PQ4"}, "same number of parts"),
        ({"factory": "IVF8,PQ5"}, "these do: 1, 2, 3, 4, 6, 12"),
        ({"factory": "IVF8,PQ24"}, r"more parts \(24\)"),
        ({"factory": "IVF8,PQ0"}, "parts must be"),
        ({"factory": "IVF0,Flat"}, "0"),
        ({"factory": "IVF5000,Flat"}, "at least 5,000 vectors"),
        ({"queries": np.ones((3, 5))}, "the queries: they have 5 components"),
        ({"queries": np.full((3, 12), np.nan)}, "the queries"),
    ],
)
def test_what_cannot_be_met_is_refused_before_any_work(embeddings, tmp_path, settings, cause):
    with observing(lambda *_: pytest.fail("work began")), pytest.raises(dvq.InputError, match=cause):
        built(embeddings[0], tmp_path / "x.faiss", **settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("offset", [0, 1e7])
def test_neighbours_of_pieces_join_to_those_of_the_whole(embeddings, offset):
    rows, queries = (each.astype(np.float64) + offset for each in embeddings)
    joined = Neighbours.none(len(queries), 10)
    for numbers in np.split(np.arange(len(rows)), [3, 3, 500]):
        joined += neighbours(queries, rows[numbers], numbers, 10)
    distances = cdist(queries, rows, "sqeuclidean")
    np.testing.assert_allclose(
        np.take_along_axis(distances, joined.numbers, 1), np.sort(distances)[:, :10], atol=1e-3
    )
