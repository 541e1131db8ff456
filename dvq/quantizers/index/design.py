"""Train an empty faiss index: its centroids on the workers, and its other parts on a sample in the driver."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvq.design.averaging import batches_of
from dvq.design.lbg import design_codebook
from dvq.design.partition import Partition, PartitionRecipe
from dvq.design.training_set import TrainingSet, recipes_of
from dvq.engine import Partitions
from dvq.engine.run import Progress
from dvq.measures import Batch, Distortion
from dvq.quantizers.index.encoders import Assigner, Step, step_of, transformed, unit_rows
from dvq.quantizers.index.factory import Factory
from dvq.quantizers.index.layers import Layers, Store, one_faiss_thread
from dvq.quantizers.index.survey import Survey
from dvq.quantizers.index.transforms import Training, Transform

_ROWS_A_TASK = 1 << 15


@dataclass(frozen=True)
class _TrainingRecipe:
    """A partition without the rows that are held out, as the centroids see it."""

    recipe: PartitionRecipe
    held: NDArray  # Places among the rows that are kept.
    steps: list[Step]

    @property
    def nbytes(self) -> int:
        return self.recipe.nbytes

    def load(self, *given: Any) -> Partition:
        return Partition(partial(self._read, *given), self.recipe.start)

    def _read(self, *given: Any) -> Batch:
        rows = self.recipe.read(*given).rows
        return Batch(transformed(np.delete(rows, self.held, axis=0) if len(self.held) else rows, self.steps))


def _centroids(data: Survey, lists: int, steps: list[Step], store: Store, training: Training) -> NDArray:
    """Under inner product they have length 1, as faiss's do: a long one would win every row."""
    run, steps = training.run, [*steps, unit_rows] if store.by_product else steps
    assert run.cluster is not None
    plain, inputs = recipes_of(run.cluster, data.source, data.distortion)
    recipes = [_TrainingRecipe(recipe, data.held_within(at), steps) for at, recipe in enumerate(plain)]
    distortion = Distortion.parse("cosine" if store.by_product else None, store.leaf.d)
    with Partitions(run.cluster, recipes, inputs) as partitions:
        rows = TrainingSet(partitions, distortion, data.count - len(data.held), weighted=False)
        return design_codebook(rows, lists, training.options, run)["design"]["codebook"].astype(np.float32)


def _in_runs(step: Step, rows: NDArray, training: Training) -> NDArray:
    runs = [(batch.rows,) for batch in batches_of(Batch(rows), _ROWS_A_TASK)]
    return np.concatenate(training.threads.submit(step, runs))


def _train(factory: Factory, store: Store, data: Survey, training: Training) -> Assigner | None:
    run, rows, steps = training.run, data.sample, list[Step]()

    def learned(at: int, transform: Transform, sample: NDArray) -> Step:
        arrays = run.stage(f"transform {at} of {factory.text}", lambda: transform.learn(sample, training))
        with one_faiss_thread():
            transform.put(arrays, store.transforms[at])
        return step_of(store.transforms[at])

    # A rotation changes no cell. So it comes after the centroids, and can suit what they leave.
    late = len(factory.transforms) == 1 and factory.transforms[0].is_rotation(rows.shape[1])
    for at, transform in enumerate(() if late else factory.transforms):
        steps.append(learned(at, transform, rows))
        rows = _in_runs(steps[-1], rows, training)
    assigner = None
    assigning = partial(
        Assigner.of, by_direction=store.by_product, effort=training.options.effort, threads=training.threads
    )
    if coarse := factory.coarse:
        design = partial(_centroids, data, coarse.lists, steps, store, training)
        assigner = assigning(run.stage("transformed lists" if steps else "lists", design).astype(np.float32))
        if factory.code.learns and store.leaf.by_residual:
            centroids = assigner.centroids[_in_runs(assigner, rows, training)]
            rows = np.subtract(rows, centroids, out=centroids)
    if late:
        rotated = learned(0, factory.transforms[0], rows)
        rows = _in_runs(rotated, rows, training)
        assigner = assigner and assigning(rotated(assigner.centroids))
    arrays = run.stage(f"code of {factory.text}", lambda: factory.code.learn(rows, training))
    with one_faiss_thread():
        factory.code.put(arrays, store.leaf)
        if assigner:
            run.report(Progress("coarse quantizer", 0))
            store.leaf.quantizer.add(assigner.centroids)
    return assigner


def train_index(factory: Factory, layers: Layers, data: Survey, training: Training) -> Assigner | None:
    """Train `layers`. Returns what finds a row's list, if there are any."""
    assigner = _train(factory, layers.base, data, training)
    if factory.refinement and layers.refinement:
        _train(factory.refinement, layers.refinement, data, training)
    for level in layers.levels:
        level.is_trained = True
    return assigner
