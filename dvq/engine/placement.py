"""Which worker takes each of some tasks that return to the same data, round after round."""

from collections.abc import Sequence

from dvq.engine.backends.cluster import Member

_SLACK = 1.25  # Data stays where it is, unless a move would end a round sooner by this factor.


def _filled(costs: Sequence[float], members: Sequence[Member], homes: Sequence[str | None]) -> list[str]:
    """Graham's rule for the tasks that have no home: the longest first, each where it would end soonest."""
    threads, placed = {member.address: member.threads for member in members}, list(homes)
    loads = dict.fromkeys(threads, 0.0)
    for at in sorted(range(len(costs)), key=lambda at: (homes[at] is None, -costs[at])):
        if (home := homes[at]) is None:
            home = placed[at] = min(loads, key=lambda each: (loads[each] + costs[at]) / threads[each])
        loads[home] += costs[at]
    return [home or "" for home in placed]


def _loads(costs: Sequence[float], members: Sequence[Member], homes: Sequence[str]) -> dict[str, float]:
    threads = {member.address: member.threads for member in members}
    loads = dict.fromkeys(threads, 0.0)
    for cost, home in zip(costs, homes, strict=True):
        loads[home] += cost / threads[home]
    return loads


def placement(costs: Sequence[float], members: Sequence[Member], homes: Sequence[str | None]) -> list[str]:
    """A worker for each task. `homes` is where its data lies now, if anywhere."""
    present = {member.address for member in members}
    stayed = _filled(costs, members, [home if home in present else None for home in homes])
    loads = _loads(costs, members, stayed)
    best = max(_loads(costs, members, _filled(costs, members, [None] * len(costs))).values())
    if max(loads.values()) <= _SLACK * best:
        return stayed
    threads, kept = {member.address: member.threads for member in members}, list[str | None](stayed)
    for at in sorted(range(len(costs)), key=costs.__getitem__):
        if loads[stayed[at]] > best:
            loads[stayed[at]] -= costs[at] / threads[stayed[at]]
            kept[at] = None
    return _filled(costs, members, kept)
