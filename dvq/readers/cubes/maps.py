"""Vectors that are whole maps: the cells that are masked in every one, and the weights of the others."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dvq.errors import InputError
from dvq.readers.cubes.axes import direction
from dvq.readers.cubes.grid import aligned
from dvq.readers.cubes.stacking import Stacking, chunks_of
from dvq.readers.reading import Components

_SCANNED = 1 << 25  # values at a time, so that memory stays flat
# A measure needs weights above zero. This share of the largest decides no label.
_LEAST_WEIGHT = 1e-12


def are_maps(data: xr.Dataset, features: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether a vector holds places, and not one place's series or spectrum."""
    in_time = all("time" in dim.lower() or data[dim].dtype.kind == "M" for dim in cells)
    return bool(features) and (len(features) > 1 or in_time or direction(data, features[0]) is not None)


def always_masked(data: xr.Dataset, stacking: Stacking) -> np.ndarray | None:
    """Which components are missing in every vector; None if none is, or all are.

    The scan ends as soon as each component has been seen, so only data with such a mask is read whole.
    """
    if stacking.dtype(data).kind != "f":
        return None
    first, *inner = stacking.cells
    chunk = max(int(np.max(chunks_of(data[key]).get(first, 1))) for key in stacking.variables)
    unseen = np.ones(stacking.width(data), bool)
    rows = _SCANNED // (len(unseen) * math.prod(data.sizes[dim] for dim in inner))
    most = rows // chunk * chunk or max(1, rows)  # A larger chunk is cut, and decoded for each piece.
    start, step = 0, min(chunk, most)
    while start < data.sizes[first] and unseen.any():
        piece = stacking(data.isel({first: slice(start, start + step)}))
        unseen &= np.asarray(np.isnan(piece).all(axis=0))
        start, step = start + step, most
    return unseen if unseen.any() and not unseen.all() else None


def component_weights(components: Components, weights: xr.DataArray) -> np.ndarray:
    """Weights along the features, as one for each component. A variable that lacks them gets their mean."""
    sizes = {axis.name: axis.size for axis in components.features}
    indexes: dict[Hashable, pd.Index] = {
        axis.name: pd.Index(axis.values) for axis in components.features if axis.values is not None
    }
    weights, spread = aligned(weights, indexes, sizes).compute().astype(np.float64), []
    for features in components.variables.values() or [tuple(sizes)]:
        own = weights.mean([dim for dim in weights.dims if dim not in features])
        spread.append(own.variable.set_dims({dim: sizes[dim] for dim in features}).values.ravel())
    found = np.concatenate(spread)
    found = found if (kept := components.kept(len(found))) is None else found[kept]
    if not (np.isfinite(found).all() and found.min() >= 0 and found.max() > 0):
        raise InputError("the weights must be finite, not negative and not all zero, wherever there is data")
    return np.asarray(np.maximum(found, _LEAST_WEIGHT * found.max()))
