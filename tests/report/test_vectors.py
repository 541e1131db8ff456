"""`dvq evaluate` on vectors."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import dvq
from dvq.datasets import partition
from dvq.report.results import short_names
from tests.browser import DESKTOP, PHONE, chromium, cut_off, needs_browser, texts

ROWS, QUERIES = np.split(np.random.default_rng(0).normal(size=(2100, 6)) * [3, 2, 1, 1, 1, 1], [2000])


def trained(rows=ROWS, **more):
    return dvq.train(rows, **{"k": 16, "effort": "fast", "workers": 1} | more)


def test_each_figure_is_what_numpy_gives(monkeypatch):
    monkeypatch.setattr(partition, "_LEAST_VALUES", 1024)
    model = trained(np.concatenate([ROWS, ROWS[:200] + 99]), scheme="product:parts=3")
    figures = dvq.evaluate(ROWS, model, queries=QUERIES, workers=2).models[0]
    decoded = model.decode(codes := model.encode(ROWS))
    sizes = np.array([np.bincount(column, minlength=16) for column in codes.T])
    truth, found = (cdist(QUERIES, each).argsort(axis=1, kind="stable")[:, :10] for each in (ROWS, decoded))
    hits = np.array([np.isin(*pair) for pair in zip(truth, found, strict=True)])
    expected = {
        "error": (error := np.square(decoded - ROWS).sum(axis=1).mean()),
        "relative_error": error / ROWS.var(axis=0).sum(),
        "bytes_per_vector": 1.5,
        "imbalance": np.mean(16 * np.square(sizes / 2000).sum(axis=1)),
        "largest_cell": sizes.max() / 125,
        "unused_codewords": (sizes == 0).sum(),
        "collisions": 2000 - len(np.unique(codes, axis=0)),
        "recall": hits.mean(),
        "nearest": hits[:, 0].mean(),
    }
    assert {key: figures[key] for key in expected} == pytest.approx(expected) and all(expected.values())
    assert figures["cell_sizes"] == sizes.tolist()


def test_another_tool_s_centres_are_measured_beside_a_model(tmp_path):
    np.save(tmp_path / "centres.npy", (model := trained()).codebook)
    given = [model, tmp_path / "centres.npy", model.to_sklearn("float64")]
    own, *others = dvq.evaluate(ROWS, given, report=tmp_path / "report", workers=1).models
    assert [each["error"] for each in others] == [own["error"]] * 2


def test_a_query_is_not_its_own_neighbour():
    figures = dvq.evaluate(ROWS, trained(scheme="product:parts=3"), workers=1).models[0]
    assert figures["queries"] == 100 and figures["recall"] < figures["nearest"] < 0.95


@pytest.mark.parametrize("width", [1, 6])
def test_the_report_plots_each_model_and_escapes_its_name(cli, tmp_path, width):
    np.save(tmp_path / "x.npy", rows := ROWS[:, :width])
    trained(rows, output=tmp_path / "<b>flat")
    trained(rows, output=tmp_path / "residual", scheme="residual:stages=2")
    models = "-m", tmp_path / "<b>flat", "-m", tmp_path / "residual"
    result = cli("evaluate", tmp_path / "x.npy", *models, "--json", "--report", tmp_path / "report")
    flat, residual = json.loads(result.stdout)["models"]
    assert residual["error"] < flat["error"] and residual["recall"] > flat["recall"]
    page = (tmp_path / "report" / "index.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;flat" in page and "<b>flat" not in page
    assert page.count('alt="a map of the cells"') == page.count('alt="cell sizes"') == 2


def test_a_clustering_gets_sizes_error_and_separation(tmp_path):
    model = trained()
    result = dvq.evaluate(ROWS, model, report=tmp_path, workers=1)
    own, next_nearest = np.sort(cdist(ROWS, model.codebook))[:, :2].T
    assert result.models[0]["separation"] == pytest.approx(np.mean(1 - own / next_nearest), rel=1e-5)
    assert result.models[0]["smallest_cell"] == np.bincount(model.encode(ROWS)).min() / 125
    page = re.sub(r'"data:.*?"', "", (tmp_path / "index.html").read_text(encoding="utf-8"))
    for text in str(result), page:
        assert "separation" in text and not re.search("collisions|recall", text, re.IGNORECASE)
    assert 'alt="the centres"' not in page
    assert "recall" in str(dvq.evaluate(ROWS, model, queries=QUERIES, workers=1))
    assert dvq.evaluate(ROWS, trained(k=1), workers=1).models[0]["separation"] is None


def test_names_are_as_short_as_tells_them_apart():
    names = ["/x/a/m.zarr", "/x/b/m.zarr/", "m.zarr", "s3://y/other.zarr", "s3://y/other.zarr"]
    assert short_names(names) == ["a/m.zarr", "b/m.zarr", "m.zarr", "other.zarr", "other.zarr"]


@needs_browser
def test_models_of_one_name_or_of_two_measures_are_told_apart(tmp_path, photos, model):
    settings = {"a": {}, "b": {"k": 4}, "c": {"measure": "cosine"}, "d" * 60: {"measure": "cosine", "k": 4}}
    paths = [tmp_path / folder / "m.zarr" for folder in settings]
    for path, more in zip(paths, settings.values(), strict=True):
        trained(output=path, scheme="product:parts=3", **more)
    result = dvq.evaluate(ROWS, paths, report=tmp_path / "vectors.html", workers=1)
    assert "different measures do not compare" in str(result)
    coders = [shutil.copytree(model, path.with_name("p.zarr")) for path in paths]
    dvq.evaluate(photos, coders, report=tmp_path / "pictures.html", workers=1)
    with chromium() as browser:
        browser.get((tmp_path / "vectors.html").as_uri())
        assert cut_off(browser, DESKTOP) == cut_off(browser, PHONE) == []
        names = [f"{at}{folder}/m.zarr" for at, folder in enumerate(settings, 1)]
        assert [text.split("\n")[0] for text in texts(browser, "td:first-child")] == names
        assert texts(browser, "td[data-label='error  ↓']") == [f"{row['error']:.6g}" for row in result.models]
        assert [text.split()[-1] for text in texts(browser, ".pair b")] == [
            "mse.",
            "cosine.",
            "mse,",
            "cosine,",
        ]
        browser.get((tmp_path / "pictures.html").as_uri())
        browser.execute_script("document.querySelector('details').open = true")
        assert cut_off(browser, DESKTOP) == cut_off(browser, PHONE) == []
        assert texts(browser, ".closeup b")[1:5] == [name.replace("/m.", "/p.") for name in names]


def test_refusals(model, photos):
    for data, given, more, cause in [
        (ROWS[:, :5], trained(), {}, "5 components"),
        (ROWS, trained(), {"grey": True}, "grey applies to pictures"),
        (photos, trained(), {}, "the data is pictures"),
        (photos, model, {"queries": QUERIES}, "queries applies only"),
    ]:
        with pytest.raises(dvq.InputError, match=cause):
            dvq.evaluate(data, given, **more)


def test_an_estimator_is_measured_under_its_own_measure():
    means = dvq.LBG(4, measure="cosine").fit(ROWS)
    figures, plain = dvq.evaluate(ROWS, [means, pd.DataFrame(means.cluster_centers_)]).models
    assert (figures["measure"], plain["measure"]) == ("cosine", "mse")
    assert figures["error"] == pytest.approx(means.inertia_ / len(ROWS), rel=1e-4)
    assert figures["collisions"] == len(ROWS) - 4


def test_an_overview_of_nothing_is_refused(tmp_path):
    with pytest.raises(dvq.InputError, match="reports is empty"):
        dvq.overview([], tmp_path / "index.html")
