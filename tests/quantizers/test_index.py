"""`dvq index`, checked by faiss itself."""

import json
import re
import uuid

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from scipy.spatial.distance import cdist

import dvq
from dvq.cli import main
from dvq.datasets import partition
from dvq.design import lbg
from dvq.design.grouped import GroupedCodebook
from dvq.engine import Threads
from dvq.engine.run import observing
from dvq.kernels.codes.parts import nearest_parts
from dvq.labelling.neighbours import Neighbours, neighbours, spare_rows
from dvq.quantizers.index import build, earlier, searches, streams, training
from dvq.quantizers.index import ids as index_ids
from dvq.quantizers.index.factory import Factory
from dvq.quantizers.index.lists import Lists
from tests.conftest import ROOT

faiss = pytest.importorskip("faiss")


def built(data, path, factory="IVF8,Flat", **more):
    facts = dvq.index(data, path, **{"factory": factory, "effort": "fast", "workers": 1} | more)
    return facts, faiss.read_index(str(path))


def found(index, queries, nprobe=None, count=10):
    if nprobe and (lists := faiss.try_extract_index_ivf(index)):
        lists.nprobe = nprobe
    return index.search(queries, count)[1]


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def recall_of(ids, rows, queries, measure="l2"):
    scores = -queries @ rows.T if measure == "ip" else cdist(queries, rows, "sqeuclidean")
    hits = [np.isin(*pair) for pair in zip(scores.argsort(axis=1)[:, :10], ids, strict=True)]
    return np.mean(hits), np.mean(hits, 0)[0]


def filled_by_faiss(index, rows):
    """An index with the same training."""
    other = faiss.deserialize_index(faiss.serialize_index(index))
    other.reset()
    other.add_with_ids(rows, np.arange(len(rows))) if isinstance(other, faiss.IndexIDMap) else other.add(rows)
    return other


@pytest.fixture
def in_pieces(monkeypatch):
    """Several partitions, pieces, waves and windows, as a large index has."""
    monkeypatch.setattr(partition, "_LEAST_VALUES", 1024)
    monkeypatch.setattr(streams, "PIECE_BYTES", 1 << 13)
    monkeypatch.setattr(streams, "_WAITING_BYTES", 1 << 14)
    monkeypatch.setattr(searches, "_WINDOW_BYTES", 1 << 14)
    monkeypatch.setattr(earlier, "_PIECE_BYTES", 1000)


def held_vectors(index):
    faiss.extract_index_ivf(index).make_direct_map()
    return index.reconstruct_batch(np.arange(index.ntotal))


FAMILIES = [
    ("IVF8,Flat", "l2"),
    ("IVF8,Flat", "cosine"),
    ("IVF8,SQ8", "ip"),
    ("IVF8,SQ4", "l2"),
    ("IVF8_HNSW8,SQfp16", "l2"),
    ("IVF8,SQbf16", "l2"),
    ("IVF300,PQ2", "cosine"),
    ("OPQ4,IVF8,PQ4x5", "l2"),
    ("IVF8,PQ12x4fs", "ip"),
    ("IVF8,PQ6x4fsr_64", "l2"),
    ("IVF8,RQ3x4", "l2"),
    ("IVF8,RQ3x4_Nqint8", "l2"),
    ("IVF8,LSQ2x4", "ip"),
    ("RR,IVF8,RaBitQ", "l2"),
    ("RaBitQ", "ip"),
    ("Flat", "ip"),
    ("RQ3x4", "l2"),
    ("PCAR8,SQ6", "l2"),
    ("OPQ5_15,PQ5x4fs", "l2"),
    ("IDMap2,PCA8,L2norm,IVF8,Flat", "l2"),
    ("OPQ4_8,IVF8_HNSW8,PQ4x4fs,RFlat", "l2"),
    ("IVF8,PQ4x4,Refine(PCA8,SQ8)", "ip"),
]


