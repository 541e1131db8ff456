"""Which decoder restores which component of a file, and what guides it."""

import functools
from collections.abc import Callable

import numpy as np

from dvq.jpeg.cascade import PlaneDecoder
from dvq.jpeg.coefficients import Component, Jpeg
from dvq.jpeg.plain import idct_plane
from dvq.jpeg.sampling import Span, whole_blocks

# From the kind of a plane (0 is luma, 1 chroma) and its table to its decoder, if there is one.
Chooser = Callable[[int, np.ndarray], PlaneDecoder | None]


def decode_planes(jpeg: Jpeg, method: str, choose: Chooser) -> list[np.ndarray]:
    """Each component, as `to_pixels` takes it. R, G and B each count as luma."""
    planes: list[np.ndarray] = []
    guide = functools.cache(lambda span: whole_blocks(planes[0], span))
    for component in jpeg.components:
        kind = int(jpeg.colour_space == "ycbcr" and bool(planes))
        if (decoder := choose(kind, component.table)) is None:
            plane = idct_plane(component)
        elif method == "additive":
            plane = decoder.codebooks.decode(component.indices, component.table)
        elif kind and (span := _span(jpeg, component)):
            plane = decoder.restore(component, guide(span), span)
        else:
            plane = decoder.restore(component)
        planes.append(plane[..., : component.height, : component.width])
    return planes


def _span(jpeg: Jpeg, chroma: Component) -> Span | None:
    """The luma samples that a chroma sample spans, if they are whole pixels."""
    across, down = jpeg.subsampling(chroma)
    whole = jpeg.subsampling(jpeg.components[0]) == (1, 1) and across.is_integer() and down.is_integer()
    return (int(across), int(down)) if whole else None
