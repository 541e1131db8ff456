"""Reading a job file into its steps. docs/jobs.md describes the format."""

import hashlib
import importlib.util
import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from dvq.errors import InputError, unknown
from dvq.jobs.commands import COMMANDS, INPUTS, INPUTS_OR_WORDS
from dvq.jobs.template import Template
from dvq.readers.vectors.lines import read_text
from dvq.storage.locations import Location, redact, suffix
from dvq.storage.resolve import resolve

MAX_STEPS = 10_000  # Sweeps multiply, and each step is checked before the first runs.
_KEYS: dict[str, tuple[type, str]] = {
    "name": (str, "a string"),
    "variables": (dict, "a [variables] table"),
    "sweep": (dict, "a [sweep] table"),
    "steps": (list, "written as [[steps]], with two brackets"),
    "scheduler": (str, "a string"),
    "workers": (int, "a whole number"),
    "overwrite": (bool, "true or false"),
}


class _JobFile(NamedTuple):
    """The keys at the top of a file."""

    steps: list[dict[str, object]]
    variables: dict[str, object]
    sweep: dict[str, object]
    name: str = ""
    scheduler: str | None = None
    workers: int | None = None
    overwrite: bool = False


@dataclass(frozen=True)
class Step:
    """One call of a command. `reads` names the arguments that are locations to read."""

    name: str
    command: str
    arguments: dict[str, object]  # As the file gives them. Each is checked by the function that takes it.
    reads: tuple[str, ...] = ()

    @property
    def output(self) -> str | None:
        value = self.arguments.get(COMMANDS[self.command].output or "")
        return value if isinstance(value, str) and self.arguments.get("plan") is not True else None

    @property
    def mark(self) -> str | None:
        """What its lock and records go beside: the output, or a name inside a folder that it fills."""
        if self.output is None:
            return None
        output = resolve(self.output).address
        return f"{output}/{self.command}" if self.fills_folder and not suffix(output) else output

    @property
    def fills_folder(self) -> bool:
        """By names alone, since an earlier step may have yet to write the input."""
        command = COMMANDS[self.command]
        given = self.arguments.get(command.many or "")
        is_many = isinstance(given, list) or (isinstance(given, str) and ("*" in given or not suffix(given)))
        return command.fills_folder or (is_many and not suffix(self.output or ""))

    @property
    def inputs(self) -> list[str]:
        return [text for key in self.reads for text in strings(self.arguments[key])]

    def anchored(self) -> "Step":
        """The same step for a process with another working folder."""
        keys = [*self.reads, *([COMMANDS[self.command].output] if self.output else [])]
        moved = {key: _absolute(value) for key, value in self.arguments.items() if key in keys}
        return replace(self, arguments=self.arguments | moved)

    @property
    def digest(self) -> str:
        """Text that is the same for steps that do the same."""
        arguments = {key: value for key, value in self.anchored().arguments.items() if key != "overwrite"}
        text = json.dumps([self.command, arguments], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Plan:
    """A job file, with its variables filled in and its sweeps written out."""

    name: str
    steps: tuple[Step, ...]
    scheduler: str | None = None
    workers: int | None = None
    overwrite: bool = False

    @property
    def id(self) -> str:
        """The same for the same job, so that submitting it again carries its history on."""
        slug = re.sub(r"[^a-z0-9]+", "-", self.name.lower())[:32].strip("-") or "job"
        return f"{slug}-{hashlib.sha256(''.join(s.digest for s in self.steps).encode()).hexdigest()[:8]}"


def strings(value: object) -> list[str]:
    """The strings of an argument that may be a list."""
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, str)]


