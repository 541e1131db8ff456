"""Train, fill and measure a search index."""

from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from typing import Annotated, Any, Literal

from annotated_types import Interval

from dvq.api.queries import read_queries
from dvq.checked import checked
from dvq.design.options import EffortName, Options, Seed
from dvq.engine import connect, open_run
from dvq.engine.arrays import is_in_memory, open_data
from dvq.engine.lock import sole_writer
from dvq.errors import InputError
from dvq.quantizers.in_faiss import import_faiss
from dvq.quantizers.index.build import Build, Storing
from dvq.quantizers.index.destination import Destination
from dvq.quantizers.index.earlier import open_earlier
from dvq.quantizers.index.factory import Factory
from dvq.quantizers.index.ids import Ids
from dvq.quantizers.index.origins import Addition, Fresh, Origin
from dvq.readers.base import VectorSource, counted
from dvq.readers.reading import Missing, Names, Order, Reading, Width, names
from dvq.storage.locations import Location, redact

Count = Annotated[int, Interval(ge=1, le=1 << 24)]


class _Unsaid(str):
    """A default, which an index that is added to overrules."""


_L2: Any = _Unsaid("l2")


@dataclass(frozen=True)
class Recall:
    nprobe: int
    recall: float  # The share of the 10 true neighbours among the 10 found.
    nearest: float  # The share of the queries whose nearest row is among the 10 found.
    queries_per_second: float = field(default=0.0, compare=False, repr=False)  # On one thread.


@dataclass(frozen=True, repr=False)
class BuiltIndex:
    """What `index` wrote, and how well it searches."""

    output: str
    factory: str
    measure: str
    vectors: int
    bytes_per_vector: int  # Without its id, which takes 8.
    ids: str | None  # Their column; None if they are the rows' numbers.
    imbalance: float
    queries: int
    recall: list[Recall]
    lists: int = 0
    nprobe: int = 1  # As the file has it.
    scores: str = ""  # What a search returns, in words.
    files: list[str] = field(default_factory=list)  # The output, or its shards.
    file_bytes: int = 0  # Of them all.
    id_table: str | None = None  # It maps the rows' numbers to ids that faiss cannot hold.
    first_id: int = 0  # That of the data's first row, if ids are the rows' numbers.
    added: int = 0  # The vectors that came from the data.

    def as_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)

    def __repr__(self) -> str:
        ids = f"ids from the column {self.ids}" if self.ids else "ids are row numbers"
        ids += f" from {self.first_id} on" * bool(self.first_id)
        ids += f", which {self.id_table} maps to the data's own" * bool(self.id_table)
        new = f", {self.added:,} of them new" * (self.added < self.vectors)
        shards = f" in {len(self.files)} shards" * (len(self.files) > 1)
        lines = [
            f"index: {self.output}{shards}, {self.file_bytes / 1e6:,.1f} MB",
            f"{self.factory}, {self.measure}: {counted(self.vectors, 'vector')}{new}, "
            f"{counted(self.bytes_per_vector, 'byte')} each; {ids}"
            + f"; imbalance {self.imbalance:.2f}"
            * bool(self.lists),
            f"A search returns {self.scores}.",
        ]
        if self.recall:
            lines += [
                f"On {self.queries:,} held-out queries, with one thread:",
                "nprobe  " * bool(self.lists) + "recall@10  nearest in 10  queries a second",
            ]
        return "\n".join([*lines, *map(self._line, self.recall)])

    def _line(self, row: Recall) -> str:
        line = f"{row.recall:9.3f}  {row.nearest:13.3f}  {row.queries_per_second:16,.0f}"
        return f"{row.nprobe:6}  {line}" + "  (stored)" * (row.nprobe == self.nprobe) if self.lists else line


@checked
@sole_writer
def index(
    data: Any,
    output: Location,
    *,
    factory: str | None = None,
    measure: Literal["mse", "l2", "cosine", "ip"] = _L2,
    add_to: Location | None = None,
    nprobe: Count | None = None,
    k_factor: Annotated[int, Interval(ge=1, le=1000)] | None = None,
    shards: Annotated[int, Interval(ge=1, le=4096)] | None = None,
    queries: Any = None,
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
        For cosine, the index holds vectors of length 1, and queries must have that length too. "ip" is the
        inner product. "mse" is "l2".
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
        Storing(nprobe, k_factor).apply(origin.layers)
        build = Build(source, origin, Ids.of(source, id, origin.earlier), destination, options)
        asked = None if queries is None else read_queries(queries, source, reading, origin.distortion)
        cluster = stack.enter_context(connect(scheduler, workers, in_memory=is_in_memory(source)))
        with open_run(
            "index", cluster, output, lambda: build.identity(asked) | reading.settings(), overwrite
        ) as run:
            built = build.run(run, asked)
    return BuiltIndex(redact(output), **built._asdict() | {"recall": [Recall(*row) for row in built.recall]})


def check_index(
    factory: str | None, add_to: Location | None, shards: int | None, queries: Any, **_: object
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
