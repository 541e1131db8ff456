"""Validation of the arguments of public functions, from their annotations."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar, get_type_hints

from dvq.errors import InputError, unknown

_P = ParamSpec("_P")
_R = TypeVar("_R")


@functools.cache
def _validators(function: Callable[..., Any]) -> dict[str, Any]:
    from pydantic import ConfigDict, TypeAdapter

    config = ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False)
    hints = get_type_hints(function, include_extras=True)
    # In a tuple, because pydantic takes no settings beside a bare dataclass.
    return {name: TypeAdapter(tuple[hint], config=config) for name, hint in hints.items() if name != "return"}  # type: ignore[valid-type]


def validated(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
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
    """Validate each call's arguments. Annotate data that must pass untouched as `Any`."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        arguments: Any = validated(function, signature.bind(*args, **kwargs).arguments)
        return function(**arguments)  # type: ignore[call-arg]

    return wrapper
