"""The tasks of one region. Each takes the region's state and keeps a new one, and changes neither."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch.allocation import Offer
from dvq.design.minibatch.borders import BorderSums, BorderWords, absorbed, border_words
from dvq.design.minibatch.estimate import MEASURED_ROWS, measured_error
from dvq.design.minibatch.lists import Seen
from dvq.design.minibatch.region import Region, Report, Round, Settings, Steps, codebook_of
from dvq.design.minibatch.shards import RegionRows
from dvq.design.minibatch.shrinkage import shrunk
from dvq.engine import Threads
from dvq.engine.backends.scratch import Part, read_parts


def advance(
    settings: Settings,
    order: Round,
    rows: Part[RegionRows],
    state: Part[Region] | None,
    words: Sequence[Part[BorderWords]],
    reach: NDArray,
) -> tuple[list[object], Report]:
    """The steps of one round. It keeps the new state, what it has `Seen`, and its sums for each region.

    `words` are those that the other regions have for this one, if it looks across its borders.
    """
    own, schedule = rows.read(), settings.schedule
    rng = np.random.default_rng([settings.seed, 5, order.region])
    region = Region.of(state.read()) if state else Region.first(own.centres, len(own.centres), rng)
    turns = range(order.turn, schedule.round_end(order.turn))
    with closing(Threads(order.threads)) as threads:
        steps = Steps(settings, order, own, region, threads)
        border = steps.look_across(read_parts(words), reach) if words else None
        for turn in turns:
            steps.step(turn)
            if schedule.steps[turn].lists and turn != turns[-1]:
                steps.renew(turn, order.taken + turn - order.turn, None)
        report = steps.report(turns[-1])
    after = steps.region._replace(sent=region.cells.means if border else None)
    seen = border.seen(order.region, steps.lists) if border else Seen(own.centres[:0], 0, steps.lists)
    is_needed = turns.stop == len(schedule.steps) or (border and schedule.steps[turns[-1]].moves)
    return [after, seen if is_needed else None, *(border.sums() if border else [])], report


def _after(settings: Settings, state: Part[Region], sums: Sequence[Part[BorderSums]], share: float) -> Region:
    region = Region.of(state.read())
    if region.sent is None:
        return region
    received = read_parts(sums)
    cells, foreign = absorbed(
        region.cells, region.sent, region.foreign, received, settings.atlas.centres, share
    )
    return region._replace(cells=cells, foreign=foreign, sent=None)


def offer(
    settings: Settings, state: Part[Region], sums: Sequence[Part[BorderSums]], share: float, seen: Part[Seen]
) -> tuple[list[Region], Offer]:
    """Take in the other regions' sums before a move, and keep the new state."""
    region = _after(settings, state, sums, share).with_idle(True, seen.read())
    return [region], region.offer()


def meet(
    settings: Settings,
    order: Round,
    state: Part[Region],
    sums: Sequence[Part[BorderSums]],
    share: float,
    reach: NDArray,
) -> tuple[list[object], None]:
    """Take in any sums, and make any move. It keeps the state, and its codewords for each region."""
    region = _after(settings, state, sums, share)
    if region.idle:
        region = region.moved(order.change, settings.generator(order.taken - 1, order.region))
    return [
        region,
        *border_words(settings.atlas, order.region, codebook_of(settings, region.cells), reach),
    ], None


def finish(
    settings: Settings,
    order: Round,
    rows: Part[RegionRows],
    state: Part[Region],
    sums: Sequence[Part[BorderSums]],
    share: float,
    seen: Part[Seen],
) -> tuple[list[NDArray], tuple[NDArray, float]]:
    """Take in the last sums, shrink, and keep the codewords. The summary is the cells' mass and error."""
    cells, (foreign, _, lists) = _after(settings, state, sums, share).cells, seen.read()
    rng, measured = settings.generator(order.taken, order.region), MEASURED_ROWS / settings.schedule.n
    with closing(Threads(order.threads)) as threads:
        codebook = np.asarray(settings.constrain(shrunk(cells, foreign, lists, threads)), np.float32)
        error = measured_error(
            rows.read(), np.concatenate([codebook, foreign]), lists, measured, rng, threads
        )
    return [codebook], (cells.mass.astype(np.float32), error)
