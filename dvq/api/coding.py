"""Pictures to .dvq files, and back."""

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from annotated_types import Ge, Gt, Le

from dvq.api.model import Model
from dvq.api.pictures.each_file import Batch
from dvq.api.support.arguments import Files, MeasureLike
from dvq.blocks import Layout
from dvq.checked import checked
from dvq.errors import InputError
from dvq.pictures.codec import extras
from dvq.pictures.codec.container import Coded, name_of, path_or_bytes
from dvq.pictures.codec.files import Coding, check_target, decoded_picture, encoded, flat_if_grey
from dvq.pictures.codec.planes import as_picture, flattened, picture_model
from dvq.pictures.quadtree import shipped
from dvq.pictures.scheme import Target, Tune, VariableRateScheme
from dvq.pictures.schemes import scheme_of
from dvq.pictures.smoothing import check_smoothing, smoothed
from dvq.readers.picture_formats import PICTURE_FORMATS
from dvq.readers.pictures.colour import colours_of, high_bytes
from dvq.readers.pictures.destinations import FORMATS, Wanted, check_named_format, plan
from dvq.readers.pictures.files import write_picture
from dvq.readers.pictures.metadata import Metadata
from dvq.readers.pictures.notes import note
from dvq.readers.pictures.stored import StoredPicture
from dvq.storage.locations import Location
from dvq.storage.model import StoredModel
from dvq.storage.outputs import check_output, is_output_folder, write_bytes
from dvq.storage.patterns import matches
from dvq.storage.resolve import resolve

Rate: TypeAlias = Annotated[float, Gt(0), Le(48)] | None
Quality: TypeAlias = Annotated[float, Ge(1), Le(100)] | None


@dataclass(frozen=True, eq=False)
class Encoder:
    """The settings of `encode`. They are small to send to a worker, which has the shipped model itself."""

    model: StoredModel | None
    target: Target
    flatten: bool
    measure: MeasureLike | None
    coding: Coding
    strip: bool

    def coded(self, given: object) -> Coded:
        model = self.model or shipped.model(self.target.tune)
        name = name_of(given) if isinstance(given, str | os.PathLike | bytes) else "the picture"
        picture = as_picture(given, name)
        # The codebook schemes' files hold only what shows, since their rates are compared.
        is_codec = isinstance(scheme_of(model), VariableRateScheme)
        has_alpha = picture.pixels.shape[2] % 2 == 0
        if has_alpha and not is_codec and not self.flatten:
            message = f"{name} has transparency (alpha), which only a quadtree model keeps"
            note(f"{message}: it is laid over white", stacklevel=4)
        flattens = has_alpha and (self.flatten or not is_codec)
        if flattens and picture.pixels.shape[2] == 4 and not isinstance(given, np.ndarray):
            picture = replace(picture, pixels=high_bytes(picture.pixels))
        if self.strip:
            picture = StoredPicture(picture.in_srgb(name))
        elif not is_codec:  # The samples that a design sees, and what is still needed to show them.
            colour = () if picture.icc_profile else picture.metadata.png_colour
            picture = StoredPicture(picture.as_read(name), metadata=Metadata(png_colour=colour))
        picture = replace(picture, pixels=flattened(picture.pixels)) if flattens else picture
        try:
            chunks = extras.pack(picture)
        except ValueError as error:
            raise InputError(f"{name} cannot be coded: {error}; --strip leaves it out") from None
        colours = np.ascontiguousarray(colours_of(picture.pixels))
        return encoded(colours, model, self.measure, self.coding, self.target, chunks)[0]

    def write(self, source: str, output: str, name: str, overwrite: bool) -> list[str]:
        write_bytes(output, self.coded(source), overwrite)
        return []


@checked
def encoder_of(
    model: Model | Location | None = None,
    rate: Rate = None,
    quality: Quality = None,
    flatten: bool = False,
    measure: MeasureLike | None = None,
    coding: Coding = "entropy",
    strip: bool = False,
    tune: Tune | None = None,
) -> Encoder:
    stored = None if model is None else picture_model(model)[0]
    check_target(stored or shipped.model(tune), target := Target(rate, quality, tune))
    return Encoder(stored, target, flatten, measure, coding, strip)


