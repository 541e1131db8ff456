"""Each measure, through the search kernel, against its paper's formula."""

import json
from functools import reduce
from operator import add

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dvq.blocks import Layout
from dvq.measures import Distortion
from tests.measures import formulas

LAYOUTS = [Layout(4, 4), Layout(4, 6, 3), Layout(5, 4, 1, 65535)]


def spread(rows):
    return 1 + rows.std(axis=1)


def by_level(rows):
    return 1 / (1 + rows)


def along_itself(rows):
    directions = rows - rows.mean(axis=1, keepdims=True)
    directions /= 1 + np.linalg.norm(directions, axis=1, keepdims=True)
    return np.eye(rows.shape[1]) + 9 * directions[:, :, None] * directions[:, None, :]


def fitted(measure, layout, rows):
    distortion = Distortion.parse(measure, layout.size, layout)
    return distortion.fitted(distortion.survey(rows)) if distortion.needs_survey else distortion


def classes(rows, layout):
    """Each block's activity class, from the pairs and the limits that a model stores."""
    (stored,) = fitted("activity", layout, rows).settings()
    return np.digitize(formulas.activity(rows, layout, stored["positions"]), stored["limits"])[:, None, None]


def cases(image, layout):
    """Each measure as a user gives it, and its W."""
    rows, one = layout.cut(image).astype(float), np.eye(layout.size)
    fixed = formulas.positive_definite(np.random.default_rng(1), layout.size)
    edge, rank, root = formulas.edge(image, layout), classes(rows, layout), formulas.vddm(layout, 0.6**0.5)
    border = formulas.boundary(layout, 2.5, 2.5)
    return {
        "mse": ("mse", one),
        "arithmetic": ("activity", (1 + 2 * rank) * one),
        "geometric": ("activity:kind=geometric,delta=0.5", 1.5**rank * one),
        "boundary": ("boundary", border),
        "corners": ("boundary:p=2,q=4", formulas.boundary(layout, 2, 4)),
        "vddm": ("vddm:alpha=0.6", formulas.vddm(layout, 0.6)),
        "vddm above 1": ("vddm:alpha=3", formulas.vddm(layout, 3)),
        "window": ("window:p=2", formulas.window(layout, 2)),
        "edge": ("edge", edge),
        "brightness": ("brightness", one),
        "edge and brightness": (["edge", "brightness"], edge),
        "makur": (["boundary", "activity"], (1 + 2 * rank) * border),
        "brightness and all": (
            ["edge", "boundary", "vddm:alpha=0.6", "brightness", "activity"],
            (1 + 2 * rank) * (root @ (edge * border) @ root),
        ),
        "matrix": (fixed, fixed),
        "diagonal": (list(fixed.diagonal()), fixed * one),
        "scalar function": (spread, spread(rows)[:, None, None] * one),
        "diagonal function": (by_level, by_level(rows)[:, :, None] * one),
        "full function": (along_itself, along_itself(rows)),
        "full function and edge": ([along_itself, "edge"], edge**0.5 @ along_itself(rows) @ edge**0.5),
    }


NAMES = list(cases(formulas.picture(LAYOUTS[0]), LAYOUTS[0]))


@pytest.mark.parametrize("layout", LAYOUTS, ids=["grey", "colour", "16-bit"])
@pytest.mark.parametrize("name", NAMES)
def test_distance_centroid_and_descent(name, layout):
    image = formulas.picture(layout)
    rows, (measure, matrices) = layout.cut(image), cases(image, layout)[name]
    distortion = fitted(measure, layout, rows)
    curve = (lambda x: formulas.brightness(x, layout.peak)) if "brightness" in name else np.asarray
    codebook = layout.cut(formulas.picture(layout, seed=5))[::4].astype(float)
    vectors, words = distortion.picture(image).vectors(), distortion.forward(codebook)

    expected = formulas.distances(curve(rows), curve(codebook), matrices)
    labels, found = vectors.nearest(words)
    assert_array_equal(labels, expected.argmin(axis=1))
    assert_allclose(found * vectors.weights(), expected.min(axis=1), rtol=1e-5, atol=1e-9)
    moved = distortion.inverse(vectors.cells(words).centroids(words))[np.unique(labels)]
    assert_allclose(curve(moved), formulas.centroids(curve(rows), labels, matrices), atol=1e-5 * layout.peak)

    errors = []
    for _ in range(8):
        cells = vectors.cells(words)
        words, errors = cells.centroids(words), [*errors, cells.error.sum()]
    assert (np.diff(errors) <= 1e-12 * errors[0]).all() and errors[-1] < errors[0]


NEUTRAL = ["activity:delta=0", "activity:kind=geometric,delta=0", "boundary:delta=1", "vddm:alpha=1"]


