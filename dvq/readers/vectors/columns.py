"""Choosing the columns of a table, whatever its format."""

import re
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple

from dvq.errors import InputError
from dvq.readers.account import LeftOut, merged
from dvq.readers.base import VectorSource
from dvq.readers.reading import Components, Reading, few, listed

_ID = re.compile(
    r"(?i:|#|id|idx|index|row|row_?name|no\.?|nr\.?|key|uid|uuid|unnamed: 0|.*[ _.-]id)|.*[a-z]I[dD]"
)


def is_id_name(name: str) -> bool:
    """Whether a column's name says that it identifies rows."""
    return bool(_ID.fullmatch(name.strip()))


class Kind(Enum):
    NUMBER = auto()
    VECTOR = auto()
    WHOLE_VECTOR = auto()  # of integers, which beside other vectors are more likely tokens or tags
    MAYBE_VECTOR = auto()  # such as "1.5 2.5 3.5" or a list of lists, which other numbers come before
    TEXT = auto()
    OTHER = auto()


VECTORS = (Kind.VECTOR, Kind.WHOLE_VECTOR, Kind.MAYBE_VECTOR)


class TableColumn(NamedTuple):
    name: str  # empty if it has none
    kind: Kind
    is_id: bool
    title: str  # in messages
    is_key: bool = False  # of a partition: it helps to name a row, and is a component only if asked for


class ColumnChoice(NamedTuple):
    """Columns by their positions."""

    picked: list[int]
    ids: dict[str, int]  # under their names in a table of labels
    is_identified: bool
    components: Components
    left_out: tuple[LeftOut, ...]
    caveats: tuple[str, ...]
    keys: tuple[str, ...] = ()  # those of the ids that are keys; last, since released pickles lack it

    def describe(self, source: VectorSource) -> None:
        """Tell a source of these columns what they are."""
        source.is_table, source.components = True, self.components
        source.id_columns, source.is_identified = tuple(self.ids), self.is_identified
        source.key_columns = self.keys
        source.left_out, source.caveats = source.left_out + self.left_out, source.caveats + self.caveats


def key_columns(names: Iterable[str]) -> list[TableColumn]:
    """The keys in the path of a text file, as its last columns."""
    return [TableColumn(name, Kind.OTHER, False, name, is_key=True) for name in names]


def _find(columns: Sequence[TableColumn], key: str, name: str) -> int:
    """A column by its name, or else by its number from 1."""
    found = [at for at, column in enumerate(columns) if column.name == key]
    if len(found) > 1:
        raise InputError(f"{name} has two columns of the same name, {few([key])}")
    if found:
        return found[0]
    if key.isdecimal() and 1 <= int(key) <= len(columns):
        return int(key) - 1
    raise InputError(f"{name} has no column {few([key])}; it has {few([each.title for each in columns])}")


def _by_default(columns: Sequence[TableColumn], free: list[int], name: str) -> list[int]:
    numbers = [at for at in free if columns[at].kind == Kind.NUMBER and not columns[at].is_id]
    numbers = [at for at in numbers if not columns[at].is_key]
    for kind in VECTORS:
        if kind == Kind.MAYBE_VECTOR and numbers:
            return numbers
        if len(found := [at for at in free if columns[at].kind == kind]) > 1:
            titles = few([columns[at].title for at in found])
            raise InputError(f"{name} has several columns of vectors ({titles}): --column picks")
        if found:
            return found
    raise InputError(f"{name} has no column of numbers, or of lists of numbers, other than ids")


def _left_out(column: TableColumn, was_asked: bool) -> LeftOut:
    reasons = {Kind.TEXT: "of text", Kind.OTHER: "with no numbers"}
    usual = "not asked for" if was_asked else "beside the vectors"
    reason = "named as an id" if column.is_id else reasons.get(column.kind, usual)
    reason = "from the folders' names" if column.is_key else reason
    title = column.title if column.title == column.name else column.title.removeprefix("column ")
    return LeftOut("column", reason, 1, (title,))


def choose(columns: Sequence[TableColumn], name: str, reading: Reading) -> ColumnChoice:
    """The columns that the user names; else a model's; else the one of vectors, or all of numbers."""
    names, known, caveats = [column.name for column in columns], reading.like.columns, []
    ids = [_find(columns, key, name) for key in reading.ids]
    free = [at for at, key in enumerate(names) if at not in ids and key != reading.weights]
    asked = known if set(reading.column) == set(known) else reading.column
    if not asked and set(known) & set(names):
        if absent := [key for key in known if key not in names]:
            raise InputError(
                f"the model was trained on {listed('column', known)}, and {name} has no {few(absent)}; "
                "--column names those to use instead"
            )
        asked = known
    picked = [_find(columns, key, name) for key in asked] or _by_default(columns, free, name)
    for at in picked:
        if columns[at].kind not in (Kind.NUMBER, *VECTORS):
            raise InputError(f"{name}: {columns[at].title} holds no numbers, or lists of numbers")
    chosen, taken = [names[at] for at in picked], set(picked)
    is_named = all(chosen) and len(set(chosen)) == len(chosen)
    left = [columns[at].title for at in free if at not in taken and not columns[at].is_key]
    if not asked and len(known) > 1 and is_named:
        caveats.append(
            f"none of the model's columns ({few(known)}) is there, so {few(chosen)} stand for them"
        )
    elif (
        not asked
        and left
        and columns[picked[0]].kind == Kind.NUMBER
        and names[: len(left) + 1] != ["word", ""]
    ):
        caveats.append(f"left out as ids, text or empty: {few(left)}")
    doubtful = [at for at in free if columns[at].kind == Kind.MAYBE_VECTOR]
    if not asked and doubtful and columns[picked[0]].kind == Kind.NUMBER:
        key = few([names[doubtful[0]] or str(doubtful[0] + 1)])
        caveats.append(f"{columns[doubtful[0]].title} may hold the vectors; if so, give --column {key}")
    spare = [] if ids else [at for at in range(len(columns)) if at not in taken]
    keys = [at for at in spare if columns[at].is_key]
    ids = ids or [at for at in spare if columns[at].is_id and at not in keys]
    is_identified = bool(ids)
    if not ids and columns[0].kind == Kind.TEXT:  # such as a name or a word, which may come twice
        ids = [0]
    ids += keys
    titles = [names[at] or ("id" if is_identified else "name") for at in ids]
    left_out = [_left_out(columns[at], bool(asked)) for at in free if at not in taken]
    components = Components(tuple(chosen) if is_named else ())
    return ColumnChoice(
        picked,
        dict(zip(titles, ids, strict=True)),
        is_identified,
        components,
        merged(left_out),
        tuple(caveats),
        tuple(names[at] for at in keys),
    )
