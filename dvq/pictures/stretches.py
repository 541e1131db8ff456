"""Samples for schemes with memory: stretches of the scan, in which blocks keep their neighbours."""

from contextlib import AbstractContextManager

import numpy as np

from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition
from dvq.design.trainer import SAMPLE_PARTS, Trainer
from dvq.measures import Batch
from dvq.pictures.serpentine import scans

_STRETCH = 64  # Successive blocks that are taken together.
_TIMES = 4  # Neighbours are alike, so it takes this many times the vectors to show as much.


def sample_of_scans(trainer: Trainer, words: int) -> AbstractContextManager[Trainer]:
    """`Trainer.sample`, of stretches."""
    return trainer.sample(words, _sampler, _TIMES)


def _sampler(data: Dataset, size: int, seed: int) -> list[Batch]:
    found = data.reduce(_stretches, size / data.count, seed)
    groups = np.array_split(np.arange(len(found)), min(len(found), SAMPLE_PARTS))
    return [Batch.join(found[at] for at in group) for group in groups]


def _stretches(partition: Partition, chance: float, seed: int) -> list[Batch]:
    batch = partition.batch
    if chance >= 1:
        return [batch]
    order = np.concatenate(list(scans(batch.grids)))
    draws = np.random.default_rng([seed, partition.start]).random(-(-len(order) // _STRETCH))
    picks = order[(draws < chance).repeat(_STRETCH)[: len(order)]]
    return [batch.take(picks)._replace(grids=((1, len(picks)),))] if len(picks) else []
