"""The account that `info` gives of vectors: all that would be read, and all that would not."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dvq.errors import InputError
from dvq.readers.account import LeftOut
from dvq.readers.base import PictureSource, VectorSource, check_values, what_was_read
from dvq.readers.reading import Reading

# Values, beyond which looking for missing ones would keep the user waiting. They count for more in a source
# that skips them, since they then decide how many rows are used.
_MOST_SEARCHED, _MOST_COUNTED = 1 << 23, 1 << 28
_VALUES_A_READ = 1 << 24
_MOST_SHOWN = 12  # of the components that lack values

Facts = dict[str, Any]  # What `info` returns: JSON, by name.


class _Gaps(NamedTuple):
    searched: int  # rows, from the first on
    rows: int
    by_component: dict[str, int]
    refusal: str | None  # of the first row that a run would refuse


def _groups(source: VectorSource) -> dict[str, int]:
    """The names of the vector's parts, each with its first component."""
    found, width = source.components, source.shape[1]
    sizes = {axis.name: axis.size for axis in found.features}
    widths = [math.prod(sizes.get(dim, 1) for dim in dims) for dims in found.variables.values()]
    if len(found.columns) in (1, width):
        return {name: at for at, name in enumerate(found.columns)}
    if len(widths) > 1 and sum(widths) == width:
        return dict(zip(found.variables, accumulate([0, *widths[:-1]]), strict=True))
    return {f"component {at}": at for at in range(width)}


def _gaps(source: VectorSource) -> _Gaps:
    (count, width), groups, refusal = source.shape, _groups(source), None
    is_counted = source.skips and count * width <= _MOST_COUNTED
    if source.dtype.kind != "f" and not source.is_table:
        return _Gaps(count, 0, {}, None)
    searched = count if is_counted else min(count, _MOST_SEARCHED // width)
    rows, lacking, step = 0, np.zeros(len(groups), int), max(_VALUES_A_READ // width, source.chunk_rows)
    for start in range(0, searched, step):
        values = source.read(start, min(start + step, searched))
        gaps = np.logical_or.reduceat(np.isnan(values), list(groups.values()), axis=1)
        whole = np.asarray(~gaps.any(axis=1))
        rows, lacking = rows + int((~whole).sum()), lacking + gaps.sum(axis=0)
        try:
            check_values(
                values[whole] if source.skips else values, source, start, whole if source.skips else None
            )
        except InputError as error:
            refusal = refusal or str(error)
    worst = sorted(zip(groups, lacking.tolist(), strict=True), key=lambda each: -each[1])[:_MOST_SHOWN]
    return _Gaps(searched, rows, {name: count for name, count in worst if count}, refusal)


def _gaps_of_any(source: VectorSource, reopen: Callable[[], VectorSource | PictureSource]) -> _Gaps:
    """A table refuses a missing value as it is read. Opened to skip them, it lets them be counted."""
    try:
        return _gaps(source)
    except InputError as error:
        # The warnings have been given. Any other fault will stop this search too.
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            if isinstance(lenient := reopen(), VectorSource):
                return _gaps(lenient)._replace(refusal=str(error))
        return _Gaps(0, 0, {}, str(error))


def left_out_facts(entries: tuple[LeftOut, ...]) -> list[Facts]:
    return [{"what": x.noun, "why": x.reason, "count": x.count, "names": list(x.names)} for x in entries]


def vector_facts(
    source: VectorSource, reading: Reading, open_as: Callable[[Reading], VectorSource | PictureSource]
) -> Facts:
    """`open_as(reading)` opens the same data again."""
    (count, width), found = source.shape, source.components
    gaps = _gaps_of_any(source, lambda: open_as(replace(reading, missing="skip")))
    is_known = gaps.searched == count or not source.skips
    skipped = gaps.rows if source.skips and is_known else 0
    account = source.account(skipped)
    facts: Facts = {"files": source.files, "rows": account.stored, "vectors": int(count)}
    facts |= {"used": account.used if is_known and not gaps.refusal else None}
    facts |= {"components": int(width), "dtype": source.dtype.name}
    more = {
        "columns": list(found.columns),
        "variables": [name for name in found.variables if name],
        "features": [axis.name for axis in found.features if found.is_cube],
        "ids": list(source.id_columns),
        "skipped_rows": skipped,
        "skipped_files": source.skipped,
    }
    note = "" if is_known else "; rows with missing values will be left out"
    return (
        facts
        | {key: value for key, value in more.items() if value}
        | {"left_out": left_out_facts(account.left_out + source.other_files)}
        | {"missing": {"rows": gaps.rows, "searched": gaps.searched, "in": gaps.by_component}}
        | {"refused": gaps.refusal, "read": what_was_read(source, skipped) + note}
    )
