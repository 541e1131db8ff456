"""Signs, in a file's indices, of a picture that the shipped decoders would harm."""

from collections.abc import Sequence

import numpy as np

from dvq.jpeg.bitstream.coefficients import Component

# A ramp that rises by more than this share of its AC step in one block leaves an AC index there.
_STEEPEST_RAMP = 0.22
# Fewer cliffs occur by chance in a plane that is nearly all flat, as chroma is at low qualities.
_FEWEST_CLIFFS = 4
# Grainy pictures began to lose when this share of their AC indices were not zero.
_DENSEST = 0.8
# The highest frequencies' energy over the lowest's, from which a plane counts as white. Text has about 0.1.
_WHITE = 0.4


def additive_share(luma: Component) -> float:
    """The share of the shipped code vectors' corrections to apply, when no later stage can mend them.

    They expect the soft edges of photographs. A drawing shows by its busy blocks beside wholly flat ones.
    """
    counts = np.count_nonzero(luma.indices[:: 1 + len(luma.indices) // 96, :, 1:], axis=2)
    busy, flat = counts >= 6, counts == 0
    abrupt = (busy[:, 1:] & flat[:, :-1] | flat[:, 1:] & busy[:, :-1]).sum() / (busy.sum() + 8)
    return float(np.clip(1.15 - 1.2 * abrupt, 0.3, 1))


def is_noise(plane: Component, full_chroma: bool) -> bool:
    """Whether a plane is too much like noise for smoothing to help. Chroma at full size is smoothed most."""
    indices = plane.indices[:: 1 + len(plane.indices) // 32].reshape(-1, 64)
    if np.count_nonzero(indices[:, 1:]) > _DENSEST * indices[:, 1:].size:
        return True
    if not full_chroma:
        return False
    energy = np.square(indices * plane.table.astype(np.float32)).mean(axis=0).reshape(8, 8)
    return bool(energy[4:, 4:].mean() > _WHITE * energy[:2, :2].ravel()[1:].mean())


def mosaics(planes: Sequence[Component]) -> list[bool]:
    """Whether each plane's edges lie on the block grid, as in a bar code or enlarged pixel art.

    Its blocks are then no artefact. A mosaic has more cliffs than blocks with detail. Beside one, a plane
    with no detail counts too: its steps may just be too low to tell.
    """
    counts = [_cliffs_and_detail(plane) for plane in planes]
    sure = [cliffs >= _FEWEST_CLIFFS + detailed for cliffs, detailed in counts]
    return [own or (any(sure) and not detailed) for own, (_, detailed) in zip(sure, counts, strict=True)]


def _cliffs_and_detail(plane: Component) -> tuple[int, int]:
    """The count of steps between two flat blocks that no ramp explains, and of blocks that are not flat."""
    flat, steps = ~np.asarray(plane.indices[..., 1:].any(axis=2)), plane.table.astype(np.float32)
    levels, cliffs = plane.indices[..., 0] * (steps[0] / 8), 0
    for level, calm, step in ((levels, flat, steps[8]), (levels.T, flat.T, steps[1])):
        high = np.abs(np.diff(level, axis=0)) > steps[0] / 8 + _STEEPEST_RAMP * step
        cliffs += int(np.count_nonzero(high & calm[1:] & calm[:-1]))
    return cliffs, int(np.count_nonzero(~flat))
