"""Large codebooks in several regions, on this process's threads. tests/cluster has them on workers."""

import logging
import shutil

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dvq
from dvq.design.minibatch import schedule
from dvq.design.minibatch.allocation import Lots, allotted, traded
from dvq.engine import checkpoint
from dvq.engine.run import observing
from tests.cluster.processes import cli
from tests.design.test_mini_batches import error, patches

K, REGIONS = 1024, 4


def train(rows, output=None, regions=REGIONS, k=K, **settings):
    """Data that calls for regions would make the tests slow."""
    seen = []
    with pytest.MonkeyPatch.context() as patch, observing(lambda _, step: seen.append(len(step.regions))):
        patch.setattr(schedule, "region_count", lambda *_: regions)
        model = dvq.train(rows, output, k=k, **settings)
    assert max(seen) == regions * (regions > 1)
    return model


@pytest.fixture(scope="module")
def calm():
    return train(patches()[0], workers=1)


def interrupted(output, step):
    def interrupt(run, _):
        if len(run.history) >= step:
            raise KeyboardInterrupt

    with observing(interrupt), pytest.raises(KeyboardInterrupt):
        train(patches()[0], output)


@pytest.mark.parametrize("effort", ["fast", "default"])
def test_unseen_rows_are_coded_as_well_as_by_one_region(effort):
    rows, unseen = patches()

    def mean_error(regions):
        models = (
            train(rows, regions=regions, k=REGIONS * 1024, effort=effort, seed=seed) for seed in range(2)
        )
        return np.mean([error(unseen, model.codebook) for model in models])

    # Regions have 1,024 codewords, as they do unless memory is short. A seed moves the error by about 0.3%.
    one, four = mean_error(1), mean_error(REGIONS)
    assert four < 1.005 * one


def test_meetings_mend_the_borders(calm, monkeypatch):
    monkeypatch.setattr(
        schedule, "_descent", lambda *all, real=schedule._descent: real(*all[:3], 0, *all[4:])
    )
    rows = patches()[0]
    assert error(rows, calm.codebook) < 0.997 * error(rows, train(rows).codebook)


def test_the_estimate_is_near_the_true_distortion(calm):
    assert calm.codebook.shape == (K, 64)
    assert calm.settings["distortion"] == pytest.approx(error(patches()[0], calm.codebook) / 64, rel=0.03)


@pytest.mark.parametrize(("gap", "share"), [(1, 0.9), (3, 0.99), (8, 0.99)])
def test_clusters_that_borders_cut_are_found(gap, share):
    """Without moves at the meetings, the shares are 0.82, 0.92 and 0.97."""
    rng = np.random.default_rng(gap)
    centres = rng.normal(0, gap, (K, 100))
    rows = centres.repeat(rng.integers(20, 100, K), axis=0)
    model = train((rows + rng.normal(size=rows.shape)).astype(np.float32))
    assert len(set(cdist(model.codebook, centres).argmin(axis=1))) >= share * K


@pytest.mark.parametrize("distance", [300, 1e6])
def test_a_small_far_cluster_gets_its_codeword(distance, calm):
    rows, unseen = patches()
    far = (distance + np.random.default_rng(0).normal(size=(5, 64))) * np.resize([1, -1], 64)
    model = train(np.concatenate([rows, far], dtype=np.float32))
    assert error(far, model.codebook) < error(unseen, model.codebook) < 1.02 * error(unseen, calm.codebook)


def test_weights_and_cosine():
    rows, unseen = (each - each.mean(axis=1, keepdims=True) + 0.01 for each in patches())
    weights, unseen = np.where(rows[:, 0] > 0, 8.0, 1), unseen / np.linalg.norm(unseen, axis=1)[:, None]
    one, four = (train(rows, regions=count, measure="cosine", weights=weights) for count in (1, REGIONS))
    np.testing.assert_allclose(np.linalg.norm(four.codebook, axis=1), 1, rtol=1e-12)
    for part in (unseen[unseen[:, 0] > 0], unseen[unseen[:, 0] <= 0]):
        assert error(part, four.codebook) == pytest.approx(error(part, one.codebook), rel=0.01)


