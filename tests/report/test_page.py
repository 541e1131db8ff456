import base64
import io
import os
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

import dvq
from dvq.pictures.schemes import names
from dvq.readers.pictures.files import write_picture
from dvq.report.pictures import baseline, page, views


class Page(HTMLParser):
    """A report's elements and its text."""

    def __init__(self, result):
        super().__init__()
        self.elements, self.text = [], ""
        with open(result.report, encoding="utf-8") as file:
            self.feed(file.read())
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += f" {data}"

    def sources(self, start):
        return [
            found["src"] for tag, found in self.elements if tag == "img" and found["alt"].startswith(start)
        ]

    def pictures(self, start):
        files = (base64.b64decode(source.partition(",")[2]) for source in self.sources(start))
        return [np.asarray(Image.open(io.BytesIO(file))) for file in files]


def test_a_page_is_whole_in_itself_and_shows_the_real_pixels(photos, tmp_path):
    model = dvq.train(photos, k=16, measure="edge", effort="fast", workers=1)
    result = dvq.evaluate(photos / "a.png", model, report=tmp_path / "report")
    found = Page(result)
    assert os.listdir(tmp_path / "report") == ["index.html"]
    links = [each[key] for _, each in found.elements for key in ("src", "href") if key in each]
    assert all(link.startswith(("data:image/", "#")) for link in links)
    for start in "PSNR", "SSIM", "the convergence", "the codebook", "the weight", "the heaviest":
        assert len(found.sources(start)) == 1
    assert f"{result.models[0]['psnr']:.2f} dB" in found.text and "JPEG, quality" in found.text
    original, decoded = (
        np.asarray(Image.open(photos / "a.png")),
        dvq.decode(dvq.encode(photos / "a.png", model), model),
    )
    tiles = [np.s_[y : y + 64, x : x + 64] for y in (0, 64) for x in (0, 64)]
    marked = next(each for tag, each in found.elements if tag == "rect")
    tile = np.s_[int(marked["y"]) : int(marked["y"]) + 64, int(marked["x"]) : int(marked["x"]) + 64]
    assert tile == max(tiles, key=lambda each: np.square(original[each] - decoded[each].astype(int)).sum())
    assert np.array_equal(found.pictures("original, largest")[0], original[tile])
    assert np.array_equal(found.pictures("decoded, largest")[0], decoded[tile])


def test_names_stay_text(photos, model, tmp_path):
    name = """<img src=x onerror="alert(1)"><script>'&amp;{{7*7}}$\\x$"""
    shutil.copy(photos / "a.png", tmp_path / f"{name}.png")
    shutil.copy(photos / "b.png", tmp_path / "two\nlines é.png")
    shutil.copytree(model, renamed := tmp_path / "models" / f"{name}.zarr")
    result = dvq.evaluate(sorted(tmp_path.glob("*.png")), renamed, report=tmp_path / "page.html")
    found = Page(result)
    assert f"{name}.png" in found.text and f"{name}.zarr" in found.text and "two\\nlines é.png" in found.text
    assert not any(tag == "script" or "onerror" in each for tag, each in found.elements)
    assert "two\\nlines é.png" in str(result)


def test_a_page_is_replaced_only_when_asked(photos, model, cli, tmp_path):
    for name in "index.html", "notes.txt":
        (tmp_path / name).write_text("mine")
    arguments = "evaluate", photos / "b.png", "-m", model, "--report", tmp_path
    refused = cli(*arguments)
    assert refused.exit_code == 2 and "--overwrite" in refused.stderr
    assert (tmp_path / "index.html").read_text() == "mine"
    assert f"report: {tmp_path / 'index.html'}" in cli(*arguments, "--overwrite").stdout
    assert (tmp_path / "index.html").read_text().startswith("<!DOCTYPE html>")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_every_scheme_has_its_place(photos, tmp_path):
    settings = {"k": 8, "grey": True, "effort": "fast", "max_iter": 2, "workers": 1}
    models = [dvq.train(photos, scheme=name, **settings) for name in names()]
    result = dvq.evaluate(photos / "b.png", models, grey=True, report=tmp_path)
    assert [row["scheme"] for row in result.models] == names()
    assert all(row["psnr"] > 15 for row in result.models)
    mosaics = Page(result).pictures("the codebook")
    assert len(mosaics) == len(names()) and all(np.ptp(each[each[..., 3] > 0, 0]) > 60 for each in mosaics)


