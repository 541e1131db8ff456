"""The quadtree codec's kernels, against plain NumPy."""

import itertools

import numpy as np
import pytest
from scipy.fft import dctn, idctn
from skimage import data as samples

from dvq.jpeg.restore.stages import FILTERS
from dvq.jpeg.restore.tiles import Workspace
from dvq.kernels.pictures.quadtree import bits, blocks
from dvq.kernels.pictures.quadtree.examples import add_examples
from dvq.kernels.pictures.quadtree.layouts import paste_stack, restack
from dvq.kernels.pictures.quadtree.levels import TRELLIS
from dvq.kernels.pictures.quadtree.seam import SEAM_SHAPE
from dvq.kernels.pictures.quadtree.search import Search
from dvq.kernels.pictures.quadtree.settle import SETTLE_SHAPE
from dvq.pictures.quadtree import decoder, filters, predictors, shipped, stream
from dvq.pictures.quadtree.planes import to_planes, write_pixels
from dvq.pictures.quadtree.scheme import stages_of, tables_of

TABLES = tables_of(shipped.model())
PICTURE = samples.astronaut()[40:168, 150:278]
SOURCE, RUNG = to_planes(PICTURE), stream.rung_of(9)
SHAPES = pytest.mark.parametrize(("h", "w"), blocks.shapes())


@pytest.fixture(scope="module")
def coded():
    return stream.encode(SOURCE, TABLES, RUNG, events=1 << 20)


def to_pixels(planes, height, width, depth=8):
    write_pixels(planes, 0, pixels := np.empty((height, width, len(planes)), f"u{depth // 8}"))
    return pixels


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

    assert cost(coded) < cost(stream.encode(SOURCE, TABLES._replace(search=Search(**less)), RUNG))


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


def test_a_stage_that_needs_jpeg_indices_is_unknown():
    assert decoder.is_known("luma_steer") and not decoder.is_known("luma_cell")


