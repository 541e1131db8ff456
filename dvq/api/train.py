"""Design a quantizer."""

from functools import partial

import numpy as np

from dvq import quantizers
from dvq.api.model import Model
from dvq.api.support.arguments import Data, MeasureLike, ModelLike, Size, Start, Weights
from dvq.api.support.coordinates import with_coordinates
from dvq.api.support.data import stored_components
from dvq.api.support.update import Update, check_update
from dvq.blocks import Layout, parse_size
from dvq.checked import checked
from dvq.datasets.training_set import Source, TrainingSet, form_of, training_set, vector_starts
from dvq.datasets.weights import along_features, open_weights, with_weights
from dvq.design.method import Choice, Method, Shape, choose
from dvq.design.options import EffortName, Options, Positive, Seed, Tolerance, start_of
from dvq.design.plan import DesignPlan, plan_design
from dvq.design.scattered import Scattered, save_from_workers
from dvq.engine import Cluster, Run, connect, open_run
from dvq.engine.arrays import is_in_memory, open_data
from dvq.engine.dashboard.watch import conclude
from dvq.engine.run import ONLY_PRINTED
from dvq.errors import InputError
from dvq.limits import check_codewords
from dvq.measures import Distortion
from dvq.quantizers.base import Quantizer, with_balance
from dvq.quantizers.memoryless import Memoryless
from dvq.readers.base import PictureSource, VectorSource, say_read
from dvq.readers.folders import located
from dvq.readers.reading import Components, Missing, Names, Order, Reading, Width
from dvq.schemes import parse_scheme
from dvq.storage.locations import Location
from dvq.storage.outputs import check_output

_SOME_WIDTH = 1 << 12  # Of vectors that are not known yet. It is wide enough for any usual option.


class _Default(int):
    """A default that can be told from the same number, given."""


_DEFAULT_K = _Default(256)


