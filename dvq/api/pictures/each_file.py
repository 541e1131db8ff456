"""One task for each of many files, of which a bad one stops no other."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from dvq.errors import DvqWarning, InputError
from dvq.readers.pictures.destinations import Destinations
from dvq.readers.pictures.notes import collected
from dvq.storage.locations import redact
from dvq.storage.outputs import check_output, exists
from dvq.storage.resolve import resolve

# From a source, an output, the source's name and whether to overwrite, to notes for the user.
Conversion: TypeAlias = Callable[[str, str, str, bool], list[str]]


@dataclass(frozen=True)
class Outcome:
    """What became of one file. If it has an `error`, its `output` was not written."""

    source: str
    output: str
    error: str | None
    notes: list[str]
    existed: bool = False  # whether `skip_existing` left its output as it was


class Outcomes(list[Outcome]):
    """One outcome a file, in order. Its text is the outputs that were written, one a line."""

    skipped = 0  # the files in the folders that were not taken

    def __str__(self) -> str:
        return "\n".join(outcome.output for outcome in self if not (outcome.error or outcome.existed))


class Batch(NamedTuple):
    """How a verb works through its files."""

    verb: str  # Such as "restore". Its past tense ends in one more "d".
    overwrite: bool
    skip_existing: bool
    scheduler: str | None
    workers: int | None

    def check(self) -> None:
        if self.overwrite and self.skip_existing:
            raise InputError("give only one of overwrite and skip_existing")

    def run(self, convert: Conversion, planned: Destinations) -> Outcomes:
        """Warn of each file that fails, and raise if all do."""
        from dvq.engine import Run, connect

        is_single = len(planned.pairs) == 1 and self.scheduler is None and self.workers is None
        # One worker spares the import that counts the cores.
        with connect(self.scheduler, 1 if is_single else self.workers, dashboard=False) as cluster:
            cluster.require([resolve(location).address for pair in planned.pairs for location in pair])
            (shared,) = cluster.broadcast(convert)
            flags = self.verb, self.overwrite, self.skip_existing
            tasks = [
                (shared, resolve(source).address, resolve(target).address, redact(source), *flags)
                for source, target in planned.pairs
            ]
            results = Run(self.verb, cluster).map("files", _convert_file, tasks)
        outcomes = Outcomes(
            Outcome(redact(source), redact(target), *results[index])
            for index, (source, target) in enumerate(planned.pairs)
        )
        outcomes.skipped = planned.skipped
        errors = [outcome.error for outcome in outcomes if outcome.error]
        if len(errors) == len(outcomes):
            raise InputError(
                errors[0] if len(errors) == 1 else "\n  ".join([f"no file was {self.verb}d:", *errors])
            )
        for outcome in outcomes:
            for message in [f"not {self.verb}d: {outcome.error}"] if outcome.error else outcome.notes:
                warnings.warn(message, DvqWarning, stacklevel=4)
        return outcomes


def _convert_file(
    convert: Conversion, source: str, output: str, name: str, verb: str, overwrite: bool, skip_existing: bool
) -> tuple[str | None, list[str], bool]:
    """The error, if any, the notes, and whether the file was skipped."""
    try:
        if skip_existing and exists(output) and not resolve(output).is_folder():
            return None, [], True
        check_output(output, overwrite)
        with collected() as notes:
            own = convert(source, output, name, overwrite)
    except InputError as error:
        return str(error), [], False
    except MemoryError:
        return f"{name}: there is not enough memory to {verb} it", [], False
    named = (redact(source), redact(output), name)
    return None, own + [each if each.startswith(named) else f"{name}: {each}" for each in notes], False
