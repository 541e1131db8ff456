"""How the user asks for vectors to be read, and what a model remembers of their components."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    Literal,
    NamedTuple,
    NotRequired,
    Self,
    TypeAlias,
    TypedDict,
    TypeVar,
)

import numpy as np
from annotated_types import Ge
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.types import Json

if TYPE_CHECKING:
    from dask.array import Array

EagerOrLazy = TypeVar("EagerOrLazy", np.ndarray, "Array")  # NumPy's array, or Dask's

# The types of the arguments that every reader of vectors takes. Each has the default None.
Names: TypeAlias = str | int | list[str | int] | None
Missing: TypeAlias = Literal["refuse", "skip"] | None
Order: TypeAlias = Literal["path", "number"] | None
Width: TypeAlias = Annotated[int, Ge(1)] | None

_MOST_LISTED = 12  # names, which is about a line of a message


def few(items: Sequence[str]) -> str:
    """Some names, or the two ends of a long list. Whatever could steer a terminal is escaped."""
    cut = len(items) > _MOST_LISTED
    shown = [*items[: _MOST_LISTED - 2], "...", f"{items[-1]} ({len(items):,} in all)"] if cut else items
    return ", ".join(item if item.isprintable() else ascii(item) for item in shown)


def counted(count: int, noun: str) -> str:
    """Such as "1 picture" or "2,000 vectors"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(noun: str, items: Sequence[str]) -> str:
    """Such as "column a" or "columns a, b"; of no items, nothing."""
    return f"{noun}{'s' * (len(items) > 1)} {few(items)}" if items else ""


class AxisSettings(TypedDict):
    name: str
    size: int
    dtype: NotRequired[str]
    values: NotRequired[list[float | str]]


class Axis(NamedTuple):
    """A dimension of a cube that lies along the vector, with its coordinate if it has one."""

    name: str
    size: int
    values: NDArray | None = None

    def settings(self) -> AxisSettings:
        if (values := self.values) is None:
            return {"name": self.name, "size": self.size}
        if values.dtype.kind not in "biufmM":
            values = values.astype(str)
        plain = values.dtype.kind in "biu" or (values.dtype.kind == "f" and np.isfinite(values).all())
        stored = (values if plain else values.astype(np.int64 if values.dtype.kind == "m" else str)).tolist()
        return {"name": self.name, "size": self.size, "dtype": values.dtype.str, "values": stored}

    @classmethod
    def from_settings(cls, stored: AxisSettings) -> Self:
        values = np.array(stored["values"], stored["dtype"]) if "values" in stored else None
        return cls(stored["name"], stored["size"], values)