@pytest.mark.parametrize(("factory", "measure"), FAMILIES)
def test_faiss_finds_what_was_printed_and_would_have_coded_no_better(
    embeddings, tmp_path, in_pieces, factory, measure
):
    if "RaBitQ" in factory and not hasattr(faiss, "IndexRaBitQ"):
        pytest.skip("this faiss has no RaBitQ")
    rows, queries = embeddings
    facts, index = built(rows, tmp_path / "x.faiss", factory, measure=measure, queries=queries)
    rows, queries = map(unit, embeddings) if measure == "cosine" else embeddings
    assert (index.ntotal, facts.vectors, facts.queries) == (4000, 4000, 500)
    assert facts.file_bytes == (tmp_path / "x.faiss").stat().st_size
    for row in facts.recall[0], facts.recall[-1]:
        searched = recall_of(found(index, queries, row.nprobe), rows, queries, measure)
        # Short codes tie often, and which of such rows is kept depends on the order of the search.
        assert (row.recall, row.nearest) == pytest.approx(searched, abs=0.02 if "x4" in factory else 0.005)
        assert row.queries_per_second > 0
    theirs = recall_of(found(filled_by_faiss(index, rows), queries, row.nprobe), rows, queries, measure)
    assert searched[0] >= theirs[0] - 0.005 > 0.1


@pytest.mark.parametrize("factory", ["IVF8,SQ4", "PCAR8,IVF8,SQ8", "IVF8,PQ6x4fs,RFlat", "IVF8,RQ3x4_Nfloat"])
def test_the_training_is_as_good_as_that_of_faiss(embeddings, tmp_path, factory):
    (rows, queries), theirs = embeddings, faiss.index_factory(12, factory)
    ours = built(rows, tmp_path / "x.faiss", factory, k_factor=1 if "RFlat" in factory else None)[1]
    theirs.train(rows)
    theirs.add(rows)
    ours, theirs = (recall_of(found(index, queries, 8), rows, queries)[0] for index in (ours, theirs))
    assert ours > theirs - 0.01


@pytest.mark.parametrize(
    "factory", ["IVF8,Flat", "IVF8,SQ4", "IVF8,SQ8", "IVF8,PQ4x4", "IVF8,RQ2x4", "PQ6x4fs,RFlat"]
)
def test_cosine_keeps_the_recall_of_l2_on_unit_vectors(embeddings, tmp_path, factory):
    rows, queries = (unit(each + 6) for each in embeddings)
    by_distance = built(rows, tmp_path / "a.faiss", factory, queries=queries)[0]
    facts, index = built(
        rows * np.arange(1, 4001)[:, None], tmp_path / "b.faiss", factory, measure="cosine", queries=queries
    )
    assert facts.recall[-1].recall > by_distance.recall[-1].recall - 0.015
    gives_cosines = factory == "IVF8,Flat"
    assert (index.metric_type == faiss.METRIC_INNER_PRODUCT) == gives_cosines
    assert ("returns cosines" if gives_cosines else "not cosines") in repr(facts)


def test_the_driver_keeps_no_list_that_it_has_searched():
    layers = Factory.parse("IVF1,Flat").empty_index(1024, False)
    layers.index.train(query := np.ones((1, 1024), "f4"))
    numbers, codes = np.arange(1 << 14), np.ones((1 << 14, 4096), np.uint8)
    passing = searches.Searches(layers, query, numbers[:0], [1], Threads(1))
    before = psutil.Process().memory_info().rss
    list(passing.through_lists([Lists(0, np.array([len(codes)]), numbers, numbers, codes, 0)]))
    passing.end_file()
    assert psutil.Process().memory_info().rss - before < codes.nbytes / 2
    assert passing.found[0].numbers.min() >= 0


