"""The page at /dvq, in headless Chromium."""

import numpy as np
import pytest

import dvq
from tests.browser import DESKTOP, PHONE, chromium, cut_off, needs_browser, texts
from tests.cluster.processes import Dask, cli, until, write_job


@needs_browser
def test_the_curve_advances_and_names_stay_text(quantizer, tmp_path):
    def parts(selector):
        return browser.find_elements("css selector", selector)

    def points():
        return browser.execute_script("return document.querySelector('.curve polyline')?.points.length")

    name = "<script>document.title = 'run'</script>"
    with Dask(tmp_path) as dask, chromium() as browser:
        dask.start(1, dashboard=True).gate.hold(quantizer.middle)
        job = dvq.submit(quantizer.job(tmp_path, name=name), scheduler=dask.address)
        assert 'href="dvq"' in dask.get("status")
        browser.get(f"http://127.0.0.1:{dask.http_port}/dvq")
        until(lambda: points() == quantizer.middle)
        assert (parts(".name")[0].text, browser.title, len(parts("script"))) == (name, "dvq jobs", 1)
        assert (parts(".state")[0].text, parts(".cells")[0].text) == ("running", "8 of 8")
        assert all(parts(each)[0].is_displayed() for each in (".rate", ".left", ".usage polygon", "progress"))
        until(lambda: parts(".mosaic")[0].get_property("naturalWidth"))

        dask.gate.hold(quantizer.middle + 2)
        dask.gate.open(quantizer.middle)
        until(lambda: points() == quantizer.middle + 2)
        dask.gate.open()
        until(lambda: parts(".state")[0].text == "done")
        assert job.status()["state"] == "done"

        step = {"command": "train", "data": tmp_path / "<img src=x>.npy", "output": tmp_path / "other.zarr"}
        with pytest.raises(dvq.InputError, match="does not exist"):
            dvq.submit(write_job(tmp_path / "bad.toml", step), scheduler=dask.address)
        until(lambda: "<img src=x>.npy" in parts(".error")[0].text)
        assert not parts(".error img")
        assert browser.get_log("browser") == []


@needs_browser
def test_each_training_shows_its_own_figures_or_marks_them_as_estimates(regions, tmp_path):
    def rows():
        cells = "[row.cells[0].textContent, row.cells[1].children.length, row.cells[5].textContent]"
        script = f"return [...document.querySelectorAll('.regions tbody tr')].map(row => {cells})"
        return browser.execute_script(script)

    def figures():
        return [texts(browser, f"section:nth-child({at}) :is(h3, dt, dd)") for at in (1, 2)]

    # Its distortion needs long labels.
    np.save(
        tmp_path / "tiny.npy", tiny := np.random.default_rng(0).standard_normal((3000, 16), np.float32) / 1e4
    )
    first = {"command": "train", "name": "small", "data": tmp_path / "tiny.npy", "k": 2}
    outputs = [tmp_path / "small.zarr", tmp_path / "large.zarr"]
    steps = first | {"output": outputs[0]}, regions.step | {"name": "large", "output": outputs[1]}
    with Dask(tmp_path) as dask, chromium() as browser:
        dask.start(2, dashboard=True).gate.hold(regions.middle)
        job = dvq.submit(write_job(tmp_path / "job.toml", *steps), scheduler=dask.address)
        dask.gate.driver(regions.middle)
        browser.get(f"http://127.0.0.1:{dask.http_port}/dvq/")
        workers, counts, shares = zip(*until(rows), strict=True)
        assert len(set(workers)) == 2 and sum(counts) == 8
        assert sum(int(share.rstrip("%")) for share in shares) == pytest.approx(100, abs=1)
        batch = regions.model.history[regions.middle - 1]["distortion"]
        estimated = [
            "Step 2 of 2: large",
            "Distortion, estimated",
            f"about {batch:.6g}",
            "Codewords",
            "8,192",
        ]
        until(lambda: figures()[1] == estimated)
        assert "Vectors in each cell: a rough estimate" in texts(browser, "section:nth-child(2) figcaption")
        assert cut_off(browser, DESKTOP) == cut_off(browser, PHONE) == []

        dask.gate.open()
        until(lambda: texts(browser, ".state") == ["done"])
        small, large = map(dvq.load, outputs)
        largest, shown = np.bincount(small.encode(tiny)).max(), figures()
        assert shown[0][:2] == ["Step 1 of 2: small", "Distortion"]
        assert float(shown[0][2]) == pytest.approx(small.settings["distortion"], rel=1e-5)
        assert shown[0][3:] == ["Cells in use", "2 of 2", "Vectors in the largest", f"{largest:,}"]
        assert shown[1] == [*estimated[:2], f"about {large.settings['distortion']:.6g}", *estimated[3:]]
        lengths = "return [...document.querySelectorAll('.curve polyline')].map(line => line.points.length)"
        assert browser.execute_script(lengths) == [len(small.history), len(large.history)]
        told = cli("status", job.id, "--scheduler", dask.address).stdout
        assert f"2 of 2 in use; the largest has {largest:,} vectors" in told
        assert (
            f"distortion  about {large.settings['distortion']:.6g}\n  cells       8,192; their sizes" in told
        )

        again = cli("submit", tmp_path / "job.toml", "--scheduler", dask.address)
        until(lambda: "Nothing was left to do" in "".join(texts(browser, ".stage")))
        assert (figures(), texts(browser, ".outputs")) == (shown, ["\n".join(map(str, outputs))])
        for text in again.stderr, cli("status", job.id, "--scheduler", dask.address).stdout:
            assert "othing was left to do" in text and all(str(output) in text for output in outputs)
        assert browser.get_log("browser") == texts(browser, "#offline") == []

        dask.scheduler.kill()
        assert "These figures are stale" in until(lambda: texts(browser, "#offline"))[0]
