"""The design of a large codebook: a pilot, rows grouped into regions, then rounds of mini-batches in each."""

import logging
import math
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple, TypedDict, final

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.sampling import SamplingWeights, draw
from dvq.design.loop import Design, Fit, with_design
from dvq.design.minibatch import schedule
from dvq.design.minibatch.averages import Cells
from dvq.design.minibatch.given import GivenStart
from dvq.design.minibatch.pilot import BEYOND_FLOAT32, PILOT_ROWS, Atlas, Pilot, atlas_of, find_pilot
from dvq.design.minibatch.region import Region, Settings
from dvq.design.minibatch.residents import Residents
from dvq.design.minibatch.rounds import Rounds, State, first_state
from dvq.design.minibatch.shards import grouped_sample
from dvq.design.options import Options
from dvq.design.scattered import Scattered
from dvq.engine import Run
from dvq.engine.backends.scratch import InlinePart, Part
from dvq.engine.run import Progress
from dvq.kernels.search.rounded import MAX_DISTANCE

_LEAST_PILOT_GROUPS = 32  # A pilot for fewer has the sample of so many, or its error would be too noisy.
_MISSED = 2  # times the pilot's error: if the whole set has more, the pilot missed a far cluster
_MOST_NOISE = 0.25  # The share of the error that may be due to rounding. Beyond it, the search is too coarse.
# Rows beyond the sample have more error: this much, over its rows in a cell. For fixed cells it would be 2.
_OPTIMISM = 2.7
_MOST_UNUSED = 0.01  # The share of given codewords that may end with no rows.
_MISPLACED = "the given codewords leave much of the data out"
_UNDIVIDED = "mini-batch"  # The loop of a checkpoint of version 2, which knew no regions.
NO_REASON = "its checkpoint says so"  # Version 2 kept no reason why mini-batches were given up.


@final
class InParts(TypedDict):
    """A design whose codewords are still with their regions."""

    parts: Sequence[Part[NDArray]]


class Unsuited(Exception):
    """The data turns out to need the exact search. The message says why."""


def by_mini_batches(
    data: Dataset, k: int, options: Options, run: Run, scattered: bool, start: NDArray | None
) -> Fit[Design] | Fit[InParts]:
    """A codebook of k words, grown or from a `start`. Raises `Unsuited` if that needs the exact search.

    With `scattered`, the design of several regions stays `InParts`.
    """
    data, effort, d = data.streamed(), schedule.EFFORTS[options.effort], data.distortion.width
    if data.census[0] < 4 * k:
        raise Unsuited("fewer than four vectors for each codeword have any weight")
    if start is not None and np.abs(start).max() > math.sqrt(MAX_DISTANCE):
        raise Unsuited(BEYOND_FLOAT32)
    size = schedule.sample_size(data.census[0], d, k, effort)
    count, nbytes = schedule.group_count(size, k), schedule.sample_bytes(size, d)
    rates = SamplingWeights.even(data, PILOT_ROWS * max(count, _LEAST_PILOT_GROUPS))
    for last in (False, True):
        run.report(Progress("sample", 0))
        # Stored, since the regions are made of these groups, and another processor might find others.
        name = "second pilot" if last else "pilot"
        found = run.stage(name, partial(_pilot, data, rates, count, options.seed))
        if found is None or isinstance(found, str):
            raise Unsuited(found or NO_REASON)
        pilot = Pilot(*found)
        regions = 1 if run.has(_UNDIVIDED) else schedule.region_count(size, d, k, len(pilot.centres))
        atlas = Atlas(*run.stage(f"atlas of the {name}", partial(atlas_of, pilot, regions, nbytes)))
        grouped = grouped_sample(data, pilot, atlas, size, options.seed)
        with closing(Residents(data.cluster, run, atlas, grouped)) as residents:
            survey, unit = residents.survey(), data.census[1] / size
            if not np.isfinite(error := survey.error * unit):
                raise Unsuited(BEYOND_FLOAT32)
            if last or error < _MISSED * pilot.error:
                shape = survey.rows, d, k, len(pilot.centres), regions
                steps = schedule.schedule(*shape, effort, options.max_iter, start is not None)
                settings = Settings(atlas, steps, effort.tail, options.seed, data.distortion.constrain)
                rounds = Rounds(residents, settings, options.max_iter, run)
                ending = _Ending(data, steps, unit, survey.noise)
                if start is not None:
                    return _from_given(rounds, start, ending)
                if scattered and regions > 1:
                    return rounds.run_from(_start(run, steps), ending.in_parts)
                return rounds.run_from(_start(run, steps), ending.gathered)
        logging.getLogger("dvq").info("The pilot sample missed some far vectors, so another is drawn")
        rates = rates._replace(by_error=PILOT_ROWS * count / error, codebook=pilot.centres)
    raise AssertionError


