"""The normal equations of the predictors."""

import math

import numpy as np

from dvq.kernels.jit import kernel
from dvq.kernels.pictures.quadtree.blocks import (
    BORDERS,
    CLASS,
    COEFFICIENTS,
    HEIGHT,
    INPUTS,
    PREDICTIONS,
    SIDE,
    SLOPE,
    WIDTH,
    Frame,
    forward,
    intp,
    predict,
    read_borders,
    shape_number,
    starts_block,
)


@kernel
def add_examples(frame: Frame, source: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> None:
    """Add a coded frame's blocks to `sums`, (SHAPES, CLASSES, INPUTS, INPUTS + 64), and to `counts`.

    Bits grow as the logarithm of a residual's energy, so a block weighs the reciprocal of that energy.
    """
    cells, work, example = frame.cells, frame.work, np.zeros(INPUTS + 64)
    for row in range(len(cells)):
        for column in range(cells.shape[1]):
            if not starts_block(cells, row, column):
                continue
            h, w = intp(cells[row, column, HEIGHT]), intp(cells[row, column, WIDTH])
            kind, shape = intp(cells[row, column, CLASS]), shape_number(h, w)
            read_borders(frame.pixels, 4 * row, 4 * column, h, w, work)
            counts[shape, kind] += 1
            for plane in range(len(source)):
                if plane and cells[row, column, SLOPE + plane - 1]:
                    continue
                forward(source, plane, 4 * row, 4 * column, h, w, work, intp(COEFFICIENTS))
                predict(frame.predictors, kind, plane, h, w, work)
                energy = 0.0
                for i in range(INPUTS):
                    example[i] = work[BORDERS + 64 * plane + i]
                for i in range(64):
                    example[INPUTS + i] = work[COEFFICIENTS + SIDE * (i >> 3) + (i & 7)] if i < 8 * h else 0
                    if i < 8 * h:
                        energy += (example[INPUTS + i] - work[PREDICTIONS + 64 * plane + i]) ** 2
                example[INPUTS] -= work[BORDERS + 64 * plane + INPUTS] * math.sqrt(h * w)
                weight = 1 / (energy / (min(h, 8) * min(w, 8)) + 0.5 * frame.step**2)
                for i in range(INPUTS):
                    line, share = sums[shape, kind, i], weight * example[i]
                    for j in range(INPUTS + 64 if share else 0):
                        line[j] += share * example[j]