def test_an_nprobe_is_advised_unless_one_was_given(embeddings, tmp_path):
    facts = built(embeddings[0], tmp_path / "a", "IVF64,Flat")[0]
    advised = int(re.search(r"Build with --nprobe (\d+)", repr(facts))[1])
    recalls = {row.nprobe: row.recall for row in facts.recall}
    assert facts.nprobe == 1 and recalls[advised // 2] < 0.95 <= recalls[advised]
    assert "Build with" not in repr(built(embeddings[0], tmp_path / "b", "IVF64,Flat", nprobe=2)[0])


@pytest.mark.parametrize("measure", ["l2", "cosine", "ip"])
def test_a_tie_is_a_hit(embeddings, tmp_path, measure):
    rows = np.random.default_rng(0).permutation(embeddings[1][:100].repeat(25, axis=0))
    last = built(rows, tmp_path / "x.faiss", measure=measure)[0].recall[-1]
    assert (last.nprobe, last.recall, last.nearest) == (8, 1, 1)


def test_the_settings_of_a_search_are_stored(embeddings, tmp_path):
    facts, index = built(embeddings[0], tmp_path / "x.faiss", "IVF64_HNSW8,SQ4,RFlat", nprobe=20, k_factor=3)
    assert (faiss.extract_index_ivf(index).nprobe, index.k_factor, facts.bytes_per_vector) == (20, 3, 6 + 48)
    assert [line.split()[0] for line in repr(facts).splitlines() if "(stored)" in line] == ["20"]


@pytest.mark.parametrize(("n", "m", "k", "w"), [(1, 1, 2, 3), (100, 5, 16, 2), (257, 3, 256, 9)])
def test_each_part_gets_its_nearest_codeword(n, m, k, w):
    rows, books = (
        np.random.default_rng(n).normal(1000, 1, size).astype("f4") for size in ((n, m * w), (m, k, w))
    )
    nearest = np.square(rows.reshape(n, m, 1, w) - books, dtype=float).sum(axis=3).argmin(axis=2)
    np.testing.assert_array_equal(nearest_parts(rows, books), nearest)


def test_of_many_lists_nearly_every_row_goes_to_its_nearest(tmp_path, monkeypatch):
    searched, search = [], GroupedCodebook._search
    monkeypatch.setattr(GroupedCodebook, "_search", lambda *all: searched.append(len(all[1])) or search(*all))
    random = np.random.default_rng(0)
    rows = (random.normal(size=(12_000, 4)) @ random.normal(size=(4, 32))).astype(np.float32)
    _, index = built(rows, tmp_path / "x.faiss", "IVF1024,Flat", queries=rows[:1])
    assert np.mean(found(index, rows, 1, 1)[:, 0] == np.arange(len(rows))) > 0.99 and searched[-1] == len(
        rows
    )


def test_the_centroids_see_a_sample_and_no_held_out_query(embeddings, tmp_path, in_pieces, monkeypatch):
    def design_codebook(data, *settings):
        seen.extend(data.total(lambda batch: [*map(bytes, batch.rows)]))
        return lbg.design_codebook(data, *settings)

    rows, seen = embeddings[0], []
    monkeypatch.setattr(training, "design_codebook", design_codebook)
    monkeypatch.setattr(training, "_LEAST_ROWS", 3000)
    built(rows, tmp_path / "x.faiss")
    assert 3000 <= len(set(seen)) < 3010 and not set(seen) & {*map(bytes, rows[spare_rows(4000, 0)])}


def test_held_out_queries_are_not_found_by_themselves_and_are_added_at_last(embeddings, tmp_path):
    facts, index = built(embeddings[0], tmp_path / "x.faiss", "IVF64,Flat")
    assert facts.queries == 200 and facts.recall[0].nearest < 0.9 and facts.recall[-1].recall == 1
    np.testing.assert_array_equal(held_vectors(index), embeddings[0])


def test_a_resumed_index_on_other_workers_is_the_same(embeddings, tmp_path, in_pieces):
    def interrupt(run, progress):
        if progress.stage == "write the lists" and progress.done:
            raise KeyboardInterrupt

    built(embeddings[0], tmp_path / "a.faiss", "IVF8,PQ2")
    with observing(interrupt), pytest.raises(KeyboardInterrupt):
        built(embeddings[0], tmp_path / "b.faiss", "IVF8,PQ2")
    assert {path.name for path in tmp_path.iterdir()} == {"a.faiss", "b.faiss.checkpoint"}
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


def table_of(rows, ids):
    return pd.DataFrame({"id": ids, "embedding": list(rows)})


@pytest.mark.parametrize("ending", [".ids.parquet", ".ids.csv"])
@pytest.mark.parametrize("form", ["doc-{}", "{:04}"])
def test_a_table_maps_ids_that_faiss_would_change(embeddings, tmp_path, monkeypatch, form, ending):
    monkeypatch.setattr(build, "table_ending", lambda: ending)
    rows, ids = embeddings[1].copy(), [form.format(at) for at in range(500)[::-1]]
    rows[299] = np.nan
    facts, _ = built(table_of(rows[:300], ids[:300]), tmp_path / "a", id="id", missing="skip")
    assert "ids are row numbers" in repr(facts) and facts.id_table == f"{tmp_path}/a{ending}"
    facts, index = built(table_of(rows[300:], ids[300:]), tmp_path / "b", None, add_to=tmp_path / "a")
    mapped = (
        pd.read_csv(facts.id_table, dtype={"id": str}) if "csv" in ending else pd.read_parquet(facts.id_table)
    )
    nearest = found(index, np.delete(rows, 299, 0), 8, 1)[:, 0]
    assert mapped.set_index("faiss_id")["id"][nearest].tolist() == ids[:299] + ids[300:]
    with pytest.raises(dvq.InputError, match="need the id columns"):
        built(embeddings[1], tmp_path / "c", None, add_to=tmp_path / "a")
    with pytest.warns(dvq.DvqWarning, match="has the ids of 2 of the new rows"):
        built(
            table_of(rows[:3], ["new", *ids[:2]]), tmp_path / "b", None, add_to=tmp_path / "a", overwrite=True
        )
    built(embeddings[1], tmp_path / "b", overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"a", f"a{ending}", "b"}


def test_ids_of_both_numbers_and_text_are_mapped_as_text(embeddings, tmp_path):
    facts, _ = built(table_of(embeddings[1], [*range(499), "last"]), tmp_path / "x.faiss")
    assert pd.read_parquet(facts.id_table)["id"].tolist()[-2:] == ["498", "last"]


def test_a_table_maps_uuids(embeddings, tmp_path):
    ids = [uuid.UUID(int=at * 7919 << 64) for at in range(500)]
    column = pa.array([each.bytes for each in ids], pa.uuid())
    pq.write_table(pa.table({"id": column, "embedding": list(embeddings[1])}), tmp_path / "items.parquet")
    mapped = pq.read_table(built(tmp_path / "items.parquet", tmp_path / "x.faiss")[0].id_table)
    assert mapped.to_pydict() == {"faiss_id": list(range(500)), "id": ids}


@pytest.mark.parametrize(("value", "words"), [(-5, "has -5 in row 7"), (None, "has no value in row 7")])
def test_an_id_that_faiss_cannot_hold_is_named(embeddings, tmp_path, value, words):
    table = table_of(embeddings[1], pd.array([*range(7), value, *range(8, 500)], "Int64"))
    with pytest.raises(dvq.InputError, match=words):
        built(table, tmp_path / "x.faiss", id="id")
    with pytest.warns(dvq.DvqWarning, match=words):
        assert built(table, tmp_path / "x.faiss")[0].id_table


def test_repeated_ids_are_told_of_and_never_added(embeddings, tmp_path, monkeypatch):
    monkeypatch.setattr(index_ids, "_BUCKET", 200)
    with pytest.warns(dvq.DvqWarning, match="2 repeated ids"):
        built(table_of(embeddings[1], np.arange(500) % 498 * 2), tmp_path / "a")
    built(table_of(embeddings[1][:2], [3, 1]), tmp_path / "b", None, add_to=tmp_path / "a")
    with pytest.raises(dvq.InputError, match="already has the id 40,"):
        built(table_of(embeddings[1][:2], [41, 40]), tmp_path / "c", None, add_to=tmp_path / "a")


LAYOUTS = ["IVF8,SQ8", "IVF8,PQ12x4fs", "SQ8", "PQ12x4fs", "IVF8,PQ6x4fs,Refine(SQ8)", "IDMap,IVF8,Flat"]


@pytest.mark.parametrize("by_faiss", [False, True])
@pytest.mark.parametrize("factory", LAYOUTS)
def test_added_rows_are_those_that_faiss_would_add(embeddings, tmp_path, in_pieces, factory, by_faiss):
    (rows, queries), old = embeddings, tmp_path / "old.faiss"
    first = built(rows[:1001], old, factory)[1]
    if by_faiss:
        faiss.write_index(first, str(old))
    before = old.read_bytes()
    facts, index = built(rows[1001:], tmp_path / "new.faiss", None, add_to=old)
    assert (facts.vectors, facts.added, facts.first_id, old.read_bytes()) == (4000, 2999, 1001, before)
    assert np.mean(found(index, queries, 8) == found(filled_by_faiss(first, rows), queries, 8)) > 0.99


@pytest.mark.parametrize("factory", ["IVF8,Flat", "Flat", "IVF8,SQ8,RFlat"])
def test_no_id_is_used_twice_after_a_skipped_row(embeddings, tmp_path, in_pieces, factory):
    rows, skipped = embeddings[0].copy(), [7, *range(1000, 1999), 2999]
    rows[skipped] = np.nan
    built(rows[:3000], tmp_path / "a", factory, missing="skip", measure="cosine")
    facts, index = built(rows[3000:], tmp_path / "b", None, add_to=tmp_path / "a")
    kept = np.delete(np.arange(4000), skipped)
    assert facts.measure == "cosine"
    np.testing.assert_array_equal(found(index, unit(rows[kept]), 8, 1)[:, 0], kept)


def test_an_index_is_written_to_memory_and_added_to_there(embeddings, tmp_path):
    dvq.index(embeddings[1], first := f"memory://{tmp_path.name}/a", factory="IVF2,Flat", effort="fast")
    assert built(embeddings[1], tmp_path / "b", None, add_to=first)[1].ntotal == 1000


def test_what_cannot_be_added_to_is_refused(embeddings, tmp_path):
    rows = embeddings[1]
    faiss.write_index(built(rows, tmp_path / "a", measure="cosine")[1], str(tmp_path / "plain"))
    faiss.write_index(faiss.IndexHNSWFlat(12, 8), str(tmp_path / "graph"))
    (tmp_path / "cut").write_bytes((tmp_path / "a").read_bytes()[:9000])
    (tmp_path / "note").write_bytes((tmp_path / "a").read_bytes().replace(b'"slots"', b'"slats"'))
    for old, data, settings, cause in [
        ("a", rows[:, :5], {}, "12 components, and the data's have 5"),
        ("a", rows, {"measure": "l2"}, "its measure is cosine, not l2"),
        ("a", rows, {"factory": "IVF4,Flat"}, "it is IVF8,Flat already"),
        ("a", rows, {"shards": 2}, "takes no --shards"),
        ("plain", rows, {}, "give --measure cosine or --measure ip"),
        ("graph", rows, {}, "cannot fill an IndexHNSWFlat"),
        ("cut", rows, {}, "faiss cannot read it"),
        ("note", rows, {}, "note is damaged"),
        ("none", rows, {}, "does not exist"),
        ("b", rows, {}, "needs another name"),
    ]:
        with pytest.raises(dvq.InputError, match=cause):
            dvq.index(data, tmp_path / "b", add_to=tmp_path / old, **settings)
    assert len(list(tmp_path.iterdir())) == 5


def test_an_index_of_format_1_takes_more_rows(tmp_path):
    """The fixture is IVF2,Flat under cosine, of the rows of np.eye(4) and one that was skipped."""
    facts, index = built(-3 * np.eye(4), tmp_path / "x", None, add_to=ROOT / "tests/fixtures/index-v1.faiss")
    assert dvq.info(tmp_path / "x").items() >= {"kind": "index", "vectors": 8, "measure": "cosine"}.items()
    cosines, ids = index.search(np.vstack([np.eye(4), -np.eye(4)]).astype("f4"), 1)
    assert (
        facts.factory == "IVF2,Flat"
        and ids.ravel().tolist() == [0, 1, 2, 3, 5, 6, 7, 8]
        and (cosines == 1).all()
    )


@pytest.mark.parametrize("factory", LAYOUTS[:5])
def test_shards_are_searched_together_or_merged(embeddings, tmp_path, in_pieces, factory):
    (rows, queries), together = embeddings, faiss.IndexShards(12, False, False)
    facts = dvq.index(
        rows, tmp_path / "shards", factory=factory, shards=3, queries=queries, effort="fast", workers=2
    )
    shards = [faiss.read_index(file) for file in facts.files]
    assert [shard.ntotal for shard in shards] == [1333, 1333, 1334]
    for shard in shards:
        found(shard, queries[:1], 8)
        together.add_shard(shard)
    ids = together.search(queries, 10)[1]
    assert facts.recall[-1].recall == pytest.approx(recall_of(ids, rows, queries)[0], abs=0.005)
    # faiss merges no refinements, and overruns a fast-scan list of 192 rows if it merges another into it.
    if factory in ("IVF8,SQ8", "SQ8", "PQ12x4fs"):
        for shard in shards[1:]:
            shards[0].merge_from(shard, 0)
        whole = built(rows, tmp_path / "whole", factory, queries=queries)[1]
        assert np.mean(found(shards[0], queries, 8) == found(whole, queries, 8)) > 0.99


def test_failed_shards_leave_no_file(embeddings, tmp_path):
    def interrupt(run, progress):
        if progress.stage == "write the lists" and progress.done:
            raise KeyboardInterrupt

    table = table_of(embeddings[1], [f"doc-{at}" for at in range(500)])
    with observing(interrupt), pytest.raises(KeyboardInterrupt):
        dvq.index(table, tmp_path / "x", factory="IVF4,Flat", shards=2, workers=1)
    assert [path.name for path in tmp_path.iterdir()] == ["x.checkpoint"]


@pytest.mark.parametrize(
    ("factory", "nearest"),
    [
        ("HNSW32", "IVF1024,Flat"),
        ("HNSW32_SQ8", "IVF1024,SQ8"),
        ("ivf4096,pq32x4fs,rflat", "IVF4096,PQ32x4fs,RFlat"),
        ("OPQ16,IMI2x8,PQ16+8", "OPQ16,IVF65536_HNSW32,PQ16,Refine(PQ8)"),
        ("IVF64k(IVF256,PQ32x4fs,RFlat),SQ8_direct", "IVF65536_HNSW32,SQ8"),
        ("IVF100_NSG32,PRQ2x4x8", "IVF100_HNSW32,RQ8x8"),
        ("IVF100,RQ8x4fs_Nrq2x4", "IVF100,PQ8x4fs"),
        ("RR,IVF100,RaBitQfs", "RR,IVF100,RaBitQ"),
        ("IVF100,OPQ8", "OPQ8,IVF100,PQ8"),
        ("ITQ64,LSH", "RaBitQ"),
        ("IVF100,PQ8,Refine(PQ16x4fs)", "IVF100,PQ8,Refine(PQ16x4)"),
    ],
)
def test_a_refusal_names_the_nearest_string(factory, nearest):
    with pytest.raises(dvq.InputError, match=f"the nearest that it can is {re.escape(nearest)}$"):
        dvq.index("absent.npy", "x.faiss", factory=factory)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"factory": "HNSW32"}, "cannot build the factory 'HNSW32'; it builds IVFn,Flat"),
        ({"factory": "what"}, "cannot build"),
        ({"factory": None}, "factory is missing"),
        ({"factory": "PCA20,Flat"}, "cannot make 20 components of 12"),
        ({"factory": "OPQ5,IVF8,PQ5"}, "OPQ5_15 pads it"),
        ({"factory": "PQ4x20"}, "from 1 to 16 bits"),
        ({"factory": "IVF8,PQ4x4fs_7"}, "a multiple of 32"),
        ({"nprobe": 9}, "has 8 lists"),
        ({"k_factor": 2}, "with a refinement"),
        ({"shards": 4001}, "more shards"),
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
