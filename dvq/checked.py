"""Validation of the arguments of public functions, from their annotations."""

import functools
import inspect
from collections.abc import Callable, Mapping
from types import GenericAlias
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, get_type_hints

from dvq.errors import InputError, unknown

if TYPE_CHECKING:
    from pydantic import TypeAdapter

_P = ParamSpec("_P")
_R = TypeVar("_R")


@functools.cache
def _validators(function: Callable[..., object]) -> "dict[str, TypeAdapter[tuple[object]]]":
    from pydantic import ConfigDict, TypeAdapter

    config = ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False)
    hints = get_type_hints(function, include_extras=True)
    hints.pop("return", None)
    # In a tuple, because pydantic takes no settings beside a bare dataclass.
    hints = {name: GenericAlias(tuple, hint) for name, hint in hints.items()}
    return {name: TypeAdapter(hint, config=config) for name, hint in hints.items()}


def validated(function: Callable[..., object], arguments: Mapping[str, object]) -> dict[str, Any]:
    """Some of a function's arguments, by name, converted to their annotated types or else refused."""
    from pydantic import ValidationError

    validators, result = _validators(inspect.unwrap(function)), {}
    for name, value in arguments.items():
        if name not in validators:
            raise unknown("setting", name, validators)
        try:
            (result[name],) = validators[name].validate_python((value,))
        except ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Input ").removeprefix("Value error, ")
            raise InputError(f"{name} {reason}, not {value!r:.80}") from None
    return result


def checked(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Validate each call's arguments. What is annotated `object`, or a `NewType` of it, passes untouched."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        bound = signature.bind(*args, **kwargs)
        bound.arguments.update(validated(function, bound.arguments))
        return function(*bound.args, **bound.kwargs)

    return wrapper
