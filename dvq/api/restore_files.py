"""`restore_files`: many pictures in, picture files out, one task a file."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from dvq.checked import checked
from dvq.engine import Run, connect
from dvq.errors import DvqWarning, InputError
from dvq.jpeg.restore.destinations import plan
from dvq.jpeg.restore.picture import Effort, Method, Restored, Restorer
from dvq.readers.pictures.colour import is_srgb, pixels_to_srgb
from dvq.readers.pictures.encoding import holds_16_bits
from dvq.readers.pictures.files import check_picture_format, write_picture
from dvq.readers.pictures.metadata import Metadata
from dvq.storage.locations import Location, absolute, is_folder, read_bytes, redact
from dvq.storage.outputs import check_output, exists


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


class _Writing(NamedTuple):
    overwrite: bool
    skip_existing: bool
    strip: bool


@checked
def restore_files(
    data: Location | list[Location],
    output: Location | None = None,
    *,
    method: Method | None = None,
    model: Any = None,
    effort: Effort = "default",
    strength: float = 1.0,
    depth: Literal[8, 16] | None = None,
    format: Literal["png", "tiff", "webp"] | None = None,
    strip: bool = False,
    all_pictures: bool = False,
    skip_existing: bool = False,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Outcomes:
    """Restore pictures in parallel, and write the results. A bad file is warned of, and stops no other.

    Parameters
    ----------
    data
        JPEG files, pictures that were JPEG files, or folders of them.
    output
        A picture's name for one file, or else a folder. By default, ``NAME.restored.png`` beside each file.
    method, model, effort, strength, depth
        As for `restore`.
    format
        Of the pictures that `output` does not name. PNG by default; WebP is lossless.
    strip
        Leave out EXIF (with its location), XMP, IPTC, the resolution and the ICC profile.
    all_pictures
        Take every picture in a folder. By default only its JPEG files are taken, if it has any.
    skip_existing
        Pass over a file whose result exists, so that a run can be resumed.
    overwrite
        Replace a result that exists.
    scheduler, workers
        A Dask scheduler's address, or else the number of local threads.

    Returns
    -------
    list
        An outcome for each file, with its ``source``, ``output``, ``error``, ``notes`` and ``existed``.

    Raises
    ------
    InputError
        If no file at all could be restored.

    Examples
    --------
    >>> import dvq, os, tempfile
    >>> from PIL import Image
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     Image.radial_gradient("L").save(f"{folder}/glow.jpg", quality=20)
    ...     (outcome,) = dvq.restore_files(folder)
    >>> os.path.basename(outcome.output), outcome.error
    ('glow.restored.png', None)
    """
    if overwrite and skip_existing:
        raise InputError("give only one of overwrite and skip_existing")
    restorer = Restorer(method, model, effort, strength, depth)
    planned, writing = plan(data, output, format, all_pictures), _Writing(overwrite, skip_existing, strip)
    if depth == 16 and not holds_16_bits(kind := check_picture_format(planned.pairs[0][1]), 1):
        raise InputError(f"{kind} cannot hold a depth of 16: write PNG or TIFF")
    if len(planned.pairs) == 1 and scheduler is None and workers is None:
        workers = 1  # which spares the import that counts the cores
    with connect(scheduler, workers, dashboard=False) as cluster:
        cluster.require([absolute(location) for pair in planned.pairs for location in pair])
        (shared,) = cluster.share(restorer)
        tasks = [
            (shared, absolute(source), absolute(target), redact(source), writing)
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
    restorer: Restorer, source: str, output: str, name: str, writing: _Writing
) -> tuple[str | None, list[str], bool]:
    """The error, if any, the notes, and whether the file was skipped."""
    try:
        if writing.skip_existing and exists(output) and not is_folder(output):
            return None, [], True
        check_output(output, writing.overwrite)
        restored = restorer(read_bytes(source), f"{name}: ")
        restored = _stripped(restored, name) if writing.strip else restored
        write_picture(output, restored.pixels, writing.overwrite, restored.icc_profile, restored.metadata)
    except InputError as error:
        return str(error), [], False
    except MemoryError:
        return f"{name}: there is not enough memory to restore it", [], False
    return None, restored.notes, False


def _stripped(restored: Restored, name: str) -> Restored:
    """Without metadata. A viewer then takes the colours for sRGB, so they are converted to it."""
    pixels, profile = np.atleast_3d(restored.pixels), restored.icc_profile
    if profile and not is_srgb(profile, pixels.shape[2]):
        if pixels.dtype == np.uint16:
            note = f"{name}: its ICC profile is kept, since 16-bit colours cannot be converted to sRGB"
            return Restored(pixels, profile, Metadata(), [*restored.notes, note])
        pixels = pixels_to_srgb(pixels, profile, name)
    return Restored(pixels, None, Metadata(), restored.notes)
