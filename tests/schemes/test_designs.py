"""Training: its results, its refusals, and the figures that it must reach."""

from pathlib import Path

import numpy as np
import pytest
import xarray

import dvq
from dvq.datasets import partition
from dvq.design.refine import EFFORTS
from dvq.pictures.finite_state.ofsvq import next_states
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr
from tests.cluster.processes import Dask
from tests.schemes.models import SCHEMES, model_of, save, scene, states_of, train_on

JOBS = Path(__file__).parents[2] / "jobs"


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for seed in range(5):
        save(folder / f"{seed}.png", scene(128, 150 + seed, seed=seed))
    return folder


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with Dask(tmp_path_factory.mktemp("dask")) as dask:
        yield dask.start(2).address


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_model_is_the_same_on_any_workers(scheme, photos, scheduler, monkeypatch):
    # Several partitions, and a sample that is not the whole set.
    monkeypatch.setattr(partition, "_LEAST_VALUES", 1 << 14)
    monkeypatch.setitem(EFFORTS, "fast", EFFORTS["fast"]._replace(sample=2))
    settings = {"scheme": scheme, "k": 6, "effort": "fast", "max_iter": 2, **states_of(scheme)}
    places = {"workers": 1}, {"workers": 3}, {"scheduler": scheduler}
    assert len({dvq.train(photos, **settings, **place).fingerprint for place in places}) == 1


@pytest.mark.filterwarnings("ignore::dvq.DvqWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_flat_picture_is_coded_exactly(scheme):
    picture = np.full((24, 24, 1), 77, np.uint8)
    model = train_on([picture], scheme, effort="default", max_iter=30)
    assert all(np.isfinite(values).all() for _, values in model.arrays.values())
    assert (dvq.decode(dvq.encode(picture, model), model) == 77).all()
    assert dvq.decode(dvq.encode(scene(20, 20), model), model).shape == (20, 20)


@pytest.mark.parametrize("scheme", ["memoryless", "predictive", "trellis", "iofsvq", "tree", "gain-shape"])
def test_one_codeword(scheme):
    model = model_of(scheme, k=1, **({"states": 1} if states_of(scheme) else {}))
    assert dvq.decode(dvq.encode(scene(200, 130), model), model).shape == (200, 130)


def test_memory_beats_a_memoryless_code_of_the_same_rate():
    def error(scheme, **settings):
        return model_of(scheme, k=4, effort="default", max_iter=30, **settings).settings["distortion"]

    assert error("trellis", states=8) < 0.7 * error("memoryless")
    assert error("iofsvq", states=8) < error("ofsvq", states=8) < error("ofsvq:search=greedy", states=8)
    assert error("ofsvq:search=greedy", states=8) < 0.8 * error("memoryless")


def test_prediction_keeps_the_hue():
    def error(scheme):
        return model_of(scheme, channels=3, k=32, max_iter=30).settings["distortion"]

    assert error("predictive") < 1.1 * error("memoryless")


def test_a_tree_wastes_no_leaf_on_vectors_that_it_codes_exactly():
    rows = np.repeat(np.random.default_rng(0).normal(size=(20, 8)), 30, axis=0)
    assert dvq.train(rows, scheme="tree", k=20, workers=1).settings["distortion"] < 1e-20


def test_the_tables_of_next_states():
    assert model_of("trellis")["next_state"].tolist() == [
        [(s * 6 + t) % 3 for t in range(6)] for s in range(3)
    ]
    assert next_states(np.array([[9.0], [1], [6]]), np.array([[0.0], [10]])).tolist() == [1, 0, 1]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_xarray_opens_the_model_and_assign_gives_the_symbols(scheme, tmp_path):
    (model := model_of(scheme)).save(tmp_path / "model.zarr")
    with xarray.open_zarr(tmp_path / "model.zarr", consolidated=False) as stored:
        assert set(stored) == set(model.arrays)
    labels = dvq.assign(save(tmp_path / "a.png", scene(20, 40)), model, workers=1)
    assert labels.shape == ((50, 2) if "gain" in model.arrays else (50,))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scheme": "tree", "states": 4}, "the tree scheme has no states"),
        ({"scheme": "trellis", "k": 1}, "trellis scheme needs k of at least 2"),
        ({"scheme": "trellis", "k": 1024}, "more codewords"),
        ({"scheme": "ofsvq:search=beam"}, "ofsvq: search must be viterbi or greedy"),
        ({"scheme": "ofsvq", "init": "random"}, "ofsvq scheme takes no init"),
        ({"scheme": "predictive", "measure": "cosine"}, "cosine measure is for plain vectors"),
        ({"scheme": "predictive:states=2"}, "predictive scheme takes no parameters"),
        ({"scheme": "classified", "k": 4}, "classified scheme has 5 classes"),
        ({"scheme": "classified", "block": "4x1"}, "classified scheme needs blocks of at least 2x2"),
        ({"scheme": "classified:predict=maybe"}, "predict must be true or false"),
        ({"scheme": "classified:threshold=nan"}, "threshold must be a number"),
        ({"scheme": "gain-shape", "block": 1}, "one pixel has no shape"),
        ({"scheme": "gain-shape:gains=1"}, "gains must be a whole number"),
        ({"scheme": "tree", "measure": lambda x: np.tile(np.eye(16), (len(x), 1, 1))}, "full matrices"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(settings, message, photos):
    with pytest.raises(dvq.InputError, match=message):
        dvq.train(photos, **{"k": 8, "workers": 1} | settings)


@pytest.mark.parametrize("scheme", ["predictive", "trellis", "ofsvq", "iofsvq", "classified", "transform"])
def test_plain_vectors_are_no_pictures(scheme):
    with pytest.raises(dvq.InputError, match=f"the {scheme} scheme applies to pictures"):
        dvq.train(np.zeros((500, 16)), k=8, scheme=scheme)


@pytest.mark.parametrize(
    ("job", "targets"),
    [
        (
            "thesis-predictive",
            {
                f"k{2 << at}": db
                for at, db in enumerate([20.06, 24.07, 25.91, 27.1, 28.36, 29.53, 30.6, 31.77, 33.02])
            },
        ),
        ("thesis-states", {"trellis": 29.12, "ofsvq": 29.35, "iofsvq": 29.63}),
    ],
)
def test_the_jobs_reach_the_figures_of_the_thesis(job, targets, test_data, tmp_path):
    lena = test_data / "classic/lena.png"
    # Without the last step, whose report takes longer than the designs.
    (tmp_path / "job.toml").write_text((JOBS / f"{job}.toml").read_text().rpartition("[[steps]]")[0])
    dvq.run(tmp_path / "job.toml", set={"picture": str(lena), "out": str(tmp_path)}, workers=1)
    picture = read_picture(lena)[:480, :, 0]
    for name, target in targets.items():
        model = dvq.load(tmp_path / f"{name}.zarr")
        file = dvq.encode(picture, model, coding="fixed")
        assert psnr(picture, dvq.decode(file, model)) >= target
        assert len(file) == 25 + picture.size / 16 * np.log2(model.settings["k"]) / 8


def test_entropy_coding_saves_45_percent(test_data):
    model = dvq.train(test_data / "train", grey=True, crop=256, effort="fast", workers=1)
    pictures = [read_picture(path) for path in (test_data / "classic").iterdir()]
    entropy, fixed = (
        sum(len(dvq.encode(x, model, coding=c)) for x in pictures) for c in ("entropy", "fixed")
    )
    assert entropy <= 0.55 * fixed
