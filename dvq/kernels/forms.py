"""Arrays in the few forms that the kernels are compiled for."""

from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

_Arrays = TypeVar("_Arrays", bound=tuple)
_GLANCE = 64  # So many rows show that most data does not fit a type, before all of it is converted.


def frozen(array: NDArray, dtype: DTypeLike) -> NDArray:
    """A read-only, C-ordered view or copy: numba would compile again for any other kind of array."""
    view = np.ascontiguousarray(array, dtype)
    if view.flags.writeable:
        view = view.view()
        view.flags.writeable = False
    return view


def all_frozen(arrays: _Arrays) -> _Arrays:
    """A named tuple of arrays, or of such tuples, with each `frozen`. Unpickling may change that flag."""
    return type(arrays)(*(all_frozen(x) if isinstance(x, tuple) else frozen(x, x.dtype) for x in arrays))


def compact(rows: NDArray) -> NDArray:
    """The rows in the smallest of the kernel's three number types that holds them exactly."""
    for dtype in (np.uint8, np.float32):
        if np.can_cast(rows.dtype, dtype):
            return frozen(rows, dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            first = rows[:_GLANCE]
            if (first.astype(dtype) == first).all() and ((small := rows.astype(dtype)) == rows).all():
                return frozen(small, dtype)
    return frozen(rows, np.float64)