@pytest.mark.parametrize(
    "measure", [*NEUTRAL, "window:p=1", "edge:classes=1", "brightness:gamma=1,v0=0,n=1", np.eye(16)], ids=str
)
def test_neutral_parameters_leave_the_blocks_untouched(measure):
    layout = LAYOUTS[0]
    image, distortion = formulas.picture(layout), Distortion.parse(measure, 16, layout)
    batch = distortion.picture(image)
    assert distortion.is_plain and batch[1:4] == (None, None, None)
    assert_array_equal(batch.rows, layout.cut(image), strict=True)


def test_lees_three_patterns():
    patterns, reference = np.array([[127, 127], [143, 127], [143, 111]]), np.array([[135, 119]])

    def per_pixel(alpha):
        distortion = Distortion.parse(f"vddm:alpha={alpha}", 2)
        return distortion.vectors(patterns).vectors().nearest(distortion.forward(reference))[1] / 2

    assert list(per_pixel(1)) == [64, 64, 64]
    # The measure is linear in alpha, and at 0 it would be the variance of differences alone.
    assert list((4 * per_pixel(0.25) - per_pixel(1)) / 3) == [64, 0, 64]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_activity_classes_are_equally_likely_in_the_whole_set(layout):
    rows = layout.cut(formulas.picture(layout, 200, 200))
    rows = rows[np.argsort(rows.std(axis=1))]
    distortion = Distortion.parse("activity", layout.size, layout)
    whole = distortion.fitted(reduce(add, map(distortion.survey, np.array_split(rows, 7))))
    assert whole.settings() == fitted("activity", layout, rows).settings()
    levels, counts = np.unique(whole.vectors(rows).weights, return_counts=True)
    assert list(levels) == [1, 3, 5, 7]
    assert_allclose(counts / len(rows), 0.25, atol=0.015)


def test_continuous_activity_follows_a_blocks_rank():
    layout = LAYOUTS[0]
    rows = layout.cut(formulas.picture(layout, 200, 200))
    distortion = fitted("activity:kind=continuous", layout, rows)
    activity = formulas.activity(rows, layout, distortion.settings()[0]["positions"])
    share = (activity[:, None] > activity).mean(axis=1)
    assert_allclose(distortion.vectors(rows).weights, 1 + 6 * share, atol=0.15)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_brightness_gives_back_every_level(layout):
    distortion = Distortion.parse("brightness", layout.size, layout)
    levels = np.repeat(np.arange(layout.peak + 1), layout.size).reshape(-1, layout.size)[:4096]
    assert_allclose(distortion.inverse(distortion.forward(levels)), levels, atol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 7, 1)])
def test_a_flat_picture_has_edge_weights_of_one(shape):
    batch = Distortion.parse("edge", 16, LAYOUTS[0]).picture(np.full(shape, 9, np.uint8))
    assert (batch.pixel_weights == 1).all()


@pytest.mark.parametrize("name", [name for name in NAMES if "function" not in name])
def test_stored_settings_rebuild_the_measure(name):
    layout = LAYOUTS[1]
    image = formulas.picture(layout)
    distortion = fitted(cases(image, layout)[name][0], layout, layout.cut(image))
    again = Distortion.from_settings(json.loads(json.dumps(distortion.settings())), layout.size, layout)
    np.testing.assert_equal(again.picture(image), distortion.picture(image))


@pytest.mark.parametrize(
    "name", ["arithmetic", "corners", "vddm", "window", "edge", "matrix", "full function"]
)
def test_weight_map_is_the_diagonal_of_w(name):
    layout = LAYOUTS[0]
    image = formulas.picture(layout)
    rows, (measure, matrices) = layout.cut(image), cases(image, layout)[name]
    expected = layout.paste(np.broadcast_to(matrices.diagonal(0, -2, -1), rows.shape), image.shape)
    assert_allclose(fitted(measure, layout, rows).weight_map(image), expected[:, :, 0], rtol=1e-6)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_cosine(scale):
    random = np.random.default_rng(0)
    rows, codebook = random.normal(size=(300, 7)), random.normal(size=(20, 7))
    units, unit_words = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (rows, codebook))
    distortion = Distortion.parse("cosine", 7)
    vectors, words = distortion.vectors(rows * scale).vectors(), distortion.forward(codebook)
    labels, found = vectors.nearest(words)
    assert_array_equal(labels, (units @ unit_words.T).argmax(axis=1))
    assert_allclose(found, 2 - 2 * (units @ unit_words.T).max(axis=1))
    sums = np.array([units[labels == label].sum(axis=0) for label in range(20)])
    moved = distortion.constrain(vectors.cells(words).centroids(words))
    assert_allclose(moved, sums / np.linalg.norm(sums, axis=1, keepdims=True))
