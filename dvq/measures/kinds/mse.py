"""Plain squared error."""

from dataclasses import dataclass

from dvq.measures.base import Measure


@dataclass(frozen=True, eq=False)
class Mse(Measure):
    @property
    def is_neutral(self) -> bool:
        return True
