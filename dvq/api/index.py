"""Train, fill and measure a search index."""

import logging
import warnings
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.api.queries import read_queries
from dvq.checked import checked
from dvq.design.neighbours import NEIGHBOURS, Neighbours, neighbours, recall, rows_at, spare_rows
from dvq.design.options import EffortName, Options, Seed
from dvq.design.passes import each_batch
from dvq.design.training_set import training_set
from dvq.engine import Run, connect, open_run
from dvq.engine.arrays import is_in_memory, open_data
from dvq.engine.lock import sole_writer
from dvq.engine.run import Progress
from dvq.errors import DvqWarning, InputError
from dvq.measures import Batch, Distortion
from dvq.quantizers.in_faiss import InvertedFile, import_faiss
from dvq.quantizers.index.design import IndexModel, design_index
from dvq.quantizers.index.factory import Factory
from dvq.readers.base import ArraySource, VectorSource, counted, say_read
from dvq.readers.reading import Missing, Names, Order, Reading, Width, names
from dvq.storage.locations import Location, is_folder, redact
from dvq.storage.outputs import check_output, new_file

_MOST_PROBES = 256
_ENOUGH_PROBES, _FLAT = 64, 0.002  # From so many lists on, the table ends where doubling them gains less.
_LARGEST_VALUE = 1e17  # faiss sums squares in float32.
_IDS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Recall:
    nprobe: int
    recall: float  # The share of the 10 true neighbours among the 10 found.
    nearest: float  # The share of the queries whose nearest row is among the 10 found.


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

    def as_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)

    def __repr__(self) -> str:
        ids = f"ids from the column {self.ids}" if self.ids else "ids are row numbers"
        size = f"{counted(self.vectors, 'vector')}, {counted(self.bytes_per_vector, 'byte')} each"
        lines = [
            f"index: {self.output}",
            f"{self.factory}, {self.measure}: {size}; {ids}; imbalance {self.imbalance:.2f}",
        ]
        if self.recall:
            lines += [f"On {self.queries:,} held-out queries:", "nprobe  recall@10  nearest in 10"]
        return "\n".join(
            lines + [f"{row.nprobe:6}  {row.recall:9.3f}  {row.nearest:13.3f}" for row in self.recall]
        )


