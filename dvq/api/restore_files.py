"""`restore_files`: many JPEG files in, picture files out, one task a file."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

from dvq.checked import checked
from dvq.engine import Run, connect
from dvq.errors import DvqWarning, InputError
from dvq.jpeg.restore.destinations import plan
from dvq.jpeg.restore.picture import Method, Restorer
from dvq.readers.pictures.files import write_picture
from dvq.storage.locations import Location, absolute, read_bytes, redact
from dvq.storage.outputs import check_output


@dataclass(frozen=True)
class Outcome:
    """What became of one file. If it has an `error`, its `output` was not written."""

    source: str
    output: str
    error: str | None
    notes: list[str]


class Outcomes(list[Outcome]):
    """One outcome a file, in order. Its text is the outputs that were written, one a line."""

    skipped = 0  # the files in the folders that are not JPEG files

    def __str__(self) -> str:
        return "\n".join(outcome.output for outcome in self if outcome.error is None)


@checked
def restore_files(
    data: Location | list[Location],
    output: Location | None = None,
    *,
    method: Method | None = None,
    model: Any = None,
    format: Literal["png", "tiff"] | None = None,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Outcomes:
    """Restore JPEG files in parallel, and write the pictures. A bad file is warned of, and stops no other.

    Parameters
    ----------
    data
        JPEG files, or folders of them.
    output
        A picture's name for one file, or else a folder. By default, ``NAME.restored.png`` beside each file.
    method, model
        As for `restore`.
    format
        Of the pictures that `output` does not name. PNG by default.

    Raises `InputError` if no file at all could be restored.
    """
    restorer, planned = Restorer(method, model), plan(data, output, format)
    if len(planned.pairs) == 1 and scheduler is None and workers is None:
        workers = 1  # which spares the import that counts the cores
    with connect(scheduler, workers, dashboard=False) as cluster:
        cluster.require([absolute(location) for pair in planned.pairs for location in pair])
        (shared,) = cluster.share(restorer)
        tasks = [
            (shared, absolute(source), absolute(target), redact(source), overwrite)
            for source, target in planned.pairs
        ]
        results = Run("restore", cluster).map("files", _restore_file, tasks)
    outcomes = Outcomes(
        Outcome(redact(source), redact(target), *results[index])
        for index, (source, target) in enumerate(planned.pairs)
    )
    outcomes.skipped = planned.skipped
    errors = [outcome.error for outcome in outcomes if outcome.error]
    if len(errors) == len(outcomes):
        raise InputError(errors[0] if len(errors) == 1 else "\n  ".join(["no file was restored:", *errors]))
    for outcome in outcomes:
        for message in [f"not restored: {outcome.error}"] if outcome.error else outcome.notes:
            warnings.warn(message, DvqWarning, stacklevel=3)
    return outcomes


def _restore_file(
    restorer: Restorer, source: str, output: str, name: str, overwrite: bool
) -> tuple[str | None, list[str]]:
    """The error, if any, and the notes."""
    try:
        check_output(output, overwrite)
        restored = restorer(read_bytes(source), f"{name}: ")
        write_picture(output, restored.pixels, overwrite, restored.icc_profile)
    except InputError as error:
        return str(error), []
    except MemoryError:
        return f"{name}: there is not enough memory to restore it", []
    return None, restored.notes
