"""Small pictures, and small models that are trained once."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image

import dvq

SCHEMES = [
    "memoryless",
    "predictive",
    "trellis",
    "trellis:search=greedy",
    "ofsvq",
    "iofsvq",
    "classified",
    "classified:predict=true",
    "tree",
    "gain-shape:means=12,gains=3",
]


def scene(height, width, channels=1, seed=0, dtype=np.uint8):
    """Waves, a few sharp edges and some noise, from black to white: (height, width, channels)."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:height, :width][..., None]
    waves = np.sin(x / 19 + rng.uniform(0, 6, channels)) * np.cos(y / 23 + rng.uniform(0, 6, channels))
    edges = sum(np.sin((x * np.cos(a) + y * np.sin(a)) / 11 + a) > 0.6 for a in rng.uniform(0, 3, 3))
    shades = 0.35 + 0.5 * waves + 0.2 * edges + rng.normal(0, 0.01, waves.shape)
    return np.rint(shades.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)


def save(path, pixels):
    Image.fromarray(pixels[:, :, 0] if pixels.shape[2] == 1 else pixels).save(path)
    return path


def states_of(scheme):
    return {"states": 3} if scheme.startswith(("trellis", "ofsvq", "iofsvq")) else {}


def train_on(pictures, scheme, **settings):
    with tempfile.TemporaryDirectory() as folder:
        paths = [save(Path(folder, f"{at}.png"), pixels) for at, pixels in enumerate(pictures)]
        defaults = {"k": 6, "effort": "fast", "max_iter": 3, "workers": 1, **states_of(scheme)}
        return dvq.train(paths, scheme=scheme, **defaults | settings)


@cache
def model_of(scheme="memoryless", measure=(), channels=1, dtype=np.uint8, **settings):
    pictures = [scene(*size, channels, seed, dtype) for seed, size in enumerate([(96, 128), (70, 45)])]
    return train_on(pictures, scheme, measure=list(measure) or None, **settings)