@checked
@sole_writer
def index(
    data: Any,
    output: Location,
    *,
    factory: str,
    measure: Literal["mse", "l2", "cosine"] = "l2",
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
    """Train an inverted index, add every vector, and write a file that ``faiss.read_index`` opens.

    Parameters
    ----------
    data : location, list of locations, array or data frame
        The vectors.
    output : location
        The file to write.
    factory : str
        As for ``faiss.index_factory``: ``IVFn,Flat``, ``IVFn,SQ8``, ``IVFn,PQm``, ``OPQm,IVFn,PQm`` or
        ``IVFn,RQmx8``.
    measure : {"l2", "cosine"}
        For cosine, the index holds vectors of length 1 and ranks by inner product. "mse" is "l2".
    queries : location or array, optional
        The vectors that recall is measured with. By default, up to 500 rows are kept out of training, and are
        added after the measurement.
    id : str, optional
        The column of integer ids. By default, the table's id column if it has integers, else row numbers.
    effort : {"fast", "default", "best"}
        How hard to look for codebooks.
    seed : int
        The same seed gives the same index.
    column, variable, features, missing, order, width
        How the data is read; see docs/inputs.md.
    scheduler : str, optional
        The address of a Dask scheduler. Its workers do not need faiss.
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
    plan, cosine, options = Factory.parse(factory), measure == "cosine", Options(effort=effort, seed=seed)
    import_faiss()
    check_output(output, overwrite)
    if is_folder(output):
        raise InputError(f"cannot write the file {redact(output)}: it is a folder")
    reading = Reading.of(column, variable, features, missing, order, width, ids=names(id, "id"))
    if not isinstance(source := open_data(data, reading=reading), VectorSource):
        raise InputError("index takes vectors, and the data is pictures")
    (count, size), distortion = source.shape, Distortion.parse("cosine" if cosine else None, source.shape[1])
    plan.check_width(size)
    if plan.fine:
        plan.fine.check(distortion)
    _check_count(plan, count)
    ids_column, ids = _integer_ids(source, id)
    asked = None if queries is None else read_queries(queries, source, reading, distortion)
    held = spare_rows(count if queries is None else 0, seed)[: count - plan.least_rows]
    trains = np.ones((count, 1), bool)
    trains[held] = False

    def identity() -> dict[str, Any]:
        own = {"factory": plan.text, "cosine": cosine, "held out": len(held), "data": source.fingerprint}
        return own | options.settings() | reading.settings()

    with (
        connect(scheduler, workers, in_memory=is_in_memory(source)) as cluster,
        open_run("index", cluster, output, identity, overwrite) as run,
    ):
        with training_set(
            cluster, source, distortion, ArraySource(trains) if len(held) else None
        ) as training:
            say_read(source, count - training.count)
            _check_count(plan, training.census[0])
            model = design_index(training, plan, options, run)
        asked = rows_at(run, source, distortion, held) if asked is None else asked
        file, truth, late = InvertedFile(model, cosine), Neighbours.none(len(asked), NEIGHBOURS), []
        for coded in each_batch(run, "encode", source, distortion, _coded, (model, asked, held)):
            entries, is_held = (coded.lists, coded.codes, ids[coded.numbers]), np.isin(coded.numbers, held)
            file.add(*(each[~is_held] for each in entries))
            late.append([each[is_held] for each in entries])
            truth += coded.truth
        curve = _recalls(file, plan.lists, asked, np.where(truth.numbers < 0, -1, ids[truth.numbers]), run)
        file.add(*map(np.concatenate, zip(*late, strict=True)))
        with new_file(output, overwrite) as out:
            file.write(out)
    facts = (
        plan.text,
        "cosine" if cosine else "l2",
        training.count,
        file.code_size,
        ids_column,
        file.imbalance(),
    )
    return BuiltIndex(redact(output), *facts, len(asked), curve)


def check_index(factory: str, **_: object) -> None:
    """The refusals that need no data."""
    Factory.parse(factory)


def _check_count(plan: Factory, count: int) -> None:
    if count < plan.least_rows:
        raise InputError(
            f"{plan.text} needs at least {plan.least_rows:,} vectors to train on, and there are {count:,}"
        )


def _as_integers(values: Any) -> NDArray | None:
    """A column as ids that faiss can give back as they are, or None. Text counts if it is a plain number."""
    from pandas.api.types import is_integer_dtype

    if values.isna().any():
        return None
    if (
        not is_integer_dtype(values.dtype)
        and not values.astype(str).str.fullmatch(r"0|[1-9][0-9]{0,18}").all()
    ):
        return None
    numbers = (
        values.to_numpy()
        if is_integer_dtype(values.dtype)
        else values.astype(str).to_numpy(str).astype(np.uint64)
    )
    return numbers.astype(np.int64) if numbers.min() >= 0 and int(numbers.max()) < 1 << 63 else None


def _integer_ids(source: VectorSource, asked: str | None) -> tuple[str | None, NDArray]:
    """The one column of integer ids and its values; or else None, and the rows' numbers."""
    count, columns = source.shape[0], () if source.components.is_cube else source.id_columns
    columns = tuple(name for name in columns if name not in source.key_columns)
    found: dict[str, list[NDArray]] = {name: [] for name in columns}
    for start in range(0, count, _IDS_AT_ONCE):
        table = source.ids(start, min(start + _IDS_AT_ONCE, count)) if found else {}
        pieces = {name: _as_integers(table[name]) for name in found}
        found = {name: [*found[name], piece] for name, piece in pieces.items() if piece is not None}
    if len(found) == 1:
        ((name, parts),) = found.items()
        if (repeats := count - len(np.unique(ids := np.concatenate(parts)))) and asked is None:
            warnings.warn(
                f"the column {name} has {counted(repeats, 'repeated id')}", DvqWarning, stacklevel=4
            )
        return name, ids
    if asked is not None:
        raise InputError(
            f"faiss's ids are whole numbers from 0 to 2^63 - 1, and the column {asked} has others"
        )
    if found:
        raise InputError(f"the columns {', '.join(found)} could each be the ids: choose one with --id")
    if columns:
        logging.getLogger("dvq").info(
            f"faiss takes only integer ids, so row numbers stand for {', '.join(columns)}"
        )
    return None, np.arange(count)


class _Coded(NamedTuple):
    numbers: NDArray
    lists: NDArray
    codes: NDArray
    truth: Neighbours  # Among the rows that are not held out.


def _coded(batch: Batch, numbers: NDArray, shared: tuple[IndexModel, NDArray, NDArray]) -> _Coded:
    model, queries, held = shared
    if max(float(batch.rows.max(initial=0)), -float(batch.rows.min(initial=0))) > _LARGEST_VALUE:
        raise InputError(
            f"faiss works in float32, so values must be within ±{_LARGEST_VALUE:g}: rescale the data"
        )
    searched = ~np.isin(numbers, held)
    return _Coded(
        numbers,
        *model.encode(batch),
        neighbours(queries, batch.rows[searched], numbers[searched], NEIGHBOURS),
    )


def _recalls(file: InvertedFile, lists: int, queries: NDArray, truth: NDArray, run: Run) -> list[Recall]:
    probes, curve = (
        sorted({min(1 << power, lists) for power in range(_MOST_PROBES.bit_length())}),
        list[Recall](),
    )
    for nprobe in probes if len(queries) else ():
        run.report(Progress("recall", len(curve), len(probes)))
        found = file.search(queries, NEIGHBOURS, nprobe)
        curve.append(Recall(nprobe, recall(truth, found), recall(truth[:, :1], found)))
        if nprobe >= _ENOUGH_PROBES and curve[-1].recall - curve[-2].recall < _FLAT:
            break
    return curve
