"""What is refused, and with which words."""

import numpy as np
import pytest

from dvq.blocks import Layout
from dvq.errors import InputError
from dvq.measures import Distortion


@pytest.mark.parametrize(
    ("measure", "words"),
    [
        ("boundry", "unknown measure 'boundry'.*Did you mean boundary"),
        ("vddm:beta=1", "takes alpha"),
        ("vddm:0.8", "takes alpha"),
        ("mse:p=1", "no parameters"),
        ("vddm:alpha=1,alpha=2", "alpha is given twice"),
        (["vddm", "vddm:alpha=2"], "given twice"),
        ("vddm:alpha=-1", "alpha must be a number from"),
        ("vddm:alpha=nan", "alpha must be"),
        ("vddm:alpha=1/0", "alpha must be"),
        ("activity:delta=-1", "delta must be"),
        ("activity:classes=2.5", "whole number"),
        ("activity:kind=linear", "arithmetic, geometric, continuous"),
        ("boundary:delta=0.5", "delta must be"),
        ("boundary:p=3,q=2", "q must be at least p"),
        ("window:p=3", "at most 2 for 4x4"),
        ("window:p=0", "p must be"),
        ("edge:classes=0", "classes must be"),
        ("brightness:n=0", "n must be"),
        ("cosine", "for plain vectors"),
        (np.ones((16, 16)), "not positive definite"),
        (-np.eye(16), "not positive definite"),
        (np.arange(16), "not positive definite"),
        (np.tri(16), "not symmetric"),
        (np.eye(4), "must be 16 x 16"),
        (np.eye(16) * np.nan, "NaN"),
        (3, "a name, a matrix of real numbers or a function"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_measures(measure, words):
    with pytest.raises(InputError, match=words):
        Distortion.parse(measure, 16, Layout(4, 4))


@pytest.mark.parametrize("name", ["boundary", "edge", "brightness", "window"])
def test_picture_measures_on_plain_vectors(name):
    with pytest.raises(InputError, match=f"{name} measure is for pictures"):
        Distortion.parse(name, 16)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: x[:2], r"it is float64 \(2, 3\)"),
        (lambda x: None, "it is object"),
        (lambda x: x * np.nan, "NaN"),
        (lambda x: -x, "not positive definite"),
        (lambda x: x[:, :, None] * x[:, None, :], "not positive definite"),
        (lambda x: x[:, :, None] * np.tri(3), "not symmetric"),
    ],
)
def test_bad_functions(function, words):
    with pytest.raises(InputError, match=words):
        Distortion.parse(function, 3).vectors(np.arange(1.0, 16).reshape(5, 3))


def test_a_measure_of_a_later_version():
    with pytest.raises(InputError, match="cannot read"):
        Distortion.from_settings([{"name": "vddm", "beta": 1}], 16)
