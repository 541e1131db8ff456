"""Data with a model that puts each row in one cell, as `describe`, `sample` and `split` take them."""

from dataclasses import replace
from typing import Any, NamedTuple

from dvq.api.assign import source_for
from dvq.api.codes import Labeller, cell_count
from dvq.api.given import as_quantizer
from dvq.curation.ranking import Order, Pick, Ranking
from dvq.datasets.numbered import NumberedSource
from dvq.datasets.training_set import Source
from dvq.engine import Run
from dvq.quantizers.base import distortion_of
from dvq.readers.base import say_read
from dvq.readers.reading import Components, Reading


class Clustered(NamedTuple):
    source: Source
    label: Labeller
    k: int

    @classmethod
    def of(cls, data: Any, model: Any, reading: Reading, verb: str) -> "Clustered":
        stored, own = as_quantizer(model)
        k = cell_count(stored, verb)
        source = source_for(data, stored, replace(reading, like=Components.from_settings(stored.settings)))
        return cls(source, Labeller.of(stored, own or distortion_of(stored)), k)

    def ranking(self, run: Run, pick: Pick, seed: int = 0) -> Ranking:
        data = NumberedSource(run, self.source, self.label.distortion)
        ranking = Ranking(data, Order(self.label, self.label.distances, pick, seed), self.k)
        say_read(self.source, ranking.missing)
        return ranking
