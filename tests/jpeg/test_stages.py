"""Each stage of the cascade against plain NumPy. Stacks are (y, x, lane)."""

import numpy as np
import pytest
from scipy import fft, ndimage

from dvq.jpeg.bitstream.reader import read_jpeg
from dvq.jpeg.design.examples import quantize
from dvq.jpeg.restore import cascade
from dvq.jpeg.restore.additive import Codebooks
from dvq.jpeg.restore.decoder import shipped
from dvq.jpeg.restore.stages import SHAPES, STAGES, fit_lines
from dvq.jpeg.restore.tiles import Tiles, Workspace
from tests.jpeg.samples import compress, scene

INSIDE = np.s_[16:-16, 16:-16]


@pytest.fixture
def tiles():
    rng, picture = np.random.default_rng(0), scene(90, 110).astype(np.float32)
    pieces = np.array([picture[5 * lane :, 7 * lane :][:48, :56] for lane in range(8)])
    steps = rng.integers(8, 40, (8, 64))
    indices = [
        quantize(piece[..., 0] - 128, each, np.ones((6, 7)))[0]
        for piece, each in zip(pieces, steps, strict=True)
    ]
    plain = Codebooks(np.zeros((67, 1, 8, 8), np.float32))
    tiles = Tiles.decode(plain, np.array(indices), steps, pieces[..., 1].copy(), Workspace())
    tiles.pixels += rng.normal(0, 4, tiles.pixels.shape)
    return tiles


def weights_of(name, size=0.02):
    return np.random.default_rng(1).normal(0, size, SHAPES[name]).astype(np.float32)


def polynomial(x, y, z, weights):
    terms = (1, x, x**2, x**3, y, x * y, x * x * y, y * y, z, x * z, y * z, z * z)
    return sum(term * weight for term, weight in zip(terms, weights, strict=True))


def at(stack, down, across):
    return np.roll(stack, (-down, -across), (0, 1))


