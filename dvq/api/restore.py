"""`restore`: one picture in, its restored pixels out."""

import os
import warnings
from typing import Literal

import numpy as np

from dvq.api.support.arguments import StoredModelLike
from dvq.errors import DvqWarning, InputError
from dvq.jpeg.restore.picture import Effort, Method, Restorer
from dvq.storage.locations import Location, redact
from dvq.storage.resolve import resolve


def restore(
    jpeg: Location | bytes | np.ndarray,
    *,
    method: Method | None = None,
    model: StoredModelLike | None = None,
    effort: Effort = "default",
    strength: float = 1.0,
    depth: Literal[8, 16] | None = None,
) -> np.ndarray:
    """Remove the blocks and the ringing from a JPEG file, or from a picture that was one.

    Parameters
    ----------
    jpeg
        A file's path, its URL or its bytes; or pixels, (height, width) or (height, width, 1 to 4), of uint8
        or uint16. A picture that shows no trace of JPEG comes back unchanged, with a `DvqWarning`.
    method
        ``"cascade"`` (best), ``"additive"`` (fast), ``"pocs"`` (not learned) or ``"idct"`` (plain).
        By default the model's own method, and ``"cascade"`` without a model.
    model
        A decoder from `train_decoder`, or its location. By default a shipped one that fits the file.
    effort
        ``"best"`` runs a longer cascade, which takes about four times as long.
    strength
        From 0, the plain decode, to 1, the full correction.
    depth
        The bits of a sample. By default 8, and 16 for a picture that has 16.

    Returns
    -------
    numpy.ndarray
        uint8 or uint16, (height, width) for a grey picture and (height, width, 3) for any other, with one
        more channel if it has opacity. It is turned upright by its EXIF orientation. The values are in the
        file's own colour space, which its ICC profile describes.

    See Also
    --------
    restore_files : Write many results, with their metadata.

    Examples
    --------
    >>> import dvq, io, skimage.data
    >>> from PIL import Image
    >>> original, file = skimage.data.camera(), io.BytesIO()
    >>> Image.fromarray(original).save(file, "JPEG", quality=20)
    >>> plain, restored = (dvq.restore(file.getvalue(), strength=each) for each in (0, 1))
    >>> print(abs(restored - original.astype(int)).mean() < abs(plain - original.astype(int)).mean())
    True
    """
    restorer = Restorer(method, model, effort, strength, depth)
    if isinstance(jpeg, bytes | bytearray | memoryview):
        restored = restorer(bytes(jpeg))
    elif isinstance(jpeg, str | os.PathLike):
        restored = restorer(resolve(jpeg).read_bytes(), f"{redact(jpeg)}: ")
    elif isinstance(jpeg, np.ndarray):
        restored = restorer(jpeg)
    else:
        raise InputError(f"restore takes a picture's path, bytes or NumPy array, not {type(jpeg).__name__}")
    for note in restored.notes:
        warnings.warn(note, DvqWarning, stacklevel=2)
    return restored.pixels
