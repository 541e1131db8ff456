"""The model that `encode` and `decode` use when they are given none.

Users' files need it, so it never changes. jobs/shipped-codec.toml is how it was made.
"""

import functools
from pathlib import Path

from dvq.storage.model import StoredModel

FINGERPRINT = "249582df339c9774"
PATH = Path(__file__).parent / "photo.zarr"


@functools.cache
def model() -> StoredModel:
    return StoredModel.read(PATH)
