"""The shipped codec in an evaluation, beside other codecs."""

import base64
import re

import numpy as np
import pytest
from skimage import data as samples

import dvq
from dvq.report.pictures import peers
from dvq.report.pictures.originals import open_pictures
from tests.schemes.models import model_of

CROP = np.ascontiguousarray(samples.chelsea()[80:208, 130:258])


def test_rates_give_a_curve_beside_the_other_codecs(tmp_path):
    result = dvq.evaluate(CROP, rate=[0.5, 1], report=tmp_path, workers=1)
    assert [row["bytes"] for row in result.models] == [len(dvq.encode(CROP, rate=r)) for r in (0.5, 1)]
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    chart = base64.b64decode(re.findall(r"svg\+xml;base64,([^\"]*)", page)[0]).decode()
    assert all(f"<!-- {name} -->" in chart for name in ("JPEG", "WebP", "JPEG 2000", "AVIF"))


def test_a_rate_needs_a_model_that_has_one():
    with pytest.raises(dvq.InputError, match="rate needs a quadtree model"):
        dvq.evaluate(CROP, model_of("memoryless"), rate=1)


@pytest.mark.parametrize("name", peers.PEERS)
@pytest.mark.parametrize("picture", [CROP, CROP[..., 0], CROP[..., 0] * np.uint16(257), CROP[:1, :1]])
def test_each_other_codec_takes_each_kind_of_picture(name, picture):
    rows = peers.ladder(open_pictures(picture, False, None), 0, name)
    assert rows[-1]["psnr"] > 33 and rows[-1]["bpp"] >= 0.9 * rows[0]["bpp"]
