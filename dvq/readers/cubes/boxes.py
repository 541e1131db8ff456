"""A range of cells in row order, as slices of an array."""

import math
from collections.abc import Iterator, Sequence

import numpy as np


def boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """The few boxes that hold the cells `start` to `stop` of an array, in row order."""
    while start < stop:
        index = [int(each) for each in np.unravel_index(start, shape)]
        # The outermost axis along which whole slabs can be taken from here.
        slabs = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        axis = next(at for at, slab in enumerate(slabs) if start % slab == 0 and slab <= stop - start)
        count = min((stop - start) // slabs[axis], shape[axis] - index[axis])
        inner = [slice(index[axis], index[axis] + count), *(slice(0, size) for size in shape[axis + 1 :])]
        yield (*(slice(at, at + 1) for at in index[:axis]), *inner)
        start += count * slabs[axis]
