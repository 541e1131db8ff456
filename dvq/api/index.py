"""Train, fill and measure a search index."""

from contextlib import ExitStack
from typing import Annotated, Any, Literal

from annotated_types import Interval

from dvq.api.support.arguments import Data
from dvq.api.support.data import read_queries
from dvq.checked import checked
from dvq.design.options import EffortName, Options, Seed
from dvq.engine import connect, open_run
from dvq.engine.arrays import is_in_memory, open_data
from dvq.engine.lock import sole_writer
from dvq.errors import InputError
from dvq.quantizers.in_faiss import import_faiss
from dvq.quantizers.index.build import Build, SearchSettings
from dvq.quantizers.index.built import BuiltIndex, Recall
from dvq.quantizers.index.destination import Destination
from dvq.quantizers.index.earlier import open_earlier
from dvq.quantizers.index.factory import Factory
from dvq.quantizers.index.ids import Ids
from dvq.quantizers.index.origins import Addition, Fresh, Origin
from dvq.readers.base import VectorSource
from dvq.readers.reading import Missing, Names, Order, Reading, Width, names
from dvq.storage.locations import Location

__all__ = ["BuiltIndex", "Recall", "index"]  # Released pickles name the first two here.

Count = Annotated[int, Interval(ge=1, le=1 << 24)]


class _Unsaid(str):
    """A default, which an index that is added to overrules."""


_L2: Any = _Unsaid("l2")


@checked
@sole_writer
def index(
    data: Data,
    output: Location,
    *,
    factory: str | None = None,
    measure: Literal["mse", "l2", "cosine", "ip"] = _L2,
    add_to: Location | None = None,
    nprobe: Count | None = None,
    k_factor: Annotated[int, Interval(ge=1, le=1000)] | None = None,
    shards: Annotated[int, Interval(ge=1, le=4096)] | None = None,
    queries: Data | None = None,
    id: str | None = None,
    effort: EffortName = "default",
    seed: Seed = 0,
    column: Names = None,
    variable: Names = None,
    features: Names = None,
    missing: Missing = None,
    order: Order = None,
    width: Width = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> BuiltIndex:
    """Train an index, add every vector, and write a file that ``faiss.read_index`` opens.

    Parameters
    ----------
    data : location, list of locations, array or data frame
        The vectors.
    output : location
        The file to write; with `shards`, a folder.
    factory : str
        As for ``faiss.index_factory``: any transforms, lists, a code, and a refinement, such as
        ``IVF4096,PQ32`` or ``OPQ64,IVF65536_HNSW32,PQ64x4fs,RFlat``.
    measure : {"l2", "cosine", "ip"}
        For cosine, the index holds vectors of length 1, and queries must have that length too. ``Flat``
        vectors then give cosines. Any other index gives squared distances, 2 - 2 cos, since its codes find
        far fewer neighbours by inner product. "ip" is the inner product. "mse" is "l2".
    add_to : location, optional
        An index whose training and rows the output starts from, in place of a `factory`. It is not changed.
    nprobe : int, optional
        How many lists a search reads, which is stored in the file. By default, faiss's 1.
    k_factor : int, optional
        A refinement ranks so many candidates for each result, which is stored too. By default, 4.
    shards : int, optional
        Write so many indexes with the same training, each with a run of the rows.
    queries : location or array, optional
        The vectors that recall is measured with. By default, up to 500 rows are kept out of training, and
        each is searched for among the others.
    id : str, optional
        The column of ids. By default, the table's id column. Integers go into the index; for any others, it
        holds row numbers, and a table beside it maps them.
    effort : {"fast", "default", "best"}
        How long the codebooks are trained. With "best", every row also goes to its very nearest list.
    seed : int
        The same seed gives the same index.
    column, variable, features, missing, order, width
        How the data is read; see docs/inputs.md.
    scheduler : str, optional
        The address of a Dask scheduler. Its workers need faiss only for RaBitQ, SQbf16 and stored norms.
    workers : int, optional
        How many local threads to use.
    overwrite : bool
        Replace an output that exists.

    Returns
    -------
    BuiltIndex
        It prints as a table of recall against ``nprobe``, and ``as_dict()`` gives the same as plain data.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(2000, 8))
    >>> built = dvq.index(X, "x.faiss", factory="IVF4,Flat")
    >>> built.vectors, built.recall[-1]
    (2000, Recall(nprobe=4, recall=1.0, nearest=1.0))
    """
    check_index(factory, add_to, shards, queries)
    import_faiss()
    destination, options = Destination(output, shards, overwrite), Options(effort=effort, seed=seed)
    destination.check(add_to)
    reading = Reading.of(column, variable, features, missing, order, width, ids=names(id, "id"))
    if not isinstance(source := open_data(data, reading=reading), VectorSource):
        raise InputError("index takes vectors, and the data is pictures")
    said = None if measure is _L2 else "l2" if measure == "mse" else measure
    with ExitStack() as stack:
        origin: Origin = (
            Fresh(Factory.parse(factory or ""), said or "l2", source.shape[1])
            if add_to is None
            else Addition(stack.enter_context(open_earlier(add_to)), add_to, factory, said, source.shape[1])
        )
        SearchSettings(nprobe, k_factor).apply(origin.layers)
        build = Build(source, origin, Ids.of(source, id, origin.earlier), destination, options)
        asked = None if queries is None else read_queries(queries, source, reading, origin.distortion)
        cluster = stack.enter_context(connect(scheduler, workers, in_memory=is_in_memory(source)))
        with open_run(
            "index", cluster, output, lambda: build.identity(asked) | reading.settings(), overwrite
        ) as run:
            return build.run(run, asked)


def check_index(
    factory: str | None, add_to: Location | None, shards: int | None, queries: object, **_: object
) -> None:
    """The refusals that need no data."""
    if add_to is None and factory is None:
        raise InputError(
            "factory is missing: name the index to build with --factory, or one to extend with --add-to"
        )
    if add_to is not None and shards is not None:
        raise InputError("--add-to writes one file, so it takes no --shards")
    if add_to is not None and queries is not None:
        raise InputError("--add-to takes no --queries: recall would need the earlier rows' vectors")
    if factory is not None:
        Factory.parse(factory)
