"""Pictures to .dvq files, and back."""

from typing import Annotated, Any

from annotated_types import Ge, Gt, Le
from numpy.typing import NDArray

from dvq.api.model import Model
from dvq.checked import checked
from dvq.pictures.codec.container import Coded
from dvq.pictures.codec.files import Coding, check_target, decoded, encoded
from dvq.pictures.codec.planes import as_pixels, picture_model
from dvq.pictures.quadtree import shipped
from dvq.pictures.scheme import Target, VariableRateScheme
from dvq.pictures.schemes import scheme_of
from dvq.readers.pictures.files import check_picture_format, write_picture
from dvq.storage.locations import Location
from dvq.storage.outputs import check_output, write_bytes


@checked
def encode(
    picture: Any,
    model: Model | Location | None = None,
    output: Location | None = None,
    *,
    rate: Annotated[float, Gt(0), Le(48)] | None = None,
    quality: Annotated[float, Ge(1), Le(100)] | None = None,
    flatten: bool = False,
    measure: Any = None,
    coding: Coding = "entropy",
    overwrite: bool = False,
) -> Coded:
    """Code a picture as a .dvq file.

    Parameters
    ----------
    picture : path, bytes or ndarray
        A picture file, its bytes, or (height, width) or (height, width, channels) of uint8 or uint16.
    model : Model or path, optional
        A quantizer that was trained on pictures. By default, the shipped codec.
    output : path, optional
        Where to write the file, which is returned either way.
    rate : float, optional
        The file's size at most, in bits a pixel. For the shipped codec and other quadtree models.
    quality : float, optional
        From 1 to 100, instead of a rate. The default is 75.
    flatten : bool
        Lay transparency over white. Otherwise a quadtree model refuses it, and the others warn.
    measure : str or list, optional
        Search under another measure than the design's.
    coding : {"entropy", "fixed"}
        How a codebook's indices become bits.
    overwrite : bool
        Replace an output that exists.

    Returns
    -------
    bytes
        They also have ``bits_per_pixel`` and ``header``.

    Examples
    --------
    >>> picture = np.random.default_rng(0).integers(256, size=(64, 64, 3), dtype=np.uint8)
    >>> 1.9 < dvq.encode(picture, rate=2).bits_per_pixel <= 2
    True
    """
    stored, _ = picture_model(shipped.model() if model is None else model)
    check_target(stored, target := Target(rate, quality))
    if output is not None:
        check_output(output, overwrite)
    # The schemes of the first release always flattened, and programs may rely on that.
    strict = isinstance(scheme_of(stored), VariableRateScheme)
    pixels = as_pixels(picture, "flatten" if flatten else "refuse" if strict else "warn")
    coded, _ = encoded(pixels, stored, measure, coding, target)
    if output is not None:
        write_bytes(output, coded, overwrite)
    return coded


@checked
def decode(
    file: Any,
    model: Model | Location | None = None,
    output: Location | None = None,
    *,
    half: bool = False,
    overwrite: bool = False,
) -> NDArray:
    """Turn a .dvq file back into a picture.

    Parameters
    ----------
    file : path or bytes
    model : Model or path, optional
        The model that coded the file. By default, the shipped codec.
    output : path, optional
        Where to write the picture too, in the format that its name ends in.
    half : bool
        Halve the width and the height. For a transform model.
    overwrite : bool
        Replace an output that exists.

    Returns
    -------
    ndarray
        (height, width) if the picture was grey, or else (height, width, 3).

    Examples
    --------
    >>> dvq.decode(dvq.encode(np.full((1, 2), 200, np.uint8), quality=100))
    array([[200, 200]], dtype=uint8)
    """
    stored = None if model is None else picture_model(model)[0]
    if output is not None:
        check_picture_format(output)
        check_output(output, overwrite)
    pixels = decoded(file, stored, half)
    if output is not None:
        write_picture(output, pixels, overwrite)
    return pixels
