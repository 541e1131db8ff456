"""Vector quantizers and learned JPEG decoders, designed on a laptop or a Dask cluster."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# The public API. Names load on first use, so that `dvq --help` and decoding import no more than they need.
_HOMES = {
    "DvqWarning": "dvq.errors",
    "InputError": "dvq.errors",
    "LBG": "dvq.api.estimator",
    "Model": "dvq.storage.model",
    "assign": "dvq.api.assign",
    "decode": "dvq.api.coding",
    "encode": "dvq.api.coding",
    "load": "dvq.storage.model",
    "train": "dvq.api.train",
    "evaluate": "dvq.api.evaluate",
    "export": "dvq.api.export",
    "info": "dvq.api.info",
    "ingest": "dvq.api.ingest",
    "restore": "dvq.jpeg.restore.picture",
    "run": "dvq.jobs.runner",
    "submit": "dvq.jobs.submission",
    "Job": "dvq.jobs.submission",
    "status": "dvq.jobs.tracking",
    "cancel": "dvq.jobs.tracking",
    "restore_files": "dvq.api.restore_files",
    "train_decoder": "dvq.api.train_decoder",
    "transforms": "dvq.transforms",
    "window_snr": "dvq.transforms",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dvq' has no attribute {name!r}")
    module = import_module(_HOMES[name])
    return module if module.__name__ == f"dvq.{name}" else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
