"""What the schemes with states share: a codebook for each state, and a next state for each codeword."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NotRequired

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.design.lloyd import update_codebook
from dvq.design.loop import Design, Fit
from dvq.design.options import Options
from dvq.design.trainer import Search, Trainer
from dvq.engine import Run
from dvq.errors import InputError
from dvq.kernels.pictures.sequence import follow
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch, Distortion
from dvq.pictures.finite_state.scan import HALF_WAY, Scan
from dvq.pictures.scheme import Scheme
from dvq.pictures.serpentine import scanned
from dvq.pictures.stretches import sample_of_scans
from dvq.quantizers.base import Designed
from dvq.storage import schema
from dvq.storage.model import StoredModel

# On the sample, noise shakes the codewords for this many passes, less each time.
_SHAKES = {"fast": 0, "default": 40, "best": 300}
_HEAT = 0.5


class StateDesign(Design):
    """Its `codebook` is (states * k, d)."""

    following: NDArray  # (states * k,) each codeword's next state
    labels: NotRequired[NDArray]  # (states, d) in an omniscient design


Step = Callable[[StateDesign, CellStatistics], StateDesign]


@dataclass(frozen=True)
class FiniteState(Scheme):
    """A block's symbol is the number of its codeword within its state. Each picture starts in state 0."""

    states: int = field(kw_only=True)
    search: str = "viterbi"

    default_states = 16

    def check(self, distortion: Distortion) -> None:
        if self.search not in ("viterbi", "greedy"):
            raise InputError(f"{self.name}: search must be viterbi or greedy, not {self.search!r}")
        if self.k == 1 < self.states:
            raise InputError(f"the {self.name} scheme needs k of at least 2: one codeword chooses no state")

    @abstractmethod
    def start(self, sample: Trainer) -> StateDesign:
        """A first design."""

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        whole = Trainer(data, options, run)

        def start() -> StateDesign:
            with sample_of_scans(whole, self.k * self.states) as sample:
                return self.start(sample)

        fit = self.refined(whole, "refine", run.stage("start", start))
        best = fit["design"]
        codebook = data.distortion.inverse(best["codebook"]).reshape(self.states, self.k, -1)
        arrays = {
            schema.CODEBOOK: (("state", *schema.CODEBOOK_DIMENSIONS), codebook),
            "next_state": (("state", "codeword"), best["following"].reshape(-1, self.k).astype(np.int32)),
        }
        return Designed(arrays, fit["distortion"])

    def refined(
        self, trainer: Trainer, name: str, design: StateDesign, shake: float = 0, step: Step | None = None
    ) -> Fit[StateDesign]:
        """After a series of steps, by default `recentred`. `shake` is the share of the effort's shakes."""
        shakes, seed = int(shake * _SHAKES[trainer.options.effort]), trainer.options.seed

        def improve(design: StateDesign, cells: CellStatistics, turn: int) -> StateDesign:
            design = (step or self.recentred)(design, cells)
            return _shaken(design, cells, 1 - turn / shakes, [seed, turn]) if turn < shakes else design

        return trainer.best(name, design, self.searcher, improve, least=shakes)

    def recentred(self, design: StateDesign, cells: CellStatistics) -> StateDesign:
        """Centroids. A state that no block visited takes the k fullest codewords of all."""
        counts = cells.count.reshape(-1, self.k)
        codebook = update_codebook(design["codebook"], cells, np.full(len(counts), self.k), HALF_WAY)
        fullest = np.argsort(-cells.count, kind="stable")[: self.k]
        codebook.reshape(*counts.shape, -1)[~counts.any(axis=1)] = codebook[fullest]
        return design | {"codebook": codebook}

    def searcher(self, design: StateDesign) -> Search:
        return self.scan(design["codebook"], design["following"]).cells

    def scan(self, codebook: NDArray, following: NDArray) -> Scan:
        return Scan(codebook, np.full(len(codebook) // self.k, self.k), following, self.search == "viterbi")

    def alphabets(self, model: StoredModel) -> tuple[int, ...]:
        return (self.k,)

    def transitions(self, model: StoredModel) -> NDArray:
        return model["next_state"].flatten()

    def encode(self, model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
        scan = self.scan(distortion.forward(self.symbol_vectors(model)[0]), self.transitions(model))
        return scan.labels(batch)[:, None] % self.k

    def codewords(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        follow(words := scanned(symbols[:, 0].astype(np.int32), grid), self.transitions(model), self.k)
        return scanned(words, grid)

    def decode_picture(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        assert model.layout is not None
        return model.layout.pixels(self.symbol_vectors(model)[0]).take(
            self.codewords(model, symbols, grid), axis=0
        )


def _shaken(design: StateDesign, cells: CellStatistics, heat: float, seed: list[int]) -> StateDesign:
    """Stochastic relaxation: noise on the codewords, in step with the spread of their cells."""
    codebook, mass = design["codebook"], cells.mass.mean(axis=1)
    spread = np.sqrt(cells.error / np.where(mass > 0, mass, 1) / codebook.shape[1])
    noise = np.random.default_rng(seed).standard_normal(codebook.shape)
    return design | {"codebook": codebook + _HEAT * heat * spread[:, None] * noise}
