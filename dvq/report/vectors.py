"""Quantizers, measured on vectors: error, size, the use of their cells, and recall."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr

from dvq.datasets.numbered import each_batch
from dvq.engine import Run
from dvq.errors import InputError
from dvq.labelling.neighbours import NEIGHBOURS, Neighbours, neighbours, recall, rows_at, spare_rows
from dvq.measures import Batch, Distortion
from dvq.quantizers.assignment.unique import collisions
from dvq.quantizers.base import require_euclidean
from dvq.readers.base import VectorSource, counted
from dvq.report.results import Column, Evaluation, Row, table
from dvq.schemes import quantizer_of
from dvq.storage.model import StoredModel

SHORTLISTS = (10, 20, 50, 100)
_MAPPED_ROWS = 4000  # More dots would only cover each other.

_ERRORS = (
    Column("error", "error", "", ".6g", "The mean squared distance from a vector to its {0}.", "lower"),
    Column("relative_error", "error", "of variance", ".2%", "That, over the vectors' variance.", "lower"),
)
_SIZES = (
    Column("imbalance", "imbalance", "", ".2f", "k times the sum of the squared shares; 1 if even.", "lower"),
    Column("largest_cell", "largest", "x mean", ".2f", "The largest {1}, over the mean size.", "lower"),
    Column(
        "unused_codewords", "unused", "codewords", ",", "Those that none of these vectors chose.", "lower"
    ),
)
_BYTES = Column("bytes_per_vector", "size", "bytes", ".4g", "The bits of one code, over 8.", "lower")
_COLLISIONS = Column("collisions", "collisions", "rows", ",", "Rows with an earlier row's code.", "lower")
_RECALL = "The share of a query's 10 nearest rows among the 10 nearest reconstructions."
_RECALLS = (
    Column("recall", "recall", "@10", ".3f", _RECALL, "higher"),
    Column("nearest", "nearest", "in 10", ".3f", "How often the very nearest row is in those 10.", "higher"),
)
_CLUSTERS = Column(
    "clusters", "clusters", "", ",", "More of them lower the error, so compare like with like."
)
_SEPARATION = (
    "The simplified silhouette: by what share a vector is nearer to its own centre than to the next, "
    f"from 0 on a border to 1. It is the mean of up to {_MAPPED_ROWS:,} of the vectors."
)
_CLUSTER_COLUMNS = (
    _CLUSTERS,
    *_ERRORS,
    Column("separation", "separation", "", ".3f", _SEPARATION, "higher"),
    Column("smallest_cell", "smallest", "x mean", ".2f", "The smallest cluster, over the mean size."),
    _SIZES[1]._replace(better=None),
    _SIZES[0]._replace(better=None),  # True clusters need not be even.
    _SIZES[2],
)
_MEASURE = Column("measure", "measure", "", "", "The distance. Errors under two do not compare.")


def are_clusterings(rows: Sequence[Row]) -> bool:
    return all(row.get("clusters") for row in rows)  # A released pickle lacks the key.


def vector_columns(rows: Sequence[Row], searched: bool) -> list[Column]:
    """What means something for these models. The rows of a cluster all collide, and have no order to recall.

    `searched` says that the user gave queries, and so wants the recall in any case.
    """
    columns, words = [_BYTES, *_ERRORS, *_SIZES, _COLLISIONS, *_RECALLS], ("reconstruction", "cell")
    if are_clusterings(rows):
        columns, words = [*_CLUSTER_COLUMNS, *_RECALLS * searched], ("cluster's centre", "cluster")
    if len({row["measure"] for row in rows}) > 1:
        columns.insert(0, _MEASURE)
    return [column._replace(meaning=column.meaning.format(*words)) for column in columns]


@dataclass(frozen=True, repr=False)
class VectorEvaluation(Evaluation):
    """`models` has a dict of figures for each model. docs/evaluate.md names the keys."""

    searched: bool = False  # Whether the user gave queries.

    def __repr__(self) -> str:
        first, columns = self.models[0], vector_columns(self.models, self.searched)
        recalled = f"; recall of {first['queries']:,} queries" * (_RECALLS[0] in columns)
        lines = [counted(first["vectors"], "vector") + recalled]
        lines += table("model", [(row["model"], row) for row in self.models], columns)
        lines += ["Errors under different measures do not compare."] * (_MEASURE in columns)
        return "\n".join(lines + [f"report: {self.report}"] * (self.report is not None))


class VectorFigures(TypedDict):
    """Of one model, under the keys that docs/evaluate.md names."""

    model: str
    fingerprint: str
    scheme: str
    k: int
    options: Mapping[str, object]
    measure: str
    vectors: int
    error: float
    distortion: float
    relative_error: float | None
    bytes_per_vector: float
    entropy: float
    cell_sizes: list[list[int]]  # for each symbol
    imbalance: float
    largest_cell: float
    smallest_cell: float
    clusters: int | None  # None if a code has several symbols
    separation: float | None
    unused_codewords: int
    collisions: int
    queries: int
    recall: float | None
    nearest: float | None
    recall_by_shortlist: dict[str, float]


class Measured(NamedTuple):
    figures: VectorFigures
    rows: NDArray  # A sample for the map, in the search space,
    cells: NDArray  # and the first symbol of each.


class _Task(NamedTuple):
    model: StoredModel
    distortion: Distortion
    queries: NDArray
    held: NDArray  # The numbers of the rows that are queries, and so no one's neighbours.
    mapped: NDArray


class _Piece(NamedTuple):
    codes: NDArray
    error: float
    mean: NDArray
    scatter: float  # The sum of squared distances from that mean.
    truth: Neighbours
    found: Neighbours
    rows: NDArray
    cells: NDArray


def _measure(batch: Batch, numbers: NDArray, task: _Task) -> _Piece | None:
    if not len(rows := batch.rows):
        return None
    model, distortion, queries, held, mapped = task
    require_euclidean(batch, "an evaluation on vectors")
    quantizer, searched, shown = quantizer_of(model), ~np.isin(numbers, held), np.isin(numbers, mapped)
    codes = quantizer.encode(model, distortion, batch)
    decoded, mean = distortion.forward(quantizer.decode(model, codes)), rows.mean(axis=0, dtype=np.float64)
    return _Piece(
        codes.astype(quantizer.code_type(model)),
        float(np.square(rows - decoded).sum()),
        mean,
        float(np.square(rows - mean).sum()),
        neighbours(queries, rows[searched], numbers[searched], NEIGHBOURS),
        neighbours(queries, decoded[searched], numbers[searched], SHORTLISTS[-1]),
        rows[shown],
        codes[shown, 0],
    )


class _Totals:
    """What the driver keeps of the pieces. Only codes of several symbols are held, to count collisions."""

    def __init__(self, alphabets: Sequence[int], queries: int) -> None:
        self.sizes = [np.zeros(k, np.int64) for k in alphabets]
        self.truth, self.found = (
            Neighbours.none(queries, NEIGHBOURS),
            Neighbours.none(queries, SHORTLISTS[-1]),
        )
        self.error = self._scatter = 0.0
        self.counts: list[int] = []
        self.rows: list[NDArray] = []
        self.cells: list[NDArray] = []
        self._means: list[NDArray] = []
        self._codes: list[NDArray] = []

    def add(self, piece: _Piece) -> None:
        for sizes, symbols in zip(self.sizes, piece.codes.T, strict=True):
            sizes += np.bincount(symbols, minlength=len(sizes))
        self.truth, self.found = self.truth + piece.truth, self.found + piece.found
        self.error, self._scatter = self.error + piece.error, self._scatter + piece.scatter
        self.counts.append(len(piece.codes))
        self.rows.append(piece.rows)
        self.cells.append(piece.cells)
        self._means.append(piece.mean)
        if len(self.sizes) > 1:
            self._codes.append(piece.codes)

    def scatter(self) -> float:
        """The sum of squared distances from the mean of all rows."""
        counts, means = np.array(self.counts), np.array(self._means)
        return float(self._scatter + counts @ np.square(means - counts @ means / counts.sum()).sum(axis=1))

    def collisions(self) -> int:
        if self._codes:
            return collisions(np.concatenate(self._codes))
        return sum(self.counts) - int(np.count_nonzero(self.sizes[0]))


def _separation(rows: NDArray, cells: NDArray, centres: NDArray) -> float | None:
    """The mean of (b - a) / max(a, b), where a row is a from its own centre and b from the nearest other."""
    if len(centres) < 2 or not len(rows):
        return None
    first, second = neighbours(rows, centres, np.arange(len(centres)), 2).numbers.T
    own, other = (
        np.linalg.norm(rows - centres[chosen].astype(np.float64), axis=1)
        for chosen in (cells, np.where(first == cells, second, first))
    )
    return float(np.mean((other - own) / np.maximum(np.maximum(own, other), np.finfo(float).tiny)))


def measure_vectors(
    name: str,
    model: StoredModel,
    distortion: Distortion,
    source: VectorSource,
    queries: NDArray | None,
    run: Run,
) -> Measured:
    """Without `queries`, some of the source's rows are searched for among the others."""
    total = source.shape[0]
    held = spare_rows(total if queries is None else 0, 0)
    queries = rows_at(run, source, distortion, held) if queries is None else queries
    mapped = np.random.default_rng(0).choice(total, min(total, _MAPPED_ROWS), False)
    quantizer, task = quantizer_of(model), _Task(model, distortion, queries, held, mapped)
    alphabets = quantizer.alphabets(model)
    totals = _Totals(alphabets, len(queries))
    for piece in filter(None, each_batch(run, "evaluate", source, distortion, _measure, task)):
        totals.add(piece)
    if not (n := sum(totals.counts)):
        raise InputError("every vector has a missing value")
    sizes, truth, found, scatter = totals.sizes, totals.truth.numbers, totals.found.numbers, totals.scatter()
    is_searched = bool((truth >= 0).any())
    curve = {str(size): recall(truth, found[:, :size]) for size in SHORTLISTS if is_searched}
    rows, cells, centres = np.concatenate(totals.rows), np.concatenate(totals.cells), None
    if len(alphabets) == 1:
        centres = distortion.forward(quantizer.decode(model, np.arange(alphabets[0])[:, None]))
    figures = VectorFigures(
        model=name,
        fingerprint=model.fingerprint,
        scheme=model.settings["scheme"],
        k=model.settings["k"],
        options=model.settings["options"],
        measure=str(distortion),
        vectors=n,
        error=totals.error / n,
        distortion=totals.error / n / distortion.width,
        relative_error=totals.error / scatter if scatter else None,
        bytes_per_vector=float(np.log2(alphabets).sum() / 8),
        entropy=float(sum(entr(each / n).sum() for each in sizes) / np.log(2)),
        cell_sizes=[each.tolist() for each in sizes],
        imbalance=float(np.mean([len(each) * np.square(each / n).sum() for each in sizes])),
        largest_cell=float(max(each.max() / each.mean() for each in sizes)),
        smallest_cell=float(min(each.min() / each.mean() for each in sizes)),
        clusters=None if centres is None else len(centres),
        separation=None if centres is None else _separation(rows, cells, centres),
        unused_codewords=int(sum((each == 0).sum() for each in sizes)),
        collisions=totals.collisions(),
        queries=len(queries),
        recall=curve.get(str(NEIGHBOURS)),
        nearest=recall(truth[:, :1], found[:, :NEIGHBOURS]) if is_searched else None,
        recall_by_shortlist=curve,
    )
    return Measured(figures, rows, cells)
