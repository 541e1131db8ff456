import io
import json
import math

import numpy as np
import pytest
from PIL import Image
from scipy.stats import entropy
from skimage.filters import sobel
from skimage.metrics import peak_signal_noise_ratio

import dvq
from dvq.blocks import Layout
from dvq.report import metrics
from dvq.report.pictures import regions
from tests.cluster.processes import Dask


def pixels(path):
    return np.asarray(Image.open(path))


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.parametrize("coding", ["entropy", "fixed"])
def test_figures_are_those_of_the_real_files(photos, model, coding):
    (result,) = dvq.evaluate(photos, model, coding=coding).models
    paths = sorted(photos.iterdir())
    for path, row in zip(paths, result["pictures"], strict=True):
        original, file = pixels(path), dvq.encode(path, model, coding=coding)
        decoded = dvq.decode(file, model)
        assert (row["picture"], row["bytes"]) == (str(path), len(file))
        assert row["bpp"] == 8 * len(file) / original[..., 0].size
        assert row["psnr"] == pytest.approx(peak_signal_noise_ratio(original, decoded))
        assert row["ssim"] == metrics.ssim(original, decoded)
        assert row["psnr_b"] == metrics.psnr_b(original, decoded, (4, 4))
        error = ((original - decoded.astype(float)) ** 2).mean(axis=2)
        assert row["mse"] == pytest.approx(error.mean())
        steepness = sobel(np.asarray(Image.open(path).convert("L"), float), mode="nearest")
        steepest = np.argsort(-steepness.ravel())[: error.size // 10]
        assert row["edge_mse"] == pytest.approx(error.ravel()[steepest].mean(), rel=0.01)
        border = [e for (y, x), e in np.ndenumerate(error) if y % 4 in (0, 3) or x % 4 in (0, 3)]
        assert row["border_psnr"] == pytest.approx(10 * math.log10(255**2 / np.mean(border)))
        counts = np.bincount(dvq.assign(path, model), minlength=32)
        assert row["index_entropy"] == pytest.approx(entropy(counts, base=2))
        assert row["unused_codewords"] == (counts == 0).sum()
    assert result["pictures"][1]["unused_codewords"] > result["unused_codewords"] == 0
    assert result["index_entropy"] == pytest.approx(entropy(np.bincount(dvq.assign(photos, model)), base=2))
    assert result["bpp"] == pytest.approx(8 * result["bytes"] / (131 * 150 + 70 * 91))
    assert result["psnr"] == pytest.approx(np.mean([row["psnr"] for row in result["pictures"]]))


def test_borders_follow_an_oblong_block():
    assert regions.borders(Layout(3, 4), (3, 6)).tolist() == [[1] * 6, [1, 0, 0, 1, 1, 0], [1] * 6]


def test_files_a_store_and_arrays_agree(photos, model, tmp_path):
    dvq.ingest(photos, tmp_path / "store.zarr", workers=1)
    arrays = [pixels(path) for path in sorted(photos.iterdir())]
    results = [dvq.evaluate(each, model).models[0] for each in (photos, tmp_path / "store.zarr", arrays)]
    assert len({(each["bytes"], each["psnr"]) for each in results}) == 1


def test_grey_and_crop_come_first(photos, model):
    by_hand = np.asarray(Image.open(photos / "a.png").convert("L"))[:20, :40]
    (row,) = dvq.evaluate(photos / "a.png", model, grey=True, crop="40x20").models[0]["pictures"]
    assert row | {"picture": "array 0"} == dvq.evaluate(by_hand, model).models[0]["pictures"][0]


def test_encoding_can_have_its_own_measure(photos, model):
    own, other = (dvq.evaluate(photos, model, measure=m).models[0] for m in (None, "boundary:delta=20"))
    assert (other["design_measure"], other["measure"]) == ("mse", "boundary:delta=20")
    assert other["border_mse"] < own["border_mse"] and other["mse"] > own["mse"]


def test_models_stand_side_by_side(photos, model, cli, tmp_path):
    dvq.train(photos, small := tmp_path / "small.zarr", k=4, effort="fast", workers=1)
    lines = cli("evaluate", photos, "-m", small, "-m", model).stdout.splitlines()
    rows = strict_json(cli("evaluate", photos, "-m", small, "-m", model, "--json").stdout)["models"]
    assert rows[0]["psnr"] < rows[1]["psnr"] and rows[0]["bpp"] < rows[1]["bpp"]
    for line, row, path in zip(lines[-2:], rows, (small, model), strict=True):
        assert line.split()[:3] == [str(path), f"{row['bpp']:.4f}", f"{row['psnr']:.2f}"]


def test_an_exact_picture_gives_valid_json_and_hides_no_other(photos, model, cli, tmp_path):
    dvq.decode(dvq.encode(np.zeros((4, 4, 3), np.uint8), model), model, exact := tmp_path / "exact.png")
    (alone,) = strict_json(cli("evaluate", exact, "-m", model, "--json").stdout)["models"]
    assert (alone["psnr"], alone["mse"], alone["exact_pictures"]) == (None, 0, 1)
    result = dvq.evaluate([exact, photos / "a.png"], model)
    first, second = result.models[0]["pictures"]
    assert first["psnr"] == math.inf and result.models[0]["psnr"] == second["psnr"]
    assert "inf" in str(result) and "leave out" in str(result)


def test_unused_codewords_are_counted_over_all_states(photos):
    model = dvq.train(photos, k=4, states=4, scheme="trellis", grey=True, effort="fast", workers=1)
    original = pixels(photos / "a.png")[:24, :24, 1]
    blocks = Layout(4, 4).cut(dvq.decode(dvq.encode(original, model), model)[..., None])
    (row,) = dvq.evaluate(original, model).models
    assert (row["codewords"], row["unused_codewords"]) == (16, 16 - len(np.unique(blocks, axis=0)))


def test_a_decoder_stands_beside_the_plain_decode(photos, decoder):
    original = pixels(photos / "a.png")
    Image.fromarray(original).save(file := io.BytesIO(), "JPEG", quality=20)
    result = dvq.evaluate(photos / "a.png", decoder, scale=[1, 2])
    fine, coarse = result.models
    assert result.kind == "decoder" and (fine["scale"], coarse["scale"]) == (1, 2)
    assert fine["bpp"] == pytest.approx(8 * len(file.getvalue()) / original[..., 0].size)
    assert fine["plain_psnr"] == pytest.approx(peak_signal_noise_ratio(original, pixels(file)))
    restored = dvq.restore(file.getvalue(), model=decoder)
    assert fine["psnr"] == pytest.approx(peak_signal_noise_ratio(original, restored))
    assert coarse["bpp"] < fine["bpp"] and f"{fine['gain']:+.2f}" in str(result)


def test_methods_and_qualities_need_no_model(photos, cli):
    flags = "--method", "idct", "--method", "pocs", "--quality", 10, "--quality", 30
    rows = strict_json(cli("evaluate", photos, "--grey", *flags, "--json").stdout)["models"]
    assert [row["model"] for row in rows] == [f"{m}, quality {q}" for m in ("idct", "pocs") for q in (10, 30)]
    assert abs(rows[0]["gain"]) < 0.02 and rows[2]["gain"] > 0.2


def test_a_cluster_gives_the_same_result_and_page(photos, model, tmp_path):
    here = dvq.evaluate(photos, model, report=tmp_path / "here", workers=1)
    with Dask(tmp_path) as dask:
        there = dvq.evaluate(photos, model, report=tmp_path / "there", scheduler=dask.start(1).address)
    assert there.models == here.models
    assert (tmp_path / "there/index.html").read_bytes() == (tmp_path / "here/index.html").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("{photos}", "give a model"),
        ("{photos} -m nowhere.zarr", "nowhere.zarr does not exist"),
        ("nothing.png -m {model}", "nothing.png does not exist"),
        ("vectors.npy -m {model}", "the data is vectors"),
        ("{photos} -m vectors.zarr", "vectors.zarr was trained on plain vectors"),
        ("{photos} -m {model} -m {decoder}", "evaluate them apart"),
        ("{photos} -m {model} --quality 10", "quality does not apply to a quantizer"),
        ("{photos} -m {decoder} --measure edge", "measure does not apply to a decoder"),
        ("{photos} -m {model} --measure egde", "egde"),
        ("{photos} -m {model} --coding zip", "'zip' is not one of"),
        ("{photos} -m {model} --crop 0x4", "crop must be"),
        ("{photos} --quality 101", "quality must be"),
    ],
)
def test_refusals(arguments, message, photos, model, decoder, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("vectors.npy", np.eye(4, dtype=np.uint8))
    if "vectors.zarr" in arguments:
        dvq.train("vectors.npy", "vectors.zarr", k=2, workers=1)
    words = [word.format(photos=photos, model=model, decoder=decoder) for word in arguments.split()]
    result = cli("evaluate", *words, "--report", "report")
    assert (result.exit_code, result.stdout) == (2, "") and message in result.stderr
    assert not (tmp_path / "report").exists()