def test_threads_and_interruptions_change_no_bit(calm, tmp_path):
    output = tmp_path / "model.zarr"
    for step in (8, 25, len(calm.history) - 10):
        interrupted(output, step)
    assert len(checkpoint.load(f"{output}.checkpoint").history) > len(calm.history) - 25
    assert len(list((tmp_path / "model.zarr.checkpoint-parts").iterdir())) == REGIONS
    model = train(patches()[0], output, workers=3)
    assert model.fingerprint == calm.fingerprint and len(model.history) == len(calm.history)
    assert [path.name for path in tmp_path.iterdir()] == ["model.zarr"]


@pytest.mark.parametrize("harm", ["deleted", "cut short"])
def test_a_checkpoint_that_lost_a_part_starts_again_and_says_so(harm, calm, tmp_path):
    interrupted(tmp_path / "model.zarr", 40)
    part = next((tmp_path / "model.zarr.checkpoint-parts").iterdir())
    part.unlink() if harm == "deleted" else part.write_bytes(part.read_bytes()[:1000])
    with pytest.warns(dvq.DvqWarning, match="a part of the checkpoint cannot be read"):
        model = train(patches()[0], tmp_path / "model.zarr")
    assert model.fingerprint == calm.fingerprint and len(model.history) == len(calm.history)


def test_a_checkpoint_may_be_moved_with_its_parts(calm, tmp_path):
    interrupted(tmp_path / "here/model.zarr", 40)
    shutil.move(tmp_path / "here", tmp_path / "there")
    steps = []
    with observing(lambda run, progress: progress.distortion and steps.append(len(run.history))):
        assert train(patches()[0], tmp_path / "there/model.zarr").fingerprint == calm.fingerprint
    assert steps[0] > 25


@pytest.mark.parametrize("measure", ["mse", "standardize", "cosine"])
def test_the_command_writes_block_by_block_what_python_returns(measure, tmp_path, monkeypatch):
    np.save(data := tmp_path / "rows.npy", patches()[0] + 1)
    expected = train(data, measure=measure, effort="fast")
    monkeypatch.setattr(schedule, "region_count", lambda *_: REGIONS)
    monkeypatch.setattr("dvq.design.scattered.Scattered.gathered", None)
    result = cli(
        "train", data, "-o", tmp_path / "model.zarr", "-k", K, "--measure", measure, "--effort", "fast"
    )
    assert result.exit_code == 0, result.output
    assert str(expected) in result.stdout
    assert dvq.load(tmp_path / "model.zarr").fingerprint == expected.fingerprint


def test_regions_follow_from_the_data_and_k():
    def count(n, d, k):
        return schedule.region_count(n, d, k, schedule.group_count(n, k))

    assert count(1_000_000, 128, 4096) == 1
    assert count(1 << 22, 128, 65_536) == 16
    for n, d, k in ((1 << 24, 128, 1 << 20), (1 << 24, 768, 1 << 18), (2_700_000, 768, 4096)):
        assert schedule.sample_bytes(n, d) / count(n, d, k) < 1 << 28


def test_new_codewords_go_where_they_gain_most():
    rng = np.random.default_rng(0)
    gains = [np.sort(rng.exponential(scale, 500))[::-1] for scale in (1, 2, 0.1, 5)]
    price = np.sort(np.concatenate(gains))[-700]
    given = allotted([Lots.of(each) for each in gains], 700)
    assert given.sum() == 700
    np.testing.assert_allclose(given, [np.count_nonzero(each >= price) for each in gains], rtol=0.1, atol=1)


def test_only_sure_moves_cross_a_border():
    gains = [Lots.of(np.array(each)) for each in ([100.0, 90, 2], [3.0, 2, 1], [4.0])]
    utilities = [Lots.of(np.array(each)) for each in ([50.0], [1.0, 2, 3], [])]
    changes, gain = traded(gains, utilities)
    assert (changes.tolist(), gain) == ([2, -2, 0], 100 - 3 * 1 + 90 - 3 * 2)


def test_a_fallback_says_why(caplog):
    with caplog.at_level(logging.INFO, "dvq"):
        dvq.train(patches()[0].astype(float) + 1e11, k=512, effort="fast")
    first, then = (line for line in caplog.messages if line.startswith("Designing"))
    assert "by mini-batches" in first and "since float32 cannot hold the data" in then
