"""What `--tune look` adds to the quadtree codec's kernels, against plain NumPy."""

import numpy as np
import pytest
from scipy.fft import idctn
from skimage import data as samples

from dvq.kernels.pictures.quadtree import blocks
from dvq.kernels.pictures.quadtree.search import mean_weight
from dvq.pictures.quadtree import masking, opsin, shipped, stream
from dvq.pictures.quadtree.scheme import tables_of
from tests.kernels.test_quadtree import each_block

TABLES = tables_of(shipped.model("look"))
SOURCE = opsin.to_planes(samples.astronaut()[40:176, 150:270])  # Squares overhang on two sides.


@pytest.fixture(scope="module")
def coded():
    return stream.encode(SOURCE, TABLES, stream.rung_of(14))


def pixels_of(planes, dtype):
    opsin.write_pixels(
        planes, 0, pixels := np.empty((planes.shape[1], planes.shape[2] - blocks.MARGIN, 3), dtype)
    )
    return pixels


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.uint8, 0.53), (np.uint16, 8)])
def test_planes_become_srgb_also_beyond_the_gamut(dtype, tolerance):
    planes = np.random.default_rng(0).uniform(-260, 260, (3, 40, 48)).astype(np.float32)
    roots = planes[..., :40].transpose(1, 2, 0) @ np.linalg.inv(opsin._OPPONENTS).T + opsin._MID_GREY
    light = ((roots**3 - opsin._BIAS) @ np.linalg.inv(opsin._CONES).T).clip(0, 1)
    shares = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    assert np.abs(pixels_of(planes, dtype) - np.iinfo(dtype).max * shares).max() < tolerance


def test_every_colour_comes_back_from_the_planes():
    levels = [0, 1, 2, 10, 11, 60, 128, 200, 254, 255]
    colours = np.random.default_rng(0).choice(np.array(levels, np.uint8), (80, 80, 3))
    assert np.array_equal(pixels_of(opsin.to_planes(colours), np.uint8), colours)


@pytest.mark.parametrize("peak", [255, 65535])
def test_no_entry_of_the_table_of_levels_is_near_a_tie(peak):
    starts = opsin._light((np.arange(peak) + 0.5) / peak) * opsin._LIGHTS
    assert np.abs(starts % 1 - 0.5).min() > 1e-8


def test_a_step_is_the_pictures_times_that_of_its_class_and_its_frequency(coded):
    frame, work, (scales, matrices) = coded.frame, blocks.new_work(), TABLES.masking
    for y, x, h, w, cell in each_block(frame):
        blocks.read_borders(frame.pixels, y, x, h, w, work)
        for plane in range(3):
            values = frame.values[plane, y : y + h, x : x + w].astype(int)
            if np.abs(values).max() == 127 or (plane and cell[blocks.SLOPE + plane - 1]):
                continue
            blocks.predict(TABLES.predictors, int(cell[blocks.CLASS]), plane, h, w, work)
            matrix = matrices[plane, h : 2 * h, w % 64 :][:, :w]
            coefficients = values * frame.step * scales[plane, cell[blocks.ACTIVITY]] * matrix
            coefficients[:8, :8] += work[blocks.PREDICTIONS + 64 * plane :][:64].reshape(8, 8)[:h, :w]
            block = frame.pixels[plane, y : y + h, x : x + w]
            assert np.allclose(block, idctn(coefficients, norm="ortho"), atol=0.02)


def test_the_decoder_has_the_encoders_frame_but_for_the_weights(coded):
    frame = stream.decode(coded.payload, TABLES, 3, 136, 120)
    assert np.array_equal(frame.pixels, coded.frame.pixels)
    assert np.array_equal(frame.cells[..., : blocks.WEIGHT], coded.frame.cells[..., : blocks.WEIGHT])


def test_each_square_takes_the_class_nearest_to_its_weight():
    tables = TABLES._replace(search=TABLES.search._replace(misfit_bits=1e9))
    frame = stream.encode(SOURCE, tables, stream.rung_of(14)).frame
    weights = np.exp2(masking.cell_weights(SOURCE)[..., 0] / blocks.WEIGHT_GRADES)
    for y, x, h, _, cell in each_block(frame):
        side = max(h, blocks.ACTIVITY_SIDE)
        y, x = y & -side, x & -side
        mean = weights[y // 4 : (y + side) // 4, x // 4 : (x + side) // 4].mean()
        assert mean_weight(frame.cells, 0, y, x, side, side) == pytest.approx(mean, rel=1e-5)
        assert cell[blocks.ACTIVITY] == np.abs(np.log(TABLES.masking.scales[0] ** 2 * mean)).argmin()
    assert len(np.unique(frame.cells[..., blocks.ACTIVITY])) >= 3


def test_weights_follow_activity_edges_and_brightness():
    def weights(picture):
        return masking.cell_weights(opsin.to_planes(picture.astype(np.uint8)[..., None]))[..., 0].astype(int)

    noise = np.random.default_rng(0).standard_normal((64, 64)).clip(-3, 3)
    assert weights(128 + 4 * noise).mean() > weights(128 + 30 * noise).mean() + blocks.WEIGHT_GRADES / 2
    assert weights(40 + 4 * noise).mean() > weights(220 + 4 * noise).mean()
    faint_edge = weights(np.where(np.arange(64) < 30, 120, 126) * np.ones((64, 1)))
    assert faint_edge[:, 7].min() > faint_edge[:, [0, -1]].max()