@checked
def encode(
    picture: Files,
    model: Model | Location | None = None,
    output: Location | None = None,
    *,
    rate: Rate = None,
    quality: Quality = None,
    tune: Tune | None = None,
    flatten: bool = False,
    measure: MeasureLike | None = None,
    coding: Coding = "entropy",
    strip: bool = False,
    skip_existing: bool = False,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Any:
    """Code a picture as a .dvq file, or many as a folder of them.

    Parameters
    ----------
    picture : path, bytes or ndarray
        A picture file, its bytes, or (height, width) or (height, width, channels) of uint8 or uint16.
        Or a folder, a pattern or a list of paths: then a bad file is warned of, and stops no other.
    model : Model or path, optional
        A quantizer that was trained on pictures. By default, the shipped codec.
    output : path, optional
        Where to write the file, which is returned either way. For many, a folder.
    rate : float, optional
        The file's size at most, in bits a pixel. For the shipped codec and other quadtree models.
    quality : float, optional
        From 1 to 100, instead of a rate. The default is 75.
    tune : {"psnr", "look"}, optional
        Spend the bits on the least squared error, which is the default, or where the eye sees errors most.
        It picks the shipped model. A given model serves only the tune that it was trained for.
    flatten : bool
        Lay transparency over white. Otherwise a quadtree model keeps it exactly, and the others warn.
    measure : str or list, optional
        Search under another measure than the design's.
    coding : {"entropy", "fixed"}
        How a codebook's indices become bits.
    strip : bool
        Keep no EXIF (with its location), XMP, IPTC or resolution, and convert the colours to sRGB.
    skip_existing : bool
        Of many, pass over a file whose result exists, so that a run can be resumed.
    overwrite : bool
        Replace an output that exists.
    scheduler, workers
        For many files: a Dask scheduler's address, or else the number of local threads.

    Returns
    -------
    bytes
        They also have ``bits_per_pixel`` and ``header``. Of many files, the outcomes, as for `restore_files`.

    Examples
    --------
    >>> picture = np.random.default_rng(0).integers(256, size=(64, 64, 3), dtype=np.uint8)
    >>> 1.9 < dvq.encode(picture, rate=2).bits_per_pixel <= 2
    True
    """
    encoder = encoder_of(model, rate, quality, flatten, measure, coding, strip, tune)
    (batch := Batch("encode", overwrite, skip_existing, scheduler, workers)).check()
    if (paths := _batch_paths(picture, output, batch)) is not None:
        return batch.run(encoder.write, plan(paths, output, Wanted("pictures", PICTURE_FORMATS), ".dvq"))
    if output is not None:
        check_output(output, overwrite)
    coded = encoder.coded(picture)
    if output is not None:
        write_bytes(output, coded, overwrite)
    return coded


@checked
def decode(
    file: Files,
    model: Model | Location | None = None,
    output: Location | None = None,
    *,
    half: bool = False,
    smooth: bool = False,
    format: Literal["png", "tiff", "webp"] | None = None,
    skip_existing: bool = False,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Any:
    """Turn a .dvq file back into a picture, or many into a folder of them.

    Parameters
    ----------
    file : path or bytes
        Or a folder, a pattern or a list of paths: then a bad file is warned of, and stops no other.
    model : Model or path, optional
        The model that coded the file. By default, the shipped codec.
    output : path, optional
        Where to write the picture too, in the format that its name ends in, with its metadata and in its own
        colour space. For many, a folder.
    half : bool
        Halve the width and the height. For a transform model.
    smooth : bool
        Soften the edges between blocks with a sigma filter. For a model of block codebooks.
    format : {"png", "tiff", "webp"}, optional
        Of the pictures in a folder. PNG by default; WebP is lossless.
    skip_existing, overwrite, scheduler, workers
        As for `encode`.

    Returns
    -------
    ndarray
        (height, width) if the picture was grey, or else (height, width, 3). Opacity is one more channel.
        8-bit colours go from an ICC profile to sRGB. Of many files, the outcomes, as for `restore_files`.

    Examples
    --------
    >>> dvq.decode(dvq.encode(np.full((1, 2), 200, np.uint8), quality=100))
    array([[200, 200]], dtype=uint8)
    """
    stored = None if model is None else picture_model(model)[0]
    block = check_smoothing(stored) if smooth else None
    (batch := Batch("decode", overwrite, skip_existing, scheduler, workers)).check()
    if (paths := _batch_paths(file, output, batch)) is not None:
        planned = plan(paths, output, Wanted(".dvq files", [".dvq"]), FORMATS[format or "png"])
        check_named_format(planned.pairs[0][1], format)
        return batch.run(partial(_decode_file, stored, half, block), planned)
    if output is not None:
        check_named_format(output, format)
        check_output(output, overwrite)
    picture = _decoded(source := path_or_bytes(file), stored, half, block)
    if output is not None:
        write_picture(output, picture.pixels, overwrite, picture.icc_profile, picture.metadata)
    return flat_if_grey(picture.as_read(name_of(source)))


def _decoded(
    file: Location | bytes, model: StoredModel | None, half: bool, block: Layout | None
) -> StoredPicture:
    """Smoothed, if the model's `block` is given."""
    picture = decoded_picture(file, model, half)
    return replace(picture, pixels=smoothed(picture.pixels, block)) if block else picture


def _decode_file(
    model: StoredModel | None,
    half: bool,
    block: Layout | None,
    source: str,
    output: str,
    name: str,
    overwrite: bool,
) -> list[str]:
    picture = _decoded(source, model, half, block)
    write_picture(output, picture.pixels, overwrite, picture.icc_profile, picture.metadata)
    return []


def _batch_paths(given: object, output: Location | None, batch: Batch) -> Location | list[Location] | None:
    """The paths, if they are a batch: many files, or one that goes to a folder or is sent to workers."""
    paths: Location | list[Location] | None = None
    if isinstance(given, str | os.PathLike):
        paths, many = given, resolve(given).is_folder() or bool(matches(given))
    elif isinstance(given, list | tuple) and all(isinstance(each, str | os.PathLike) for each in given):
        paths, many = list(given), True
    else:
        many = False
    asked = batch.skip_existing or batch.scheduler is not None or batch.workers is not None
    if output is None or paths is None:
        if many:
            raise InputError("a folder or several files need an output")
        if asked:
            raise InputError("skip_existing, scheduler and workers need paths and an output")
        return None
    if many or asked or os.fspath(output).endswith("/"):
        return paths
    return paths if resolve(output).is_folder() and not is_output_folder(output) else None