def test_sixteen_bits_are_shown_at_their_brightness(photos, tmp_path):
    shallow = np.asarray(Image.open(photos / "b.png"))[:64, :64, 1]
    write_picture(path := tmp_path / "deep.png", shallow * np.uint16(257))
    model = dvq.train(path, k=8, measure="brightness", effort="fast", workers=1)
    result = dvq.evaluate(path, model, report=tmp_path)
    assert model.layout.peak == 65535 and 20 < result.models[0]["psnr"] < 35
    original, (ours, jpeg) = Page(result).pictures("original")[0], Page(result).pictures("decoded")
    assert np.array_equal(original, shallow)
    assert abs(ours.mean() - shallow.mean()) < 5 and abs(jpeg.mean() - shallow.mean()) < 10


def test_tiny_flat_and_exact_pictures(tmp_path):
    write_picture(path := tmp_path / "black.png", np.zeros((4, 4), np.uint8))
    pictures = [np.zeros(shape, np.uint8) for shape in [(1, 1), (1, 70), (3, 2, 3)]]
    model = dvq.train(path, k=1, measure="edge", workers=1)
    text = Page(dvq.evaluate(pictures, model, report=tmp_path)).text
    assert "inf dB" in text and "nan" not in text.lower().split()


def test_many_pictures_make_no_long_page(model, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_LISTED_PICTURES", 5)
    pictures = [np.full((8, 8, 3), 8 * level, np.uint8) for level in range(30)]
    result = dvq.evaluate(pictures, model, report=tmp_path)
    found = Page(result)
    assert len(found.sources("original")) == 3 and "On 24 of the 30 pictures" in found.text
    assert sum(tag == "tr" for tag, _ in found.elements) == 2 + 1 + 5
    assert len(str(result).splitlines()) == 6 and len(result.models[0]["pictures"]) == 30


@pytest.mark.parametrize("scale_per", ["picture", "block"])
def test_a_decoder_is_shown_beside_the_plain_decode(photos, decoder, tmp_path, scale_per):
    found = Page(dvq.evaluate(photos / "b.png", decoder, scale_per=scale_per, report=tmp_path))
    plain, restored = found.pictures("decoded")
    assert "plain decode" in found.text and not np.array_equal(plain, restored)
    assert len(found.sources("the convergence")) == len(found.sources("the codebook")) == 1
    # A scale for each block makes no file, and so has no rate.
    assert len(found.sources("PSNR")) == (scale_per == "picture")


def test_jpeg_is_matched_in_rate(photos):
    picture = np.asarray(Image.open(photos / "a.png"))
    quality = baseline.quality_at(picture, 1.0)
    assert baseline.through_jpeg(picture, quality - 1)[1] < 1.0 <= baseline.through_jpeg(picture, quality)[1]
    curve = [{"bpp": 0.25, "psnr": 20.0}, {"bpp": 1.0, "psnr": 30.0}]
    assert [baseline.psnr_at(curve, bpp) for bpp in (0.1, 0.5, 2.0)] == [None, pytest.approx(25), None]


def test_jpeg_takes_noise_that_outgrows_the_encoder_s_buffer():
    noise = 255 * np.random.default_rng(0).integers(2, size=(320, 320, 3), dtype=np.uint8)
    assert baseline.through_jpeg(noise, 94)[1] > 8


def test_tiles_have_the_largest_and_the_median_error():
    error = np.kron([[1, 5, 3], [9, 2, 4], [8, 7, 6]], np.ones((64, 64)))
    assert [window.of(error).mean() for _, window in views.windows(error)] == [9, 5]
