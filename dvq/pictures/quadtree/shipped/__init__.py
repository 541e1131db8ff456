"""The models that `encode` and `decode` use when they are given none: one for each tune.

Users' files need them, so they never change. jobs/shipped-codec.toml and shipped-look.toml made them.
"""

import functools
from pathlib import Path

from dvq.pictures.scheme import Tune
from dvq.storage.model import StoredModel

PATHS = {"psnr": Path(__file__).parent / "photo.zarr", "look": Path(__file__).parent / "look.zarr"}
TUNES: dict[str, Tune] = {"249582df339c9774": "psnr", "208be97cf8f5c410": "look"}  # By fingerprint.


def model(tune: Tune | None = None) -> StoredModel:
    return _read(tune or "psnr")


@functools.cache
def _read(tune: Tune) -> StoredModel:
    return StoredModel.read(PATHS[tune])
