"""One pass over a data set that labels each vector, and keeps no partition."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dvq.design.partition import PartitionRecipe
from dvq.design.training_set import Source, recipes_of, vector_starts
from dvq.engine import Cluster, Run
from dvq.engine.backends.references import by_reference
from dvq.kernels.search.vectors import Vectors
from dvq.measures import Batch, Distortion
from dvq.storage import schema
from dvq.storage.locations import Location
from dvq.storage.outputs import format_attrs, new_group, zarr_store


class Label(Protocol):
    """`part(start)(batch)` is the labels (n, *tail) of the partition whose recipe has that `start`."""

    @property
    def dtype(self) -> np.dtype: ...
    @property
    def tail(self) -> tuple[int, ...]: ...
    def part(self, start: int) -> "Label": ...
    def __call__(self, batch: Batch) -> NDArray: ...


_CHUNK = 1 << 17
# With fewer codewords, arranging vectors for a single search costs more than pruning saves.
_WORTH_PRUNING = 192


def for_one_search(batch: Batch, k: int) -> Vectors:
    """A batch, made ready to be searched once among k codewords."""
    return batch.vectors(prune=k >= _WORTH_PRUNING and len(batch.rows) >= 2048)


def nearest_labels(batch: Batch, codebook: NDArray) -> NDArray:
    """The nearest codeword of each vector, (n,) int32."""
    return for_one_search(batch, len(codebook)).labels(codebook)


@dataclass(frozen=True)
class Nearest:
    """The `Label` of a plain codebook."""

    codebook: NDArray
    dtype: np.dtype = np.dtype(np.int32)  # noqa: RUF009
    tail: tuple[int, ...] = ()

    def part(self, start: int) -> "Nearest":
        return self

    def __call__(self, batch: Batch) -> NDArray:
        return nearest_labels(batch, self.codebook)


def _label(recipes: Any, label: Label, draft: str | None, *given: Any) -> list[tuple[int, NDArray]]:
    """Write the whole chunks of a partition's labels to `draft`, and return the rest by their first row."""
    recipe: PartitionRecipe = recipes[0]
    labels, start = label(recipe.read(*given)), recipe.start
    low, high = -start % _CHUNK, len(labels) - (start + len(labels)) % _CHUNK
    if draft is None or low >= high:
        return [(start, labels)]
    _stored(draft)[start + low : start + high] = labels[low:high]
    return [(start, labels[:low]), (start + high, labels[high:])]


def _stored(draft: str) -> Any:
    import zarr

    array = zarr.open_array(zarr_store(draft, read_only=False), path=schema.LABELS, mode="r+", zarr_format=3)
    return array.with_config({"write_empty_chunks": True})


def _fill(
    out: Any, draft: str | None, cluster: Cluster, source: Source, of: Distortion, label: Label
) -> None:
    recipes, inputs = recipes_of(cluster, source, of)
    tasks = [
        (by_reference(cluster, [recipe]), label.part(recipe.start), draft, *inputs[at : at + 1])
        for at, recipe in enumerate(recipes)
    ]
    for _, pieces in Run("assign", cluster).each("assign", _label, tasks):
        for start, labels in pieces:
            out[start : start + len(labels)] = labels


def gather_labels(cluster: Cluster, source: Source, distortion: Distortion, label: Label) -> NDArray:
    """`label(batch)`, of shape (n, *tail), for all of a source."""
    labels = np.empty((vector_starts(source, distortion.layout)[-1], *label.tail), label.dtype)
    _fill(labels, None, cluster, source, distortion, label)
    return labels


def write_labels(
    cluster: Cluster,
    source: Source,
    distortion: Distortion,
    label: Label,
    output: Location,
    overwrite: bool,
) -> None:
    """The same, written by the workers to a zarr group."""
    import zarr

    count, tail = int(vector_starts(source, distortion.layout)[-1]), label.tail
    with new_group(output, overwrite) as draft:
        store = zarr_store(draft, read_only=False)
        zarr.create_group(store, zarr_format=3, attributes=format_attrs("labels")).create_array(
            schema.LABELS,
            shape=(count, *tail),
            chunks=(min(count, _CHUNK), *tail),
            dtype=label.dtype,
            fill_value=-1 if label.dtype.kind == "i" else 0,
            dimension_names=("vector", "symbol")[: 1 + len(tail)],
        )
        cluster.require([draft])
        _fill(_stored(draft), draft, cluster, source, distortion, label)
