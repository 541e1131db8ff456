"""Omniscient finite-state quantization: a codeword leads to the state whose label is nearest to it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvq.design.trainer import Trainer
from dvq.measures import Batch
from dvq.measures.batch import nearest_labels
from dvq.pictures.finite_state.base import FiniteState, StateDesign
from dvq.pictures.serpentine import scans


def next_states(codebook: NDArray, labels: NDArray) -> NDArray:
    return nearest_labels(Batch(codebook), labels)


@dataclass(frozen=True)
class Ofsvq(FiniteState):
    def start(self, sample: Trainer) -> StateDesign:
        return self.refined(sample, "centroids", self.omniscient(sample), 1)["design"]

    def omniscient(self, sample: Trainer) -> StateDesign:
        """Each state's codebook is designed for the blocks that follow those nearest to its label."""

        def compute() -> StateDesign:
            batch = sample.batch
            labels = sample.lbg(batch, self.states)
            order = np.concatenate(list(scans(batch.grids)))
            states = np.append(0, nearest_labels(batch, labels)[order[:-1]])
            successors = (order[states == state] for state in range(self.states))
            books = [sample.lbg(batch.take(rows if len(rows) else order), self.k) for rows in successors]
            codebook = np.concatenate(books)
            return {"codebook": codebook, "labels": labels, "following": next_states(codebook, labels)}

        return sample.run.stage("omniscient", compute)
