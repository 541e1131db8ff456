"""What a variable's attributes say of its values: their units and their names."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from dvq.errors import InputError
from dvq.readers.cubes.validity import CF_RULES
from dvq.readers.reading import Components, few
from dvq.types import Json

# These describe one file's storage or other variables, and would be untrue of a codebook.
_OF_THE_FILE = CF_RULES | {"actual_range", "coordinates", "grid_mapping", "bounds", "cell_measures"}
_OF_THE_FILE |= {"ancillary_variables", "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"}
_LONGEST = 1000  # characters or numbers of an attribute that a model keeps

_SPELLINGS = {
    "K": r"k|kelvins?|(deg(rees?)?|°)_?k(elvin)?",
    "degC": r"c|℃|celsius|(deg(rees?)?|°)_?c(elsius)?",
    "degF": r"fahrenheit|(deg(rees?)?|°)_?f(ahrenheit)?",
    "degree": r"°|deg(rees?)?_?(n|north|e|east)?",
    "m": r"met(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "kg": r"kilograms?",
    "s": r"sec(ond)?s?",
    "h": r"hr|hours?",
    "d": r"days?",
    "Pa": r"pa|pascals?",
    "hPa": r"hpa|mb|mbar|millibars?|hectopascals?",
    "%": r"percent",
    "1": r"none|unitless|dimensionless",
}


def _plain(value: object) -> Json:
    """An attribute as JSON; None if it is not some text or finite numbers."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    if isinstance(value, list | tuple):
        items = [_plain(item) for item in value[: _LONGEST + 1]]
        return items if 0 < len(items) <= _LONGEST and None not in items else None
    if isinstance(value, str):
        return value if len(value) <= _LONGEST else None
    return value if isinstance(value, int | float) and math.isfinite(value) else None


def descriptive(attrs: Mapping[str, object]) -> dict[str, Json]:
    """The attributes that stay true of a codebook, as JSON."""
    keys = [key for key in attrs if isinstance(key, str) and key not in _OF_THE_FILE and key[:1] != "_"]
    return {key: value for key in keys if (value := _plain(attrs[key])) is not None}


def _powers(units: str) -> dict[str, int]:
    """The power of each symbol, so that "m/s" is "m s**-1", and "K" is "kelvin"."""
    text = re.sub(r"(?i)\b(deg(rees?)?)\s+(?=[a-z])", r"\1_", re.sub(r"\*\*|\^", "", units))
    powers: Counter[str] = Counter()
    for slash, term in re.findall(r"(/?)\s*((?:[^\s/*.]|\.(?=\d))+)", text):
        word, power = match.groups() if (match := re.fullmatch(r"(\D+?)(-?\d+)", term)) else (term, "1")
        word = next((key for key, each in _SPELLINGS.items() if re.fullmatch(each, word.lower())), word)
        powers[word] += -int(power) if slash else int(power)
    return {word: power for word, power in powers.items() if power and word != "1"}


def clash(ours: object, theirs: object) -> tuple[str, str] | None:
    """The two units, fit to print, if they differ. What states none agrees with all."""
    if not (isinstance(ours, str) and isinstance(theirs, str) and ours.strip() and theirs.strip()):
        return None
    return (few([ours]), few([theirs])) if _powers(ours) != _powers(theirs) else None


def check_units(units: Sequence[Mapping[str, object]], names: Sequence[str]) -> None:
    """Refuse files that give one variable or coordinate different units."""
    first: dict[str, tuple[str, str]] = {}
    for own, name in zip(units, names, strict=True):
        for key, unit in own.items():
            known, other = first.setdefault(key, (unit, name)) if isinstance(unit, str) else (None, name)
            if known and unit != known and (both := clash(known, unit)):
                raise InputError(
                    f"{few([key]) or 'the data'} is in {both[0]} in {other}, and in {both[1]} in {name}: "
                    "convert one of them"
                )


def units_of(components: Components) -> dict[str, Json]:
    """The units of each variable and feature. A file's only variable stands for any other file's."""
    units = {key: attrs.get("units") for key, attrs in components.attributes.items()}
    own = [key for key in units if key not in {axis.name for axis in components.features}]
    return units if components.is_cube or len(own) != 1 else {"": units[own[0]]}
