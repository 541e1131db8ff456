"""Entropy-constrained encoding at the prices that a file really pays: those of each block's context."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.pictures.conditional import improve_rows
from dvq.measures import Batch, Distortion
from dvq.measures.batch import for_one_search
from dvq.pictures.contexts import Contexts
from dvq.quantizers.base import require_euclidean
from dvq.quantizers.flat import prices_of
from dvq.storage.model import StoredModel

_CANDIDATES = 6  # The cheapest codewords at their prices without context. 24 gained nothing more.


def is_entropy_constrained(model: StoredModel) -> bool:
    return model.settings["scheme"] == "memoryless" and bool(model.settings["options"].get("lambda"))


def encode_in_context(model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
    """The symbols (n, 1) of one picture, for a low squared distance + λ · bits after entropy coding."""
    contexts, prices, k = Contexts.of(model, 0), prices_of(model), len(model.codebook)
    assert prices is not None
    require_euclidean(batch, "lambda")
    labels, costs = for_one_search(batch, k).nearest_few(
        distortion.forward(model.codebook), min(_CANDIDATES, k), prices
    )
    shape = (*batch.grids[0], -1)
    candidates, distances = labels.reshape(shape), (costs - prices[labels]).reshape(shape)
    frequency = contexts.frequency.astype(np.float32)
    bits = np.log2(frequency.sum(axis=2, keepdims=True) / frequency)
    in_context, words = np.float32(model.settings["options"]["lambda"]) * bits, candidates[..., 0].copy()
    for look_below in (False, True):
        improve_rows(candidates, distances, contexts.before, contexts.above, in_context, words, look_below)
    return words.reshape(-1, 1)