def _absolute(value: object) -> object:
    if isinstance(value, list):
        return [_absolute(item) for item in value]
    # A final slash says that an output is a folder.
    return resolve(value).address + "/" * value.endswith("/") if isinstance(value, str) else value


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where a refusal comes from."""
    try:
        yield
    except InputError as error:
        error.args = (redact(f"{place}: {error}"),)
        raise


def read_job(job: Location, overrides: Mapping[str, object] | None = None) -> Plan:
    """The plan of a job file. `overrides` replace its variables and sweeps."""
    text = read_text(job)
    with within(redact(job)):
        file = _parse(text)
        constants = {"samples": _samples(), "here": resolve(job).address.rpartition("/")[0]}
        _override(file, constants, overrides or {})
        template = Template(constants, file.variables, sweeps := _sweeps(file))
        steps: list[Step] = []
        for number, step in enumerate(file.steps, 1):
            with within(f"step {number}"):
                steps += islice(_steps(step, template, sweeps, steps), MAX_STEPS + 1)
                if len(steps) > MAX_STEPS:
                    raise InputError(f"the sweeps make more than {MAX_STEPS:,} steps")
    name = file.name or os.path.splitext(os.path.basename(redact(job)))[0]
    return Plan(redact(name), tuple(steps), file.scheduler, file.workers, file.overwrite)


def _parse(text: str) -> _JobFile:
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        advice = ". Write a path with backslashes in 'single quotes'" if "\\" in line else ""
        advice = '. Use straight quotes: "' if re.search("[“”‘’]", line) else advice
        advice = ". It has a no-break space: type a plain one" if "\xa0" in line else advice
        raise InputError(f"not valid TOML: {error}" + (f": {line:.200}{advice}" if line else "")) from None
    for key, value in table.items():
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)
        if type(value) is not _KEYS[key][0]:
            raise InputError(f"{key} must be {_KEYS[key][1]}")
    if not table.get("steps") or not all(isinstance(step, dict) for step in table["steps"]):
        raise InputError('a job needs at least one [[steps]] table, with a key such as command = "train"')
    return _JobFile(table.pop("steps"), table.pop("variables", {}), table.pop("sweep", {}), **table)


def _samples() -> str:
    """The folder of the photographs that scikit-image ships, found without importing it."""
    spec = importlib.util.find_spec("skimage")
    assert spec is not None and spec.origin is not None  # It is a dependency.
    package = Path(spec.origin).parent
    # From 0.27 on, they lie in a private package beside it.
    photographs = package.parent.glob("*skimage*/data/astronaut.png")
    return str(next((photograph.parent for photograph in photographs), package / "data"))


def _override(file: _JobFile, constants: Mapping[str, str], overrides: Mapping[str, object]) -> None:
    variables, sweeps = file.variables, file.sweep
    for name, given in overrides.items():
        if name not in (known := [*variables, *sweeps, *constants]):
            raise unknown("variable", name, known)
        if name in sweeps:
            value = _typed(given, None)
            sweeps[name] = value if isinstance(value, list) else [value]
        else:
            variables[name] = _typed(given, variables.get(name, constants.get(name)))


def _sweeps(file: _JobFile) -> dict[str, list[object]]:
    sweeps = {}
    for name, values in file.sweep.items():
        if name in file.variables:
            raise InputError(f"{name} is both a variable and a sweep")
        if not isinstance(values, list) or not values:
            raise InputError(f"the sweep {name} must be a list of at least one value, not {values!r}")
        sweeps[name] = values
    return sweeps


def _typed(given: object, default: object) -> object:
    """A value as TOML reads it. What is no TOML stays text, as does a single value that replaces text."""
    if isinstance(given, list | tuple):
        return [os.fspath(item) if isinstance(item, os.PathLike) else item for item in given]
    if not isinstance(given, str):
        return os.fspath(given) if isinstance(given, os.PathLike) else given
    try:
        value = tomllib.loads(f"value = {given}")["value"]
    except tomllib.TOMLDecodeError:
        return given
    return given if isinstance(default, str) and not isinstance(value, str | list) else value


def _steps(
    table: Mapping[str, object], template: Template, sweeps: Mapping[str, list[object]], earlier: list[Step]
) -> Iterator[Step]:
    for bound, arguments in template.expand(table):
        if "command" not in arguments:
            raise InputError(f"command is missing. The commands are {', '.join(COMMANDS)}.")
        given, name = arguments.pop("command"), arguments.pop("name", None)
        if (command := str(given).replace("_", "-")) not in COMMANDS:
            raise unknown("command", given, COMMANDS)
        if twice := [key for key in arguments if "-" in key and key.replace("-", "_") in arguments]:
            raise InputError(f"{twice[0]} is given twice, with - and with _: give only one")
        arguments = {key.replace("-", "_"): value for key, value in arguments.items()}
        if command == "evaluate" and "data" in arguments:  # Its argument is named for pictures alone.
            if "pictures" in arguments:
                raise InputError("data and pictures are two names of one key: give only one")
            arguments["pictures"] = arguments.pop("data")
        if misplaced := {"scheduler", "workers"} & set(arguments):
            raise InputError(f"{misplaced.pop()} is for the whole job: put it at the top of the file")
        if name is None or name == table["name"]:
            choice = ", ".join(_choice(key, value, sweeps[key]) for key, value in bound.items())
            name = f"{name or command} ({choice})" if choice else name or command
        reads = [key for key in arguments if key in INPUTS or _is_file(key, arguments[key], earlier)]
        yield Step(redact(str(name)), command, arguments, tuple(reads))


def _choice(name: str, value: object, values: list[object]) -> str:
    return f"{name} {values.index(value) + 1}" if isinstance(value, dict | list) else f"{name}={value}"


def _is_file(key: str, value: object, earlier: list[Step]) -> bool:
    if key not in INPUTS_OR_WORDS or not isinstance(value, str):
        return False
    return "." in value or "/" in value or any(step.output == value for step in earlier)
