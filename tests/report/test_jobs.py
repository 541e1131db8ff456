from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from skimage import data as samples
from skimage.metrics import peak_signal_noise_ratio
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import dvq
from dvq.jobs.file import read_job

JOBS = Path(__file__).parents[2] / "jobs"
THESIS = [19.12, 23.42, 25.64, 26.93, 28.14, 29.38, 30.57, 31.65, 32.84]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


def test_the_quick_start_clusters_restores_and_codes_a_picture_that_it_did_not_train_on():
    _, _, train, encode, *_ = read_job(JOBS / "quickstart.toml").steps
    assert encode.arguments["picture"] not in train.arguments["data"]
    printed = "\n".join(map(str, dvq.run(JOBS / "quickstart.toml", workers=1)))
    original = samples.chelsea()
    psnr = peak_signal_noise_ratio(original, np.asarray(Image.open("out/decoded.png")))
    bpp = 8 * Path("out/picture.dvq").stat().st_size / original[..., 0].size
    assert psnr > 28 and bpp < 0.4
    for text in f"{psnr:.2f}", f"{bpp:.4f}", "out/decoded.png", "out/report/index.html":
        assert text in printed
    assert len(printed.splitlines()) < 40 and Path("out/report/index.html").exists()
    assert printed.endswith("out/report/index.html")
    labels = pd.read_csv("out/labels.csv")["label"]
    assert adjusted_rand_score(load_digits().target, labels) > 0.6
    assert Image.open("out/restored.png").size == samples.rocket().shape[1::-1]


def test_each_entry_of_the_thesis_s_memoryless_row_is_met(test_data):
    *_, last = dvq.run(
        JOBS / "thesis-memoryless.toml", set={"picture": test_data / "classic/lena.png"}, workers=1
    )
    for bits, (row, target) in enumerate(zip(last.value.models, THESIS, strict=True), 1):
        assert (row["k"], row["pictures"][0]["width"], row["pictures"][0]["height"]) == (2**bits, 512, 480)
        assert row["bpp"] == pytest.approx(bits / 16, abs=0.001)
        assert row["psnr"] >= target


def test_the_jobs_for_an_index_and_for_semantic_ids():
    faiss, rows = pytest.importorskip("faiss"), np.random.default_rng(0).normal(size=(800, 8))
    pd.DataFrame({"id": np.arange(800) + 7000, "embedding": list(rows)}).to_parquet("items.parquet")
    list(dvq.run(JOBS / "index.toml", set={"data": "items.parquet", "factory": "IVF4,SQ8"}, workers=1))
    assert faiss.read_index("out/index.faiss").search(rows[:3], 1)[1].tolist() == [[7000], [7001], [7002]]
    list(dvq.run(JOBS / "semantic-ids.toml", set={"data": "items.parquet", "k": 16}, workers=1))
    ids = pd.read_csv("out/ids.csv", index_col="id")
    assert list(ids.index) == list(range(7000, 7800)) and not ids.duplicated().any()
    assert max(ids[f"code_{at}"].value_counts().max() for at in range(3)) <= 53
    assert Path("out/semantic.html").exists()
