"""Where an index's training comes from: a factory string and the data, or an earlier index."""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from dvq.design.grouped import FITTED_ROWS
from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.quantizers.in_faiss import import_faiss
from dvq.quantizers.index.earlier import Earlier
from dvq.quantizers.index.encoders import Assigner, Encoder, step_of, transformed
from dvq.quantizers.index.factory import Factory
from dvq.quantizers.index.layers import Layers
from dvq.quantizers.index.pretransforms import Training
from dvq.quantizers.index.survey import Survey
from dvq.quantizers.index.training import train_index
from dvq.storage.locations import Location, redact
from dvq.storage.resolve import resolve

_SAMPLE_VALUES = 1 << 25  # The driver holds the sample about three times over.
_ROWS_A_CODEWORD = 4  # At least, however wide the rows: a draw may fall short by half.
_K_FACTOR = 4  # faiss's own 1 only changes the order of what was found.


class Origin(ABC):
    factory: str
    measure: str  # l2, cosine or ip
    layers: Layers  # Empty, and trained once `train` has returned.
    least_rows = 1
    earlier: Earlier | None = None
    table: str | None = None  # The earlier index's table of ids.

    @property
    def distortion(self) -> Distortion:
        """An index that starts by scaling its vectors to length 1 is judged by their cosines too."""
        base, faiss = self.layers.base, import_faiss()
        scales = isinstance(next(iter(base.transforms), None), faiss.NormalizationTransform)
        is_cosine = self.measure == "cosine" or (scales and not self.layers.refinement)
        return Distortion.parse("cosine" if is_cosine else None, base.outer.d)

    def sample_size(self, effort: str) -> int:
        """A draw may give a few less, so it asks for some to spare."""
        return FITTED_ROWS * 9 // 8 if self.layers.base.lists else 0

    @abstractmethod
    def train(self, data: Survey, training: Training) -> Assigner | None:
        """Returns what finds a row's list, if there are any."""


class Fresh(Origin):
    def __init__(self, factory: Factory, measure: str, width: int) -> None:
        self._parts, self.factory, self.measure = factory, factory.text, measure
        # Between unit vectors, distance and inner product rank alike. But a code's error counts with the
        # whole query in an inner product, and in a distance only with the query's gap from the row. Coding
        # so that the error is across the row wins back only some: even SQ8 then confuses near-duplicates.
        by_product = measure == "ip" or (measure == "cosine" and factory.is_exact)
        self.layers = factory.empty_index(width, by_product)
        self.least_rows = factory.least_rows
        if self.layers.refiner is not None:
            self.layers.refiner.k_factor = _K_FACTOR

    def sample_size(self, effort: str) -> int:
        size = min(self._parts.sample_size(effort), _SAMPLE_VALUES // self.layers.index.d)
        return max(size, _ROWS_A_CODEWORD * self._parts.codewords, super().sample_size(effort))

    def train(self, data: Survey, training: Training) -> Assigner | None:
        return train_index(self._parts, self.layers, data, training)


class Addition(Origin):
    """`factory` and `measure` are what the user has said, if anything."""

    def __init__(
        self, earlier: Earlier, location: Location, factory: str | None, measure: str | None, width: int
    ) -> None:
        self.earlier, self.layers, note = earlier, earlier.layers, earlier.note
        self.factory = note.factory if note else _factory_of(self.layers)
        try:
            if width != self.layers.index.d:
                raise InputError(
                    f"its vectors have {self.layers.index.d} components, and the data's have {width}"
                )
            if factory is not None and (not note or factory.replace(" ", "") != note.factory):
                raise InputError(f"it is {self.factory} already, so leave out --factory")
            self.measure = self._measure(measure)
            self._centroids = self._centroids_of_lists()
            self.table = _table_of(location, note.table) if note and note.table else None
            for store in self.layers.stores:
                Encoder.of(store)
        except InputError as error:
            raise InputError(f"cannot add to {redact(location)}: {error}") from None

    def _measure(self, said: str | None) -> str:
        assert self.earlier is not None
        if self.layers.index.metric_type not in (
            import_faiss().METRIC_L2,
            import_faiss().METRIC_INNER_PRODUCT,
        ):
            raise InputError("it ranks by neither distance nor inner product")
        note, by_product = self.earlier.note, self.layers.base.by_product
        possible = [note.measure] if note else ["ip" if by_product else "l2", "cosine"]
        if said is None and by_product and not note:
            raise InputError(
                "it ranks by inner product, and does not say if its vectors were scaled to length 1: "
                "give --measure cosine or --measure ip"
            )
        if said not in (None, *possible):
            raise InputError(f"its measure is {' or '.join(possible)}, not {said}")
        return said or possible[0]

    def _centroids_of_lists(self) -> tuple[NDArray, bool] | None:
        """And whether a list is chosen by inner product."""
        faiss, base = import_faiss(), self.layers.base
        if not base.lists:
            return None
        quantizer = faiss.downcast_index(base.inverted.quantizer)
        if not isinstance(quantizer, faiss.IndexFlat | faiss.IndexHNSWFlat):
            raise InputError(f"dvq cannot search its coarse quantizer, an {type(quantizer).__name__}")
        centroids = quantizer.reconstruct_n(0, base.lists)
        by_product = quantizer.metric_type == faiss.METRIC_INNER_PRODUCT
        if by_product and not np.allclose(np.linalg.norm(centroids, axis=1), 1, atol=1e-3):
            raise InputError("it chooses lists by inner product, and their centroids' lengths are not 1")
        return centroids, by_product

    def train(self, data: Survey, training: Training) -> Assigner | None:
        sample = transformed(data.sample, [*map(step_of, self.layers.base.transforms)])
        if self._centroids is None:
            return None
        centroids, by_product = self._centroids
        return Assigner.of(centroids, by_product and not data.is_unit, sample, training)


def _factory_of(layers: Layers) -> str:
    from faiss.contrib.factory_tools import reverse_index_factory

    with suppress(NotImplementedError, KeyError, AssertionError):
        return str(reverse_index_factory(layers.index))
    return type(layers.base.leaf).__name__


def _table_of(location: Location, ending: str) -> str:
    """Beside the index; or, for a shard, beside its folder."""
    for beside in (place := resolve(location)), place.parent:
        if resolve(table := beside.address + ending).exists():
            return table
    raise InputError(f"its table of ids, {redact(location)}{ending}, is missing")
