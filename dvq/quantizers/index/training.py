"""Train an empty faiss index: its centroids on the workers, and its other parts on a sample in the driver."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.partition import Partition, PartitionRecipe
from dvq.datasets.training_set import TrainingSet, recipes_of
from dvq.design.grouped import FITTED_ROWS
from dvq.design.lbg import design_codebook
from dvq.engine import Partitions
from dvq.engine.run import Progress
from dvq.measures import Batch, Distortion
from dvq.quantizers.index.encoders import Assigner, Step, step_of, transformed, unit_rows
from dvq.quantizers.index.factory import Factory
from dvq.quantizers.index.layers import Layers, Store, one_faiss_thread
from dvq.quantizers.index.pretransforms import Training, Transform
from dvq.quantizers.index.survey import Survey

_ROWS_A_TASK = 1 << 13  # So that even a small sample is shared among threads.
# The centroids are trained on so many rows a list, or so many in all. Their recall is then that of faiss's,
# which takes 256 a list. With the effort `fast` it is up to 0.01 less.
_ROWS_A_LIST, _LEAST_ROWS = 128, 1 << 19


@dataclass(frozen=True)
class _TrainingRecipe:
    """`size` random rows of a partition, of which none is held out, as the centroids see them."""

    recipe: PartitionRecipe
    held: NDArray  # Places among the rows that are kept.
    size: int
    seed: int
    steps: list[Step]

    @property
    def nbytes(self) -> int:
        return self.recipe.nbytes * self.size // (self.recipe.last - self.recipe.first)

    def load(self, *given: NDArray) -> Partition:
        return Partition(partial(self._read, *given), self.recipe.start)

    def _read(self, *given: NDArray) -> Batch:
        rows = self.recipe.read(*given).rows
        if len(rows) > self.size:
            picks = np.delete(np.arange(len(rows)), self.held)
            picks = np.random.default_rng([self.seed, self.recipe.start]).choice(
                picks, self.size, replace=False
            )
            rows = rows.take(np.sort(picks), axis=0)
        return Batch(transformed(rows, self.steps))


def _centroids(data: Survey, lists: int, steps: list[Step], store: Store, training: Training) -> NDArray:
    """Under inner product they have length 1, as faiss's do: a long one would win every row."""
    (options, run, _), width = training, store.leaf.d
    sizes = np.diff(data.bounds - data.held.searchsorted(data.bounds))
    steps = [*steps, unit_rows] if store.by_product and not data.is_unit else steps
    is_released = run.has("lists")  # The stage in a checkpoint of dvq 0.2, which must go on as it began.
    if options.effort != "best" and not is_released:
        sizes = np.ceil(sizes * min(max(_ROWS_A_LIST * lists, _LEAST_ROWS) / sizes.sum(), 1)).astype(int)

    def design() -> NDArray:
        plain, inputs = recipes_of(run.cluster, data.source, data.distortion)
        recipes = [
            _TrainingRecipe(recipe, data.held_within(at), int(sizes[at]), options.seed, steps)
            for at, recipe in enumerate(plain)
        ]
        distortion = Distortion.parse("cosine" if store.by_product else None, width)
        with Partitions(run.cluster, recipes, inputs) as partitions:
            fit = design_codebook(
                TrainingSet(partitions, distortion, int(sizes.sum()), weighted=False), lists, options, run
            )
        return fit["design"]["codebook"].astype(np.float32)

    return run.stage("lists" if is_released else "centroids", design).astype(np.float32, copy=False)


def _in_runs(step: Step, rows: NDArray, training: Training) -> NDArray:
    runs = np.array_split(rows, 1 + len(rows) // _ROWS_A_TASK)
    return np.concatenate(training.threads.submit(step, [(run,) for run in runs]))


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
    assigner, checked, size = None, rows[:FITTED_ROWS], factory.code.sample_size(training.options.effort)
    rows, by_direction = rows if late else rows[:size], store.by_product and not data.is_unit
    if factory.coarse:
        centroids = _centroids(data, factory.coarse.lists, steps, store, training)
        if not late or store.by_residual:
            assigner = Assigner.of(centroids, by_direction, checked, training)
        if assigner and store.by_residual and len(rows):
            rows = _in_runs(assigner.residuals, rows, training)
    if late:
        rotated = learned(0, factory.transforms[0], rows)
        rows = rotated(rows[:size])
        if factory.coarse:
            assigner = Assigner.of(rotated(centroids), by_direction, rotated(checked), training)
    arrays = run.stage(f"code of {factory.text}", lambda: factory.code.learn(rows, training))
    with one_faiss_thread():
        factory.code.put(arrays, store)
        if assigner:
            run.report(Progress("coarse quantizer", 0))
            store.inverted.quantizer.add(assigner.centroids)
    return assigner


def train_index(factory: Factory, layers: Layers, data: Survey, training: Training) -> Assigner | None:
    """Train `layers`. Returns what finds a row's list, if there are any."""
    assigner = _train(factory, layers.base, data, training)
    if factory.refinement and layers.refinement:
        _train(factory.refinement, layers.refinement, data, training)
    for level in layers.levels:
        level.is_trained = True
    return assigner
