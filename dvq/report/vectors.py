"""Quantizers, measured on vectors: error, size, the use of their cells, and recall."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr

from dvq.design.neighbours import NEIGHBOURS, Neighbours, neighbours, recall, rows_at, spare_rows
from dvq.design.passes import each_batch
from dvq.engine import Run
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.pictures.schemes import quantizer_of
from dvq.quantizers.assignment.unique import collisions
from dvq.quantizers.base import require_euclidean
from dvq.readers.base import VectorSource, counted
from dvq.report.results import Column, Evaluation, Row, table
from dvq.storage.model import StoredModel

SHORTLISTS = (10, 20, 50, 100)
_MAPPED_ROWS = 4000

COLUMNS = (
    Column("bytes_per_vector", "size", "bytes", ".4g", "The bits of one code, over 8."),
    Column("error", "error", "", ".6g", "The mean squared distance from a vector to its reconstruction."),
    Column("relative_error", "error", "of variance", ".2%", "That, over the vectors' total variance."),
    Column(
        "imbalance", "imbalance", "", ".2f", "k times the sum of the squared shares of the cells; 1 if even."
    ),
    Column("largest_cell", "largest", "x mean", ".2f", "The largest cell of any symbol, over the mean size."),
    Column("unused_codewords", "unused", "codewords", ",", "Codewords that none of these vectors chose."),
    Column("collisions", "collisions", "rows", ",", "Rows that have the code of an earlier row."),
    Column(
        "recall",
        "recall",
        "@10",
        ".3f",
        "The share of a query's 10 nearest rows among the 10 nearest reconstructions.",
    ),
    Column("nearest", "nearest", "in 10", ".3f", "How often the very nearest row is among those 10."),
)


@dataclass(frozen=True, repr=False)
class VectorEvaluation(Evaluation):
    """`models` has a dict of figures for each model. docs/evaluate.md names the keys."""

    def __repr__(self) -> str:
        first = self.models[0]
        lines = [f"{counted(first['vectors'], 'vector')}; recall of {first['queries']:,} queries"]
        lines += table("model", [(row["model"], row) for row in self.models], COLUMNS)
        return "\n".join(lines + [f"report: {self.report}"] * (self.report is not None))


class Measured(NamedTuple):
    figures: Row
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
    task = _Task(
        model,
        distortion,
        queries,
        held,
        np.random.default_rng(0).choice(total, min(total, _MAPPED_ROWS), False),
    )
    truth, found = Neighbours.none(len(queries), NEIGHBOURS), Neighbours.none(len(queries), SHORTLISTS[-1])
    pieces, nothing = [], Neighbours.none(0, 0)
    for piece in filter(None, each_batch(run, "evaluate", source, distortion, _measure, task)):
        truth, found = truth + piece.truth, found + piece.found
        pieces.append(piece._replace(truth=nothing, found=nothing))
    if not pieces:
        raise InputError("every vector has a missing value")
    codes, alphabets = np.concatenate([each.codes for each in pieces]), quantizer_of(model).alphabets(model)
    n, counts, means = (
        len(codes),
        np.array([len(each.codes) for each in pieces]),
        np.array([each.mean for each in pieces]),
    )
    scatter = sum(each.scatter for each in pieces) + counts @ np.square(means - counts @ means / n).sum(
        axis=1
    )
    error = sum(each.error for each in pieces)
    sizes = [np.bincount(column, minlength=k) for column, k in zip(codes.T, alphabets, strict=True)]
    is_searched = bool((truth.numbers >= 0).any())
    curve = {str(size): recall(truth.numbers, found.numbers[:, :size]) for size in SHORTLISTS if is_searched}
    figures = {
        "model": name,
        "fingerprint": model.fingerprint,
        **{key: model.settings[key] for key in ("scheme", "k", "options")},
        "measure": str(distortion),
        "vectors": n,
        "error": error / n,
        "distortion": error / n / distortion.width,
        "relative_error": float(error / scatter) if scatter else None,
        "bytes_per_vector": float(np.log2(alphabets).sum() / 8),
        "entropy": float(sum(entr(each / n).sum() for each in sizes) / np.log(2)),
        "cell_sizes": [each.tolist() for each in sizes],
        "imbalance": float(np.mean([len(each) * np.square(each / n).sum() for each in sizes])),
        "largest_cell": float(max(each.max() / each.mean() for each in sizes)),
        "unused_codewords": int(sum((each == 0).sum() for each in sizes)),
        "collisions": collisions(codes),
        "queries": len(queries),
        "recall": curve.get(str(NEIGHBOURS)),
        "nearest": recall(truth.numbers[:, :1], found.numbers[:, :NEIGHBOURS]) if is_searched else None,
        "recall_by_shortlist": curve,
    }
    return Measured(
        figures,
        np.concatenate([each.rows for each in pieces]),
        np.concatenate([each.cells for each in pieces]),
    )
