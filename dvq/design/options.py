"""The settings of a codebook's design, which `train` and `LBG` share."""

import os
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from annotated_types import Ge
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.readers.base import SKIP_ADVICE, ArraySource, VectorSource, check_values, checksum
from dvq.readers.sources import open_source
from dvq.storage import schema
from dvq.storage.model import StoredModel
from dvq.storage.resolve import resolve
from dvq.types import Json

STARTS = ("split", "k-means||", "random", "pairwise")
_OTHER_NAMES = {"k-means++": "k-means||"}  # scikit-learn's start, and its parallel form

EffortName = Literal["fast", "default", "best"]
Positive = Annotated[int, Ge(1)]
Seed = Annotated[int, Ge(0)]
Tolerance = Annotated[float, Ge(0)]


@dataclass(frozen=True)
class Options:
    """How hard to look for a codebook. `init` is one of STARTS, or codewords in the search space."""

    init: str | NDArray = "split"
    effort: str = "default"
    max_iter: int = 100
    tol: float = 1e-3
    seed: int = 0

    @property
    def grows(self) -> bool:
        """Whether the codebook grows by splitting."""
        return isinstance(self.init, str) and self.init == "split"

    def settings(self) -> dict[str, Json]:
        """These options as JSON. Of given codewords, that is only a checksum."""
        init = self.init if isinstance(self.init, str) else f"given {checksum(self.init):08x}"
        return vars(self) | {"init": init}

    def surveyed(self, before: Distortion, after: Distortion) -> "Options":
        """These options, whose start was made for a distortion before that was fitted to the data."""
        if isinstance(self.init, str) or not _awaits_survey(before):
            return self
        return replace(self, init=after.forward(self.init))


def start_of(init: object, k: int, distortion: Distortion, columns: tuple[str, ...] = ()) -> str | NDArray:
    """The user's `init` (a name, an array, a model or a file), checked and in the search space.

    Where a survey of the data will set that space, codewords stay as they are until `Options.surveyed`.
    Codewords that have the data's `columns` are matched with them by name.
    """
    if isinstance(init, str) and init in _OTHER_NAMES:
        return _OTHER_NAMES[init]
    if isinstance(init, str) and init in STARTS:
        return init
    codewords, names = _codewords(init)
    if set(names) == set(columns) and codewords.shape[1:] == (len(names),):
        codewords = codewords[:, [names.index(name) for name in columns]]
    if codewords.shape != (k, distortion.width):
        raise InputError(f"init has shape {codewords.shape}; the codebook needs {(k, distortion.width)}")
    try:
        check_values(codewords, ArraySource(codewords), 0)
    except InputError as error:
        raise InputError(f"init: {str(error).removesuffix(SKIP_ADVICE)}") from None
    return codewords if _awaits_survey(distortion) else distortion.forward(codewords)


def _awaits_survey(distortion: Distortion) -> bool:
    return any(measure.stage and measure.needs_survey for measure in distortion.measures)


def _codewords(init: object) -> tuple[np.ndarray, list[str]]:
    """With the names of their columns, if they have any."""
    if isinstance(init, StoredModel):
        return init.codebook, init.settings.get("columns", [])
    names = [str(name) for name in getattr(init, "columns", ())]
    if isinstance(init, str | os.PathLike):
        if not (place := resolve(init)).exists():
            raise InputError(f"init must be {', '.join(STARTS)}, or a file of codewords, not {str(init)!r}")
        is_model = resolve(in_model := os.path.join(init, schema.CODEBOOK)).exists()
        if isinstance(source := open_source(in_model if is_model else init), VectorSource):
            settings: Any = (
                place.open_zarr().attrs.get(schema.SETTINGS, {}) if is_model and place.as_zarr() else {}
            )
            names = list(settings.get("columns", source.components.columns))
            init = source.read(0, source.shape[0])
    try:
        return np.asarray(init, np.float64), names
    except (TypeError, ValueError):
        raise InputError(f"init must be {', '.join(STARTS)}, or an array of codewords") from None
