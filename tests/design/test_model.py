"""Plain vectors to codes and back, and the views of a dataset."""

from contextlib import closing

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dvq
from dvq.datasets.sampling import Sample
from dvq.engine import Threads
from dvq.measures import Batch, Distortion

ROWS = np.random.default_rng(0).normal(size=(3000, 6)) * np.arange(1, 7) + 3


@pytest.mark.parametrize("measure", [None, np.diag(np.arange(1.0, 7))])
@pytest.mark.parametrize("scheme", ["memoryless", "tree", "gain-shape"])
def test_codes_decode_to_the_error_that_the_model_records(scheme, measure, tmp_path):
    dvq.train(ROWS, tmp_path / "model.zarr", k=32, scheme=scheme, measure=measure)
    model = dvq.load(tmp_path / "model.zarr")
    decoded = model.decode(codes := model.encode(ROWS))
    errors = np.square(decoded - ROWS) * (1 if measure is None else measure.diagonal())
    assert errors.mean() == pytest.approx(model.settings["distortion"], rel=1e-6)
    assert np.square(decoded - ROWS).mean() < 0.4 * ROWS.var(axis=0).mean()

    lazy = model.encode(da.from_array(ROWS, (700, 4)))
    assert isinstance(lazy, da.Array) and isinstance(model.decode(lazy), da.Array)
    assert lazy.dtype == codes.dtype
    assert_array_equal(lazy, codes)
    assert_array_equal(model.decode(lazy), decoded)


@pytest.mark.parametrize(
    ("codes", "message"), [([-1], "holds -1"), ([4], "0 to 3"), ([0.5], "whole numbers"), ([[0, 1]], "shape")]
)
def test_what_is_no_code_is_refused(codes, message):
    with pytest.raises(dvq.InputError, match=message):
        dvq.train(ROWS, k=4).decode(codes)


def test_views_compose():
    weights, codebook = np.linspace(0, 2, len(ROWS)), np.zeros((1, 2))
    parts = [Batch(ROWS, weights).take(part) for part in (slice(1000), slice(1000, None))]
    with closing(Threads(2)) as threads:
        data = Sample(parts, Distortion((), 6), threads)
        cell = data.view(lambda batch: batch.take(np.flatnonzero(batch.rows[:, 0] > 3)))
        inside = ROWS[:, 0] > 3
        for view, rows in ((data, slice(None)), (cell, inside), (data, slice(None))):
            mean = view.columns(2, 4).cells(codebook).centroids(codebook)[0]
            assert_allclose(mean, np.average(ROWS[rows, 2:4], axis=0, weights=weights[rows]))
        assert cell.census == (np.count_nonzero(weights[inside]), pytest.approx(weights[inside].sum()))
