"""The quadtree codec's kernels, against plain NumPy."""

import itertools

import numpy as np
import pytest
from scipy.fft import dctn, idctn
from skimage import data as samples

from dvq.kernels.pictures.quadtree import bits, blocks
from dvq.kernels.pictures.quadtree.examples import add_examples
from dvq.kernels.pictures.quadtree.levels import TRELLIS
from dvq.kernels.pictures.quadtree.search import Search
from dvq.pictures.quadtree import decoder, predictors, shipped, stream
from dvq.pictures.quadtree.planes import to_pixels, to_planes
from dvq.pictures.quadtree.scheme import tables_of

TABLES = tables_of(shipped.model())
PICTURE = samples.astronaut()[40:168, 150:278]
SOURCE, RUNG = to_planes(PICTURE), stream.rung_of(9)
SHAPES = pytest.mark.parametrize(("h", "w"), blocks.shapes())


@pytest.fixture(scope="module")
def coded():
    return stream.encode(SOURCE, TABLES, RUNG, events=1 << 20)


def block_at(work, start, h, w):
    return work[start : start + blocks.AREA].reshape(64, 64)[:h, :w]


def each_block(frame):
    for row, column in np.ndindex(frame.cells.shape[:2]):
        h, w = map(int, frame.cells[row, column, :2])
        if not (4 * row % h or 4 * column % w):
            yield 4 * row, 4 * column, h, w, frame.cells[row, column]


def test_planes_keep_squared_errors():
    other = PICTURE[::-1]
    expected = np.square(PICTURE - other.astype(float)).sum()
    assert np.square(SOURCE - to_planes(other))[..., :128].sum() == pytest.approx(expected, rel=1e-5)
    assert np.array_equal(to_pixels(SOURCE, 128, 128), PICTURE)


@SHAPES
def test_the_dct_and_its_inverse(h, w):
    work = blocks.new_work()
    blocks.forward(SOURCE, 1, 64, 64, h, w, work, blocks.SUMMED)
    block = SOURCE[1, 64 : 64 + h, 64 : 64 + w]
    assert np.allclose(block_at(work, blocks.SUMMED, h, w), dctn(block, norm="ortho"), atol=0.02)
    blocks.inverse(work, h, w, h, w)
    assert np.allclose(block_at(work, blocks.SAMPLES, h, w), block, atol=0.01)


@SHAPES
def test_a_prediction_is_a_linear_map_of_the_border(h, w):
    work, shape, planes = blocks.new_work(), blocks.shapes().index((h, w)), to_planes(samples.astronaut())
    places, inputs, mean = predictors._border(h, w)
    # At the start of a root, what lies below is coded already only for a smaller block.
    border = planes[0, 64 + np.minimum(places[:, 0], 63), 64 + places[:, 1]]
    blocks.read_borders(planes, 64, 64, h, w, work)
    assert np.allclose(work[blocks.BORDERS :][: blocks.INPUTS], inputs @ border, atol=0.01)
    blocks.predict(TABLES.predictors, 3, 0, h, w, work)
    expected = inputs @ border @ TABLES.predictors[shape, 3] / blocks.PREDICTOR_UNIT
    expected[0] += mean @ border * np.sqrt(h * w)
    assert np.allclose(work[blocks.PREDICTIONS :][: 8 * min(h, 8)], expected[: 8 * min(h, 8)], atol=0.1)


