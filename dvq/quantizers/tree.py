"""Tree-searched quantization: a vector descends a binary tree, to the nearer child each time."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.design.loop import Design
from dvq.design.options import Options
from dvq.design.trainer import Search, Trainer
from dvq.engine import Run
from dvq.kernels.forms import compact, frozen
from dvq.kernels.search.descend import TOGETHER, descend, descend_weighted
from dvq.kernels.search.tile import aligned
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch, Distortion
from dvq.quantizers.base import Designed
from dvq.quantizers.flat import Flat
from dvq.storage import schema
from dvq.storage.model import StoredModel

# How much the tree grows in one round, and the passes after each.
_GROWTH = {"fast": (1.6, 3), "default": (1.3, 4), "best": (1.15, 8)}
_EXACT = 1e-12  # Of the worst leaf's error: less is rounding.
_NUDGE = 1 / 16  # Of the way to the farthest vector. It need only set the plane between two children.


class _Tree(Design):
    """Its `codebook` has the leaves."""

    branch: NDArray  # (b, d)
    children: NDArray  # (b, 2) int32: a leaf's number, or the complement of a branch's


@dataclass(frozen=True)
class Tree(Flat):
    """The leaves are the codebook. Each `branch` has a vector too, and two `children`."""

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        whole, (growth, passes) = Trainer(data, options, run), _GROWTH[options.effort]

        def improve(design: _Tree, cells: CellStatistics, _: int) -> _Tree:
            return _recentred(design, cells, data)

        def start() -> _Tree:
            with whole.sample(self.k) as sample:

                def grow(design: _Tree) -> tuple[_Tree, bool]:
                    size, cells = len(design["codebook"]), sample.data.total(_searcher(design))
                    # A leaf that is coded exactly is split only when all are.
                    worthy = np.count_nonzero(cells.error >= _EXACT * cells.error.max())
                    count = min(math.ceil(size * growth) - size, self.k - size, int(worthy))
                    design = _split(improve(design, cells, 0), cells, count)
                    design = sample.best("split", design, _searcher, improve, passes, most=passes)["design"]
                    return design, size + count == self.k

                first = sample.batch.rows[:1].astype(np.float64)
                root = _Tree(codebook=first, branch=first[:0], children=np.zeros((0, 2), np.int32))
                return run.loop("grow", root, grow)

        fit = whole.best("refine", run.stage("start", start), _searcher, improve, patience=1)
        best, inverse = fit["design"], data.distortion.inverse
        arrays = {
            schema.CODEBOOK: (schema.CODEBOOK_DIMENSIONS, inverse(best["codebook"])),
            "branch_vector": (("branch", "component"), inverse(best["branch"])),
            "children": (("branch", "side"), best["children"]),
        }
        return Designed(arrays, fit["distortion"])

    def encode(self, model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
        codebook, branch = distortion.forward(model.codebook), distortion.forward(model["branch_vector"])
        design = _Tree(codebook=codebook, branch=branch, children=model["children"])
        return _leaves(design, batch)[:, None]


def _nodes(design: _Tree) -> NDArray:
    """The vectors of all nodes, so placed that `children` index them: leaves, then branches backwards."""
    return np.concatenate([design["codebook"], design["branch"][::-1]])


def _leaves(design: _Tree, batch: Batch) -> NDArray:
    batch.require_diagonal()
    children, rows = design["children"].flatten(), compact(batch.rows)
    labels, pairs = np.zeros(len(rows), np.int32), _nodes(design).take(children, axis=0)
    if len(children) and batch.pixel_weights is not None:
        descend_weighted(rows, frozen(batch.pixel_weights, np.float32), pairs, children, labels)
    elif len(children):
        normals, offsets = _planes(pairs, np.promote_types(rows.dtype, np.float32))
        points, waiting = aligned((TOGETHER, normals.shape[1]), normals.dtype), np.empty((TOGETHER, 2), int)
        descend(rows, normals, offsets, children, points, waiting, labels)
    return labels


def _planes(pairs: NDArray, dtype: np.dtype) -> tuple[NDArray, NDArray]:
    """The plane between each pair of children, with a normal so short that no product overflows."""
    gaps, d = pairs[1::2] - pairs[::2], pairs.shape[1]
    normals = aligned((len(gaps), d + -d % 8), dtype)
    normals[:, :d] = gaps * np.ldexp(1.0, -np.frexp(np.einsum("bd->b", np.abs(gaps)) + 1e-300)[1])[:, None]
    return normals, np.einsum("bd,bd->b", normals[:, :d], pairs[::2] + gaps / 2).astype(dtype)


def _cells(design: _Tree, batch: Batch) -> CellStatistics:
    return batch.cells(_leaves(design, batch), design["codebook"])


def _searcher(design: _Tree) -> Search:
    return partial(_cells, design)


def _recentred(design: _Tree, cells: CellStatistics, data: Dataset) -> _Tree:
    """Every node moves to the centroid of the vectors that reached it."""
    children, nodes, k = design["children"], _nodes(design), len(design["codebook"])
    mass = np.zeros((len(nodes), cells.mass.shape[1]))
    nodes[:k], mass[:k] = cells.centroids(nodes[:k]), cells.mass
    levels = [np.arange(min(len(children), 1))]
    while len(levels[-1]):
        below = children[levels[-1]]
        levels.append(~below[below < 0])
    for branches in reversed(levels):
        first, second = children[branches].T
        mass[~branches] = both = mass[first] + mass[second]
        share = mass[second] / np.where(both > 0, both, 1)
        nodes[~branches] = nodes[first] + share * (nodes[second] - nodes[first])
    nodes = data.constrain(nodes)
    return design | {"codebook": nodes[:k], "branch": nodes[k:][::-1].copy()}


def _split(design: _Tree, cells: CellStatistics, count: int) -> _Tree:
    """The worst leaves become branches. Their children part along the line to the farthest vector."""
    codebook, children = design["codebook"].copy(), design["children"]
    worst = np.argsort(-cells.error * (cells.count > 1), kind="stable")[:count]
    centres, names = codebook[worst], np.arange(len(codebook), dtype=np.int32)
    names[worst] = ~np.arange(len(children), len(children) + count)
    nudges = (cells.far[worst] - centres) * (cells.error[worst, None] > 0) * _NUDGE
    codebook[worst] -= nudges
    born = np.column_stack([worst, len(codebook) + np.arange(count)]).astype(np.int32)
    return {
        "codebook": np.concatenate([codebook, centres + nudges]),
        "branch": np.concatenate([design["branch"], centres]),
        "children": np.concatenate([np.where(children < 0, children, names[np.maximum(children, 0)]), born]),
    }
