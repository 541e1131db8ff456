"""Which decoder restores which component of a file, and what guides it."""

from collections.abc import Callable

import numpy as np

from dvq.jpeg.cascade import PlaneDecoder
from dvq.jpeg.coefficients import Component, Jpeg
from dvq.jpeg.plain import idct_plane

# From the kind of a plane (0 is luma, 1 chroma) and its table to its decoder, if there is one.
Chooser = Callable[[int, np.ndarray], PlaneDecoder | None]


def decode_planes(jpeg: Jpeg, method: str, choose: Chooser) -> list[np.ndarray]:
    """One plane for each component, at its own size or at the picture's. R, G and B each count as luma."""
    planes: list[np.ndarray] = []
    waiting = list(jpeg.components)
    while waiting:
        kind, component = int(jpeg.colour_space == "ycbcr" and bool(planes)), waiting.pop(0)
        decoder, group = choose(kind, component.table), [component]
        size = (component.height, component.width)
        if decoder is None:
            restored = [idct_plane(component)]
        elif method == "additive":
            restored = [decoder.codebooks.decode(component.indices, component.table)]
        elif kind and (span := _span(jpeg, component)):
            # Cb and Cr together cut their guide only once.
            if (
                waiting
                and waiting[0].sampling == component.sampling
                and choose(1, waiting[0].table) is decoder
            ):
                group.append(waiting.pop(0))
            restored = decoder.restore(group, planes[0], span)
            size = (jpeg.height, jpeg.width) if decoder.doubles(span) else size
        else:
            restored = decoder.restore(group)
        planes += [plane[: size[0], : size[1]] for plane in restored]
    return planes


def _span(jpeg: Jpeg, chroma: Component) -> tuple[int, int] | None:
    """The luma samples that a chroma sample spans, if they are whole pixels."""
    across, down = jpeg.subsampling(chroma)
    whole = jpeg.subsampling(jpeg.components[0]) == (1, 1) and across.is_integer() and down.is_integer()
    return (int(across), int(down)) if whole else None
