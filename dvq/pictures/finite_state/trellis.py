"""The shift-register trellis: the next state is (state * k + symbol) mod states."""

from dataclasses import dataclass

import numpy as np

from dvq.design.trainer import Trainer
from dvq.pictures.finite_state.base import FiniteState, StateDesign


@dataclass(frozen=True)
class Trellis(FiniteState):
    def start(self, sample: Trainer) -> StateDesign:
        """Grow from one state, by doubling: both copies of a state begin with its codewords."""
        codebook = sample.run.stage("one state", lambda: sample.lbg(sample.batch, self.k)).copy()
        # In bit-reversed order of brightness, the symbols that lead to one state are alike at every size.
        places = sorted(range(self.k), key=lambda symbol: f"{symbol:032b}"[::-1])
        codebook[places] = codebook[np.argsort(codebook.sum(axis=1), kind="stable")]
        states = 1
        for _ in range(max((self.states - 1).bit_length(), 1)):
            states = min(2 * states, self.states)
            codebook = np.resize(codebook, (states * self.k, codebook.shape[1]))
            design = StateDesign(codebook=codebook, following=np.arange(len(codebook)) % states)
            design = self.refined(sample, f"{states} states", design, states / self.states)["design"]
            codebook = design["codebook"]
        return design
