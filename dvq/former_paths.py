"""The modules that a release's pickles name, and that have moved since.

A pickle names each class and function by its module. An `LBG` that was fitted on Dask or zarr data holds
its lazy `labels_`, and so names whatever reads and labels the rows too.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from dvq.measures import Distortion

# For each former module, where each of its names is now.
_MOVED: dict[str, dict[str, str]] = {
    "dvq.data": {},
    "dvq.data.chunks": {"ChunkReader": "dvq.storage.chunks.ChunkReader"},
    "dvq.data.model": {"Model": "dvq.api.model.Model"},
    "dvq.data.zarr_arrays": {"ZarrVectors": "dvq.readers.vectors.zarr_arrays.ZarrVectors"},
    "dvq.design.estimator": {
        "LBG": "dvq.api.estimator.LBG",
        "_Sliced": "dvq.api.estimator._Sliced",
        "_labels": "dvq.former_paths._labels",
    },
    "dvq.design.labels": {
        "Nearest": "dvq.labelling.labels.Nearest",
        "_of_rows": "dvq.labelling.labels._of_rows",
    },
}


def register() -> None:
    """Make the former modules importable. They import nothing until a name is asked of them."""
    for path in _MOVED:
        module = sys.modules[path] = ModuleType(path)
        vars(module)["__getattr__"] = partial(_moved, path)


def _moved(path: str, name: str) -> object:
    if name not in _MOVED[path]:
        raise AttributeError(f"module {path!r} has no attribute {name!r}")
    module, _, name = _MOVED[path][name].rpartition(".")
    return getattr(import_module(module), name)


def _labels(rows: "NDArray", distortion: "Distortion", codebook: "NDArray") -> "NDArray":
    """A task of release 0.1.0's lazy labels."""
    from dvq.measures.batch import nearest_labels

    return nearest_labels(distortion.vectors(rows), codebook)
