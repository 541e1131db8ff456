import math

import numpy as np
import pytest
from scipy.signal import convolve2d

from dvq.errors import InputError
from dvq.report.metrics import psnr, psnr_b, ssim


def noisy_pair(shape):
    rng = np.random.default_rng(0)
    original = rng.integers(20, 230, shape)
    return original.astype(np.uint8), (original + rng.integers(-20, 21, shape)).astype(np.uint8)


@pytest.mark.parametrize(("dtype", "peak"), [(np.uint8, 255), (np.uint16, 65535)])
def test_psnr_takes_its_peak_from_the_type_and_does_not_wrap(dtype, peak):
    black = np.zeros((4, 5, 3), dtype)
    assert psnr(black, black + 1) == pytest.approx(20 * math.log10(peak))
    assert psnr(black, black + peak) == 0
    assert psnr(black, black) == math.inf


def test_ssim_follows_wangs_formula():
    original, decoded = noisy_pair((20, 30))
    taps = np.exp(-(np.arange(-5, 6) ** 2) / (2 * 1.5**2))
    window = np.outer(taps, taps) / taps.sum() ** 2
    x, y = original.astype(float), decoded.astype(float)
    mx, my, xx, yy, xy = (convolve2d(z, window, "valid") for z in (x, y, x * x, y * y, x * y))
    c1, c2 = 2.55**2, 7.65**2
    top = (2 * mx * my + c1) * (2 * (xy - mx * my) + c2)
    bottom = (mx**2 + my**2 + c1) * (xx - mx**2 + yy - my**2 + c2)
    assert ssim(original, decoded) == pytest.approx(np.mean(top / bottom))


def test_psnr_b_charges_for_steps_on_block_borders_only():
    original = np.full((16, 16), 100, np.uint8)
    stepped = original.copy()
    stepped[:, 8:] += 4
    # Half of the border pairs differ by 4, and the weight is log 8 / log 16.
    assert psnr_b(original, stepped) == pytest.approx(10 * math.log10(255**2 / (8 + 8 * 0.75)))
    shifted = np.roll(stepped, -3, axis=1)
    assert psnr_b(original, shifted) == psnr(original, shifted)
    assert psnr_b(original, shifted, block=(8, 5)) < psnr(original, shifted)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 9, 3), (24, 24, 1), (24, 24, 3)])
def test_any_size_is_scored_and_bit_depth_changes_nothing(shape):
    original, decoded = noisy_pair(shape)
    for metric in (psnr, ssim, psnr_b):
        score = metric(original, decoded)
        assert 0 < score < metric(original, original)
        assert metric(original * np.uint16(257), decoded * np.uint16(257)) == pytest.approx(score)


@pytest.mark.parametrize("metric", [psnr, ssim, psnr_b])
def test_unlike_pictures_are_refused(metric):
    picture = np.zeros((4, 4), np.uint8)
    with pytest.raises(InputError, match="shapes"):
        metric(picture, picture[:1])
    with pytest.raises(InputError, match="uint16"):
        metric(picture, picture.astype(float))