@checked
def train(
    data: Data,
    output: Location | None = None,
    *,
    k: int = _DEFAULT_K,
    block: Size | None = None,
    grey: bool = False,
    crop: Size | None = None,
    measure: MeasureLike | None = None,
    scheme: str = "memoryless",
    states: Positive | None = None,
    balance: float | None = None,
    init: Start = "split",
    update: ModelLike | None = None,
    effort: EffortName = "default",
    max_iter: Positive = 100,
    tol: Tolerance = 1e-3,
    seed: Seed = 0,
    weights: Weights | None = None,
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
    k, (block, grey) = (old.k, old.blocks(block, grey)) if old else (int(k), (block, grey))
    _scheme(scheme, k, states, pictures=False)  # A slip is refused before any data is read.
    if output is not None and not plan:
        check_output(output, overwrite)
    like = old.components if old else Components()
    reading = with_weights(Reading.of(column, variable, features, missing, order, width, like=like), weights)
    found = located(data, order)  # Weights may be another column of the same files.
    source = open_data(found, grey, None if crop is None else parse_size(crop, "crop"), reading)
    coder = _scheme(scheme, k, states, isinstance(source, PictureSource))
    layout, size = _layout(source, block, coder)
    full_measure, by_row = along_features(measure, weights, source, reading)
    distortion = (
        old.distortion(measure, size, layout) if old else Distortion.parse(full_measure, size, layout)
    )
    designer = old or coder
    coder.check(distortion)
    count = int(vector_starts(source, layout)[-1])
    designer.check_count(count)
    columns = source.components.columns if isinstance(source, VectorSource) else ()
    options = Options(start_of(init, k, distortion, columns), effort, max_iter, tol, seed)
    if not coder.takes_codebook and (not isinstance(options.init, str) or options.init != "split"):
        raise InputError(f"the {coder.name} scheme takes no init: it cannot start from given codewords")
    if isinstance(source, VectorSource):
        row_weights = open_weights(by_row, source, found, reading)
        components = stored_components(source, reading)
        components = components if components.settings() else like
    elif weights is None:
        row_weights, components = None, Components()
    else:
        raise InputError("weights apply to vectors; to weight the blocks of pictures, use a measure")
    settings = {"kind": "quantizer", **coder.settings(), **options.settings()}
    settings |= {"width": distortion.width, "block": layout and layout._asdict(), "vectors": count}
    settings |= old.settings() if old else {}

    def identity() -> dict[str, object]:
        inputs = {"data": source.fingerprint, "weights": row_weights and row_weights.fingerprint}
        flags = {"reading": reading.settings()} if reading.settings() else {}
        return {**settings, **inputs, **flags, "measure": distortion.settings()}

    def design(training: TrainingSet, run: Run) -> Model:
        surveyed = options.surveyed(distortion, training.distortion)
        arrays, fit, estimated, counts = designer.fit(training, surveyed, run)
        fitted = settings | {"measure": training.distortion.settings(), "distortion": fit}
        fitted |= {"distortion_is_estimate": True} if estimated else {}
        fitted |= {"vectors": training.count, **components.settings()}
        arrays = with_coordinates(arrays, components)
        if layout:
            from dvq.api.pictures.training import entropy_tables

            arrays = {**arrays, **entropy_tables(training, Model(fitted, arrays), run)}
        model = Model(fitted, arrays, run.history)
        if output is not None and isinstance(model.codebook, Scattered):
            save_from_workers(model, training.cluster, output, overwrite)
        elif output is not None:
            model.save(output, overwrite)
        conclude(run, fit, counts, exact=not estimated)
        return model

    with connect(scheduler, workers, dashboard=not plan, in_memory=is_in_memory(source)) as cluster:
        planned = _planned(cluster, source, distortion, row_weights, coder, options, old)
        planned.check()
        if plan:
            return planned  # type: ignore[return-value]  # It is only printed, so callers keep their type.
        with (
            open_run("train", cluster, output, identity, overwrite) as run,
            training_set(cluster, source, distortion, row_weights) as training,
        ):
            say_read(source, count - training.count)
            designer.check_count(training.count)
            run.vectors = training.count
            if layout:
                from dvq.api.pictures.training import as_blocks

                run.as_blocks = partial(as_blocks, distortion)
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


def check_train(
    k: int,
    block: Size | None,
    grey: bool,
    crop: Size | None,
    measure: MeasureLike | None,
    scheme: str,
    states: int | None,
    balance: float | None,
    init: Start,
    update: ModelLike | None,
    **_: object,
) -> None:
    """The refusals that need no data. Unless an argument says that it is pictures, it may be either kind."""
    scheme = with_balance(scheme, balance)
    if update is not None:
        check_update(scheme, init)
    coder, refusal = _scheme(scheme, k, states, pictures=False), None
    is_text = all(
        isinstance(spec, str) for spec in (measure if isinstance(measure, list) else [measure or ""])
    )
    if block is None and not grey and crop is None and coder.name in quantizers.NAMES:
        distortion = None
        try:
            if is_text:
                coder.check(distortion := Distortion.parse(measure, _SOME_WIDTH))
            return
        except InputError as error:
            refusal = distortion and error  # A measure that no vectors take is refused as for pictures.
    from dvq.api.pictures.training import block_layout

    coder, layout = _scheme(scheme, k, states, pictures=True), block_layout(block, 1, 255)
    if crop is not None:
        parse_size(crop, "crop")
    try:
        if is_text:
            coder.check(Distortion.parse(measure, layout.size, layout))
    except InputError as error:
        raise refusal or error from None


def _scheme(spec: str, k: int, states: int | None, pictures: bool) -> Quantizer:
    check_codewords(k)
    coder = parse_scheme(spec, k, states, pictures)
    check_codewords(coder.size)
    return coder


def _layout(source: Source, block: Size | None, coder: Quantizer) -> tuple[Layout | None, int]:
    """The block that a vector holds, if the data is pictures, and the width of a vector."""
    if isinstance(source, PictureSource):
        from dvq.api.pictures.training import block_layout

        layout = block_layout(block, int(source.shapes[:, 2].max()), np.iinfo(source.dtype).max)
        return layout, layout.size
    if block is not None or coder.name not in quantizers.NAMES:
        what = "block" if block is not None else f"the {coder.name} scheme"
        raise InputError(f"{what} applies to pictures, and the data is vectors")
    return None, source.shape[1]
