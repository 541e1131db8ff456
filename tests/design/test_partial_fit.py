import pickle

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import MiniBatchKMeans
from threadpoolctl import threadpool_limits

import dvq
from dvq.design import stream
from tests import oracles
from tests.conftest import ROOT

RNG = np.random.default_rng(0)
CENTRES, TOPICS = RNG.normal(0, 3, (20, 16)), RNG.integers(20, size=6000)
ROWS = (CENTRES[TOPICS] + RNG.normal(size=(6000, 16))).astype(np.float32)
STREAMS = {
    "shuffled": ROWS,
    "sorted": ROWS[np.argsort(TOPICS)],
    "drifting": ROWS + np.linspace(0, 8, len(ROWS), dtype=np.float32)[:, None],
    "no clusters": oracles.blocks_like_a_photograph(6000, 16),
}


@pytest.fixture(autouse=True)
def small_summary(monkeypatch):
    monkeypatch.setattr(stream, "_LEAST_POINTS", 1)
    monkeypatch.setattr(stream, "_SETTLED", 8)


def fed(means, rows, size=300, weights=None):
    for at in range(0, len(rows), size):
        means.partial_fit(
            rows[at : at + size], sample_weight=None if weights is None else weights[at : at + size]
        )
    return means


def error(means, rows):
    return oracles.distances(rows, means.cluster_centers_).min(axis=1).mean()


def finds_every_topic(means):
    return oracles.distances(CENTRES, means.cluster_centers_).min(axis=1).max() < 1


@pytest.mark.parametrize("name", STREAMS)
def test_no_more_error_than_scikit_learn_and_near_that_of_a_whole_fit(name):
    rows = STREAMS[name]
    ours = error(means := fed(dvq.LBG(20), rows), rows)
    with threadpool_limits(1):
        assert ours <= min(
            error(fed(MiniBatchKMeans(20, random_state=seed), rows), rows) for seed in range(3)
        )
    assert ours < 1.05 * error(dvq.LBG(20).fit(rows), rows)
    oracles.assert_nearest(means.labels_, rows[-300:], means.cluster_centers_)
    assert means.inertia_ == pytest.approx(-means.score(rows[-300:]))


def test_one_codeword_is_the_weighted_mean_of_all_rows():
    weights = RNG.random(len(ROWS)) * (TOPICS > 0)
    means = fed(dvq.LBG(1).fit(ROWS[:900], sample_weight=weights[:900]), ROWS[900:], 100, weights[900:])
    assert_allclose(means.cluster_centers_[0], np.average(ROWS, 0, weights), atol=1e-5)


def test_first_batches_may_be_smaller_than_the_codebook():
    means = fed(dvq.LBG(20), ROWS[:7], 1)
    assert means.cluster_centers_.shape == (20, 16) and error(means, ROWS[:7]) == 0
    assert finds_every_topic(fed(fed(means, ROWS[7:100], 3), ROWS[100:]))


def test_cells_keep_their_labels_while_new_topics_take_the_spare_ones():
    means = fed(dvq.LBG(20), ROWS[TOPICS < 19])
    before = means.predict(ROWS[TOPICS < 19])
    assert finds_every_topic(fed(means, ROWS[TOPICS == 19], 50))
    assert np.mean(means.predict(ROWS[TOPICS < 19]) == before) > 0.95


def test_a_few_far_rows_get_a_codeword_late_in_a_stream():
    means = fed(dvq.LBG(21), ROWS).partial_fit(np.vstack([ROWS[:300], far := ROWS[:1] + 60]))
    assert error(means, far) < 1e-6


def test_given_codewords_are_the_start():
    means = dvq.LBG(20, init=CENTRES).partial_fit(CENTRES[:1] + 1)
    assert_allclose(means.cluster_centers_, [CENTRES[0] + 1, *CENTRES[1:]])
    assert_array_equal(fed(means, ROWS).predict(CENTRES), range(20))


def test_the_callers_array_may_be_used_again_and_a_pickle_goes_on_alike():
    means, buffer = dvq.LBG(20), np.empty((300, 16), np.float32)
    for buffer[:] in ROWS.reshape(-1, 300, 16):
        means = pickle.loads(pickle.dumps(means)) if buffer[0, 0] > 3 else means
        means.partial_fit(buffer)
    assert_array_equal(means.cluster_centers_, fed(dvq.LBG(20), ROWS).cluster_centers_)


def test_memory_does_not_grow_with_the_stream():
    means = fed(dvq.LBG(4), rows := STREAMS["drifting"], 100)
    assert len(pickle.dumps(means)) < rows.nbytes / 10


def test_fit_forgets_the_batches():
    means = dvq.LBG(1).partial_fit([[100.0]]).fit([[0.0], [2]]).partial_fit([[4.0]])
    assert_allclose(means.cluster_centers_, [[2]])


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
@pytest.mark.parametrize("name", ["plain", "cosine", "matrix", "model"])
def test_a_released_pickle_goes_on(name):
    stored = joblib.load(ROOT / "tests/fixtures/estimators-v1.joblib")
    rows, (means, labels, _) = stored["rows"], stored[name]
    before = means.inertia_
    assert np.mean(means.partial_fit(rows).labels_ == labels) > 0.95
    assert means.inertia_ <= before * 1.001


@pytest.mark.parametrize("measure", ["cosine", "standardize", lambda rows: 1 + (rows > 0)])
@pytest.mark.parametrize("begin", ["fit", "partial_fit"])
def test_other_measures(measure, begin):
    means = getattr(dvq.LBG(20, measure=measure), begin)(ROWS[:500])
    assert len(set(fed(means, ROWS[500:]).predict(CENTRES))) == 20
    assert means.inertia_ == pytest.approx(-means.score(ROWS[-100:]))


def test_frames_dask_arrays_and_missing_rows():
    frame = pd.DataFrame(ROWS[:900]).add_prefix("c")
    frame.iloc[-1, 3] = np.nan
    means = dvq.LBG(20, missing="skip").partial_fit(frame[:500]).partial_fit(frame.iloc[500:, ::-1])
    assert means.labels_[-1] == -1 and list(means.feature_names_in_) == list(frame)
    plain = dvq.LBG(20).partial_fit(da.from_array(ROWS[:500], 200)).partial_fit(ROWS[500:899])
    assert_array_equal(means.cluster_centers_, plain.cluster_centers_)
    assert_array_equal(means.partial_fit(frame[-1:]).labels_, [-1])


def test_a_bad_batch_is_refused_and_changes_nothing():
    means = dvq.LBG(20)
    with pytest.raises(dvq.InputError, match="zero weight"):
        means.partial_fit(ROWS[:5], sample_weight=np.zeros(5))
    means.partial_fit(ROWS[:300])
    for bad, message in (ROWS[:9, :3], "3 features"), (ROWS[:9] * np.nan, "NaN"):
        with pytest.raises(ValueError, match=message):
            means.partial_fit(bad)
    with pytest.raises(dvq.InputError, match="was 20 so far, and is now 5"):
        means.set_params(n_clusters=5).partial_fit(ROWS)
    means.set_params(n_clusters=20).partial_fit(ROWS[300:600])
    assert_array_equal(means.cluster_centers_, fed(dvq.LBG(20), ROWS[:600]).cluster_centers_)
