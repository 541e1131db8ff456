"""The driver's part in a design by regions: it orders each round, and sets the price of a codeword."""

from collections.abc import Callable, Sequence
from typing import NotRequired, TypedDict, TypeVar

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch.allocation import Offer, allotted, traded
from dvq.design.minibatch.region import Report, Round, Settings
from dvq.design.minibatch.residents import Residents
from dvq.design.minibatch.schedule import STEPS_AN_EPOCH
from dvq.design.minibatch.tasks import advance, finish, meet, offer
from dvq.engine import Run
from dvq.engine.backends.scratch import Part, Produced, ScratchLost, ScratchPart
from dvq.engine.run import Progress, RegionProgress
from dvq.kernels.sums.batches import COUNT, ERROR, MASS

# On well-separated clusters, moves may still be due when their time is over. Their round is then repeated.
_WORTH_A_ROUND = 1e-3  # The share of the error that its sure moves must gain.
_SPARE_EPOCHS = 4, 12  # Alone, and in all: a cluster that borders cut is harder to see.
# Across borders, few rows judge a gain. So the last round must also have lowered the error by this share.
_PROVEN_GAIN = 4e-3
# Rare, costly rows always offer a small gain, which only fits them. A true one is large, or falls by this.
_LARGE_GAIN, _FALLING = 2e-2, 0.75
_Result = TypeVar("_Result")
_LOOP, _STAGE = "regions", "mini-batch"


class State(TypedDict):
    """A design between two rounds."""

    regions: Sequence[Part | None]  # Each one's `Region`, and in the end its codewords.
    turn: int  # the next step in the schedule
    taken: int  # how many steps came before, with those that were repeated
    due: int | None  # the step whose growth or move awaits the next round
    changes: NDArray  # (regions,) how many codewords each wins by that, or loses
    reach: NDArray  # (g,) once regions look across their borders
    errors: NDArray  # of the last epoch's steps
    round_errors: list[float]  # the mean of the steps, in the last two rounds
    gain: NotRequired[float]  # what the moves before a repeated round were to gain
    mass: NDArray  # (k,) in the end: of each cell
    error: NotRequired[float]  # in the end: of the codebook, on the rounded rows


def first_state(regions: int) -> State:
    none = np.zeros(0)
    return State(
        regions=[None] * regions,
        turn=0,
        taken=0,
        due=None,
        changes=np.zeros(regions, int),
        reach=none,
        errors=none,
        round_errors=[0.0, 0.0],
        mass=none,
    )


