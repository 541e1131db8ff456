"""The design of large codebooks, and approximate labels."""

import functools

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.spatial.distance import cdist
from skimage import data as samples

import dvq
from dvq.cli import main
from dvq.design import lbg
from dvq.design.grouped import GroupedCodebook
from dvq.design.method import Choice, Method
from dvq.design.minibatch import schedule, shrinkage
from dvq.design.minibatch.lists import lists_of
from dvq.engine import Threads
from dvq.engine.run import observing
from dvq.errors import DvqWarning
from dvq.measures import Batch

K = 512


@functools.cache
def patches():
    """Overlapping 8×8 blocks of two photographs, shuffled: 80,000 to train on and 20,000 left out."""
    pictures = samples.camera(), samples.astronaut()[..., 1]
    views = [np.lib.stride_tricks.sliding_window_view(each, (8, 8))[::2, ::2] for each in pictures]
    rows = np.random.default_rng(0).permutation(np.concatenate(views).reshape(-1, 64)).astype(np.float32)
    return rows[:80_000], rows[80_000:100_000]


@functools.cache
def plain():
    return dvq.train(patches()[0], k=K)


def distances(rows, codebook):
    rows = rows.astype(float)
    return np.square(rows).sum(axis=1)[:, None] - 2 * rows @ codebook.T + np.square(codebook).sum(axis=1)


def error(rows, codebook):
    return distances(rows, codebook).min(axis=1).mean()


def stages(model):
    return {each["stage"] for each in model.history}


def exactly(monkeypatch, rows, **settings):
    """The model that the exact search designs."""
    with monkeypatch.context() as patch:
        patch.setattr(lbg, "choose", lambda *_: Choice(Method.EXACT, "a test asks for it"))
        return dvq.train(rows, k=K, **settings)


def test_unseen_rows_are_coded_as_well_as_by_the_exact_design(monkeypatch):
    rows, unseen = patches()
    assert stages(plain()) == {"mini-batch"}
    # A seed moves the error by about 0.4%, which is nearly all that is allowed.
    ours = [error(unseen, dvq.train(rows, k=K, seed=seed).codebook) for seed in range(4)]
    assert np.mean(ours) < 1.005 * error(unseen, exactly(monkeypatch, rows).codebook)


def test_shrinkage_gains_more_on_unseen_rows_than_it_costs(monkeypatch):
    rows, unseen = np.split(np.random.default_rng(0).standard_normal((24_000, 256), np.float32), [20_000])
    drawn = dvq.train(rows, k=K).codebook
    monkeypatch.setattr(shrinkage, "_STRENGTH", 0)
    centroids = dvq.train(rows, k=K).codebook
    gain, cost = (error(part, centroids) - error(part, drawn) for part in (unseen, rows))
    assert gain > 0.002 * error(unseen, centroids)
    assert gain > -2 * cost


def test_more_effort_gives_less_error():
    rows = patches()[0]
    fast, best = (error(rows, dvq.train(rows, k=K, effort=effort).codebook) for effort in ("fast", "best"))
    assert best < error(rows, plain().codebook) < fast


def test_the_distortion_is_marked_as_an_estimate(tmp_path):
    plain().save(tmp_path / "model.zarr")
    model = dvq.load(tmp_path / "model.zarr")
    assert model.settings["distortion_is_estimate"]
    assert "distortion about" in repr(model)
    assert model.settings["distortion"] == pytest.approx(error(patches()[0], model.codebook) / 64, rel=0.03)


def test_the_estimator_is_exact_and_max_iter_counts_epochs():
    rows, weights = patches()[0], np.random.default_rng(0).integers(0, 3, 80_000)
    km = dvq.LBG(K, max_iter=2).fit(rows, sample_weight=weights)
    found = distances(rows, km.cluster_centers_)
    np.testing.assert_allclose(found[np.arange(len(rows)), km.labels_], found.min(axis=1), atol=1e-6)
    assert km.inertia_ == pytest.approx(weights @ found.min(axis=1), rel=1e-9)
    assert km.n_iter_ == 2