def test_the_seams_are_sums_of_code_vectors(coded):
    frame, vectors = coded.frame, np.random.default_rng(0).normal(0, 0.1, SEAM_SHAPE).astype(np.float32)
    expected = frame.pixels.astype(float)
    for field in blocks.HEIGHT, blocks.WIDTH:
        cells, plain, out = frame.cells, frame.pixels, expected
        if field == blocks.HEIGHT:
            cells, plain, out = cells.swapaxes(0, 1), plain.swapaxes(1, 2), out.swapaxes(1, 2)
        for plane, y, x in itertools.product(range(3), range(128), range(4, 128, 4)):
            pair = cells[y // 4, x // 4 - 1 : x // 4 + 1].astype(int)
            (before, after), line = pair[:, field], plain[plane, y]
            if x % after:
                continue
            rises = np.diff(line[x - 4 : x + 4]) / frame.step
            far = np.array(
                [line[x - 4] - line[x - min(before, 8)], line[x + min(after, 8) - 1] - line[x + 3]]
            )
            terms = np.r_[rises.clip(-0.4, 0.4), np.r_[rises, far / frame.step].clip(-1.6, 1.6)] * frame.step
            octaves = np.minimum(np.log2(pair[:, field]) - 2, 3)
            system = 64 * (plane > 0) + octaves @ [16, 4] + (pair[:, blocks.DENSITY + plane] > 0) @ [2, 1]
            first, last = -min(before // 2, 8), min(after // 2, 8)
            out[plane, y, x + first : x + last] += terms @ vectors[int(system), :, 8 + first : 8 + last]
    assert np.allclose(decoder.restore(frame, [decoder.DecoderStage("seam", vectors)]), expected, atol=1e-3)


def test_settling_moves_each_coefficient_by_its_terms(coded):
    frame, weights = coded.frame, np.random.default_rng(0).normal(0, 0.1, SETTLE_SHAPE).astype(np.float32)
    earlier = stages_of(shipped.model())[:2]
    expected = decoder.restore(frame, earlier).astype(float)
    for (y, x, h, w, cell), plane in itertools.product(each_block(frame), range(3)):
        block = np.s_[plane, y : y + h, x : x + w]
        move = dctn(expected[block] - frame.pixels[block], norm="ortho") / frame.step
        values, group = frame.values[block].astype(int), 3 * (plane > 0) + (h * w > 64) + (h * w > 256)
        terms = np.dstack([move, move.clip(-0.2, 0.2), move.clip(-0.6, 0.6), np.sign(values)]) * frame.step
        own = weights.reshape(6, 5, 12, 4)[group, np.minimum(abs(values), 4), frame.energy[block] // 2]
        expected[block] += (cell[blocks.DENSITY + plane] > 0) * idctn((terms * own).sum(axis=2), norm="ortho")
    found = decoder.restore(frame, [*earlier, decoder.DecoderStage("settle", weights)])
    assert np.allclose(found[..., :128], expected[..., :128], atol=1e-3)


@pytest.mark.parametrize(("channels", "depth"), [(1, 8), (1, 16), (3, 8), (3, 16)])
def test_pixels_are_the_rounded_inverse_of_planes(channels, depth):
    planes = np.random.default_rng(0).normal(0, 150, (channels, 8, 48)).astype(np.float32)
    matrix = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
    exact = (planes[:, :5, :37].transpose(1, 2, 0) @ matrix[:channels, :channels] + 128).clip(0, 255)
    assert np.abs(to_pixels(planes, 5, 37, depth) - exact * (2**depth - 1) / 255).max() < 0.52


def test_stacks_hold_tiles_and_cover_a_plane_once():
    for height, width in itertools.product((8, 72, 520), (8, 72, 1032)):
        plane = np.random.default_rng(0).random((height, width + blocks.MARGIN), np.float32)
        padded, total = np.pad(plane[:, :width], ((8, 256), (8, 256)), "edge"), np.zeros_like(plane)
        for group in filters.groups_of(plane[None], 1):
            (h, w), corners = group.shape, np.resize(group.corners, (8, 2))
            stack = filters.stack_of("", plane, corners, group.shape, Workspace())
            for lane, (top, left) in enumerate(corners + 8):
                assert np.array_equal(stack[..., lane], padded[top : top + h, left : left + w])
            paste_stack(stack, corners, np.array([(8, h - 8)] * 8), 8, part := np.zeros_like(plane))
            total += part
        assert np.array_equal(total[:, :width], plane[:, :width])


def test_restack_moves_rows_between_lanes():
    random = np.random.default_rng(0)
    stack, origins = random.random((5, 24, 8), np.float32), random.integers(40, size=(7, 8))
    restack(stack, origins, out := np.empty((7, 24, 8), np.float32))
    assert np.array_equal(out, stack[origins >> 3, :, origins & 7].transpose(0, 2, 1))


@pytest.mark.parametrize("name", [f"{kind}_{own}" for own in FILTERS for kind in ("luma", "chroma")][1::3])
@pytest.mark.parametrize("height", [24, 152])
def test_strips_have_the_bits_of_whole_tiles(name, height):
    (kind, _, own), random = name.partition("_"), np.random.default_rng(0)
    planes = random.normal(0, 9, (3, 8 * (height - 16), 40 + blocks.MARGIN)).astype(np.float32)
    stages = [FILTERS[own], FILTERS["steer"], FILTERS[own], FILTERS[own]]
    weighted = [(stage, random.normal(0, 0.02, stage.shape).astype(np.float32)) for stage in stages]
    source, luma = (planes[:1], None) if kind == "luma" else (planes[1:], planes[0])
    corners, found = [(top - 8, -8) for top in range(0, planes.shape[1], height - 16)], []
    for size in 8, 4, 2, 1:
        found.append(out := np.zeros_like(source))
        for first in range(0, 8, size):
            group = filters.Group((height, 56), tuple(corners[first : first + size]))
            filters.apply_filters(weighted, 10.0, source, luma, out, group, Workspace())
    assert found[0][..., :40].all() and all(np.array_equal(found[0], each) for each in found)
