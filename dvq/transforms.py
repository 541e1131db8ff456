"""Block transforms, and Kitajima's analysis of coding under a pre-emphasis window.

`signal` and `noise` are covariance matrices in the signal domain. A transform's basis vectors are its rows.
For blocks in two dimensions, take `np.kron` of two covariances, two windows or two transforms.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from dvq.checked import checked
from dvq.errors import InputError
from dvq.measures.kinds import window as _windows
from dvq.measures.kinds.matrix import symmetric

__all__ = [
    "block_wavelet",
    "dct",
    "klt",
    "markov_covariance",
    "noise_covariance",
    "noise_profile",
    "snr1",
    "snr2",
    "snr3",
    "window",
    "window_depth",
    "window_snr",
]

_Size = Annotated[int, Field(ge=1, le=4096)]
_Depth = Annotated[float, Field(ge=1)]
_Rate = Annotated[float, Field(ge=0, le=64)]
_Correlation = Annotated[float, Field(gt=-1, lt=1)]


@checked
def window(size: _Size, p: _Depth) -> NDArray:
    """The pre-emphasis window: (p − ½) / (i − ½) on the p samples at each end, and 1 between.

    Parameters
    ----------
    size
        The samples in a block.
    p
        The window's depth, in samples.

    Returns
    -------
    ndarray
        The weights, (size,).

    Examples
    --------
    >>> dvq.transforms.window(6, 2)
    array([3., 1., 1., 1., 1., 3.])
    """
    if p > (deepest := (size + 1) // 2):
        raise InputError(f"p must be at most {deepest} for a window of {size} samples, not {p:g}")
    return _windows.window(size, p)


@checked
def window_depth(
    peak_error: Annotated[float, Field(ge=0)], largest_jump: Annotated[float, Field(gt=0)]
) -> int:
    """The least p at which the error's envelope changes by at most `largest_jump` a pixel.

    Parameters
    ----------
    peak_error
        The largest error within a block.
    largest_jump
        The largest change that goes unseen between two pixels.

    Returns
    -------
    int
        The depth p.

    Examples
    --------
    >>> dvq.transforms.window_depth(peak_error=7, largest_jump=2)
    4
    """
    return math.ceil(round(peak_error / largest_jump + 0.5, 9))


@checked
def markov_covariance(size: _Size, rho: _Correlation) -> NDArray:
    """The covariance rho^|i − j| of a first-order Markov source.

    Parameters
    ----------
    size
        The samples in a block.
    rho
        The correlation of neighbouring samples.

    Returns
    -------
    ndarray
        The covariance, (size, size).

    Examples
    --------
    >>> dvq.transforms.markov_covariance(3, 0.5)[0]
    array([1.  , 0.5 , 0.25])
    """
    return rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def klt(signal: ArrayLike) -> tuple[NDArray, NDArray]:
    """The variances of a covariance's Karhunen-Loève transform, largest first, and that transform.

    Parameters
    ----------
    signal
        The signal's covariance, (n, n).

    Returns
    -------
    tuple of ndarray
        The variances, (n,), and the basis as rows, (n, n).

    Examples
    --------
    >>> dvq.transforms.klt([[1, 0.5], [0.5, 1]])[0]
    array([1.5, 0.5])
    """
    variances, vectors = np.linalg.eigh(_covariance(signal, "signal"))
    basis = vectors.T[::-1]
    # Either sign would do, and LAPACK's choice varies between builds.
    leading = (np.abs(basis) > 0.5 * np.abs(basis).max(axis=1, keepdims=True)).argmax(axis=1)
    return np.maximum(variances[::-1], 0), basis * np.sign(basis[np.arange(len(basis)), leading])[:, None]


@checked
def dct(size: _Size) -> NDArray:
    """The orthonormal DCT-II.

    Parameters
    ----------
    size
        The samples in a block.

    Returns
    -------
    ndarray
        The basis as rows, (size, size).

    Examples
    --------
    >>> dvq.transforms.dct(4)[0]
    array([0.5, 0.5, 0.5, 0.5])
    """
    import scipy.fft

    return scipy.fft.dct(np.eye(size), axis=0, norm="ortho")


@checked
def block_wavelet(size: _Size, order: Annotated[int, Field(ge=1, le=20)] = 2) -> NDArray:
    """The full tree of Daubechies filters of 2 · `order` taps, over a block that repeats; low bands first.

    Parameters
    ----------
    size
        The samples in a block: a power of two.
    order
        The filters' vanishing moments; 1 is Haar's.

    Returns
    -------
    ndarray
        The basis as rows, (size, size).

    Examples
    --------
    >>> dvq.transforms.block_wavelet(4, order=1)[1]
    array([ 0.5,  0.5, -0.5, -0.5])
    """
    if size & (size - 1):
        raise InputError(f"a block wavelet transform needs a size that is a power of two, not {size}")
    if size == 1:
        return np.ones((1, 1))
    taps, half = _daubechies(order), block_wavelet(size // 2, order)
    # Each output is centred on its two samples, or a half-size block would wrap round.
    delay = int(np.convolve(taps, [1, 1], "valid").argmax())
    outputs = np.arange(size // 2)[:, None]
    places = (2 * outputs + np.arange(2 * order) - delay) % size
    low, high = np.zeros((2, size // 2, size))
    np.add.at(low, (outputs, places), taps)
    np.add.at(high, (outputs, places), taps[::-1] * (-1) ** np.arange(len(taps)))
    return np.vstack([half @ low, (half @ high)[::-1]])  # Decimation mirrors the high band.


@checked
def noise_covariance(signal: object, rate: _Rate, window: object = None) -> NDArray:
    """The noise of an ideal coder with `rate` bits a sample: reverse water-filling in the windowed KLT.

    Parameters
    ----------
    signal
        The signal's covariance, (n, n).
    rate
        Bits for each sample.
    window
        A positive weight for each sample, (n,). The default is no window.

    Returns
    -------
    ndarray
        The noise's covariance in the signal domain, (n, n).

    Examples
    --------
    >>> dvq.transforms.noise_covariance(np.eye(2), rate=1).diagonal()
    array([0.25, 0.25])
    """
    signal = _covariance(signal, "signal")
    scale = _scale(window, len(signal))
    variances, basis = klt(signal * scale)
    # The water level if just the first 1, 2, ... components get bits. The true one is the highest.
    logs = np.log2(variances[variances > 0])
    levels = (np.cumsum(logs) - 2 * rate * len(signal)) / np.arange(1, len(logs) + 1)
    return basis.T * np.minimum(variances, 2 ** levels.max()) @ basis / scale


def noise_profile(signal: ArrayLike, rate: float, window: ArrayLike | None = None) -> NDArray:
    """That coder's noise variance at each sample of the block, after de-emphasis.

    Parameters
    ----------
    signal
        The signal's covariance, (n, n).
    rate
        Bits for each sample.
    window
        A positive weight for each sample, (n,). The default is no window.

    Returns
    -------
    ndarray
        The variances, (n,).

    Examples
    --------
    >>> dvq.transforms.noise_profile(np.eye(2), rate=2, window=[2, 1])
    array([0.03125, 0.125  ])
    """
    return noise_covariance(signal, rate, window).diagonal().copy()


def snr1(signal: ArrayLike, noise: ArrayLike, window: ArrayLike | None = None) -> float:
    """The ratio of powers in the window domain, in dB.

    Parameters
    ----------
    signal
        The signal's covariance, (n, n).
    noise
        The noise's covariance, (n, n).
    window
        A positive weight for each sample, (n,). The default is no window.

    Returns
    -------
    float
        Decibels.

    Examples
    --------
    >>> round(dvq.transforms.snr1(np.eye(2), np.diag([0.01, 0.1]), window=[2, 1]), 1)
    15.5
    """
    signal, noise = _pair(signal, noise)
    scale = _scale(window, len(signal))
    return 10 * math.log10(np.trace(signal * scale) / np.trace(noise * scale))


def snr2(signal: ArrayLike, noise: ArrayLike) -> float:
    """The ratio of powers in the signal domain, in dB.

    Parameters
    ----------
    signal
        The signal's covariance, (n, n).
    noise
        The noise's covariance, (n, n).

    Returns
    -------
    float
        Decibels.

    Examples
    --------
    >>> round(dvq.transforms.snr2(np.eye(2), np.diag([0.01, 0.1])), 1)
    12.6
    """
    return snr1(signal, noise)


def snr3(signal: ArrayLike, noise: ArrayLike) -> float:
    """The ratio of the geometric means of the eigenvalues, in dB. It is the same in either domain.

    Parameters
    ----------
    signal
        The signal's covariance, (n, n).
    noise
        The noise's covariance, (n, n).

    Returns
    -------
    float
        Decibels.

    Examples
    --------
    >>> round(dvq.transforms.snr3(np.eye(2), np.diag([0.01, 0.1])), 1)
    15.0
    """
    signs, logs = np.linalg.slogdet(pair := _pair(signal, noise))
    if (signs <= 0).any():
        raise InputError("SNR3 needs signal and noise covariances that are positive definite")
    return float(10 / math.log(10) * (logs[0] - logs[1]) / len(pair[0]))


class _Ratios(NamedTuple):
    snr1: float
    snr2: float
    snr3: float

    def __str__(self) -> str:
        return ", ".join(f"{name.upper()} {value:.1f} dB" for name, value in self._asdict().items())


@checked
def window_snr(size: _Size = 16, rho: _Correlation = 0.95, p: _Depth = 4, rate: _Rate = 0.5) -> _Ratios:
    """SNR1, SNR2 and SNR3 of a Markov source under a window of depth p; p = 1 is no window.

    Parameters
    ----------
    size
        The samples in a block.
    rho
        The correlation of neighbouring samples.
    p
        The window's depth, in samples.
    rate
        Bits for each sample.

    Returns
    -------
    tuple
        A named tuple of `snr1`, `snr2` and `snr3`, in decibels.

    Examples
    --------
    >>> print(dvq.window_snr(p=4))
    SNR1 15.4 dB, SNR2 9.6 dB, SNR3 3.0 dB
    """
    signal, weights = markov_covariance(size, rho), window(size, p)
    noise = noise_covariance(signal, rate, weights)
    return _Ratios(snr1(signal, noise, weights), snr2(signal, noise), snr3(signal, noise))


def _daubechies(order: int) -> NDArray:
    """The low-pass filter of least delay with so many vanishing moments, by spectral factorization."""
    # Its power is cos^2N · P(sin²). In 4 · sin², P's coefficients are of one size, and its roots accurate.
    roots = np.roots([math.comb(order - 1 + i, i) / 4**i for i in reversed(range(order))]).astype(complex)
    middles = 1 - roots / 2
    zeros = middles + np.sqrt(middles**2 - 1)
    zeros = np.where(np.abs(zeros) < 1, zeros, 1 / zeros)
    # Multiplied as spectra: as polynomials, the factors would cancel away half of the digits.
    delays = np.exp(-1j * np.pi * np.arange(2 * order) / order)
    taps = np.fft.ifft((1 + delays) ** order * np.prod(1 - np.outer(zeros, delays), axis=0)).real
    return taps * math.sqrt(2) / taps.sum()


def _numbers(values: object, name: str) -> NDArray:
    try:
        return np.asarray_chkfinite(np.asarray(values, np.float64))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of finite numbers") from None


def _covariance(values: object, name: str) -> NDArray:
    matrix = _numbers(values, name)
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise InputError(f"{name} must be a square covariance matrix, not of shape {matrix.shape}")
    matrix = symmetric(matrix, name)
    least, most = np.linalg.eigvalsh(matrix)[[0, -1]]
    if most <= 0 or least < -1e-6 * most:
        raise InputError(f"{name} is no covariance: its eigenvalues run from {least:.3g} to {most:.3g}")
    return matrix


def _pair(signal: ArrayLike, noise: ArrayLike) -> tuple[NDArray, NDArray]:
    signal, noise = _covariance(signal, "signal"), _covariance(noise, "noise")
    if signal.shape != noise.shape:
        raise InputError(f"signal is {signal.shape} and noise {noise.shape}: they must have one shape")
    return signal, noise


def _scale(window: object, size: int) -> NDArray:
    """What a window multiplies a covariance by."""
    weights = np.ones(size) if window is None else _numbers(window, "window").ravel()
    if len(weights) != size or weights.min() <= 0:
        raise InputError(f"window must hold {size} positive numbers, one for each sample")
    return np.outer(weights, weights)
