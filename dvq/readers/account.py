"""The account of a source: each row in its files is used, or is left out for a reason that is named."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

from dvq.errors import InputError
from dvq.readers.reading import counted, listed

Noun: TypeAlias = Literal["row", "line", "file", "column", "variable", "band", "cell"]

_MOST_NAMED = 100  # A source travels with each task, and a folder may hold a million other files.


@dataclass(frozen=True)
class LeftOut:
    """Things of one kind that are not read, for one reason."""

    noun: Noun
    reason: str  # It follows the noun, singular or plural: "with missing values", "of text".
    count: int
    names: tuple[str, ...] = ()  # the first of them, if they have names

    @classmethod
    def named(cls, noun: Noun, reason: str, names: Sequence[str]) -> tuple[Self, ...]:
        """One entry, or of no names none, to add to a source's `left_out`."""
        return (cls(noun, reason, len(names), tuple(names[:_MOST_NAMED])),) if names else ()

    @classmethod
    def unnamed(cls, noun: Noun, reason: str, count: int) -> tuple[Self, ...]:
        """The same, of things that have only a count."""
        return (cls(noun, reason, count),) if count else ()

    def __str__(self) -> str:
        return f"{counted(self.count, self.noun)} {self.reason}"


def merged(entries: Iterable[LeftOut]) -> tuple[LeftOut, ...]:
    """One entry for each noun and reason. A column that many files leave out counts once."""
    found: dict[tuple[Noun, str], tuple[dict[str, None], int]] = {}
    for each in entries:
        names, nameless = found.get((each.noun, each.reason), ({}, 0))
        names.update(dict.fromkeys(each.names))
        rest = each.count - len(each.names)
        found[each.noun, each.reason] = names, max(nameless, rest) if each.names else nameless + rest
    return tuple(
        LeftOut(noun, reason, len(names) + nameless, tuple(names)[:_MOST_NAMED])
        for (noun, reason), (names, nameless) in found.items()
    )


def in_brief(entries: Sequence[LeftOut]) -> list[str]:
    """Phrases for one line: rows and files by count and reason, and the parts of a row by name alone."""
    phrases: dict[object, str] = {}
    for each in entries:
        if each.names and each.noun != "file":
            names = [name for other in entries if other.noun == each.noun for name in other.names]
            total = sum(other.count for other in entries if other.noun == each.noun and other.names)
            cut = total > len(names)
            phrases[each.noun] = counted(total, each.noun) if cut else listed(each.noun, names)
        else:
            phrases[each] = str(each)
    return list(phrases.values())


@dataclass(frozen=True)
class Account:
    """Where the rows of some files went. It cannot be made unless they add up."""

    stored: int  # rows in the files
    used: int
    left_out: tuple[LeftOut, ...]

    def __post_init__(self) -> None:
        left = sum(each.count for each in self.left_out if each.noun == "row")
        if self.stored != self.used + left:
            raise InputError(
                f"the data has {counted(self.stored, 'row')}, but {self.used:,} would be used and {left:,} "
                "left out: its files may overlap, or may have changed while they were read"
            )