def _from_given(rounds: Rounds, start: NDArray, ending: "_Ending") -> Fit[Design]:
    atlas = rounds.settings.atlas
    if (given := GivenStart.of(start, atlas)).is_lopsided:
        raise Unsuited(_MISPLACED)
    state = first_state(len(given.sizes)) | {"regions": given.regions(start, atlas, rounds.settings.seed)}
    fit = rounds.run_from(state, ending.gathered)
    counts = given.restored(fit["counts"])
    if np.mean(counts == 0) > _MOST_UNUSED:
        raise Unsuited(_MISPLACED)
    return fit | {"design": {"codebook": given.restored(fit["design"]["codebook"])}, "counts": counts}


def _pilot(data: Dataset, rates: SamplingWeights, count: int, seed: int) -> Pilot | str:
    task = draw(data, rates, seed, 0), count, data.census[1]
    ((_, outcome),) = data.cluster.produce(find_pilot, [task], "pilot")
    return outcome.summary


def _start(run: Run, steps: schedule.Schedule) -> State:
    """The first state, or that of a checkpoint of version 2, which goes on as one region."""
    if not run.has(_UNDIVIDED):
        return first_state(steps.regions)
    old = run.state_of(_UNDIVIDED)[0]
    named = old["next"] or old["best"]["design"]
    cells = Cells(named.get("means", named["codebook"]), *(named[name] for name in Cells._fields[1:]))
    region = Region(cells, named["firsts"], named["extras"], named["by_rank"])
    return first_state(1) | {
        "regions": [InlinePart(region)],
        "turn": int(named["turn"]),
        "taken": int(old["turn"]) + bool(old["next"]),
        "errors": named["errors"],
    }


def codewords_of(design: Design | InParts, k: int, data: Dataset) -> NDArray | Scattered:
    """Where a design's codewords are."""
    return design["codebook"] if "codebook" in design else _scattered(design, k, data)


def _scattered(design: InParts, k: int, data: Dataset) -> Scattered:
    return Scattered(list(design["parts"]), (k, data.distortion.width), (data.distortion.constrain,))


class _Ending(NamedTuple):
    """Makes a fit of the last state."""

    data: Dataset
    steps: schedule.Schedule
    unit: float  # of the sample's weights
    noise: float  # see `Survey`

    def in_parts(self, state: State) -> Fit[InParts]:
        data, steps, unit, noise = self
        (count, weight), mass = data.census, state["mass"].astype(np.float64)
        if noise > _MOST_NOISE * state["errors"].mean():
            raise Unsuited("the cells are so tight that rounding to bytes would blur them")
        left_out = max(1 - steps.n / count, 0)
        error = (state["error"] - noise) * unit * (1 + left_out * _OPTIMISM * len(mass) / steps.n)
        repeated = (state["taken"] - len(steps.steps)) / schedule.STEPS_AN_EPOCH
        return Fit(
            design=InParts(parts=[part for part in state["regions"] if part is not None]),
            counts=np.ceil(mass * (count / mass.sum())).astype(np.int64),
            error=float(error),
            distortion=float(error / weight / data.distortion.width),
            iterations=math.ceil(steps.epochs + repeated),
            estimated=True,
        )

    def gathered(self, state: State) -> Fit[Design]:
        fit = self.in_parts(state)
        codebook = _scattered(fit["design"], len(fit["counts"]), self.data).gathered(self.data.cluster)
        return with_design(fit, Design(codebook=codebook))
