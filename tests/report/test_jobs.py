import shutil
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from skimage import data as samples
from skimage.metrics import peak_signal_noise_ratio
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import dvq
from dvq.jobs import ahead
from dvq.jobs.checks import check
from dvq.jobs.file import read_job
from tests.browser import DESKTOP, PHONE, chromium, cut_off, needs_browser, texts

JOBS = Path(__file__).parents[2] / "jobs"
THESIS = [19.12, 23.42, 25.64, 26.93, 28.14, 29.38, 30.57, 31.65, 32.84]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture(scope="module")
def quick_start(tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    return out, dvq.run(JOBS / "quickstart.toml", set={"out": out}, workers=1)


def test_the_quick_start_clusters_restores_and_compresses(quick_start):
    out, results = quick_start
    printed, original = "\n".join(map(str, results)), samples.chelsea()
    psnr = peak_signal_noise_ratio(original, np.asarray(Image.open(out / "decoded.png")))
    bpp = 8 * (out / "picture.dvq").stat().st_size / original[..., 0].size
    assert psnr > 33 and bpp <= 0.3
    for text in f"{psnr:.2f}", f"{bpp:.4f}", f"{out}/decoded.png":
        assert text in printed
    assert len(printed.splitlines()) < 40 and printed.endswith(f"{out}/report/index.html")
    labels = pd.read_csv(out / "labels.csv")["label"]
    assert adjusted_rand_score(load_digits().target, labels) > 0.6
    assert Image.open(out / "restored.png").size == samples.rocket().shape[1::-1]


@needs_browser
def test_the_quick_starts_report_shows_the_true_figures_on_a_desk_and_on_a_phone(quick_start):
    def psnr(decoded):
        return peak_signal_noise_ratio(original, np.asarray(decoded))

    out, original, digits = quick_start[0], samples.chelsea(), np.load(JOBS / "digits.npy")
    model, labels = dvq.load(out / "clusters.zarr"), pd.read_csv(out / "labels.csv")["label"]
    Image.fromarray(original).save("plain.jpg", quality=10)
    plain, restored = psnr(Image.open("plain.jpg")), psnr(dvq.restore("plain.jpg"))
    with chromium() as browser:
        browser.get((out / "report/index.html").as_uri())
        assert cut_off(browser, DESKTOP) == cut_off(browser, PHONE) == []
        tiles = [tile.split("\n") for tile in texts(browser, ".tiles div")]
        lost, _, sizes, gain, near, _, _, lead, coded, _, rate = (figure for figure, *_ in tiles)
        assert lost == f"{model.settings['distortion'] / digits.var(axis=0).mean():.1%}"
        assert sizes == f"{labels.value_counts().min()} to {labels.value_counts().max()}"
        assert (gain, near) == (f"{restored - plain:+.2f} dB", f"{restored:.2f} dB")
        assert coded == f"{psnr(Image.open(out / 'decoded.png')):.2f} dB"
        assert rate == f"{8 * (out / 'picture.dvq').stat().st_size / original[..., 0].size:.3f}"
        assert restored - plain > 1 and float(lead.split()[0]) > 3
        assert (
            sum(meaning.endswith("is better.") for *_, meaning in tiles) == len(tiles) - 2
        )  # Two are facts.
        assert (
            browser.execute_script("return [...document.images].filter(each => each.naturalWidth).length")
            == 9
        )
        titles = texts(browser, "h2")
        links = [link.get_property("href") for link in browser.find_elements("css selector", "a")]
        for title, link in zip(titles, links, strict=True):
            browser.get(link)
            assert texts(browser, "h1") == [title]
            assert cut_off(browser, DESKTOP) == cut_off(browser, PHONE) == []
        assert browser.get_log("browser") == []


def test_an_overview_takes_only_reports(quick_start):
    Path("mine.html").write_text("<h1>Mine</h1>")
    report = quick_start[0] / "report/codec.html"
    for reports, output, cause in [
        ("mine.html", "index.html", "is no report"),
        (report, "folder", "must end in .html"),
        (report, report, "also an input"),
        ("gone.html", "index.html", "gone.html"),
    ]:
        with pytest.raises(dvq.InputError, match=cause):
            dvq.overview(reports, output, overwrite=True)
    shutil.copy(report, "a #1 <b>.html")
    page = Path(dvq.overview("a #1 <b>.html", "all/index.html", title="<b>")).read_text(encoding="utf-8")
    assert 'href="../a%20%231%20%3Cb%3E.html"' in page and "<h1>&lt;b&gt;</h1>" in page


@pytest.mark.parametrize(("cores", "cold", "helpers"), [(2, True, 1), (2, False, 0), (1, True, 0)])
def test_a_first_run_compiles_the_codec_on_a_spare_core(monkeypatch, cores, cold, helpers):
    monkeypatch.setattr(ahead.subprocess, "Popen", start := mock.Mock())
    with ahead.compiling_ahead(check(read_job(JOBS / "quickstart.toml"), False, ""), cores):
        for _ in range(2 * cold):
            numba.njit(lambda: 0)()
    assert [call.args[0][-2:] for call in start.call_args_list] == [["compile", "codec"]] * helpers
    assert start.return_value.kill.call_count == helpers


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
