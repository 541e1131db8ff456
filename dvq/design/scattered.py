"""A codebook that lies on the workers, a block of codewords for each region."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from dvq.engine import Cluster
from dvq.engine.backends.scratch import Part
from dvq.storage.locations import Location
from dvq.storage.model import StoredModel
from dvq.storage.outputs import new_group
from dvq.storage.place import Place


@dataclass(frozen=True)
class Scattered:
    """The `Blocks` of a float64 array (k, d). A task can read them, one at a time."""

    parts: Sequence[Part[NDArray]]
    shape: tuple[int, int]
    maps: tuple[Callable[[NDArray], NDArray], ...] = ()
    dtype: np.dtype = np.dtype(np.float64)  # noqa: RUF009

    def mapped(self, function: Callable[[NDArray], NDArray]) -> "Scattered":
        """With a function applied to each block."""
        return replace(self, maps=(*self.maps, function))

    def _finished(self, block: NDArray) -> NDArray:
        block = block.astype(np.float64)
        for function in self.maps:
            block = function(block)
        return block

    def blocks(self) -> Iterator[NDArray]:
        return (self._finished(part.read()) for part in self.parts)

    def gathered(self, cluster: Cluster) -> NDArray:
        """The whole, in the driver's memory."""
        whole, at, wave = np.empty(self.shape), 0, cluster.threads()
        for first in range(0, len(self.parts), wave):
            read = dict(
                cluster.produce(_read, [(part,) for part in self.parts[first : first + wave]], "codebook")
            )
            for _, outcome in sorted(read.items()):
                whole[at : (at := at + len(outcome.summary))] = self._finished(outcome.summary)
        return whole


class ScatteredDesign(TypedDict):
    """A design that can only be written."""

    codebook: Scattered


def _read(part: Part[NDArray]) -> tuple[list[None], NDArray]:
    return [], part.read()


def _write(model: StoredModel, draft: Place, marker: Place) -> tuple[list[None], bool]:
    if sees := marker.exists():
        model.write_into(draft)
    return [], sees


def save_from_workers(model: StoredModel, cluster: Cluster, output: Location, overwrite: bool) -> None:
    """Have a worker write a model with `Scattered` arrays. If it sees other storage, the driver does."""
    with new_group(output, overwrite) as draft:
        task = model, draft, model.mark(draft)
        ((_, outcome),) = cluster.produce(_write, [task], "write")
        if not outcome.summary:
            logging.getLogger("dvq").info("The workers cannot see the output, so the driver writes it")
            arrays = {
                name: (dims, values.gathered(cluster) if isinstance(values, Scattered) else values)
                for name, (dims, values) in model.arrays.items()
            }
            StoredModel(model.settings, arrays, model.history).write_into(draft)