def test_a_small_tol_adds_exact_iterations():
    rows = patches()[0]
    model = dvq.train(rows, k=K, tol=0, max_iter=12)
    assert [each["stage"] for each in model.history].count("lloyd") == 13
    assert "distortion_is_estimate" not in model.settings
    assert model.settings["distortion"] == pytest.approx(error(rows, model.codebook) / 64, rel=1e-9)


def test_threads_and_interruptions_change_no_bit(tmp_path, monkeypatch):
    monkeypatch.setenv("DVQ_CHECKPOINT_SECONDS", "1000")  # An interruption saves what has settled.
    rows, output = patches()[0], tmp_path / "model.zarr"
    for step, workers in ((3, 1), (30, 3)):

        def interrupt(run, _, step=step):
            if len(run.history) >= step:
                raise KeyboardInterrupt

        with observing(interrupt), pytest.raises(KeyboardInterrupt):
            dvq.train(rows, output, k=K, workers=workers)
    steps = []
    with observing(lambda run, progress: progress.distortion and steps.append(len(run.history))):
        assert dvq.train(rows, output, k=K, workers=2).fingerprint == plain().fingerprint
    assert steps[0] == 30, "the first step of the round that was cut short"


def test_a_checkpoint_of_the_exact_design_goes_on_as_it_began(tmp_path, monkeypatch):
    def interrupt(run, _):
        if len(run.history) >= 3:
            raise KeyboardInterrupt

    rows, output = patches()[0], tmp_path / "model.zarr"
    with observing(interrupt), pytest.raises(KeyboardInterrupt):
        exactly(monkeypatch, rows, output=output, effort="fast")
    assert "mini-batch" not in stages(dvq.train(rows, output, k=K, effort="fast"))


def test_sorted_rows_do_as_well_as_shuffled_ones():
    rows, unseen = patches()
    model = dvq.train(rows[np.argsort(distances(rows, plain().codebook[:20]).argmin(axis=1))], k=K)
    assert error(unseen, model.codebook) < 1.01 * error(unseen, plain().codebook)


@pytest.mark.parametrize("gap", [1, 3, 8])
def test_every_true_cluster_is_found(gap):
    rng = np.random.default_rng(gap)
    centres = rng.normal(0, gap, (K, 100))
    rows = centres.repeat(rng.integers(40, 200, K), axis=0)
    model = dvq.train((rows + rng.normal(size=rows.shape)).astype(np.float32), k=K)
    assert stages(model) == {"mini-batch"}
    assert len(set(cdist(model.codebook, centres).argmin(axis=1))) == K


@pytest.mark.parametrize("distance", [300, 1e4, 1e6])
def test_a_small_far_cluster_gets_its_codeword(distance):
    rows, unseen = patches()
    far = (distance + np.random.default_rng(0).normal(size=(5, 64))) * np.resize([1, -1], 64)
    model = dvq.train(np.concatenate([rows, far], dtype=np.float32), k=K)
    assert stages(model) == {"mini-batch"} or distance > 1e4
    assert error(far, model.codebook) < error(unseen, model.codebook) < 1.02 * error(unseen, plain().codebook)


@pytest.mark.parametrize("distance", [1e4, 1e9])
def test_one_far_outlier_changes_nothing_else(distance):
    rows, unseen = patches()
    model = dvq.train(np.concatenate([rows, np.full((1, 64), distance)], dtype=np.float32), k=K)
    assert stages(model) == {"mini-batch"} and len(model.history) < 1.2 * len(plain().history)
    assert np.abs(model.codebook - distance).max(axis=1).min() == 0
    assert error(unseen, model.codebook) < 1.01 * error(unseen, plain().codebook)


@pytest.mark.parametrize(("k", "width"), [(511, 64), (512, 31), (40, 64)])
def test_neighbours_of_a_large_design_go_the_same_way(k, width):
    rows, unseen = (each[:, :width] for each in patches())
    model = dvq.train(rows, k=k)
    assert "mini-batch" in stages(model)
    assert model.settings["distortion"] == pytest.approx(error(rows, model.codebook) / width, rel=0.03)
    assert error(unseen, model.codebook) < 0.97 * error(unseen, dvq.train(rows[:2000], k=k).codebook)


