"""Design a quantizer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvq.api.coordinates import with_coordinates
from dvq.api.model import Model
from dvq.api.update import Update, check_update
from dvq.blocks import Layout, parse_size
from dvq.checked import checked
from dvq.datasets.training_set import Source, TrainingSet, form_of, training_set, vector_starts
from dvq.datasets.weights import along_features, open_weights, with_weights
from dvq.design.method import Choice, Method, Shape, choose
from dvq.design.options import EffortName, Options, Positive, Seed, Tolerance
from dvq.design.plan import DesignPlan, plan_design
from dvq.design.scattered import Scattered, save_from_workers
from dvq.engine import Cluster, Run, connect, open_run
from dvq.engine.arrays import is_in_memory, open_data
from dvq.engine.dashboard.watch import conclude
from dvq.engine.run import ONLY_PRINTED
from dvq.errors import InputError
from dvq.limits import check_codewords, check_width
from dvq.measures import Distortion
from dvq.pictures.contexts import learn_contexts
from dvq.pictures.scheme import Scheme
from dvq.quantizers.base import Quantizer, with_balance
from dvq.quantizers.memoryless import Memoryless
from dvq.readers.base import PictureSource, VectorSource, say_read
from dvq.readers.folders import located
from dvq.readers.reading import Components, Missing, Names, Order, Reading, Width
from dvq.schemes import parse_scheme
from dvq.storage.locations import Location
from dvq.storage.outputs import check_output

Size = str | int | Sequence[int]
_DEFAULT_BLOCK = "4x4"
_SOME_WIDTH = 1 << 12


class _Default(int):
    """A default that can be told from the same number, given."""


_DEFAULT_K = _Default(256)


@checked
def train(
    data: Any,
    output: Location | None = None,
    *,
    k: int = _DEFAULT_K,
    block: Size | None = None,
    grey: bool = False,
    crop: Size | None = None,
    measure: Any = None,
    scheme: str = "memoryless",
    states: Positive | None = None,
    balance: float | None = None,
    init: Any = "split",
    update: Any = None,
    effort: EffortName = "default",
    max_iter: Positive = 100,
    tol: Tolerance = 1e-3,
    seed: Seed = 0,
    weights: Any = None,
    column: Names = None,
    variable: Names = None,
    features: Names = None,
    missing: Missing = None,
    order: Order = None,
    width: Width = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    plan: bool = False,
) -> Model:
    """Design a quantizer of `k` codewords for pictures or vectors, and write it to `output` if given.

    Parameters
    ----------
    data : location, list of locations, array, data frame, DataArray or Dataset
        Pictures or vectors; docs/inputs.md lists the formats.
    output : location, optional
        Where to write the model. A design that has one can be resumed.
    k : int
        The number of codewords; with states or stages, in each.
    block : str, optional
        For pictures: the pixels in one vector. The default is "4x4".
    grey : bool
        Make colour pictures grey.
    crop : str, optional
        Keep only the top left of each picture, such as "512x480".
    measure : str, array, callable or list, optional
        Such as "cosine" or "standardize". The default is squared error.
    scheme : str
        Such as "memoryless", "product:parts=8" or "residual:stages=4".
    states : int, optional
        For a scheme that has them.
    balance : float, optional
        Keep cells near or under this multiple of the mean size.
    init : str, array, Model or location
        "split", "k-means||", "pairwise", "random", or the codewords to start from.
    update : Model or location, optional
        An old model, which the data adapts. Its cells keep their labels, and it gives the measure and the
        columns. `k` is then its size by default; a larger one adds cells, where the data is new.
    effort : {"fast", "default", "best"}
        Time against error. "fast" makes fewer passes over fewer rows, for a first look. "best" takes several
        times as long as "default", for a little less error. See docs/training.md.
    max_iter : int
        The most iterations on all the data.
    tol : float
        They end sooner once distortion falls by less than this share.
    seed : int
        The same seed gives the same model.
    weights : array, DataArray, location or str, optional
        A weight for each vector. A string may name a column, a variable or a coordinate, or be "cos(lat)".
    column, variable, features, missing, order, width
        How vectors are read; see docs/inputs.md.
    scheduler : str, optional
        The address of a Dask scheduler.
    workers : int, optional
        How many local threads to use.
    overwrite : bool
        Replace an output that exists.
    plan : bool
        Do nothing but return the plan, to print: the method, its stages, and their passes and bytes.

    Returns
    -------
    Model
        It has the `codebook`, and remembers the columns or variables that it was trained on.

    Examples
    --------
    >>> model = dvq.train(np.array([[0.0], [2], [np.nan], [10], [12]]), k=2, missing="skip")
    >>> sorted(model.codebook[:, 0].tolist()), model.settings["vectors"]
    ([1.0, 11.0], 4)
    """
    scheme = with_balance(scheme, balance)
    old = None if update is None else Update.of(update, None if k is _DEFAULT_K else k, scheme, init)
    k, (block, grey) = (old.k, old.pictures(block, grey)) if old else (int(k), (block, grey))
    _scheme(scheme, k, states, pictures=False)  # A slip is refused before any data is read.
    if output is not None and not plan:
        check_output(output, overwrite)
    like = old.components if old else Components()
    reading = with_weights(Reading.of(column, variable, features, missing, order, width, like=like), weights)
    data = located(data, order)  # Weights may be another column of the same files.
    source = open_data(data, grey, None if crop is None else parse_size(crop, "crop"), reading)
    coder = _scheme(scheme, k, states, isinstance(source, PictureSource))
    layout, size = _layout(source, block, coder)
    weighed, weights = along_features(measure, weights, source, reading)
    distortion = old.distortion(measure, size, layout) if old else Distortion.parse(weighed, size, layout)
    designer = old or coder
    coder.check(distortion)
    count = int(vector_starts(source, layout)[-1])
    designer.check_count(count)
    columns = source.components.columns if isinstance(source, VectorSource) else ()
    options = Options(init, effort, max_iter, tol, seed).ready(k, distortion, columns)
    if not coder.takes_codebook and (not isinstance(options.init, str) or options.init != "split"):
        raise InputError(f"the {coder.name} scheme takes no init: it cannot start from given codewords")
    if isinstance(source, VectorSource):
        weights, components = open_weights(weights, source, data, reading), remembered(source, reading)
        components = components if components.settings() else like
    elif weights is None:
        components = Components()
    else:
        raise InputError("weights apply to vectors; to weigh the blocks of pictures, use a measure")
    settings = {"kind": "quantizer", **coder.settings(), **options.settings()}
    settings |= {"width": distortion.width, "block": layout and layout._asdict(), "vectors": count}
    settings |= old.settings() if old else {}

    def identity() -> dict[str, Any]:
        marks: dict[str, Any] = {"data": source.fingerprint, "weights": weights and weights.fingerprint}
        marks |= {"reading": flags} if (flags := reading.settings()) else {}
        return settings | marks | {"measure": distortion.settings()}

    def design(training: TrainingSet, run: Run) -> Model:
        surveyed = options.surveyed(distortion, training.distortion)
        arrays, fit, estimated, counts = designer.fit(training, surveyed, run)
        fitted = settings | {"measure": training.distortion.settings(), "distortion": fit}
        fitted |= {"distortion_is_estimate": True} if estimated else {}
        fitted |= {"vectors": training.count, **components.settings()}
        arrays = with_coordinates(arrays, components)
        if isinstance(coder, Scheme) and not coder.codes_itself:
            arrays = {**arrays, **learn_contexts(training, coder, Model(fitted, arrays), run)}
        model = Model(fitted, arrays, run.history)
        if output is not None and isinstance(model.codebook, Scattered):
            save_from_workers(model, training.cluster, output, overwrite)
        elif output is not None:
            model.save(output, overwrite)
        conclude(run, fit, counts, exact=not estimated)
        return model

    with connect(scheduler, workers, dashboard=not plan, in_memory=is_in_memory(source)) as cluster:
        planned = _planned(cluster, source, distortion, weights, coder, options, old)
        planned.check()
        if plan:
            return planned  # type: ignore[return-value]  # It is only printed, so callers keep their type.
        with (
            open_run("train", cluster, output, identity, overwrite) as run,
            training_set(cluster, source, distortion, weights) as training,
        ):
            say_read(source, count - training.count)
            designer.check_count(training.count)
            run.vectors = training.count
            run.as_blocks = lambda codebook: _as_blocks(distortion, codebook)
            run.only_writes = ONLY_PRINTED.get() and output is not None and type(coder) is Memoryless
            return run.retry_on_loss(lambda: design(training, run))


def _planned(
    cluster: Cluster,
    source: Source,
    distortion: Distortion,
    weights: VectorSource | None,
    coder: Quantizer,
    options: Options,
    old: Update | None,
) -> DesignPlan:
    form, count = form_of(source, distortion, weights), int(vector_starts(source, distortion.layout)[-1])
    shape = Shape(count, distortion.width, coder.k, form.is_euclidean)
    choice = (
        choose(shape, options) if coder.name == "memoryless" else Choice(Method.SCHEME, f"it is {coder.name}")
    )
    choice = Choice(Method.EXACT, "it updates a model") if old else choice
    surveys = distortion.needs_survey + (weights is not None or not distortion.is_plain)
    return plan_design(shape, choice, options, cluster.members(), form.nbytes, surveys)


def remembered(source: VectorSource, reading: Reading) -> Components:
    """What the model keeps of its data's components. The name of a file's only array would mean nothing."""
    found = source.components
    return (
        found
        if found.is_cube or reading.variable or len(found.variables) > 1
        else replace(found, variables={})
    )


def check_train(
    k: int,
    block: Any,
    grey: bool,
    crop: Any,
    measure: Any,
    scheme: str,
    states: Any,
    balance: Any,
    **rest: Any,
) -> None:
    """The refusals that need no data."""
    scheme = with_balance(scheme, balance)
    if rest["update"] is not None:
        check_update(scheme, rest["init"])
    of_vectors, of_pictures = (_scheme(scheme, k, states, pictures) for pictures in (False, True))
    if crop is not None:
        parse_size(crop, "crop")
    layout = _block(block, 1, 255)
    if all(isinstance(spec, str) for spec in (measure if isinstance(measure, list) else [measure or "mse"])):
        try:
            of_pictures.check(Distortion.parse(measure, layout.size, layout))
        except InputError as refusal:
            if block is not None or grey or crop is not None or isinstance(of_vectors, Scheme):
                raise
            try:  # The data may be vectors, of any width.
                distortion = Distortion.parse(measure, _SOME_WIDTH)
            except InputError:
                raise refusal from None
            of_vectors.check(distortion)


def _scheme(spec: str, k: int, states: int | None, pictures: bool) -> Quantizer:
    check_codewords(k)
    coder = parse_scheme(spec, k, states, pictures)
    check_codewords(coder.size)
    return coder


def _block(block: Size | None, channels: int, peak: int) -> Layout:
    width, height = parse_size(_DEFAULT_BLOCK if block is None else block, "block")
    check_width(width * height * channels, f"{width}x{height} blocks")
    return Layout(height, width, channels, peak)


def _layout(source: Source, block: Size | None, coder: Quantizer) -> tuple[Layout | None, int]:
    if isinstance(source, PictureSource):
        layout = _block(block, int(source.shapes[:, 2].max()), np.iinfo(source.dtype).max)
        return layout, layout.size
    if block is not None or isinstance(coder, Scheme):
        what = "block" if block is not None else f"the {coder.name} scheme"
        raise InputError(f"{what} applies to pictures, and the data is vectors")
    return None, source.shape[1]


def _as_blocks(distortion: Distortion, codebook: NDArray) -> NDArray | None:
    if (layout := distortion.layout) is None or codebook.shape[-1] != layout.size:
        return None
    return np.clip(distortion.inverse(codebook) / layout.peak, 0, 1).reshape(-1, *layout[:3])
