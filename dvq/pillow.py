"""A plugin for Pillow. Once this is imported, `Image.open` and `Image.save` know .dvq files."""

from typing import IO

import numpy as np
from PIL import Image, ImageFile

from dvq.api.coding import encoder_of
from dvq.errors import InputError
from dvq.pictures.codec import extras
from dvq.pictures.codec.container import MAGIC, read_coded
from dvq.pictures.codec.files import decoded_picture
from dvq.pictures.codec.planes import picture_model
from dvq.readers.pictures.colour import to_8_bits
from dvq.readers.pictures.metadata import Metadata, dots_an_inch
from dvq.readers.pictures.orientation import bare_exif
from dvq.readers.pictures.png_colour import chunks_to_srgb
from dvq.readers.pictures.stored import StoredPicture
from dvq.storage.locations import Location
from dvq.storage.model import StoredModel


class DvqImageFile(ImageFile.ImageFile):
    """If the file needs another model than a shipped one, set `model` before the pixels are used."""

    format, format_description = "DVQ", "dvq's picture codec"
    model: StoredModel | Location | None = None

    def _open(self) -> None:
        assert self.fp is not None
        try:
            coded = read_coded(self.fp.read())
            with extras.reading_extras("the data"):
                has_alpha = "alpha" in extras.contents(coded.extras)
                profile, metadata = extras.described(coded.extras)
        except InputError as error:
            raise OSError(str(error)) from None
        header = coded.header
        mode = ("L" if header.channels == 1 else "RGB") + "A" * has_alpha
        # Pillow asks its plugins to set these two. It has 16 bits only for plain grey.
        self._mode, self._size = (
            "I;16" if (mode, header.depth) == ("L", 16) else mode,
            (header.width, header.height),
        )
        found = {"icc_profile": profile, "exif": metadata.exif and b"Exif\0\0" + metadata.exif}
        found |= {"xmp": metadata.xmp}
        self.info.update({key: value for key, value in found.items() if value})
        if metadata.dpi:
            self.info["dpi"] = metadata.dpi
        self.tile = [ImageFile._Tile("dvq", (0, 0, *self.size), 0, None)]

    def load_prepare(self) -> None:
        self.tile = [each._replace(args=(self.model,)) for each in self.tile]
        super().load_prepare()


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: object) -> tuple[int, int]:
        assert self.fd is not None
        (model,) = self.args
        try:
            picture = decoded_picture(self.fd.read(), None if model is None else picture_model(model)[0])
        except InputError as error:
            raise OSError(str(error)) from None
        pixels = picture.pixels
        if self.mode != "I;16":  # Pillow keeps an ICC profile, but would lose a PNG file's other statements.
            pixels = to_8_bits(chunks_to_srgb(pixels, picture.metadata.png_colour, "the data"))
        self.set_as_raw(pixels.astype(pixels.dtype.newbyteorder("<"), copy=False).tobytes(), self.mode)
        return -1, 0


def _pixels(image: Image.Image) -> np.ndarray:
    if image.mode.startswith("I;16"):
        return np.asarray(image).astype(np.uint16)
    if image.mode not in ("1", "L", "LA", "P", "PA", "RGB", "RGBA"):
        raise OSError(f"cannot write mode {image.mode} as DVQ")
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
    return np.asarray(image.convert(mode))


def _save(image: Image.Image, file: IO[bytes], filename: str | bytes) -> None:
    """As for PNG, the profile is kept unless another is given, and other metadata only if it is given."""
    options, pixels = image.encoderinfo, np.atleast_3d(_pixels(image))
    exif, xmp, dpi = options.get("exif"), options.get("xmp"), options.get("dpi")
    exif = exif.tobytes() if isinstance(exif, Image.Exif) else exif
    xmp = xmp.encode() if isinstance(xmp, str) else xmp
    metadata = Metadata(exif and bare_exif(exif), xmp, dpi=dpi and dots_an_inch(dpi[0], dpi[1], 2))
    picture = StoredPicture(pixels, options.get("icc_profile", image.info.get("icc_profile")), metadata)
    settings = {
        key: options[key] for key in ("model", "rate", "quality", "tune", "flatten") if key in options
    }
    file.write(encoder_of(**settings).coded(picture))


Image.register_open(DvqImageFile.format, DvqImageFile, lambda start: start.startswith(MAGIC))
Image.register_decoder("dvq", _Decoder)
Image.register_save(DvqImageFile.format, _save)
Image.register_extension(DvqImageFile.format, ".dvq")