def test_luma_is_its_prediction_and_values_that_follow_the_trellis(coded):
    frame, work, pixels = coded.frame, blocks.new_work(), coded.frame.pixels
    for y, x, h, w, cell in each_block(frame):
        values = frame.values[0, y : y + h, x : x + w].astype(int)
        if np.abs(values).max() == 127:
            continue
        state = 0
        for u, v in sorted(np.ndindex(h, w), key=lambda at: (at[0] * w + at[1] * h, at[0])):
            assert not values[u, v] or values[u, v] % 2 == state % 2
            state = TRELLIS[state, (abs(values[u, v]) + 1) // 2 % 2]
        blocks.read_borders(pixels, y, x, h, w, work)
        blocks.predict(TABLES.predictors, int(cell[blocks.CLASS]), 0, h, w, work)
        coefficients = values * frame.step
        coefficients[:8, :8] += work[blocks.PREDICTIONS :][:64].reshape(8, 8)[:h, :w]
        assert np.allclose(pixels[0, y : y + h, x : x + w], idctn(coefficients, norm="ortho"), atol=0.02)


def test_the_decoder_has_the_encoders_frame(coded):
    frame = stream.decode(coded.payload, TABLES, 3, 128, 128)
    assert all(np.array_equal(ours, theirs) for ours, theirs in zip(frame[:4], coded.frame[:4], strict=True))


def test_the_payload_is_as_long_as_its_decisions_say(coded):
    logits, spent = TABLES.logits.reshape(-1, bits.LANES) / 32, 0.0
    for *rows, decision in coded.events.tolist():
        rows, (lane, bit) = [row for row in rows if row], divmod(decision, 2)
        one = 1 / (1 + np.exp(-logits[rows, lane].sum()))
        spent -= np.log2(one if bit else 1 - one)
        logits[rows, lane] += (bit - one) * TABLES.adaptation / 4096
    # The rest is the plain bits of large levels.
    assert 0.96 < spent / (8 * len(coded.payload)) < 1


def test_descent_is_adagrad(coded):
    events, shape = coded.events[:2000], (bits.SLOTS * bits.ROWS, bits.LANES)
    logits, squares, found = np.zeros(shape), np.ones(shape), np.zeros(shape, np.float32)
    for n, (*rows, decision) in enumerate(events.tolist()):
        rows, (lane, bit) = [row for row in rows if row], divmod(decision, 2)
        error = bit - 1 / (1 + np.exp(-logits[rows, lane].sum()))
        squares[rows, lane] += error**2
        logits[rows, lane] += 0.2 * (1 - n / len(events)) * error / np.sqrt(squares[rows, lane])
    bits.descend(events, 0.2, found, np.ones(shape, np.float32))
    assert np.allclose(found, logits, atol=0.01)


@pytest.mark.parametrize("less", [{"smallest": 8, "largest": 8}, {"classes": 1}, {"slopes": 1}])
def test_each_choice_lowers_the_cost(coded, less):
    def cost(one):
        error = np.square(one.frame.pixels - SOURCE)[..., :128].sum() / one.frame.step**2
        return error + Search().price * 8 * len(one.payload)

    assert cost(coded) < cost(stream.encode(SOURCE, TABLES, RUNG, search=Search(**less)))


def test_examples_are_counted_by_shape_and_class(coded):
    sums, counts = np.zeros((9, 16, 49, 113)), np.zeros((9, 16))
    add_examples(coded.frame, SOURCE, sums, counts)
    expected = np.zeros((9, 16))
    for *_, h, w, cell in each_block(coded.frame):
        expected[blocks.shapes().index((h, w)), cell[blocks.CLASS]] += 1
    assert np.array_equal(counts, expected)
    assert np.allclose(sums[..., :49], sums[..., :49].swapaxes(2, 3)) and sums.any()


@pytest.mark.parametrize("name", ["seam", "settle"])
def test_a_stage_removes_the_error_that_its_sums_promise(coded, name):
    frame, random = coded.frame, np.random.default_rng(0)
    earlier = [] if name == "seam" else [decoder.DecoderStage("seam", shipped.model()["stage_00_seam"])]
    planes = decoder.restore(frame, earlier)
    stage, gain = decoder.solve_stage(name, decoder.stage_sums(name, frame, planes, SOURCE, random))
    before, after = (
        np.square(each - SOURCE)[..., :128].sum() / frame.step**2
        for each in (planes, decoder.restore(frame, [*earlier, stage]))
    )
    # Seams cross at the corners of blocks, where each is fitted as if it were alone.
    assert before - after == pytest.approx(gain, rel=0.3 if name == "seam" else 0.01)


def test_tiles_cover_a_plane_once():
    for height, width in itertools.product((8, 72, 520, 1032), repeat=2):
        seen = np.zeros((height, width + blocks.MARGIN), int)
        for (h, w), corners in decoder._groups(seen):
            for top, left in corners:
                seen[top : top + h, left : left + w] += 1
        assert (seen[:, :width] == 1).all()