class Rounds:
    """The rounds of one design."""

    def __init__(self, residents: Residents, settings: Settings, max_iter: int, run: Run) -> None:
        self.settings, self._residents, self._run = settings, residents, run
        self._spare_epochs = max_iter - settings.schedule.epochs - 1
        self._words: list[ScratchPart] = []  # What each region has for the others. No checkpoint needs it.
        self._state = first_state(residents.count)
        self._sizes = np.diff(settings.atlas.firsts).tolist()
        (self._shared,) = residents.cluster.broadcast(settings)

    def run_from(self, start: State, then: Callable[[State], _Result]) -> _Result:
        """`then` of the last state. A loss of scratch data takes all regions back to the last checkpoint."""

        def rewind(lost: ScratchLost) -> None:
            state, self._words = self._state, []
            is_damaged = any(
                not isinstance(x, ScratchPart) and x and x.place == lost.place for x in state["regions"]
            )
            self._run.rewind(_LOOP, state["taken"] - start["taken"], to_start=is_damaged)
            self._state = start

        def work() -> _Result:
            self._state = self._run.loop(_LOOP, start, self._round)
            return then(self._state)

        self._state = start
        return self._residents.retry_on_loss(work, rewind)

    def _round(self, state: State) -> tuple[State, bool]:
        residents, schedule, self._state = self._residents, self.settings.schedule, state
        turn, regions, residents.progress = state["turn"], state["regions"], state["taken"]
        stop = schedule.round_end(turn)
        residents.settle()
        if schedule.steps[turn].borders and not self._words:
            regions = self._meet(state, [], 0)
        advanced = self._advance(state, regions, stop)
        reports, kept = [outcome.summary for outcome in advanced], [outcome.kept for outcome in advanced]
        totals = np.sum([report.totals for report in reports], axis=0)
        after = state | {"regions": kept, "turn": stop, "taken": state["taken"] + stop - turn, "due": None}
        after["errors"] = np.append(state["errors"], totals[:, ERROR])[-STEPS_AN_EPOCH:]
        after["round_errors"] = [state["round_errors"][1], float(totals[:, ERROR].mean())]
        # A round that is shorter than an epoch has seen only some of the rows in each foreign cell.
        share = min(1.0, (stop - turn) * schedule.steps[turn].rows / schedule.n)
        if done := stop == len(schedule.steps):
            after = self._finished(after, kept, share)
        elif not schedule.steps[turn].borders:
            after["reach"] = np.concatenate([report.reach for report in reports])
            after = self._priced(after, [report.offer for report in reports], sum(x.size for x in reports))
        elif schedule.steps[stop - 1].moves:
            tasks = [(self._shared, x, _sums_for(at, kept), share, x.part(1)) for at, x in enumerate(kept)]
            offered, self._words = residents.each(offer, tasks), []
            after = self._priced(after | {"regions": [x.kept for x in offered]}, [x.summary for x in offered])
        else:
            after["regions"] = self._meet(after, kept, share)
        self._report(state, totals, reports)
        self._state = after
        return after, done

    def _advance(
        self, state: State, regions: Sequence[Part | None], stop: int
    ) -> Sequence[Produced[object, Report]]:
        residents, tasks, turn = self._residents, [], state["turn"]
        for at, region in enumerate(regions):
            words = [sender.part(1 + at) for sender in self._words]
            reach = state["reach"][self.settings.atlas.groups_of(at)]
            tasks.append((self._shared, self._order(state, at), residents.rows[at], region, words, reach))
        steps = [state["taken"]] * len(tasks)

        def ended(at: int) -> None:
            steps[at] += stop - turn
            done = sum(steps) // len(steps) - 1
            self._run.report(Progress(_STAGE, max(done, 0), self._total(state), regions=self._regions(steps)))

        return residents.each(advance, tasks, ended if len(tasks) > 1 else None)

    def _order(self, state: State, at: int) -> Round:
        change, threads = int(state["changes"][at]), self._residents.threads[at]
        return Round(at, state["turn"], state["taken"], state["due"], change, threads)

    def _meet(self, state: State, senders: Sequence[ScratchPart], share: float) -> list[ScratchPart]:
        tasks = [
            (self._shared, self._order(state, at), region, _sums_for(at, senders), share, state["reach"])
            for at, region in enumerate(state["regions"])
        ]
        self._words = [outcome.kept for outcome in self._residents.each(meet, tasks)]
        return self._words

    def _finished(self, state: State, kept: Sequence[ScratchPart], share: float) -> State:
        senders, rows = kept if self._words else [], self._residents.rows
        tasks = [
            (self._shared, self._order(state, at), rows[at], x, _sums_for(at, senders), share, x.part(1))
            for at, x in enumerate(kept)
        ]
        outcomes, self._words = self._residents.each(finish, tasks), []
        masses, errors = zip(*(outcome.summary for outcome in outcomes), strict=True)
        return state | {
            "regions": [x.kept for x in outcomes],
            "mass": np.concatenate(masses),
            "error": sum(errors),
        }

    def _priced(self, state: State, offers: Sequence[Offer], size: int = 0) -> State:
        """The state, with what each region wins or loses by the round's last step. `size` is for growth."""
        last, gains = state["turn"] - 1, [each.gains for each in offers]
        step, changes, turn = self.settings.schedule.steps[last], 0 * state["changes"], state["turn"]
        if step.grows:
            changes = allotted(gains, max(step.size - size, 0))
        elif step.moves:
            changes, gain = traded(gains, [each.utilities for each in offers])
            if self.settings.schedule.is_given:  # Its codewords keep their numbers, and so their regions.
                changes = 0 * changes
            (before, now), error = state["round_errors"], state["errors"][-1]
            if step.borders:
                is_true = now < (1 - _PROVEN_GAIN) * before
            else:
                is_true = gain > _LARGE_GAIN * error or gain < _FALLING * state.get("gain", np.inf)
            spare = min(_SPARE_EPOCHS[step.borders], self._spare_epochs) * STEPS_AN_EPOCH
            if step.again and is_true and gain > _WORTH_A_ROUND * error and state["taken"] - turn < spare:
                turn, state = turn - step.again, state | {"gain": gain}
        return state | {"turn": turn, "due": last, "changes": changes}

    def _total(self, state: State) -> int:
        return state["taken"] + len(self.settings.schedule.steps) - 1 - state["turn"]

    def _regions(self, steps: Sequence[int]) -> list[RegionProgress]:
        residents, last = self._residents, self._total(self._state)
        return [
            RegionProgress(
                worker=residents.workers[at],
                done=min(steps[at], last),
                total=last,
                codewords=self._sizes[at],
                vectors=residents.surveys[at].rows,
                seconds=round(residents.seconds[at], 2),
            )
            for at in range(residents.count)
        ]

    def _report(self, state: State, totals: NDArray, reports: Sequence[Report]) -> None:
        """Report each step of the round that began in `state`."""
        schedule, self._sizes = self.settings.schedule, [report.size for report in reports]
        usage = np.ceil(
            np.concatenate([x.counts[np.arange(x.size) * len(x.counts) // x.size] for x in reports])
        )
        words = np.concatenate([report.words for report in reports])
        regions = self._regions([state["taken"] + len(totals)] * len(reports)) if len(reports) > 1 else []
        for at, sums in enumerate(totals):
            distortion, size = sums[ERROR] / sums[MASS] / words.shape[1], schedule.size_at(state["turn"] + at)
            # The regions have told of their progress as they ended, and the count must not go back.
            done = state["taken"] + (len(totals) - 1 if regions else at)
            step = done, self._total(state), float(distortion), int(sums[COUNT])
            self._run.report(Progress(_STAGE, *step, usage[:size].astype(np.int64), words, regions))


def _sums_for(region: int, senders: Sequence[ScratchPart]) -> list[ScratchPart]:
    return [sender.part(2 + region) for sender in senders]
