"""Iterative omniscient finite-state quantization: the states' labels and the table are redesigned too."""

from dataclasses import dataclass

import numpy as np

from dvq.kernels.vectors import Cells
from dvq.schemes.finite_state import SHAKES
from dvq.schemes.ofsvq import Ofsvq, next_states
from dvq.schemes.passes import Design, Passes

_PATIENCE = 8


@dataclass(frozen=True)
class Iofsvq(Ofsvq):
    def start(self, excerpt: Passes) -> Design:
        shakes = SHAKES[excerpt.options.effort]

        def improve(design: Design, cells: Cells, turn: int) -> Design:
            moved = self._relabelled(self.improved(design, cells), cells)
            return self.shaken(moved, cells, turn, shakes, excerpt.options.seed)

        return excerpt.best("labels", super().start(excerpt), self.searcher, improve, _PATIENCE, shakes)

    def _relabelled(self, design: Design, cells: Cells) -> Design:
        """Each label moves to the centroid of the blocks that led to its state."""
        labels, codebook = design["labels"], design["codebook"]
        mass, pull = np.zeros(labels.shape), np.zeros(labels.shape)
        np.add.at(mass, design["following"], cells.mass)
        np.add.at(pull, design["following"], cells.mass * codebook)
        labels = np.divide(pull, mass, out=labels.copy(), where=mass > 0)
        return design | {"labels": labels, "following": next_states(codebook, labels)}
