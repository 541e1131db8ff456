"""Compare codebooks of several sizes."""

from collections.abc import Sequence
from dataclasses import replace

from dvq.api.model import Model
from dvq.api.support.arguments import Data, MeasureLike
from dvq.api.support.coordinates import with_coordinates
from dvq.api.support.data import open_vectors, stored_components
from dvq.api.support.reports import checked_page
from dvq.checked import checked
from dvq.curation.sizes import HeldOut, Sweep, designs, draw_validation, scored
from dvq.datasets.numbered import NumberedSource
from dvq.datasets.training_set import TrainingSet, training_set
from dvq.design.loop import Design, Fit
from dvq.design.options import EffortName, Options, Seed
from dvq.engine import connect, open_run
from dvq.engine.arrays import is_in_memory
from dvq.errors import InputError
from dvq.limits import check_codewords
from dvq.measures import Distortion
from dvq.quantizers.memoryless import Memoryless
from dvq.readers.base import say_read, what_was_read
from dvq.readers.reading import Components, Missing, Names, Order, Reading, Width
from dvq.storage import schema
from dvq.storage.locations import Location, join, redact
from dvq.storage.outputs import check_output, write_bytes

_USUAL_SIZES = (8, 16, 32, 64, 128, 256)


@checked
def sweep(
    data: Data,
    output: Location | None = None,
    *,
    k: str | int | Sequence[int] = _USUAL_SIZES,
    measure: MeasureLike | None = None,
    effort: EffortName = "default",
    seed: Seed = 0,
    report: Location | None = None,
    column: Names = None,
    variable: Names = None,
    features: Names = None,
    missing: Missing = None,
    order: Order = None,
    width: Width = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Sweep:
    """For each `k`, the error on rows that were held out, a silhouette, and the sizes of the cells.

    Parameters
    ----------
    data : location, list of locations, array, data frame, DataArray or Dataset
        Vectors. A tenth of them, and at most 10,000, are held out.
    output : location, optional
        A folder for the models, as ``k8.zarr`` and so on.
    k : list of int, or str
        The numbers of cells, such as ``[8, 16]`` or "8,16".
    measure : str, array, callable or list, optional
        Such as "cosine" or "standardize". The default is squared error.
    effort : {"fast", "default", "best"}
        Time against error, as for `train`.
    seed : int
        The same seed gives the same figures and models.
    report : location, optional
        A folder for ``index.html``, a page with the plots.
    column, variable, features, missing, order, width
        How vectors are read; see docs/inputs.md.
    scheduler : str, optional
        The address of a Dask scheduler.
    workers : int, optional
        How many local threads to use.
    overwrite : bool
        Replace an output that exists.

    Returns
    -------
    Sweep
        It prints as a table. Each of its `results` has `k`, `error`, `training_error`, `silhouette`, `sizes`
        and `model`. `as_dict()` is what ``--json`` prints.

    Examples
    --------
    >>> rows = np.eye(3).repeat(100, axis=0) + np.random.default_rng(0).normal(0, 0.1, (300, 3))
    >>> max(dvq.sweep(rows, k=[2, 3, 4]).results, key=lambda each: each.silhouette).k
    3
    """
    ks, options = _sizes(k), Options(effort=effort, seed=seed)
    places = [] if output is None else [join(output, f"k{size}.zarr") for size in ks]
    for place in places:
        check_output(place, overwrite)
    page = checked_page(report, overwrite)
    reading = Reading.of(column, variable, features, missing, order, width)
    source = open_vectors(data, reading, "sweep")
    distortion, held = Distortion.parse(measure, source.shape[1]), HeldOut.at_random(source.shape[0], seed)
    Memoryless(ks[-1]).check_count(source.shape[0] - len(held.numbers))

    with (
        connect(scheduler, workers, in_memory=is_in_memory(source)) as cluster,
        open_run("sweep", cluster, None, dict) as run,
        training_set(cluster, source, distortion, held) as training,
    ):
        validation = draw_validation(NumberedSource(run, source, training.distortion), held, ks[-1], seed)
        say_read(source, skipped := source.shape[0] - training.count)
        Memoryless(ks[-1]).check_count(training.census[0])
        fits = run.retry_on_loss(lambda: designs(training, ks, options, run))
        results = scored(fits, validation)
        for at, place in enumerate(places):
            _model(fits[at], training, options, stored_components(source, reading)).save(place, overwrite)
            results[at] = replace(results[at], model=redact(place))
    found = Sweep(results, len(validation.held.rows), None if page is None else redact(page))
    if page is not None:
        from dvq.curation.pages.sizes import sizes_page

        write_bytes(page, sizes_page(found, what_was_read(source, skipped)), overwrite)
    return found


def check_sweep(k: str | int | Sequence[int], **_: object) -> None:
    """The refusals that need no data."""
    _sizes(k)


def _sizes(k: str | int | Sequence[int]) -> list[int]:
    try:
        ks = sorted(set(map(int, k.split(",") if isinstance(k, str) else [k] if isinstance(k, int) else k)))
    except ValueError:
        ks = []
    if not ks:
        raise InputError(f"k must list numbers of cells, such as 8,16,32, not {k!r}")
    for size in ks:
        check_codewords(size)
    return ks


def _model(fit: Fit[Design], training: TrainingSet, options: Options, components: Components) -> Model:
    codebook = training.distortion.inverse(fit["design"]["codebook"])
    settings = {"kind": "quantizer", **Memoryless(len(codebook)).settings(), **options.settings()}
    settings |= {"width": codebook.shape[1], "block": None, "vectors": training.census[0]}
    settings |= {"measure": training.distortion.settings(), "distortion": fit["distortion"]}
    arrays = with_coordinates({schema.CODEBOOK: (schema.CODEBOOK_DIMENSIONS, codebook)}, components)
    return Model(settings | components.settings(), arrays)
