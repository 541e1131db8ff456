"""What each release pickled: an `LBG` for each kind of measure and of data, a `Model` of each scheme, and
what the verbs return. Each is a member of a zip file, with what the release computed from it.
"""

import json
import pickle
import pickletools
import zipfile
from importlib import import_module
from importlib.metadata import version

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dvq
from tests.conftest import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle")

PICKLES = {}
for path in sorted((ROOT / "tests/fixtures").glob("pickles-*.zip")):
    with zipfile.ZipFile(path) as archive:
        MADE = json.loads(archive.read("made.json"))
        PICKLES |= {f"{name} {path.stem}": archive.read(name) for name in archive.namelist()[1:]}
ROWS = np.array(MADE["rows"])
FRAME = pd.DataFrame(ROWS, columns=list("abcd"))
CUBE = xr.DataArray(ROWS.reshape(4, 4, 4), {"band": list("rgbn")}, ("y", "x", "band"), name="light")
DATASET = xr.Dataset({"light": CUBE[..., :2], "heat": CUBE[..., :2] * 2})
DATA = {"frame": FRAME, "dask-frame": FRAME, "columns": FRAME, "cube": CUBE, "lazy-cube": CUBE}
DATA["dataset"] = DATASET


def each(kind):
    return pytest.mark.parametrize("name", [name for name in PICKLES if name.startswith(kind)])


def loaded(name):
    """Other libraries' objects, such as Dask's graphs, load only in the version that pickled them."""
    for library, made in MADE["with"].items():
        if library.encode() in PICKLES[name] and version(library) != made:
            pytest.skip(f"it holds objects of {library} {made}")
    return pickle.loads(PICKLES[name])


def data_of(name):
    return DATA.get(name.split()[0].partition("/")[2], ROWS)


def named_globals(pickled):
    """The module and name of each class and function, without loading any."""
    stack, memo = [], []
    for code, argument, _ in pickletools.genops(pickled):
        if code.name == "STACK_GLOBAL":
            yield stack[-2], stack[-1]
        if code.name == "MEMOIZE":
            memo.append(stack[-1])
        elif code.name != "FRAME":
            stack.append(memo[argument] if code.name.endswith("BINGET") else argument)


def test_all_that_a_pickle_names_is_there():
    named = {pair for one in PICKLES.values() for pair in named_globals(one) if pair[0].startswith("dvq")}
    assert ("dvq.design.labels", "_of_rows") in named
    assert [pair for pair in named if not hasattr(import_module(pair[0]), pair[1])] == []


@each("lbg/")
def test_an_estimator_keeps_its_labels_predicts_and_goes_on(name):
    (means, labels, distances), data = loaded(name), data_of(name)
    is_lazy = isinstance(getattr(means.labels_, "data", None), da.Array) or hasattr(means.labels_, "dask")
    assert np.array_equal(means.labels_.compute(scheduler="sync") if is_lazy else means.labels_, labels)
    assert np.array_equal(means.predict(data), labels)
    assert np.allclose(means.transform(data), distances)
    assert np.array_equal(dvq.assign(data, means, workers=1), labels)
    assert np.array_equal(pickle.loads(pickle.dumps(means)).predict(data), labels)
    assert np.array_equal(means.partial_fit(data).labels_, labels)


@each("unfitted")
def test_an_estimator_that_was_not_fitted_fits(name):
    assert np.allclose(np.linalg.norm(loaded(name).fit(ROWS).cluster_centers_, axis=1), 1)


@each("model/")
def test_a_model_codes_as_it_did(name, tmp_path):
    model, codes, decoded = loaded(name)
    assert np.array_equal(model.encode(data_of(name)), codes)
    assert np.allclose(model.decode(codes), decoded)
    model.save(tmp_path / "model.zarr")
    assert dvq.load(tmp_path / "model.zarr").fingerprint == model.fingerprint


PRINTED = {
    "ingest": "store.zarr: ",
    "encode": "bits",
    "index": "IVF2,Flat",
    "evaluate vectors": "256 vectors",
    "evaluate decoder": "a.png",
    "restore_files": "restored.png",
    "run": "step.zarr",
    "window_snr": "SNR",
    "info rows.npy": "vectors",
}


@each("result/")
def test_a_result_still_prints(name):
    assert PRINTED[name.removeprefix("result/").rpartition(" ")[0]] in str(loaded(name))
