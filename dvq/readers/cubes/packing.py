"""The attributes by which the CF conventions pack and mask an array."""

from collections.abc import Mapping
from typing import Any

import numpy as np

PACKING = frozenset({"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"})


def cf_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Those of an HDF5 dataset's attributes that are such numbers. HDF5 may keep one as an array of one."""
    found = {name: np.ravel(attrs[name]) for name in sorted(PACKING) if name in attrs}
    numbers = {name: values for name, values in found.items() if values.dtype.kind in "iuf" and values.size}
    return {name: values[0] if values.size == 1 else values for name, values in numbers.items()}