def test_small_cells_are_as_good_as_by_the_exact_design_on_their_own_rows(monkeypatch):
    rows = np.random.default_rng(0).standard_normal((6000, 96), np.float32)
    model, exact = dvq.train(rows, k=K), exactly(monkeypatch, rows)
    assert {"mini-batch", "anneal"} <= stages(model) and "distortion_is_estimate" not in model.settings
    assert model.settings["distortion"] == pytest.approx(error(rows, model.codebook) / 96, rel=1e-9)
    assert model.settings["distortion"] < 1.005 * exact.settings["distortion"]


@pytest.mark.parametrize("init", ["rows", "random", "pairwise", "k-means++"])
def test_any_start_goes_by_mini_batches(init):
    rows, unseen = patches()
    model = dvq.train(rows, k=K, init=rows[:K] if init == "rows" else init)
    assert "mini-batch" in stages(model) and "lloyd" not in stages(model)
    assert error(unseen, model.codebook) < 1.02 * error(unseen, plain().codebook)


def test_a_named_start_is_not_drawn_again_on_resuming(tmp_path, monkeypatch):
    def interrupt(_, progress):
        if progress.stage == "mini-batch":
            raise KeyboardInterrupt

    train = functools.partial(dvq.train, patches()[0], k=K, init="random", effort="fast")
    whole = train()
    with observing(interrupt), pytest.raises(KeyboardInterrupt):
        train(tmp_path / "model.zarr")
    monkeypatch.setattr("dvq.design.batched.draw_up_to", None)
    assert np.array_equal(train(tmp_path / "model.zarr").codebook, whole.codebook)


@pytest.mark.parametrize("regions", [1, 4])
def test_given_codewords_keep_their_numbers(regions, monkeypatch):
    monkeypatch.setattr(schedule, "region_count", lambda *_: regions)
    rng = np.random.default_rng(0)
    centres = rng.normal(0, 3, (K, 64))
    rows = (centres.repeat(150, axis=0) + rng.normal(size=(150 * K, 64))).astype(np.float32)
    model = dvq.train(rows, k=K, init=centres + rng.normal(size=centres.shape))
    assert stages(model) == {"mini-batch"}
    assert np.array_equal(cdist(model.codebook, centres).argmin(axis=1), np.arange(K))


def test_a_good_start_gets_no_worse_and_a_useless_one_is_mended(caplog):
    rows = patches()[0]
    good = dvq.train(rows, k=K, effort="best").codebook
    with caplog.at_level("INFO", "dvq"):
        assert error(rows, dvq.train(rows, k=K, init=good, effort="fast").codebook) <= error(rows, good)
        mended = dvq.train(rows, k=K, init=np.full((K, 64), -1e4), effort="fast", max_iter=3)
    assert "did not improve on the given" in caplog.text and "leave much of the data out" in caplog.text
    assert len(np.unique(distances(rows, mended.codebook).argmin(axis=1))) > 1


def test_weights_count_as_repeats():
    def weights_of(rows):
        return np.where(rows.mean(axis=1) > 150, 4, rows.mean(axis=1) > 40)

    rows, weights = patches()[0], weights_of(patches()[0])
    repeated, unseen = (each.repeat(weights_of(each), axis=0) for each in patches())
    weighted, expected = dvq.train(rows, k=K, weights=weights * 1e60), dvq.train(repeated, k=K)
    assert stages(weighted) == {"mini-batch"}
    assert error(unseen, weighted.codebook) < 1.01 * error(unseen, expected.codebook)
    assert error(unseen, weighted.codebook) < 0.97 * error(unseen, plain().codebook)


