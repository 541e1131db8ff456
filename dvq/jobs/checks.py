"""All that can be known of a job's steps before any of them runs."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module

import dvq
from dvq.blocks import Layout
from dvq.checked import validated
from dvq.errors import InputError
from dvq.jobs import records
from dvq.jobs.commands import COMMANDS
from dvq.jobs.file import Plan, Step, strings, within
from dvq.measures import Distortion
from dvq.storage import outputs as storage
from dvq.storage.locations import join, redact
from dvq.storage.patterns import expand
from dvq.storage.resolve import resolve

_SOME_BLOCK = Layout(64, 64)  # Large, since the size of a block limits the depth of a window.


@dataclass(frozen=True)
class Ready:
    """A step with its call; or with the text of its result, if it need not run again."""

    step: Step
    function: Callable[..., object]
    arguments: dict[str, object]
    finished: str | None


def place(plan: Plan, number: int) -> str:
    """How a message names a step."""
    return f"step {number + 1} of {len(plan.steps)}, {plan.steps[number].name}"


def check(plan: Plan, overwrite: bool, attempt: str) -> list[Ready]:
    """Each step, ready to run, or else a refusal."""
    calls, writers = [], dict[str, int]()
    for number, step in enumerate(plan.steps):
        with within(place(plan, number)):
            calls.append(prepared(step))
            if step.output is None:
                continue
            if (output := resolve(step.output)) in map(resolve, step.inputs):
                raise InputError(
                    f"the output {redact(step.output)} is also an input, which is never replaced"
                )
            other = writers.setdefault(output.address, number)
            if other != number and not step.fills_folder:
                raise InputError(
                    f"step {other + 1} writes {redact(step.output)} too. Give each its own output"
                )
    earlier, ready, coming = records.unfinished(plan), [], list[str]()
    for number, (step, (function, arguments)) in enumerate(zip(plan.steps, calls, strict=True)):
        with within(place(plan, number)):
            waits = [_awaited(location, coming) for location in step.inputs]
            before = earlier["steps"][number]["state"] if earlier else None
            replace = overwrite or bool(arguments.get("overwrite"))
            # An overwriting job does all again, but when it resumes it keeps what it has done.
            keep = not any(waits) and (not replace or before == "done")
            finished = records.finished(step) if keep else None
            # A driver that died may have written its step's output, and not yet the receipt.
            replace |= before == "running" and earlier is not None and earlier["attempt"] == attempt
            if finished is None and step.output is not None:
                _check_output(step, step.output, replace)
                coming.append(resolve(step.output).address)
            if "overwrite" in inspect.signature(function).parameters:
                arguments["overwrite"] = replace
            ready.append(Ready(step, function, arguments, finished))
    return ready


def prepared(step: Step) -> tuple[Callable[..., object], dict[str, object]]:
    """A step's function and arguments, after the checks that need no files."""
    command = COMMANDS[step.command]
    function = getattr(dvq, command.function)
    signature, arguments = inspect.signature(function), validated(function, step.arguments)
    writes = command.needs_output and not arguments.get("plan")
    for name, parameter in signature.parameters.items():
        needed = parameter.default is parameter.empty or (name == command.output and writes)
        if needed and name not in arguments:
            raise InputError(f"{name} is missing")
    if "model" in arguments:
        _check_measure(strings(arguments.get("measure")), may_be_vectors=step.command != "encode")
    # A command's own refusals that need no data.
    if own := getattr(import_module(function.__module__), f"check_{function.__name__}", None):
        bound = signature.bind(**arguments)
        bound.apply_defaults()
        own(**bound.arguments)
    return function, arguments


def _check_measure(specs: list[str], may_be_vectors: bool) -> None:
    """Refuse a measure that could suit no model. The step's own may not have been made yet."""
    if may_be_vectors:
        with suppress(InputError):
            Distortion.parse(specs, _SOME_BLOCK.size)
            return
    Distortion.parse(specs, _SOME_BLOCK.size, _SOME_BLOCK)


def _awaited(location: str, coming: list[str]) -> bool:
    """Whether an earlier step has yet to write an input, or part of it. If not, it must exist."""
    folder = f"{resolve(location).address}/"
    if "*" in folder:  # A pattern, which whatever is written under its fixed part may match.
        folder = f"{folder.partition('*')[0].rpartition('/')[0]}/"
    if any(f"{output}/".startswith(folder) or folder.startswith(f"{output}/") for output in coming):
        return True
    if not all(map(storage.exists, expand([location]))):
        raise InputError(f"{redact(location)} does not exist, and no earlier step writes it")
    return False


def _check_output(step: Step, output: str, overwrite: bool) -> None:
    command = COMMANDS[step.command]
    if step.fills_folder and resolve(output).is_folder() and not storage.is_output_folder(output):
        if command.inside is None:
            return  # Only the command knows which files it writes there.
        output = join(output, command.inside)
    storage.check_output(output, overwrite=True)
    if (
        not overwrite
        and storage.exists(output)
        and (storage.is_output_folder(output) or not resolve(output).is_folder())
    ):
        raise InputError(
            f"{redact(output)} already exists, and was not made from these settings and inputs; "
            "use --overwrite to replace it"
        )
