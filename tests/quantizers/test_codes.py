"""Product, residual and additive quantizers, as users see them."""

import dask.array as da
import numpy as np
import pytest

import dvq
from dvq.engine.run import observing

SCHEMES = [
    "product:parts=3",
    "product:parts=5",
    "product:parts=5,rotate=true",
    "product:parts=3,decoder=additive",
    "product:parts=5,rotate=true,decoder=additive",
    "residual:stages=3",
    "residual:stages=3,beam=1",
    "residual:stages=3,balance=1.1",
    "additive:books=3",
]


def trained(rows, scheme, **more):
    return dvq.train(rows, **{"k": 16, "scheme": scheme, "effort": "fast", "workers": 1} | more)


def error(model, rows):
    return np.square(model.decode(model.encode(rows)) - rows).mean()


@pytest.fixture(scope="module")
def models(embeddings):
    return {scheme: trained(embeddings[0], scheme) for scheme in SCHEMES}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_stored_model_has_the_distortion_that_it_states(models, embeddings, scheme, tmp_path):
    models[scheme].save(tmp_path / "model.zarr")
    model, (rows, unseen) = dvq.load(tmp_path / "model.zarr"), embeddings
    assert error(model, rows) == pytest.approx(model.settings["distortion"], rel=1e-4)
    assert error(model, unseen) < 0.1 * unseen.var(axis=0).mean()
    codes = model.encode(unseen)
    assert codes.dtype == np.uint8
    np.testing.assert_array_equal(model.encode(da.from_array(unseen, chunks=(170, 12))).compute(), codes)


def test_each_refinement_lowers_the_error(models, embeddings):
    of = {scheme: error(model, embeddings[1]) for scheme, model in models.items()}
    assert of["product:parts=3,decoder=additive"] < 0.85 * of["product:parts=3"]
    assert of["product:parts=5,rotate=true"] < 0.9 * of["product:parts=5"]
    assert of["residual:stages=3"] < of["residual:stages=3,beam=1"] < of["product:parts=3"]
    assert of["additive:books=3"] < of["product:parts=3,decoder=additive"]


def test_product_codes_are_the_nearest_codeword_of_each_part(models, embeddings):
    model, rows = models["product:parts=5"], embeddings[1]
    for part, book, codes in zip(
        np.array_split(rows, 5, 1), model.codebook, model.encode(rows).T, strict=True
    ):
        distances = np.square(part[:, None] - book[:, : part.shape[1]]).sum(axis=2)
        np.testing.assert_array_equal(codes, distances.argmin(axis=1))
    plain, decoded = models["product:parts=3"], models["product:parts=3,decoder=additive"]
    np.testing.assert_array_equal(plain.encode(rows), decoded.encode(rows))


def test_a_rotation_never_ends_worse_than_none():
    rows = np.random.default_rng(0).integers(4, size=(2000, 8)) + 0.0  # Only its own axes code this exactly.
    plain, turned = (trained(rows, f"product:parts=4,rotate={rotate}") for rotate in ("false", "true"))
    assert error(turned, rows) <= error(plain, rows) < 1e-20


@pytest.mark.parametrize("scheme", SCHEMES[4:6] + SCHEMES[7:])
def test_a_resumed_design_on_other_workers_is_the_same(models, embeddings, scheme, tmp_path):
    steps = iter(range(len(models[scheme].history) - 2, -1, -1))

    def interrupt(run, progress):
        if progress.distortion is not None and not next(steps):
            raise KeyboardInterrupt

    with observing(interrupt), pytest.raises(KeyboardInterrupt):
        trained(embeddings[0], scheme, output=tmp_path / "model.zarr")
    resumed = trained(embeddings[0], scheme, output=tmp_path / "model.zarr", workers=2)
    assert resumed.fingerprint == models[scheme].fingerprint


@pytest.mark.parametrize("scheme", SCHEMES[4:6] + SCHEMES[8:])
def test_rows_of_no_weight_draw_no_codewords(models, embeddings, scheme):
    rows, unseen = embeddings
    weights = np.append(np.linspace(0.5, 1.5, len(rows)), np.zeros(1000))
    model = trained(np.concatenate([rows, rows[:1000] * 50]), scheme, weights=weights)
    assert error(model, unseen) < 1.3 * error(models[scheme], unseen)


@pytest.mark.parametrize("scheme", SCHEMES[4:6] + SCHEMES[7:])
@pytest.mark.parametrize(("gain", "offset"), [(1e30, 0), (1e-30, 0), (1, 1e9), (0, 5)])
def test_the_scale_and_place_of_the_data_do_not_matter(models, embeddings, scheme, gain, offset):
    rows = embeddings[0][:1500].astype(np.float64) * gain + offset
    assert (
        error(trained(rows, scheme), rows)
        <= 1.3 * gain**2 * models[scheme].settings["distortion"] + 1e-20 * offset
    )


def test_late_stages_gain_beyond_the_precision_of_float32():
    rows = np.random.default_rng(0).random((3000, 2))
    assert error(trained(rows, "residual:stages=9"), rows) < 1e-9


def test_more_than_256_codewords_take_two_bytes(embeddings):
    codes = trained(embeddings[0], "product:parts=2", k=300).encode(embeddings[0])
    assert (codes.dtype, codes.max()) == (np.uint16, 299)


@pytest.mark.parametrize("scheme", ["product:parts=3", "residual:stages=2", "additive:books=2"])
def test_they_code_pictures_too(scheme, tmp_path):
    from PIL import Image
    from skimage.data import camera

    Image.fromarray(pixels := camera()[100:228, 200:328]).save(tmp_path / "camera.png")
    model = trained(tmp_path / "camera.png", scheme)
    decoded = dvq.decode(dvq.encode(pixels, model), model)
    assert np.square(decoded - pixels.astype(float)).mean() == pytest.approx(
        model.settings["distortion"], rel=0.05
    )
    dvq.evaluate(tmp_path / "camera.png", model, report=tmp_path / "report", workers=1)
    assert "codewords" in (tmp_path / "report" / "index.html").read_text()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"scheme": "product:parts=13"}, r"more parts \(13\) than components \(12\)"),
        ({"scheme": "product:parts=0"}, "parts must be a whole number"),
        ({"scheme": "product:rotate=maybe"}, "true or false"),
        ({"scheme": "product:decoder=neural"}, "plain or additive"),
        ({"scheme": "residual:stages=1.5"}, "stages must be a whole number"),
        ({"scheme": "residual:beam=4", "balance": 1.1}, "beam must be 1"),
        ({"scheme": "additive:books=64"}, "at most 8,192"),
        ({"scheme": "product", "k": 5000}, "more codewords"),
        ({"scheme": "product", "balance": 1.1}, "memoryless or the residual"),
        ({"balance": 0.9}, "at least 1"),
        ({"scheme": "memoryless:lambda=-1"}, "at least 0"),
        ({"scheme": "memoryless:lambda=1", "balance": 2}, "only one"),
    ],
)
def test_what_cannot_be_met_is_refused_before_any_work(embeddings, settings, cause):
    with observing(lambda *_: pytest.fail("work began")), pytest.raises(dvq.InputError, match=cause):
        dvq.train(embeddings[0], **settings)