def test_cosine(monkeypatch):
    rows, unseen = (each - each.mean(axis=1, keepdims=True) + 0.01 for each in patches())
    model, unseen = dvq.train(rows, k=K, measure="cosine"), unseen / np.linalg.norm(unseen, axis=1)[:, None]
    assert stages(model) == {"mini-batch"}
    np.testing.assert_allclose(np.linalg.norm(model.codebook, axis=1), 1, rtol=1e-12)
    assert error(unseen, model.codebook) < 1.001 * error(
        unseen, exactly(monkeypatch, rows, measure="cosine").codebook
    )
    found = error(rows / np.linalg.norm(rows, axis=1)[:, None], model.codebook)
    assert model.settings["distortion"] == pytest.approx(found / 64, rel=0.03)


@pytest.mark.parametrize(("scale", "shift"), [(1e-30, 0), (1e30, 0), (1, 1e11)])
def test_data_that_float32_cannot_hold_gets_the_exact_design(scale, shift):
    rows, unseen = patches()
    model = dvq.train(rows.astype(float) * scale + shift, k=K, effort="fast")
    assert "mini-batch" not in stages(model)
    assert error(unseen, (model.codebook - shift) / scale) < 1.1 * error(unseen, plain().codebook)


def test_few_distinct_rows_are_coded_exactly():
    with pytest.warns(DvqWarning, match="distinct vectors"):
        model = dvq.train(patches()[0][np.arange(80_000) % 400], k=K)
    assert model.settings["distortion"] == 0


def test_lists_hold_the_codewords_of_least_margin():
    rng = np.random.default_rng(0)
    centres, words = rng.normal(size=(9, 32)).astype("f4"), rng.normal(size=(9000, 32)).astype("f4")
    lists, ends, homes = lists_of(centres, words, np.arange(9) * 50.0 + 50, Threads(2))
    margins = cdist(centres, words, "sqeuclidean")
    margins -= margins.min(axis=0)
    assert list(homes) == list((margins == 0).sum(axis=1))
    for own, listed, home in zip(margins, np.split(lists, ends[1:-1]), homes, strict=True):
        assert len(set(listed)) == len(listed) > home
        np.testing.assert_allclose(own[listed], np.sort(own)[: len(listed)], atol=0.1)


@pytest.mark.parametrize("kind", ["patches", "noise", "tight"])
def test_approximate_labels_are_nearly_all_the_nearest(kind):
    rng = np.random.default_rng(0)
    rows = patches()[0][:32_000] if kind == "patches" else rng.normal(size=(32_000, 64))
    if kind == "tight":  # Rounding swamps the distances, and the exact search must take over.
        rows += rng.normal(0, 1e3, (100, 64))[rng.integers(100, size=32_000)]
    codebook, rows = rows[:2000] + rng.normal(0, 0.1, (2000, 64)), rows[2000:]
    labels = GroupedCodebook.of(codebook, Threads(1)).labels(Batch(rows))
    assert np.mean(labels == distances(rows, codebook).argmin(axis=1)) >= 0.99


@pytest.mark.parametrize("how", ["python", "command", "lazy"])
def test_fast_effort_reaches_the_approximate_search(tmp_path, monkeypatch, how):
    monkeypatch.chdir(tmp_path)
    codebook, rows = patches()[0][:1024] + np.float32(0.25), patches()[1][:8000]
    np.save("centres.npy", codebook)
    np.save("rows.npy", rows)
    searched, search = [], GroupedCodebook._search
    monkeypatch.setattr(GroupedCodebook, "_search", lambda *all: searched.append(len(all[1])) or search(*all))

    def labels(effort):
        if how == "command":
            result = CliRunner().invoke(
                main, f"assign rows.npy -m centres.npy -o {effort}.npy --effort {effort}"
            )
            assert result.exit_code == 0, result.output
            return np.load(f"{effort}.npy")
        data = rows if how == "python" else xr.DataArray(rows).chunk()
        return np.asarray(dvq.assign(data, codebook, effort=effort))

    exact = labels("default")
    assert not searched and np.array_equal(exact, distances(rows, codebook).argmin(axis=1))
    assert np.mean(labels("fast") == exact) >= 0.99 and searched == [len(rows)]
