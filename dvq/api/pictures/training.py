"""What `train` does for pictures alone."""

import numpy as np
from numpy.typing import NDArray

from dvq.api.support.arguments import Size
from dvq.blocks import Layout, parse_size
from dvq.datasets.training_set import TrainingSet
from dvq.engine import Run
from dvq.limits import check_width
from dvq.measures import Distortion
from dvq.pictures.contexts import learn_contexts
from dvq.pictures.schemes import scheme_of
from dvq.storage.model import Arrays, StoredModel

_DEFAULT_BLOCK = "4x4"


def block_layout(block: Size | None, channels: int, peak: int) -> Layout:
    width, height = parse_size(_DEFAULT_BLOCK if block is None else block, "block")
    check_width(width * height * channels, f"{width}x{height} blocks")
    return Layout(height, width, channels, peak)


def entropy_tables(training: TrainingSet, model: StoredModel, run: Run) -> Arrays:
    """The arrays with which a new model's symbols are entropy-coded, unless its scheme has its own way."""
    scheme = scheme_of(model)
    return {} if scheme.codes_itself else learn_contexts(training, scheme, model, run)


def as_blocks(distortion: Distortion, codebook: NDArray) -> NDArray | None:
    """Codewords as the dashboard draws them, (k, h, w, channels) from 0 to 1; None for parts of blocks."""
    if (layout := distortion.layout) is None or codebook.shape[-1] != layout.size:
        return None
    return np.clip(distortion.inverse(codebook) / layout.peak, 0, 1).reshape(-1, *layout[:3])
