"""`restore_files`: many pictures in, picture files out, one task a file."""

from functools import partial
from typing import Literal

import numpy as np

from dvq.api.pictures.each_file import Batch, Outcome, Outcomes
from dvq.api.support.arguments import StoredModelLike
from dvq.checked import checked
from dvq.errors import InputError
from dvq.jpeg.restore.picture import Effort, Method, Restored, Restorer
from dvq.readers.picture_formats import PICTURE_FORMATS
from dvq.readers.pictures.colour import is_srgb, pixels_to_srgb
from dvq.readers.pictures.destinations import FORMATS, JPEG_SUFFIXES, Wanted, check_named_format, plan
from dvq.readers.pictures.encoding import holds_16_bits
from dvq.readers.pictures.files import check_picture_format, write_picture
from dvq.readers.pictures.metadata import Metadata
from dvq.readers.pictures.png_colour import chunks_to_srgb
from dvq.storage.locations import Location
from dvq.storage.resolve import resolve

__all__ = ["Outcome", "Outcomes", "restore_files"]  # Released pickles name the first two here.


@checked
def restore_files(
    data: Location | list[Location],
    output: Location | None = None,
    *,
    method: Method | None = None,
    model: StoredModelLike | None = None,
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
    (batch := Batch("restore", overwrite, skip_existing, scheduler, workers)).check()
    restorer = Restorer(method, model, effort, strength, depth)
    preferred = () if all_pictures else JPEG_SUFFIXES
    wanted = Wanted("JPEG files or other pictures", PICTURE_FORMATS, preferred, ".restored")
    planned = plan(data, output, wanted, FORMATS[format or "png"])
    check_named_format(planned.pairs[0][1], format)
    if depth == 16 and not holds_16_bits(kind := check_picture_format(planned.pairs[0][1]), 1):
        raise InputError(f"{kind} cannot hold a depth of 16: write PNG or TIFF")
    return batch.run(partial(_restore_file, restorer, strip), planned)


def _restore_file(
    restorer: Restorer, strip: bool, source: str, output: str, name: str, overwrite: bool
) -> list[str]:
    restored = restorer(resolve(source).read_bytes(), f"{name}: ")
    restored = _stripped(restored, name) if strip else restored
    write_picture(output, restored.pixels, overwrite, restored.icc_profile, restored.metadata)
    return restored.notes


def _stripped(restored: Restored, name: str) -> Restored:
    """Without metadata. A viewer then takes the colours for sRGB, so they are converted to it."""
    pixels, profile = np.atleast_3d(restored.pixels), restored.icc_profile
    if chunks := restored.metadata.png_colour:
        pixels = chunks_to_srgb(pixels, chunks, name)
    elif profile and not is_srgb(profile, pixels.shape[2]):
        if pixels.dtype == np.uint16:
            note = f"{name}: its ICC profile is kept, since 16-bit colours cannot be converted to sRGB"
            return Restored(pixels, profile, Metadata(), [*restored.notes, note])
        pixels = pixels_to_srgb(pixels, profile, name)
    return Restored(pixels, None, Metadata(), restored.notes)
