"""The design of a quadtree codec. Each pass codes fresh pieces of the pictures, at steps drawn at random.

The predictors and the contexts improve together, as in Lloyd's algorithm: the encoder chooses under the last
tables, and the tables are fitted to its choices. Then each stage of the decoder is one sum and one solve.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import Layout
from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition
from dvq.design.options import Options
from dvq.engine.run import Progress, Run
from dvq.kernels.pictures.quadtree.bits import LANES, LOGIT_UNIT, ROWS, SLOTS, descend
from dvq.kernels.pictures.quadtree.blocks import ACTIVITY, CLASSES, INPUTS, MARGIN, SHAPES
from dvq.kernels.pictures.quadtree.examples import add_examples
from dvq.kernels.pictures.quadtree.search import Search
from dvq.pictures.quadtree import stream
from dvq.pictures.quadtree.decoder import DecoderStage, restore, solve_stage, stage_sums
from dvq.pictures.quadtree.masking import Masking
from dvq.pictures.quadtree.predictors import solve_predictors
from dvq.pictures.quadtree.stream import Encoding, Tables
from dvq.pictures.quadtree.tunes import Tuning

# The pixels that a pass codes, and the passes for the tables. A pass for the decoder needs half the pixels.
_EFFORTS = {"fast": (1 << 21, 3), "default": (1 << 23, 6), "best": (1 << 24, 14)}
_MOST_VISITS = 4  # A pass codes a small set this often at most.
_PIECE = 256
_FINEST_STEP = 2.5  # On photographs, about 3 bits a pixel.
_EVENTS_A_PIXEL = 0.4  # Kept at most, so that fine steps do not outweigh coarse ones.
_MEMORY = 0.75  # The share of the predictors' sums that a pass leaves to the next.
_LEARNING_RATE, _FIRST_SQUARES = 0.2, 2.0  # Of AdaGrad.
_LOGIT_SCALE = LOGIT_UNIT >> stream.LOGIT_SHIFT


@dataclass(frozen=True)
class _Pass:
    """How one pass draws its pieces."""

    layout: Layout
    to_planes: Callable[[NDArray], NDArray]
    share: float  # Of all pixels.
    coarsest: float  # Step.
    seed: tuple[int, int]

    def pieces(self, partition: Partition) -> Iterator[tuple[NDArray, int, np.random.Generator]]:
        """Each piece's planes and rung."""
        rows, layout, start = partition.batch.rows, self.layout, 0
        for down, across in partition.grids:
            random = np.random.default_rng([*self.seed, partition.start + start])
            shape = down * layout.height, across * layout.width
            size = np.minimum(shape, _PIECE)
            count = int(self.share * shape[0] * shape[1] / size.prod() + random.random())
            blocks, start = rows[start : start + down * across], start + down * across
            picture = layout.paste(blocks.astype(layout.dtype, copy=False), shape) if count else blocks
            for _ in range(count):
                top, left = (random.integers(side - min(side, _PIECE) + 1) for side in shape)
                piece = picture[top : top + size[0], left : left + size[1]]
                step = np.exp(random.uniform(*np.log([_FINEST_STEP, self.coarsest])))
                yield self.to_planes(piece), stream.rung_of(step), random


@dataclass(frozen=True)
class _Sums:
    """Of some coded pieces."""

    equations: Sequence[NDArray]
    events: list[NDArray]
    cost: float = 0.0  # Distortion + λ · rate, in squared steps.
    samples: int = 0

    def __add__(self, other: "_Sums") -> "_Sums":
        if not (self.samples and other.samples):
            return self if self.samples else other
        equations = [ours + theirs for ours, theirs in zip(self.equations, other.equations, strict=True)]
        return _Sums(
            equations, self.events + other.events, self.cost + other.cost, self.samples + other.samples
        )


def _cost(source: NDArray, planes: NDArray, coded: Encoding, tables: Tables) -> tuple[float, int]:
    errors = (source - planes)[..., :-MARGIN] / np.float64(coded.frame.step)
    if tables.masking:
        errors /= (
            tables.masking.scales[: len(source), coded.frame.cells[..., ACTIVITY]].repeat(4, 1).repeat(4, 2)
        )
    errors = errors.ravel()
    return errors @ errors + tables.search.price * 8 * len(coded.payload), len(errors)


def _no_examples() -> list[NDArray]:
    return [np.zeros((SHAPES, CLASSES, INPUTS, INPUTS + 64)), np.zeros((SHAPES, CLASSES))]