@dataclass(frozen=True, eq=False)
class Components:
    """Where the components of a vector came from. A model keeps this, so that other data is read alike."""

    columns: tuple[str, ...] = ()  # of a table; one may hold whole vectors
    variables: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # each with its features
    features: tuple[Axis, ...] = ()
    is_cube: bool = False  # whether each cell of a cube is a vector
    width: int = 0  # known once there is a model
    attributes: Mapping[str, Mapping[str, Json]] = field(default_factory=dict)  # of variables and features
    masked: tuple[tuple[int, int], ...] = ()  # runs of a map's cells, start and stop, that are no components

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"attributes": {}} | state)  # An estimator that a release pickled has none.

    def keeping(self, kept: NDArray) -> Self:
        """These, without the cells that are not `kept`."""
        edges = np.flatnonzero(np.diff(kept, prepend=True, append=True)).tolist()
        return replace(self, masked=tuple(zip(edges[::2], edges[1::2], strict=True)))

    def kept(self, cells: int) -> NDArray | None:
        """Which of so many cells are components; None if all are."""
        kept = np.ones(cells, bool)
        for start, stop in self.masked:
            kept[start:stop] = False
        return kept if self.masked else None

    def with_masked(self, values: Any) -> Any:
        """Vectors (..., d), which may be lazy, with NaN for the cells that are no components."""
        if (kept := self.kept(values.shape[-1] + sum(stop - start for start, stop in self.masked))) is None:
            return values
        return np.where(kept, values[..., np.maximum(np.cumsum(kept) - 1, 0)], np.nan)

    def settings(self) -> dict[str, object]:
        """As JSON, to join a model's settings. Plain arrays add nothing."""
        stored: dict[str, object] = {"columns": list(self.columns)} if self.columns else {}
        if self.variables:
            stored["variables"] = {name: list(features) for name, features in self.variables.items()}
        if self.features:
            stored["features"] = [axis.settings() for axis in self.features]
        if self.attributes:
            stored["attributes"] = dict(self.attributes)
        if self.masked:
            stored["masked"] = [list(run) for run in self.masked]
        return stored | ({"cube": True} if self.is_cube else {})

    @classmethod
    def from_settings(cls, stored: Mapping[str, Any]) -> Self:
        return cls(
            tuple(stored.get("columns", ())),
            {name: tuple(features) for name, features in stored.get("variables", {}).items()},
            tuple(map(Axis.from_settings, stored.get("features", ()))),
            stored.get("cube", False),
            stored.get("width", 0),
            stored.get("attributes", {}),
            tuple((start, stop) for start, stop in stored.get("masked", ())),
        )

    def __str__(self) -> str:
        if self.columns:
            return listed("column", self.columns)
        along = ", ".join(axis.name for axis in self.features if self.is_cube)
        variables = listed("variable", [name for name in self.variables if name])
        return " ".join(filter(None, [variables, along and f"along {along}"]))


@dataclass(frozen=True)
class Reading:
    """The flags of whatever reads vectors, which docs/inputs.md describes, and what a command adds."""

    column: tuple[str, ...] = ()
    variable: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
    missing: Missing = None
    order: Order = None
    width: int | None = None

    like: Components = field(default_factory=Components)  # a model's, which settle what the flags leave open
    ids: tuple[str, ...] = ()  # the columns that name a row, if the user chose them
    weights: str | None = None  # a column or variable that holds weights, and so is no component
    weighted: bool = False  # whether a row may have no weight, and is then never refused
    is_alone: bool = True  # whether the file that is being opened is all of the data

    @classmethod
    def of(
        cls,
        column: Names = None,
        variable: Names = None,
        features: Names = None,
        missing: Missing = None,
        order: Order = None,
        width: Width = None,
        *,
        like: Components | None = None,
        ids: tuple[str, ...] = (),
        weighted: bool = False,
    ) -> Self:
        """From the arguments of a public function."""
        chosen = names(column, "column"), names(variable, "variable"), names(features, "features")
        return cls(*chosen, missing, order, width, like or Components(), ids, weighted=weighted)

    @property
    def keeps_nan(self) -> bool:
        """Whether a reader should give NaN for a missing value, and leave the verdict to its caller."""
        return self.missing == "skip" or self.weighted

    @property
    def wants_bands(self) -> bool:
        """Whether a TIFF file is a raster of vectors, and not a picture."""
        return bool(self.features) or self.like.is_cube

    def takes_as_cube(self, ndim: int) -> bool:
        """Whether an array with no names for its dimensions is a cube, and not rows."""
        return bool(self.features) or (ndim > 2 and self.like.is_cube)

    def of_one_array(self) -> Self:
        """How to read a variable that has already been chosen."""
        return replace(self, variable=(), like=replace(self.like, variables={}))

    def settings(self) -> dict[str, object]:
        """The flags that were given, as JSON."""
        flags = ("column", "variable", "features", "missing", "order", "width")
        given = {flag: value for flag in flags if (value := getattr(self, flag))}
        return {flag: list(value) if isinstance(value, tuple) else value for flag, value in given.items()}


AS_IT_LIES = Reading()


def names(given: Names | Sequence[str | int], flag: str) -> tuple[str, ...]:
    """One name or several, each of which must come once."""
    several = () if given is None else (given,) if isinstance(given, str | int) else given
    found = tuple(map(str, several))
    if len(set(found)) < len(found):
        raise InputError(f"--{flag} names {next(name for name in found if found.count(name) > 1)} twice")
    return found
