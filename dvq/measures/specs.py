"""From what users type, and what models store, to measures."""

import contextlib
import functools
import pkgutil
from collections.abc import Callable, Collection, Mapping, Sequence
from fractions import Fraction
from importlib import import_module
from numbers import Real

from dvq.blocks import Layout
from dvq.errors import InputError, unknown
from dvq.measures import kinds
from dvq.measures.base import Measure
from dvq.types import Json

Setting = int | float | str  # A parameter's value, as typed.
_FROM_PYTHON = ("matrix", "function")
_WHOLE_LIMIT = 1e15  # Beyond about this, a float is whole whatever was typed.


@functools.cache
def _all_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(kinds.__path__))


def names() -> list[str]:
    """The measures that can be given by name."""
    return [name for name in _all_names() if name not in _FROM_PYTHON]


def _kind(name: str) -> type[Measure]:
    """Each is imported only when it is used, so that a run on vectors loads no measure of pictures."""
    return getattr(import_module(f"{kinds.__name__}.{name}"), name.title())


def _made(name: str, width: int, layout: Layout | None, /, **values: object) -> Measure:
    make: Callable[..., Measure] = _kind(name)
    return make(width, layout, **values)


def from_user(measure: object, width: int, layout: Layout | None) -> list[Measure]:
    """The measures in None, a spec, a matrix, a function, or a list of those."""
    if measure is None:
        return []
    if isinstance(measure, str):
        return [_from_text(spec, width, layout) for spec in measure.split(" + ")]
    if callable(measure):
        return [_made("function", width, layout, function=measure)]
    if isinstance(measure, list | tuple) and not _is_nested_numbers(measure):
        return [part for item in measure for part in from_user(item, width, layout)]
    return [_made("matrix", width, layout, values=measure)]


def from_stored(settings: Json, width: int, layout: Layout | None) -> Measure:
    """The measure whose `settings()` these are."""
    if isinstance(settings, dict) and settings.get("name") in _all_names():
        with contextlib.suppress(TypeError):
            values = {key: value for key, value in settings.items() if key != "name"}
            return _made(settings["name"], width, layout, **values)
    raise InputError(f"the model has a measure that this version of dvq cannot read: {str(settings)[:200]}")


def _is_nested_numbers(items: Sequence[object]) -> bool:
    """Whether a list is a matrix or a diagonal written out, rather than a list of measures."""
    first = items[0] if len(items) else None
    if isinstance(first, list | tuple) and len(first) == len(items) and len(first):
        first = first[0]
    return isinstance(first, Real)


def _from_text(spec: str, width: int, layout: Layout | None) -> Measure:
    typed = spec.partition(":")[0].strip().lower()
    known = {name: _kind(name).parameters() if name == typed else () for name in names()}
    name, values = parse_spec(spec, "measure", known)
    return _made(name, width, layout, **values)


def parse_spec(text: str, what: str, known: Mapping[str, Collection[str]]) -> tuple[str, dict[str, Setting]]:
    """The name and the values in "NAME:key=value,...". `known` gives the parameters of each `what`."""
    typed, _, pairs = (part.strip() for part in text.partition(":"))
    name, values = typed.lower(), dict[str, Setting]()
    if name not in known:
        raise unknown(what, typed, known)
    for pair in filter(str.strip, pairs.split(",")):
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not equals or key not in known[name]:
            takes = ", ".join(f"{parameter}=…" for parameter in known[name]) or "no parameters"
            raise InputError(f"the {name} {what} takes {takes}, not {pair.strip()!r}")
        if key in values:
            raise InputError(f"{name}: {key} is given twice")
        values[key] = _value(value)
    return name, values


def switch(value: object, name: str) -> bool:
    """The truth of an option such as `rotate=true`."""
    if (text := str(value).lower()) not in ("true", "yes", "1", "false", "no", "0"):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return text in ("true", "yes", "1")


def _value(text: str) -> Setting:
    """A number, which may be a fraction such as 1/3, or else the text."""
    with contextlib.suppress(ValueError, ArithmeticError):
        number = float(Fraction(text) if "/" in text else text)
        return int(number) if number.is_integer() and abs(number) < _WHOLE_LIMIT else number
    return text
