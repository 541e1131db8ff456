"""Data with a model that puts each row in one cell, as `describe`, `sample` and `split` take them."""

from typing import NamedTuple

from dvq.api.support.arguments import Data, ModelLike
from dvq.api.support.data import source_for
from dvq.api.support.labeller import Labeller, cell_count
from dvq.api.support.models import as_quantizer, distortion_for
from dvq.curation.ranking import Keys, Pick, Ranking
from dvq.datasets.numbered import NumberedSource
from dvq.datasets.training_set import Source
from dvq.engine import Run
from dvq.readers.base import say_read
from dvq.readers.reading import Reading


class Clustered(NamedTuple):
    source: Source
    label: Labeller
    k: int

    @classmethod
    def of(cls, data: Data, model: ModelLike, reading: Reading, verb: str) -> "Clustered":
        stored, own = as_quantizer(model)
        k = cell_count(stored, verb)
        source = source_for(data, stored, reading)
        return cls(source, Labeller.of(stored, distortion_for(stored, own)), k)

    def ranking(self, run: Run, pick: Pick, seed: int = 0) -> Ranking:
        data = NumberedSource(run, self.source, self.label.distortion)
        ranking = Ranking(data, Keys(self.label, self.label.distances, pick, seed), self.k)
        say_read(self.source, ranking.missing)
        return ranking
