"""Pictures as vectors: cut into blocks, and pasted together again."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError


class Layout(NamedTuple):
    """The block that one vector holds, in the order (row, column, channel), and the value of white."""

    height: int
    width: int
    channels: int = 1
    peak: int = 255

    @property
    def size(self) -> int:
        return self.height * self.width * self.channels

    @property
    def dtype(self) -> type[np.unsignedinteger]:
        return np.uint8 if self.peak == 255 else np.uint16

    def grid(self, shape: Sequence[int]) -> tuple[int, int]:
        """The rows and columns of blocks that cover a picture."""
        return -(-int(shape[0]) // self.height), -(-int(shape[1]) // self.width)

    def cut(self, picture: NDArray) -> NDArray:
        """The blocks of a picture (h, w, channels), row by row. Edge pixels fill those that overhang."""
        (rows, columns), (h, w, _) = self.grid(picture.shape), picture.shape
        if h % self.height or w % self.width:
            picture = np.pad(picture, ((0, -h % self.height), (0, -w % self.width), (0, 0)), "edge")
        runs = self._runs(picture).reshape(rows, self.height, columns)
        return np.ascontiguousarray(runs.swapaxes(1, 2)).view(picture.dtype).reshape(-1, self.size)

    def paste(self, blocks: NDArray, shape: Sequence[int]) -> NDArray:
        """The picture of `shape` that was cut into `blocks`."""
        rows, columns = self.grid(shape)
        runs = self._runs(blocks).reshape(rows, columns, self.height)
        picture = np.ascontiguousarray(runs.swapaxes(1, 2)).view(blocks.dtype)
        return picture.reshape(rows * self.height, -1, self.channels)[: shape[0], : shape[1]]

    def pixels(self, values: NDArray) -> NDArray:
        """Real values, rounded and clipped to what a picture can hold."""
        return np.clip(np.rint(values), 0, self.peak).astype(self.dtype)

    def _runs(self, array: NDArray) -> NDArray:
        """Each row of a block as one item, which NumPy moves far faster than its samples."""
        return np.ascontiguousarray(array).reshape(-1).view(f"V{self.width * self.channels * array.itemsize}")


def to_grey(pixels: NDArray) -> NDArray:
    """(h, w) or (h, w, c) pixels as (h, w, 1) luma, exactly as Pillow's `convert("L")` gives it."""
    if pixels.ndim == 2:
        return pixels[:, :, None]
    if pixels.shape[2] == 1:
        return pixels
    if pixels.dtype == np.uint8:
        from PIL import Image

        return np.array(Image.fromarray(pixels).convert("L"))[:, :, None]
    weights = np.array([19595, 38470, 7471], np.uint32)
    return ((pixels @ weights + 0x8000) >> 16).astype(pixels.dtype)[:, :, None]


def parse_size(size: str | int | Sequence[int], name: str) -> tuple[int, int]:
    """(width, height), from "8x4", 8 or (8, 4)."""
    text = "x".join(map(str, size)) if isinstance(size, list | tuple) else str(size)
    if not (match := re.fullmatch(r"\s*0*([1-9]\d{0,8})\s*(?:[xX×]\s*0*([1-9]\d{0,8})\s*)?", text)):
        raise InputError(f"{name} must be a width and a height of at least 1, such as 4x4, not {size!r}")
    return int(match[1]), int(match[2] or match[1])
