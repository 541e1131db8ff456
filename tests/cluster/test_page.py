"""The page at /dvq, in headless Chromium."""

import os
import shutil

import pytest

import dvq
from tests.cluster.processes import Dask, until, write_job


def chromium():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update disable-dev-shm-usage no-proxy-server" + " no-sandbox" * (
        os.geteuid() == 0
    )
    # No name resolves, so the page shows that it needs no outside network.
    for flag in [*flags.split(), "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]:
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


@pytest.mark.skipif(not all(map(shutil.which, ["chromium", "chromedriver"])), reason="needs chromium-driver")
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


@pytest.mark.skipif(not all(map(shutil.which, ["chromium", "chromedriver"])), reason="needs chromium-driver")
def test_each_worker_has_a_row_with_its_regions_and_its_share(regions, tmp_path):
    def rows():
        cells = "[row.cells[0].textContent, row.cells[1].children.length, row.cells[5].textContent]"
        script = f"return [...document.querySelectorAll('.regions tbody tr')].map(row => {cells})"
        return browser.execute_script(script)

    with Dask(tmp_path) as dask, chromium() as browser:
        dask.start(2, dashboard=True).gate.hold(regions.middle)
        dvq.submit(regions.job(tmp_path), scheduler=dask.address)
        dask.gate.driver(regions.middle)
        browser.get(f"http://127.0.0.1:{dask.http_port}/dvq")
        workers, counts, shares = zip(*until(rows), strict=True)
        assert len(set(workers)) == 2 and sum(counts) == 8
        assert sum(int(share.rstrip("%")) for share in shares) == pytest.approx(100, abs=1)
        assert browser.get_log("browser") == []
