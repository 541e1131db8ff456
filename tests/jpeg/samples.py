"""Small JPEG files, made or altered for the tests."""

import io

import numpy as np
from PIL import Image


def scene(height=45, width=59):
    """Smooth colour, a sharp disc and a little grain."""
    y, x = np.mgrid[:height, :width]
    waves = np.stack([np.sin(x / 9 + c) * np.cos(y / 13 - c) for c in range(3)], axis=2)
    disc = np.hypot(x - width / 2, y - height / 2) < min(height, width) / 3
    grain = np.random.default_rng(0).normal(0, 3, (height, width, 1))
    return np.clip(110 + 60 * waves + 60 * disc[..., None] + grain, 0, 255).astype(np.uint8)


def compress(pixels=None, mode=None, **options):
    file = io.BytesIO()
    Image.fromarray(scene() if pixels is None else pixels).convert(mode).save(file, "JPEG", **options)
    return file.getvalue()


def patch(data, marker, offset, new):
    """Overwrite bytes of the first segment with `marker`; offset 0 follows the segment's length."""
    at = data.index(bytes([0xFF, marker])) + 4 + offset
    return data[:at] + bytes(new) + data[at + len(new) :]


def mutate(data, rng):
    """A few random changes, half of them aimed at the headers."""
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        markers = np.flatnonzero(np.frombuffer(bytes(data), np.uint8) == 0xFF)
        aimed = len(markers) and rng.random() < 0.5
        at = min(rng.choice(markers) + rng.integers(16) if aimed else rng.integers(len(data)), len(data) - 1)
        kind, other, size = rng.integers(6), rng.integers(len(data)), rng.integers(1, 40)
        if kind == 0:
            data[at] ^= 1 << rng.integers(8)
        elif kind == 1:
            data[at] = rng.choice([0, 1, 2, 0x11, 0x13, 0x3F, 0x44, 0xC2, 0xC9, 0xCA, 0xD0, 0xFF])
        elif kind == 2:
            data[at] = rng.integers(256)
        elif kind == 3:
            del data[at + 1 : at + 1 + size]
        elif kind == 4:
            data[at:at] = data[other : other + size]
        else:
            data[at : at + size] = rng.bytes(size)
    return bytes(data)
