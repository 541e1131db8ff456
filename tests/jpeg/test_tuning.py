"""The gradient of the whole cascade, against finite differences."""

import numpy as np
import pytest

from dvq.jpeg.bitstream.tables import Encoder, quality_tables
from dvq.jpeg.design.examples import Augmenter, to_planes
from dvq.jpeg.design.gradient import cascade_gradient
from dvq.jpeg.restore.additive import Codebooks
from dvq.jpeg.restore.cascade import PlaneDecoder
from dvq.jpeg.restore.stages import SHAPES, STAGES
from dvq.jpeg.restore.tiles import Workspace
from tests.jpeg.samples import scene


@pytest.mark.parametrize("name", [name for name in STAGES if name != "blend-guided"])
def test_the_gradient_in_a_stage_and_through_it_matches_finite_differences(name):
    rng, augmenter = np.random.default_rng(0), Augmenter(Encoder(quality_tables(30)), 1, 1.5, 0, 0)
    pieces = (augmenter.variant(scene(70, 70), rng, (40, 48)) for _ in range(8))
    examples = [augmenter.example(to_planes(piece)[0], 0, rng) for piece in pieces]
    names, plain = ("shrink-small", "cell", name, "cell"), Codebooks(np.zeros((67, 1, 8, 8), np.float32))
    weights = [rng.normal(0, 0.04, SHAPES[each]) for each in names]

    def gradient(number=0, change=0.0):
        tables = [np.float32(each + change if i == number else each) for i, each in enumerate(weights)]
        return cascade_gradient(
            examples, PlaneDecoder(plain, tuple(zip(names, tables, strict=True))), Workspace()
        )

    for number, slopes in enumerate(gradient().slopes):
        slopes = slopes.reshape(weights[number].shape)
        change = 2e-4 * np.sign(slopes) * rng.random(slopes.shape)
        rise = gradient(number, change).error - gradient(number, -change).error
        assert rise == pytest.approx(2 * np.vdot(slopes, change), rel=0.02)
