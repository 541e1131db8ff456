"""What a measure can do. Every one is a part of d(x, y) = a(x) · Σᵢ wᵢ(x) · (A(f(x) − f(y)))ᵢ²."""

import functools
import math
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import ClassVar, Protocol, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dvq.blocks import Layout
from dvq.errors import InputError
from dvq.types import Json


class Stage(IntEnum):
    """Maps apply in this order, whatever the order in which the user named them."""

    NO_MAP = 0
    POINTWISE = 1
    MEAN = 2
    DIAGONAL = 3
    MATRIX = 4
    LENGTH = 5


# The metadata of a field that is stored in the model, but that users do not type.
HIDDEN = {"hidden": True}


class Survey(Protocol):
    """Statistics of training rows, which add from one part of the set to the next."""

    def __add__(self, other: Self, /) -> Self: ...


@dataclass(frozen=True, eq=False)
class Measure:
    """A measure for vectors of one width. A subclass's fields are its parameters; `check` validates them.

    Each method does nothing here, so a subclass overrides only its own part of the formula. Rows are
    (n, width), and the result for a row never depends on the other rows.
    """

    width: int
    layout: Layout | None

    stage: ClassVar[Stage] = Stage.NO_MAP
    for_pictures: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.for_pictures and self.layout is None:
            raise InputError(f"the {self.name} measure is for pictures, and this data is plain vectors")
        self.check()

    def check(self) -> None:
        """Raise InputError for a parameter that is out of range."""

    def check_company(self, others: list["Measure"]) -> None:
        """Raise InputError if this measure cannot be composed with the others."""

    @property
    def is_neutral(self) -> bool:
        """Whether these parameters leave plain squared error."""
        return False

    def forward(self, rows: NDArray, dtype: DTypeLike) -> NDArray:
        """This measure's f or A, applied to each row. It is called only if the measure has a `stage`."""
        return rows

    def inverse(self, rows: NDArray) -> NDArray:
        """What undoes `forward`, in float64."""
        return rows

    def constrain(self, codebook: NDArray) -> NDArray:
        """The allowed codewords that are nearest to these centroids."""
        return codebook

    def weights(self, rows: NDArray, picture: NDArray | None) -> NDArray | None:
        """A weight a row (n,), a sample (n, d), or matrices (n, d, d). The rows are `picture`'s blocks."""
        return None

    def fixed_weights(self, rows: NDArray) -> NDArray | float:
        """What `forward` makes a small squared error in each sample cost."""
        return 1.0

    @property
    def needs_survey(self) -> bool:
        return False

    def survey(self, rows: NDArray, weights: NDArray | None) -> Survey:
        """What this measure must learn of some training rows."""
        raise NotImplementedError

    def fitted(self, total: Survey) -> Self:
        """This measure, given the sum of its surveys."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @property
    def block(self) -> Layout:
        """The layout; a plain vector counts as one row of pixels."""
        return self.layout or Layout(1, self.width)

    @classmethod
    def parameters(cls) -> list[str]:
        """The parameters that users can set."""
        return [f.name for f in fields(cls)[2:] if not f.metadata.get("hidden")]

    def settings(self) -> dict[str, Json]:
        """All that rebuilds this measure, as JSON."""
        values = {f.name: getattr(self, f.name) for f in fields(self)[2:]}
        return {"name": self.name} | {k: np.asarray(v).tolist() for k, v in values.items() if v is not None}

    def __str__(self) -> str:
        values = {key: getattr(self, key) for key in self.parameters()}
        pairs = [f"{k}={v if isinstance(v, str) else f'{v:g}'}" for k, v in values.items() if v is not None]
        return f"{self.name}:{','.join(pairs)}" if pairs else self.name

    def require(self, key: str, low: float, high: float, whole: bool = False) -> None:
        """Refuse a parameter that is no number from `low` to `high`."""
        value = getattr(self, key)
        is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        if not is_number or not low <= value <= high or (whole and value != int(value)):
            kind = "a whole number" if whole else "a number"
            raise InputError(f"{self.name}: {key} must be {kind} from {low:g} to {high:g}, not {value!r}")
        self.put(key, int(value) if whole else float(value))

    def put(self, key: str, value: object) -> None:
        """Set a field. Only `check` may."""
        object.__setattr__(self, key, value)


@dataclass(frozen=True, eq=False)
class Diagonal(Measure):
    """A measure whose A multiplies each pixel of a block, in all its channels, by a fixed factor."""

    stage = Stage.DIAGONAL
    for_pictures = True

    def factors(self) -> NDArray:
        """The factor of each pixel, (height, width)."""
        raise NotImplementedError

    @functools.cached_property
    def _diagonal(self) -> NDArray:
        return np.repeat(self.factors().ravel(), self.block.channels)

    @property
    def is_neutral(self) -> bool:
        return bool((self._diagonal == 1).all())

    def forward(self, rows: NDArray, dtype: DTypeLike) -> NDArray:
        return np.multiply(rows, self._diagonal, dtype=dtype)

    def inverse(self, rows: NDArray) -> NDArray:
        return rows / self._diagonal

    def fixed_weights(self, rows: NDArray) -> NDArray:
        return self._diagonal**2
