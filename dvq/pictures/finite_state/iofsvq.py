"""Iterative omniscient finite-state quantization: the table of next states is redesigned too."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dvq.design.trainer import Trainer
from dvq.kernels.sums.cells import CellStatistics
from dvq.pictures.finite_state.base import StateDesign
from dvq.pictures.finite_state.ofsvq import Ofsvq, next_states

_PATIENCE = 8
_MOST_PROSPECTS = 1 << 22


@dataclass(frozen=True)
class Iofsvq(Ofsvq):
    def start(self, sample: Trainer) -> StateDesign:
        fit = sample.best("labels", self.omniscient(sample), self.searcher, self._relabelled, _PATIENCE)
        rewires = self.search == "viterbi" and self.k * self.states**2 <= _MOST_PROSPECTS
        step = partial(self._rewired, sample) if rewires else None
        return self.refined(sample, "table", fit["design"], 1, step)["design"]

    def _relabelled(self, design: StateDesign, cells: CellStatistics, _: int) -> StateDesign:
        """Quesnel's step: each label moves to the centroid of the blocks that led to its state."""
        design = self.recentred(design, cells)
        labels, codebook = design["labels"], design["codebook"]
        mass, residual_sums = np.zeros(labels.shape), np.zeros(labels.shape)
        np.add.at(mass, design["following"], cells.mass)
        np.add.at(residual_sums, design["following"], cells.mass * codebook)
        labels = np.divide(residual_sums, mass, out=labels.copy(), where=mass > 0)
        return design | {"labels": labels, "following": next_states(codebook, labels)}

    def _rewired(self, sample: Trainer, design: StateDesign, cells: CellStatistics) -> StateDesign:
        """Each codeword leads to the state from which the blocks after its uses cost least."""
        prospects = sample.data.total(self.scan(design["codebook"], design["following"]).prospects)
        following = np.where(cells.count > 0, prospects.argmin(axis=1), design["following"])
        return self.recentred(design, cells) | {"following": following}
