"""`checked` converts settings, and leaves data as it is."""

import typing
from pathlib import Path

import pytest

import dvq
from dvq.api.support.arguments import Data, MeasureLike, ModelLike
from dvq.checked import checked


@checked
def verb(data: Data, model: ModelLike | None = None, *, measure: MeasureLike | None = None, k: int = 1):
    return data, model, measure, k


@pytest.mark.parametrize("value", [[[1, "2"]], ("a", Path("b")), iter([1]), float("nan"), b"x", len, None])
def test_data_passes_untouched(value):
    *passed, k = verb(value, value, measure=value, k="3")
    assert all(each is value for each in passed) and k == 3


def test_a_program_can_read_every_verbs_hints():
    verbs = [getattr(dvq, name) for name in dvq.__all__ if name.islower() and name != "transforms"]
    assert all("return" in typing.get_type_hints(each) for each in verbs)
    assert typing.get_type_hints(dvq.train)["data"] is Data
