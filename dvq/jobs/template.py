"""The variables and sweeps of a job file: `{name}`, `{row.key}` and `{*name}` in its strings."""

import re
from collections.abc import Iterator, Mapping, Sequence

from dvq.errors import InputError, unknown

_FIELD = re.compile(r"\{\{|\}\}|\{(\*?)([A-Za-z_][\w-]*)(?:\.([\w-]+))?\}")
_Bound = dict[str, object]  # The value that each of some sweeps has taken.


class _Unbound(Exception):
    """A sweep was mentioned, so everything must be filled in again for each of its values."""


class Template:
    """`constants` are taken as they are. Variables, and the values of sweeps, may mention others."""

    def __init__(
        self,
        constants: Mapping[str, object],
        variables: Mapping[str, object],
        sweeps: Mapping[str, Sequence[object]],
    ) -> None:
        self._constants, self._variables, self._sweeps = constants, variables, sweeps

    def expand(
        self, table: Mapping[str, object], bound: _Bound | None = None, trail: tuple[str, ...] = ()
    ) -> Iterator[tuple[_Bound, dict[str, object]]]:
        """Each choice of values for the sweeps that `table` mentions, and `table` filled in with them."""
        bound = bound or {}
        try:
            filled = {key: self._fill(value, bound, trail) for key, value in table.items()}
        except _Unbound as mention:
            (name,) = mention.args
        else:
            yield bound, filled
            return
        for value in self._sweeps[name]:
            yield from self.expand(table, bound | {name: value}, trail)

    def _fill(self, item: object, bound: _Bound, trail: tuple[str, ...]) -> object:
        if isinstance(item, dict):
            return {key: self._fill(value, bound, trail) for key, value in item.items()}
        if isinstance(item, list):
            return self._fill_list(item, bound, trail)
        if not isinstance(item, str):
            return item
        if name := next((field[2] for field in _FIELD.finditer(item) if field[1]), None):
            single = _FIELD.sub(
                lambda field: field[0].replace("*", "") if field[2] == name else field[0], item
            )
            choices = self._choices(name, bound, trail)
            return [part for choice in choices for part in self._fill_list([single], choice, trail)]
        if (whole := _FIELD.fullmatch(item)) and whole[2]:
            return self._value(whole, bound, trail)
        return _FIELD.sub(lambda field: self._text(field, bound, trail), item)

    def _fill_list(self, items: Sequence[object], bound: _Bound, trail: tuple[str, ...]) -> list[object]:
        """A string that stands for a list gives that list's items."""
        filled: list[object] = []
        for item in items:
            value = self._fill(item, bound, trail)
            filled += value if isinstance(item, str) and isinstance(value, list) else [value]
        return filled

    def _choices(self, name: str, bound: _Bound, trail: tuple[str, ...]) -> list[_Bound]:
        """What `{*name}` runs over: a sweep, a list, or the sweeps that a variable mentions."""
        if name in trail:
            raise InputError(f"the variable {name} is defined by itself")
        if name in self._sweeps:
            return [bound | {name: value} for value in self._sweeps[name]]
        if isinstance(items := self._variables.get(name), list):
            return [bound | {name: value} for value in items]
        return [choice for choice, _ in self.expand({name: f"{{{name}}}"}, bound, trail)]

    def _value(self, field: re.Match[str], bound: _Bound, trail: tuple[str, ...]) -> object:
        (_, name, key), path = field.groups(), field[0][1:-1]
        if path in trail:
            raise InputError(f"the variable {path} is defined by itself: {' -> '.join([*trail, path])}")
        if name in bound or name in self._variables:
            value = bound[name] if name in bound else self._variables[name]
        elif name in self._sweeps:
            raise _Unbound(name)
        elif name in self._constants and key is None:
            return self._constants[name]
        else:
            raise unknown("variable", path, [*self._variables, *self._sweeps, *self._constants])
        if key is not None:
            if not isinstance(value, dict) or key not in value:
                raise InputError(f"{field[0]} needs a table with the key {key}, and {name} is {value!r}")
            value = value[key]
        return self._fill(value, bound, (*trail, path))

    def _text(self, field: re.Match[str], bound: _Bound, trail: tuple[str, ...]) -> str:
        if not field[2]:
            return field[0][0]
        value = self._value(field, bound, trail)
        if isinstance(value, list | dict):
            advice = (
                f"{{*{field[2]}}} gives one string for each item" if isinstance(value, list) else "name a key"
            )
            raise InputError(f"{field[0]} is {value!r}, which cannot be part of a string: {advice}")
        return str(value).lower() if isinstance(value, bool) else str(value)
