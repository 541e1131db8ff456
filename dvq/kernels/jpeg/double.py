"""The double stage: split each chroma sample in two along one axis, keeping their mean.

The split follows the chroma's own slope, and luma's detail as far as chroma follows luma nearby.
"""

from typing import Any

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.lanes import weigh
from dvq.kernels.simd import fma, load8, splat8, store

TERMS = 12


@helper
def _terms(stack: np.ndarray, guide: np.ndarray, at: int, along: int, aside: int, detail: Any) -> Any:
    """`detail` is the difference of the two luma samples. The first term is the split of a straight ramp."""
    chroma, luma = load8(stack, at), load8(guide, at)
    shared, of_luma, of_chroma = splat8(0), splat8(0), splat8(8)
    for offset in (along, -along, aside, -aside, along + aside, along - aside, aside - along, -along - aside):
        c, y = load8(stack, at + offset) - chroma, load8(guide, at + offset) - luma
        shared, of_luma, of_chroma = fma(c, y, shared), fma(y, y, of_luma), fma(c, c, of_chroma)
    rise = load8(stack, at + along) - load8(stack, at - along)
    luma_rise = load8(guide, at + along) - load8(guide, at - along)
    bold, shy = shared / (of_luma + splat8(50)), shared / (of_luma + splat8(2000))
    fit = bold * shared / of_chroma
    direct = rise * luma_rise / fma(luma_rise, luma_rise, fma(detail, detail, splat8(50)))
    return (
        *(rise * splat8(0.125), load8(stack, at + 2 * along) - load8(stack, at - 2 * along)),
        *(rise * fit, rise * fit * fit, direct * detail, direct * luma_rise),
        *(bold * detail, shy * detail, bold * fit * detail),
        *(bold * luma_rise, shy * luma_rise, bold * fit * luma_rise),
    )


@kernel
def double(
    stack: np.ndarray, guide: np.ndarray, fine: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Write `stack`, doubled in height or in width, into `out`; its two outermost samples are just repeated.

    `guide` is luma with the shape of `stack`, and `fine` with that of `out`. `weights` is float32 (1, TERMS).
    """
    height, width, _ = stack.shape
    stride = 8 * width
    vertical = len(out) > height
    along, aside = (stride, 8) if vertical else (8, stride)
    for y in range(height):
        for x in range(width):
            at, to = y * stride + 8 * x, 2 * y * stride + (8 if vertical else 16) * x
            split = splat8(0)
            if 2 <= y < height - 2 and 2 <= x < width - 2:
                terms = _terms(stack, guide, at, along, aside, load8(fine, to + along) - load8(fine, to))
                split = terms[0] + weigh(terms, weights, 0)
            store(out, to, load8(stack, at) - split)
            store(out, to + along, load8(stack, at) + split)


@kernel
def double_features(
    stack: np.ndarray, guide: np.ndarray, fine: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    """Write the terms of doubling the width at `places`, (n, 2), into `out`, float32 (n, TERMS, 8)."""
    stride = 8 * stack.shape[1]
    for n in range(len(places)):
        at = places[n, 0] * stride + 8 * places[n, 1]
        terms = _terms(stack, guide, at, 8, stride, load8(fine, 2 * at + 8) - load8(fine, 2 * at))
        for i in range(TERMS):
            store(out, 8 * (n * TERMS + i), terms[i])
