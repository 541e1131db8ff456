"""What the dashboard draws of a run: its curve, the use of its cells, and its codebook."""

import base64
import io
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from dvq.engine.dashboard.record import Usage
from dvq.engine.run import HistoryEntry

_T = TypeVar("_T")
_POINTS, _BARS, _TILES = 400, 128, 256  # As many as the page has room to show.
_TILE_SIDE = 16  # Pixels. Smaller codewords are enlarged, and of longer ones only the start is shown.


def spread(items: Sequence[_T] | NDArray, most: int) -> list[_T]:
    """At most `most` evenly spaced items, with the first and the last."""
    return [items[round(at)] for at in np.linspace(0, len(items) - 1, min(len(items), most))]


def curve(history: list[HistoryEntry]) -> list[list[float | str]]:
    """(seconds, distortion, stage) of some steps."""
    steps = [step for step in spread(history, _POINTS) if math.isfinite(step["distortion"])]
    return [[step["seconds"], step["distortion"], step["stage"]] for step in steps]


def usage(counts: NDArray) -> Usage:
    """The cells' counts from the fullest down, and how many are empty."""
    ordered = np.sort(np.ravel(counts))[::-1]
    bars = np.array(spread(ordered, _BARS)).tolist()
    return {"usage": bars, "codewords": len(ordered), "unused": int((ordered <= 0).sum())}


def mosaic(
    codebook: NDArray,
    as_blocks: Callable[[NDArray], NDArray | None] | None,
    most: int = _TILES,
    sort: bool = True,
) -> str:
    """A PNG, as a data URL, of some codewords. Those that are not of pictures are folded into squares."""
    from PIL import Image

    rows = np.array(spread(np.reshape(codebook, (-1, np.shape(codebook)[-1])), most))
    tiles = as_blocks(rows) if as_blocks else None
    if tiles is None:
        rows = rows[:, : _TILE_SIDE**2].astype(np.float64)
        side = math.ceil(math.sqrt(rows.shape[1]))
        rows = np.pad((rows - rows.min()) / (np.ptp(rows) or 1), ((0, 0), (0, -rows.shape[1] % side)))
        tiles = rows.reshape(len(rows), -1, side, 1)
    if sort:
        tiles = tiles[np.argsort(tiles.mean(axis=(1, 2, 3)), kind="stable")]
    count, height, width, _ = tiles.shape
    columns, zoom = math.ceil(math.sqrt(count)), max(1, _TILE_SIDE // max(height, width))
    height, width = zoom * height, zoom * width
    sheet = np.zeros((math.ceil(count / columns), height + 1, columns, width + 1, 4), np.uint8)
    pixels = np.rint(255 * np.nan_to_num(tiles).clip(0, 1)).repeat(zoom, 1).repeat(zoom, 2)
    row, column = np.divmod(np.arange(count), columns)
    sheet[row, :height, column, :width, :3], sheet[row, :height, column, :width, 3] = pixels, 255
    Image.fromarray(sheet.reshape(-1, columns * (width + 1), 4)).save(
        png := io.BytesIO(), "PNG", compress_level=1
    )
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
