"""Which decoder restores which component of a file, and what guides it."""

import functools

import numpy as np

from dvq.jpeg.bitstream.coefficients import Component, Jpeg
from dvq.jpeg.restore.additive import Codebooks
from dvq.jpeg.restore.cascade import PlaneDecoder
from dvq.jpeg.restore.decoder import Decoder, shipped
from dvq.jpeg.restore.plain import float_plane
from dvq.jpeg.restore.safeguards import additive_share, is_noise, mosaics
from dvq.jpeg.restore.stages import FOLLOW
from dvq.jpeg.restore.subsampling import Span, whole_blocks
from dvq.kernels.jpeg.smooth import smooth

# A mean step this fine leaves hardly more error than the rounding to 8 bits does.
_FINEST = 1.5
_MOST_MISMATCH = 2
# Of the second difference: it undoes the blur of subsampling and of linear interpolation.
_SHARPENING = 0.16


def learned_planes(
    jpeg: Jpeg, method: str, own: Decoder | None, notes: list[str], best: bool = False
) -> list[np.ndarray]:
    """Each component, as `to_pixels` takes it. R, G, B and inks count as luma. Caveats join `notes`."""
    planes: list[np.ndarray] = []
    guide = functools.cache(lambda span: whole_blocks(planes[0], span))
    trust = additive_share(jpeg.components[0]) if method == "additive" and not own else 1
    if own and (times := own.mismatch(jpeg.components[0].table)) > _MOST_MISMATCH:
        notes.append(f"the model was trained for other tables: the file's steps differ {times:.1f} times")
    tiled = [] if own else mosaics(jpeg.components)
    for place, component in enumerate(jpeg.components):
        kind = int(jpeg.is_chroma(place))
        decoder = _choose(own, kind, component.table, best)
        whole = jpeg.subsampling(component) == (1, 1)
        if decoder and not own and (tiled[place] or is_noise(component, bool(kind) and whole)):
            decoder = _only_following(decoder) if kind and not whole else None
        if decoder is None:
            plane = float_plane(component)
        elif method == "additive":
            codebooks = decoder.codebooks if trust == 1 else Codebooks(trust * decoder.codebooks.corrections)
            plane = codebooks.decode(component.indices, component.table)
            if (spans := jpeg.subsampling(component)) != (1, 1):
                smooth(plane, *(-_SHARPENING * (each > 1) for each in spans))
        elif kind and (span := _span(jpeg, component)):
            plane = decoder.restore(component, guide(span), span)
        else:
            plane = decoder.restore(component)
        planes.append(plane[..., : component.height, : component.width])
    return planes


def _choose(own: Decoder | None, kind: int, steps: np.ndarray, best: bool) -> PlaneDecoder | None:
    if own and kind < len(own.planes):
        return own.plane(kind, best)
    return shipped(kind, steps, best) if steps.mean() > _FINEST else None


def _only_following(chroma: PlaneDecoder) -> PlaneDecoder:
    """The plain decode of chroma's samples, which are then enlarged along luma's edges."""
    stages = tuple(stage for stage in chroma.stages if stage[0] == FOLLOW)
    return PlaneDecoder(Codebooks(np.zeros_like(chroma.codebooks.corrections)), stages)


def _span(jpeg: Jpeg, chroma: Component) -> Span | None:
    """The luma samples that a chroma sample spans, if they are whole pixels."""
    across, down = jpeg.subsampling(chroma)
    whole = jpeg.subsampling(jpeg.components[0]) == (1, 1) and across.is_integer() and down.is_integer()
    return (int(across), int(down)) if whole else None
