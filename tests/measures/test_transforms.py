"""Kitajima's analysis, and the block transforms."""

import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

import dvq

transforms = dvq.transforms


@pytest.mark.parametrize(("p", "table"), [(1, [11.8, 11.8, 3.0]), (4, [15.4, 9.6, 3.0])])
def test_kitajimas_table(p, table):
    assert [round(value, 1) for value in transforms.window_snr(16, 0.95, p, 0.5)] == table


def test_the_window_moves_noise_from_the_ends_to_the_middle():
    signal = transforms.markov_covariance(16, 0.95)
    plain, windowed = (transforms.noise_profile(signal, 0.5, w) for w in (None, transforms.window(16, 4)))
    assert (windowed[[0, -1]] < plain[[0, -1]] / 4).all() and (windowed[4:12] > plain[4:12]).all()


def test_at_a_high_rate_noise_is_white_in_the_window_domain():
    signal, window = transforms.markov_covariance(8, 0.9), transforms.window(8, 3)
    assert_allclose(window, [5, 5 / 3, 1, 1, 1, 1, 5 / 3, 5])
    level = np.linalg.det(signal * np.outer(window, window)) ** (1 / 8) / 4**6
    assert_allclose(transforms.noise_profile(signal, 6, window), level / window**2)


@pytest.mark.parametrize("rate", [0, 0.1, 1, 5])
def test_snr3_is_six_decibels_a_bit_under_any_window(rate):
    signal, window = transforms.markov_covariance(8, 0.9), transforms.window(8, 3)
    signal, window = np.kron(signal, signal), np.outer(window, window)
    noise = transforms.noise_covariance(signal, rate, window)
    assert transforms.snr3(signal, noise) == pytest.approx(20 * np.log10(2) * rate, abs=1e-6)


@pytest.mark.parametrize(("error", "jump", "p"), [(7, 2, 4), (7.1, 2, 5), (0, 1, 1), (1.05, 0.3, 4)])
def test_the_rule_for_p(error, jump, p):
    assert transforms.window_depth(error, jump) == p
    assert np.abs(np.diff(error / transforms.window(16, p))).max() <= jump + 1e-12


def test_klt_diagonalizes():
    signal = transforms.markov_covariance(9, 0.8)
    variances, basis = transforms.klt(signal)
    assert_allclose(basis @ signal @ basis.T, np.diag(variances), atol=1e-12)
    assert (np.diff(variances) < 0).all() and (basis[0] > 0).all()


@pytest.mark.parametrize("order", [1, 2, 4, 10])
@pytest.mark.parametrize("size", [1, 2, 8, 16])
def test_block_wavelets_are_orthonormal(size, order):
    basis = transforms.block_wavelet(size, order)
    assert_allclose(basis @ basis.T, np.eye(size), atol=1e-12)
    assert_allclose(basis[0], size**-0.5)


def test_block_wavelet_is_the_periodic_packet_tree():
    block = np.random.default_rng(0).normal(size=8)
    haar = pywt.WaveletPacket(block, "db1", "periodization", 3).get_level(3, "freq")
    assert_allclose(transforms.block_wavelet(8, 1) @ block, [node.data[0] for node in haar])
    low_band = transforms.block_wavelet(4, 2).T @ transforms.block_wavelet(8, 2)[:4] @ block
    assert_allclose(low_band, pywt.dwt(np.roll(block, -1), "db2", "periodization")[0])


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("window", (8, 5), "at most 4"),
        ("window", (8, 0), "p should be"),
        ("window_depth", (1, 0), "largest_jump"),
        ("markov_covariance", (8, 1), "rho"),
        ("block_wavelet", (6,), "power of two"),
        ("klt", (np.ones(3),), "square"),
        ("snr2", (np.eye(2), -np.eye(2)), "noise is no covariance"),
        ("snr2", (np.eye(2), np.eye(3)), "one shape"),
        ("snr3", (np.eye(2), np.ones((2, 2))), "positive definite"),
        ("noise_profile", (np.eye(2), 1, [1, 0]), "2 positive numbers"),
        ("noise_profile", (np.eye(2), -1), "rate"),
    ],
)
def test_refusals(name, arguments, words):
    with pytest.raises(dvq.InputError, match=words):
        getattr(transforms, name)(*arguments)


@pytest.mark.parametrize("order", range(1, 21))
def test_daubechies_filters_are_those_of_pywavelets(order):
    np.testing.assert_allclose(transforms._daubechies(order), pywt.Wavelet(f"db{order}").rec_lo, atol=1e-12)