def to_spectra(stack, size=8):
    """(rows, size, columns, size, lane)"""
    whole = np.pad(stack, ((0, 0), (0, -56 % size), (0, 0)))
    return fft.dctn(whole.reshape(48 // size, size, -1, size, 8), axes=(1, 3), norm="ortho")


def from_spectra(spectra):
    return fft.idctn(spectra, axes=(1, 3), norm="ortho").reshape(48, -1, 8)[:, :56]


def shrink(tiles, stage, weights):
    size = len(stage.starts)
    weights = weights.reshape(-1, 12)[stage.groups].T.reshape(12, size, 1, size, 1)
    nearest = np.arange(size) * 8 // size
    sharpness = (tiles.steps**-0.8 * tiles.coarseness**-0.2).reshape(8, 1, 8, 8)[nearest][:, :, nearest]
    around = np.reshape([0.7, 1.4, 0.7, 1.4, 0, 1.4, 0.7, 1.4, 0.7], (1, 3, 1, 3, 1))
    result = tiles.pixels.copy()
    for down, across in enumerate(stage.starts):
        if across >= 0:
            spectra = to_spectra(at(tiles.pixels, down, across), size)
            spectra[:, 0, :, 0] = 0
            energy = (spectra * sharpness) ** 2
            alone = 1 / (1 + ndimage.correlate(energy, around, mode="mirror"))
            calm = 1 / (1 + np.minimum(energy, 0.2).sum(axis=(1, 3), keepdims=True))
            result += at(
                from_spectra(spectra * polynomial(1 / (1 + 8 * energy), alone, calm, weights)), -down, -across
            )
    return result


def steer(tiles, stage, weights):
    x = tiles.pixels
    across, down = at(x, 0, 1) - at(x, 0, -1), at(x, 1, 0) - at(x, -1, 0)
    window = np.outer(stage.window, stage.window)[..., None]
    u, v, energy = (
        ndimage.correlate(each, window)
        for each in (across**2 - down**2, 2 * across * down, across**2 + down**2)
    )
    u, v, flat = u / (energy + 0.1), v / (energy + 0.1), 1 / (1 + 3 * energy / tiles.coarseness**2)

    def bend(down, across):
        return at(x, down, across) + at(x, -down, -across) - 2 * x

    pairs = [(bend(0, i), bend(i, 0), u) for i in (1, 2, 3)] + [(bend(i, i), bend(i, -i), v) for i in (1, 2)]
    shapes = [shape for a, b, factor in pairs for shape in (a + b, (a - b) * factor)]
    a, b, c, d = bend(1, 2), bend(1, -2), bend(2, 1), bend(2, -1)
    shapes += [a + b + c + d, (a + b - c - d) * u, (a - b + c - d) * v, (a - b - c + d) * u * v]
    gains = (polynomial(u * u + v * v, flat, u * u - v * v, row) for row in weights.reshape(14, 12))
    return x + sum(shape * gain for shape, gain in zip(shapes, gains, strict=True))


def blend(tiles, stage, weights):
    x, guide, sharpness = (
        tiles.pixels,
        tiles.guide if stage.guided else tiles.pixels,
        0.75 / tiles.coarseness**2,
    )

    def distance(*offset):
        return ndimage.correlate((at(guide, *offset) - guide) ** 2, np.outer([1, 2, 1], [1, 2, 1])[..., None])

    contrast, result = 0.1 + distance(0, 2) + distance(0, -2) + distance(2, 0) + distance(-2, 0), x.copy()
    for down, across, group in stage.offsets:
        for offset in ((down, across), (-down, -across)):
            difference, around = at(x, *offset) - x, contrast + at(contrast, *offset)
            along, alike = around / (around + 16 * distance(*offset)), 1 / (1 + sharpness * distance(*offset))
            close = 1 / (1 + 16 * sharpness * difference**2)
            result += difference * polynomial(along, alike, close, weights.reshape(-1, 12)[group])
    return result


def cell(tiles, stage, weights):
    index, steps = tiles.indices.reshape(6, 7, 8, 8, 8).swapaxes(1, 2).copy(), tiles.steps.reshape(8, 1, 8, 8)
    place, centre = to_spectra(tiles.pixels) / steps - index, index.copy()
    index[:, 0, :, 0] = 0
    sizes, coded = np.minimum(index**2, 2), index != 0
    quiet = 1 / (
        1 + sum(ndimage.correlate1d(sizes, [0.5, 0, 0.5], axis, mode="constant") for axis in range(4))
    )
    quiet[:, :1, :, :1] = calm = 3 / (3 + coded.sum(axis=(1, 3), keepdims=True))
    last, move = tiles.memory.reshape(6, 7, 8, 8, 3, 8).transpose(4, 0, 2, 1, 3, 5)[1:]
    inside, near, wide, close = (place.clip(-reach, reach) for reach in (0.5, 0.25, 1, 0.1))
    outward = index / np.maximum(index**2, 1)
    terms = [inside, near, wide, close, inside * calm, near * quiet, inside * coded, near * coded]
    terms += [outward, outward * quiet, last, last * quiet, last * coded, move]
    iterate = inside + (np.array(terms) * weights.T.reshape(14, 1, 8, 1, 8, 1)).sum(axis=0)
    return from_spectra((centre + iterate.clip(-0.5, 0.5)) * steps).clip(-128, 127)


@pytest.mark.parametrize("name", STAGES)
def test_a_stage_matches_its_oracle(tiles, name):
    stage, weights = STAGES[name], weights_of(name)
    for _ in range(2):  # The second round starts from what the first left in the tiles.
        before, expected = tiles.pixels.copy(), globals()[name.split("-")[0]](tiles, stage, weights)
        stage.apply(tiles, weights)
        assert np.abs(expected - before)[INSIDE].mean() > 0.05
        np.testing.assert_allclose(tiles.pixels[INSIDE], expected[INSIDE], atol=2e-3)


@pytest.mark.parametrize("name", [name for name in STAGES if "small" not in name and "large" not in name])
def test_the_features_of_a_stage_foretell_what_it_does(tiles, name):
    stage, weights, places = STAGES[name], weights_of(name), np.argwhere(np.ones((16, 24)))[::7] + 16
    if name == "cell":
        weights[:, 0] -= 0.5  # so that the final clamp has nothing to do
    truth = tiles.guide - 128
    rows = stage.features(tiles, truth, places)
    left = rows[:, -1] - np.einsum("swnl,sw->snl", rows[:, :-1], weights)
    stage.apply(tiles, weights)
    error = truth - tiles.pixels
    if name == "cell":
        expected = to_spectra(error)[2:-2, :, 2:-2].transpose(1, 3, 0, 2, 4).reshape(left.shape)
    else:
        expected = error[None, *places.T]
    np.testing.assert_allclose(left, expected, atol=5e-3)


def test_follow_matches_its_oracle(tiles):
    weights, c, g = weights_of("follow", 0.3), tiles.pixels, tiles.guide
    near = [(at(c, y - 1, x - 1) - c, at(g, y - 1, x - 1) - g) for y, x in np.ndindex(3, 3)]
    shared, of_luma = sum(a * b for a, b in near), sum(b * b for _, b in near)
    bold, shy = shared / (of_luma + 50), shared / (of_luma + 2000)
    fit = bold * shared / (4 + sum(a * a for a, _ in near))
    slopes = [bold, shy, bold * fit, shy * fit, bold * fit**2, shy * fit**2]
    slope, share = np.tensordot(weights[0, :12].reshape(2, 6), slopes, 1)
    bend, luma_bend = np.add(near[3], near[5])  # across only
    offset = c + share * luma_bend + bend * (weights[0, 12] + weights[0, 13] * fit) - slope * g
    lines = fit_lines(tiles, [(2, 1)] * 8, weights)
    np.testing.assert_allclose(lines[:, 1:-1, 1:-1], np.array([offset, slope])[:, 1:-1, 1:-1], atol=2e-3)


def test_tiles_leave_no_seams(monkeypatch):
    (component,) = read_jpeg(compress(scene(100, 150), "L", quality=15)).components
    decoder = shipped(0, component.table)
    usual = decoder.restore(component)
    monkeypatch.setattr(cascade, "_TILE", 3)
    assert np.abs(decoder.restore(component) - usual).max() < 0.5
