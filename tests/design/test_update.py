"""`train --update`: old rows keep their labels, old codewords move, and new topics get the new cells."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dvq
from dvq.engine.run import observing
from tests import oracles
from tests.conftest import ROOT

CENTRES = np.random.default_rng(0).normal(0, 3, (24, 16))
pytestmark = pytest.mark.filterwarnings("error::dvq.DvqWarning")
OLD, NEW = range(20), range(20, 24)


def topics(which, size=60, seed=1):
    topic = np.repeat(list(which), size)
    return CENTRES[topic] + np.random.default_rng(seed).normal(size=(len(topic), 16)), topic


OLD_ROWS = topics(OLD, seed=2)[0]


@pytest.fixture(scope="module")
def old():
    return dvq.train(OLD_ROWS, k=20)


def kept(old, new, rows=OLD_ROWS):
    return np.mean(dvq.assign(rows, old) == dvq.assign(rows, new))


@pytest.mark.parametrize("k", [24, 32])
@pytest.mark.parametrize("given", [NEW, range(24)], ids=["only new topics", "all topics"])
def test_new_topics_get_the_new_cells_even_if_there_are_too_many(old, given, k):
    rows, topic = topics(given)
    new = dvq.train(rows, update=old, k=k)
    labels = new.encode(rows)
    assert kept(old, new) == 1
    assert_array_equal(labels >= 20, topic >= 20)
    assert all(len(set(topic[labels == label])) == 1 for label in range(20, k))
    assert new.settings["update"] == old.fingerprint
    assert new.settings["distortion"] == pytest.approx(
        oracles.distances(rows, new.codebook).min(1).mean() / 16
    )


def test_a_codeword_becomes_the_centroid_of_its_old_and_new_rows_week_after_week(old, tmp_path):
    weeks, model = [OLD_ROWS, topics(OLD, 30, 3)[0] + 0.4, topics(range(5), 200, 4)[0] - 0.3], old
    for week, rows in enumerate(weeks[1:]):
        dvq.train(rows, tmp_path / f"{week}.zarr", update=model)
        model = tmp_path / f"{week}.zarr"
    rows, model = np.concatenate(weeks), dvq.load(model)
    labels = old.encode(rows)
    assert_allclose(model.codebook, [rows[labels == label].mean(axis=0) for label in OLD], atol=1e-9)
    assert_allclose(model["seen"], np.bincount(labels))


def test_a_flood_of_other_topics_does_not_drag_old_cells_away(old):
    new = dvq.train(topics(NEW, 1000)[0], update=old)
    assert len(new.codebook) == 20 and kept(old, new) == 1 and not np.array_equal(new.codebook, old.codebook)


def test_where_cells_touch_the_codewords_move_less():
    rng = np.random.default_rng(0)
    before, after = rng.normal(size=(4000, 8)), rng.normal(0.5, 1, (8000, 8))
    new = dvq.train(after, update=(old := dvq.train(before, k=30)))
    assert 0.95 < kept(old, new, before) < 1
    assert new.settings["distortion"] < oracles.distances(after, old.codebook).min(axis=1).mean() / 8


def test_the_user_is_told_when_added_cells_must_divide_old_ones(old):
    with pytest.warns(dvq.DvqWarning, match="too little that is new for 10 added cells"):
        new = dvq.train(topics(OLD, 400)[0], update=old, k=30)
    assert kept(old, new) < 0.95


def test_a_small_topic_is_seen_in_data_larger_than_the_sample(old):
    rows = np.concatenate([topics(OLD, 3500)[0], rare := topics([20], 40)[0] * 3])
    assert set(dvq.train(rows, update=old, k=21).encode(rare)) == {20}


@pytest.mark.parametrize("measure", ["cosine", "standardize"])
def test_the_measure_and_the_columns_come_from_the_old_model(measure):
    def table(rows):
        return pd.DataFrame(rows).add_prefix("c")

    old = dvq.train(table(OLD_ROWS), k=20, measure=measure)
    rows, topic = topics(range(24))
    new = dvq.train(table(rows).iloc[:, ::-1].assign(year=2020.0), update=old, k=24)
    assert all(new.settings[key] == old.settings[key] for key in ("measure", "columns"))
    assert kept(old, new) == 1
    assert_array_equal(new.encode(rows) >= 20, topic >= 20)
    assert dvq.train(rows, update=old, k=24, measure=measure).settings == new.settings


def test_the_unit_of_the_weights_does_not_matter(old):
    rows, topic = topics(range(24))
    weights = (topic != 23) * np.random.default_rng(0).uniform(1, 2, len(rows))
    small, large = (dvq.train(rows, update=old, k=23, weights=weights * unit) for unit in (1, 2.0**40))
    assert_allclose(small.codebook, large.codebook)
    assert len(set(small.encode(CENTRES[:23]))) == 23


@pytest.mark.filterwarnings("ignore:the data has too little")
def test_centres_and_estimators_can_be_updated(old):
    rows = topics(range(24))[0]
    for given in (old.codebook, dvq.LBG(20).fit(OLD_ROWS), dvq.train(OLD_ROWS[:60], k=1)):
        labels = dvq.train(rows, update=given, k=24).encode(CENTRES)
        assert len(set(labels)) == 24
        assert labels[0] == dvq.assign(CENTRES, given)[0]


def test_a_released_model_is_updated():
    old = dvq.load(ROOT / "tests/fixtures/model-v1.zarr")  # Of four vectors.
    new = dvq.train(np.array([*old.codebook + 0.03, [90, 90]]), update=old, k=3)
    assert_allclose(new.codebook, [*old.codebook + 0.01, [90, 90]])


@pytest.mark.parametrize("grey", [False, True])
def test_a_model_of_pictures_gives_its_blocks(grey):
    pictures = ROOT / "tests/fixtures/pictures-v1.zarr"
    old = dvq.train(pictures, k=2, block="2x1", grey=grey)
    new = dvq.train(pictures, update=old, k=3)
    assert new.layout == old.layout and new.settings["distortion"] < old.settings["distortion"]


def test_too_few_distinct_rows_leave_added_cells_unused(old):
    with pytest.warns(dvq.DvqWarning, match="2 of the added codewords are unused"):
        new = dvq.train(CENTRES[[20] * 5], update=old, k=23)
    assert_array_equal(new.codebook[:21], [*old.codebook, CENTRES[20]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"k": 19}, "keeps all 20 cells"),
        ({"k": 256}, r"more added codewords \(236\) than new vectors \(100\)"),
        ({"data": OLD_ROWS[:, :5]}, "have 5 components, and the old model's have 16"),
        ({"measure": "cosine"}, "keeps the old model's measure, which is mse"),
        ({"init": "random"}, "give no init"),
        ({"balance": 1.1}, "no balance"),
        ({"scheme": "product:parts=2"}, "not product"),
        ({"update": "nowhere.zarr"}, "update: .*nowhere.zarr"),
        ({"update": ROOT / "tests/fixtures/decoder-v1.zarr"}, "is a decoder"),
        ({"update": ROOT / "tests/fixtures/transform-v1.zarr"}, "has the transform scheme"),
        ({"data": ROOT / "tests/fixtures/pictures-v1.zarr"}, "on vectors, and the data is pictures"),
    ],
)
def test_what_cannot_be_updated_is_refused(old, given, message, tmp_path):
    with pytest.raises(dvq.InputError, match=message):
        dvq.train(**{"data": OLD_ROWS[:100], "output": tmp_path / "new.zarr", "update": old} | given)
    assert not list(tmp_path.iterdir())


def test_an_interrupted_update_resumes_but_not_from_another_model(old, tmp_path):
    def interrupt(run, progress):
        if progress.stage == "update" and progress.done:
            raise KeyboardInterrupt

    rows, output = topics(range(24))[0], tmp_path / "new.zarr"
    with observing(interrupt), pytest.raises(KeyboardInterrupt):
        dvq.train(rows, output, update=old, k=24)
    with pytest.raises(dvq.InputError, match="update"):
        dvq.train(rows, output, update=old.codebook[::-1], k=24)
    stages = []
    with observing(lambda run, progress: stages.append(progress.stage)):
        resumed = dvq.train(rows, output, update=old, k=24)
    assert "update" in stages and "add" not in stages
    assert resumed.fingerprint == dvq.train(rows, update=old, k=24).fingerprint