def _table_sums(partition: Partition, draw: _Pass, tables: Tables) -> _Sums:
    total, equations = _Sums([], []), _no_examples()
    for source, rung, random in draw.pieces(partition):
        coded = stream.encode(source, tables, rung, events=8 * source.size)
        add_examples(coded.frame, source, *equations)
        kept = random.permutation(len(coded.events))[: int(_EVENTS_A_PIXEL * source[0].size)]
        total += _Sums([], [coded.events[np.sort(kept)]], *_cost(source, coded.frame.pixels, coded, tables))
    return _Sums(equations, total.events, total.cost, total.samples)


def _decoder_sums(
    partition: Partition, draw: _Pass, tables: Tables, stages: list[DecoderStage], name: str
) -> _Sums:
    total = _Sums([], [])
    for source, rung, random in draw.pieces(partition):
        coded = stream.encode(source, tables, rung)
        planes = restore(coded.frame, stages)
        total += _Sums(
            [stage_sums(name, coded.frame, planes, source, random)], [], *_cost(source, planes, coded, tables)
        )
    return total


class _State(TypedDict):
    turn: int
    predictors: NDArray
    equations: list[NDArray]
    logits: NDArray  # float32 (SLOTS * ROWS, LANES)
    squares: NDArray


def _tables(state: _State, masking: Masking | None, search: Search) -> Tables:
    logits = np.clip(np.rint(state["logits"] * _LOGIT_SCALE), -127, 127).astype(np.int8)
    return Tables(state["predictors"], logits.reshape(SLOTS, ROWS, LANES), masking, search)


class CodecDesign(NamedTuple):
    data: Dataset
    options: Options
    run: Run
    coarsest: float  # The largest step to design for.
    tuning: Tuning

    def _sum(self, function: "partial[_Sums]", number: int, pixels: float) -> _Sums:
        layout = self.data.distortion.layout
        assert layout is not None
        share = min(pixels / (self.data.count * layout.height * layout.width), _MOST_VISITS)
        draw = _Pass(layout, self.tuning.to_planes, share, self.coarsest, (self.options.seed, number))
        return self.data.reduce(partial(function, draw=draw))

    def tables(self, start: Tables | None) -> Tables:
        """The predictors and the contexts, from those of another model or from none."""
        pixels, passes = _EFFORTS[self.options.effort]
        passes, known = min(passes, self.options.max_iter), None if start is None else start.predictors
        masking = self.tuning.new_masking() if self.tuning.new_masking else None
        tables_in = partial(_tables, masking=masking, search=self.tuning.search)

        def improve(state: _State) -> tuple[_State, bool]:
            turn, logits, squares = state["turn"] + 1, state["logits"].copy(), state["squares"].copy()
            sums = self._sum(partial(_table_sums, tables=tables_in(state)), turn, pixels)
            self.run.report(Progress("predictors and contexts", turn, passes, sums.cost / sums.samples))
            events = np.concatenate(sums.events)
            order = np.random.default_rng([self.options.seed, turn]).permutation(len(events))
            descend(events.take(order, axis=0), _LEARNING_RATE, logits, squares)
            pairs = zip(state["equations"], sums.equations, strict=True)
            equations = [_MEMORY * earlier + new for earlier, new in pairs]
            predictors = solve_predictors(equations[0], equations[1], known)
            state = _State(
                turn=turn, predictors=predictors, equations=equations, logits=logits, squares=squares
            )
            return state, turn == passes

        shape, equations = (SLOTS * ROWS, LANES), _no_examples()
        first = _State(
            turn=0,
            predictors=solve_predictors(equations[0], equations[1]) if known is None else known,
            equations=equations,
            logits=np.zeros(shape, "f4")
            if start is None
            else start.logits.reshape(shape) / np.float32(_LOGIT_SCALE),
            squares=np.full(shape, _FIRST_SQUARES, np.float32),
        )
        return tables_in(self.run.loop("tables", first, improve))

    def decoder(self, tables: Tables) -> tuple[list[DecoderStage], float]:
        """The stages, and the cost of a sample after the last."""
        (pixels, passes), stages, cost = _EFFORTS[self.options.effort], list[DecoderStage](), 0.0

        def fit(name: str) -> tuple[NDArray, float]:
            function = partial(_decoder_sums, tables=tables, stages=list(stages), name=name)
            sums = self._sum(function, passes + 1 + len(stages), pixels / 2)
            stage, gain = solve_stage(name, sums.equations[0])
            cost = max(sums.cost - gain, 0) / sums.samples
            self.run.report(Progress(name.replace("_", " "), len(stages) + 1, len(self.tuning.ladder), cost))
            return stage.weights, cost

        for number, name in enumerate(self.tuning.ladder):
            weights, cost = self.run.stage(f"stage {number}", partial(fit, name))
            stages.append(DecoderStage(name, weights))
        return stages, cost
