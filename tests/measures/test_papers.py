"""The papers' job files, on a small picture."""

import pytest
from PIL import Image
from skimage import data

import dvq
from tests.conftest import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "dvq.report.pictures.page.render", lambda *_: b""
    )  # The page is slow, and has its own tests.
    Image.fromarray(data.astronaut()[:256, 100:356]).save("photo.png")

    def run(name, pictures=("train", "test"), **variables):
        variables |= dict.fromkeys(pictures, "photo.png")
        return [step.value for step in dvq.run(ROOT / f"jobs/{name}.toml", set=variables, workers=1)]

    return run


def test_kitajima(run):
    plain, windowed, *_, pictures = run("kitajima", p=[1, 4], rate=0.5)
    assert str(plain) == "SNR1 11.8 dB, SNR2 11.8 dB, SNR3 3.0 dB"
    assert str(windowed) == "SNR1 15.4 dB, SNR2 9.6 dB, SNR3 3.0 dB"
    assert pictures.models[1]["border_mse"] < pictures.models[0]["border_mse"]


def test_makur(run):
    plain, weighted = run("makur", k=8, kind="geometric", activity_delta=2, boundary_delta=[1, 4])[-1].models
    assert weighted["design_measure"] == "boundary:delta=4" and weighted["border_mse"] < plain["border_mse"]


def test_lee(run):
    rows = run("lee", k=8, design_alpha=[1, 0.8], encoding_alpha=0.6)[-1].models
    assert [(row["design_measure"], row["measure"]) for row in rows] == [
        ("vddm:alpha=1", "vddm:alpha=0.6"),
        ("vddm:alpha=0.8", "vddm:alpha=0.6"),
    ]


def test_quesnel(run):
    *_, plain, subjective = run("quesnel-subjective", ["picture"], k=8, crop="64x48")
    assert subjective.models[0]["design_measure"].startswith("edge:classes=32 + brightness")
    assert subjective.models[0]["psnr"] < plain.models[0]["psnr"]
