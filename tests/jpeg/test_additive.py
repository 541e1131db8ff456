import numpy as np
import pytest

from dvq.jpeg.design.additive import additive_sums, solve_additive
from dvq.jpeg.design.examples import Example, quantize
from dvq.jpeg.restore.additive import BASIS, Codebooks
from tests.jpeg.samples import scene


def terms(indices, steps, scales, levels):
    """Each (row, column, codebook, level, weight) that a plane's indices address."""
    dc = np.pad(indices[..., 0].astype(int), 1, "edge")
    for row, column in np.ndindex(scales.shape):
        rises = [
            dc[row + y, column + x] - dc[row + 1, column + 1] for y, x in ((0, 1), (1, 0), (1, 2), (2, 1))
        ]
        sizes = [*(steps[1:] * scales[row, column]), *[steps[0]] * 4]
        for codebook, index in enumerate([*indices[row, column, 1:].tolist(), *rises]):
            if index:
                yield row, column, codebook, min(abs(index), levels) - 1, np.sign(index) * sizes[codebook]


def oracle(indices, steps, scales, corrections):
    _, levels, support, _ = corrections.shape
    coefficients = indices * np.where(np.arange(64), scales[..., None], 1) * steps
    plane = np.einsum("rck,kyx->rycx", coefficients, BASIS).reshape(8 * len(indices), -1)
    lap = support // 2 - 4
    padded = np.pad(plane, lap)
    for row, column, codebook, level, weight in terms(indices, steps, scales, levels):
        padded[8 * row :, 8 * column :][:support, :support] += weight * corrections[codebook, level]
    return padded[lap : lap + plane.shape[0], lap : lap + plane.shape[1]]


def example(seed, height=40, width=56):
    rng = np.random.default_rng(seed)
    plane = (scene(height, width)[..., seed % 3] - 128.0 + rng.normal(0, 6, (height, width))).astype(
        np.float32
    )
    steps = np.linspace(20, 200, 64, dtype=np.float32)
    scales = rng.choice(np.float32([1, 1.5]), (height // 8, width // 8))
    indices, plain = quantize(plane, steps, scales)
    return Example(plane, indices, steps, scales, plane - plain, 1.0)


@pytest.mark.parametrize("support", [8, 14, 24, 30])
def test_decoding_matches_the_oracle(support):
    rng = np.random.default_rng(support)
    indices = (rng.integers(-5, 6, (3, 5, 64)) * (rng.random((3, 5, 64)) < 0.3)).astype(np.int16)
    steps, scales = rng.integers(1, 30, 64), rng.uniform(0.5, 2, (3, 5)).astype(np.float32)
    corrections = rng.normal(0, 0.05, (67, 3, support, support)).astype(np.float32)
    decoded = Codebooks(corrections).decode(indices, steps, scales, level=0)
    np.testing.assert_allclose(decoded, oracle(indices, steps, scales, corrections), atol=2e-3)


def test_indices_unseen_in_training_add_the_dct_basis():
    coded = example(0)
    corrections, _ = solve_additive(additive_sums([coded], 14, 2, False), 14, "exact")
    assert corrections[0].any()
    assert not coded.indices[..., 63].any()
    indices = np.zeros((3, 3, 64), np.int16)
    indices[1, 1, 63] = -3
    decoded = Codebooks(corrections).decode(indices, coded.steps, level=0)
    np.testing.assert_allclose(decoded, np.pad(-3 * coded.steps[63] * BASIS[63], 8), atol=1e-3)


def test_the_exact_solve_is_ridge_regression():
    examples, entries = [example(seed) for seed in range(3)], 67 * 2
    sums = additive_sums(examples, 8, 2, True)
    design = np.zeros((3, 5, 7, entries))
    for number, each in enumerate(examples):
        for row, column, codebook, level, weight in terms(each.indices, each.steps, each.scales, 2):
            design[number, row, column, 2 * codebook + level] = weight
    design = design.reshape(-1, entries)
    wanted = np.array([each.error.reshape(5, 8, 7, 8).swapaxes(1, 2) for each in examples]).reshape(-1, 64)
    steps = np.repeat(examples[0].steps[[*range(1, 64), 0, 0, 0, 0]], 2)
    prior = 100 * steps**2 * np.mean([each.scales**2 for each in examples])
    expected = np.linalg.solve(design.T @ design + np.diag(prior), design.T @ wanted)
    np.testing.assert_allclose(solve_additive(sums, 8, "exact")[0].reshape(entries, 64), expected, atol=2e-4)


@pytest.mark.parametrize(("support", "solver"), [(14, "cyclic"), (14, "exact"), (24, "exact")])
def test_the_error_foretold_by_the_sums_is_that_of_decoding(support, solver):
    inner = example(1)
    # A flat rim, so that no code vector laps past the plane.
    coded = Example(
        None,
        np.pad(inner.indices, ((2, 2), (2, 2), (0, 0))),
        inner.steps,
        np.pad(inner.scales, 2, constant_values=1),
        np.pad(inner.error, 16),
        1.0,
    )
    corrections, errors = solve_additive(additive_sums([coded], support, 2, True), support, solver)
    plain, decoded = (
        Codebooks(each).decode(coded.indices, coded.steps, coded.scales)
        for each in (0 * corrections, corrections)
    )
    assert errors[0] == pytest.approx(np.mean(coded.error**2), rel=1e-4)
    assert errors[-1] == pytest.approx(np.mean((plain + coded.error - decoded) ** 2), rel=0.01)
    assert (np.diff(errors) < 0).all()
    assert len(errors) > 2 if solver == "cyclic" else len(errors) == 2
