"""Opening a picture under dvq's limit on pixels. Pillow's is lower, and is the whole process's to set."""

import math
import struct
from collections.abc import Iterable
from contextlib import suppress
from typing import BinaryIO

from PIL import Image, ImageFile, UnidentifiedImageError
from PIL.TiffImagePlugin import IMAGELENGTH, IMAGEWIDTH, TiffImageFile

from dvq.limits import check_pixels


def open_image(file: BinaryIO, formats: Iterable[str], name: str = "the picture") -> ImageFile.ImageFile:
    """`Image.open`, with `check_pixels` in place of Pillow's check."""
    Image.preinit()
    for kind in formats:
        if kind not in Image.OPEN:
            Image.init()
        # A plugin raises one of these for a file that is not its own. One that is missing has no entry.
        with suppress(SyntaxError, IndexError, TypeError, KeyError, struct.error):
            factory, accepts = Image.OPEN[kind]
            file.seek(0)
            if accepts and (not (answer := accepts(file.read(16))) or isinstance(answer, str)):
                continue
            file.seek(0)
            image = factory(file, "")
            check_pixels(image.height, image.width, name)
            return image
    raise UnidentifiedImageError(f"cannot identify {name}")


def make_room(image: ImageFile.ImageFile) -> None:
    """Call before loading. Pillow checks the size of a TIFF again, unless its memory is there already."""
    if isinstance(image, TiffImageFile) and image.width * image.height > (Image.MAX_IMAGE_PIXELS or math.inf):
        stored_size = image.tag_v2[IMAGEWIDTH], image.tag_v2[IMAGELENGTH]  # `size` is that once it is turned.
        image.im = Image.new(image.mode, stored_size, None).im
