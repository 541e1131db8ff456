"""The names of picture files. Telling a picture from other data imports no library."""

SUFFIXES = {
    "PNG": ".png",
    "JPEG": ".jpg .jpeg .jpe .jfif",
    "PPM": ".pgm .ppm .pbm .pnm",
    "BMP": ".bmp",
    "GIF": ".gif",
    "TIFF": ".tif .tiff",
    "WEBP": ".webp",
    "AVIF": ".avif",
    "JPEG2000": ".jp2 .j2k",
}
PICTURE_FORMATS = {ending: name for name, endings in SUFFIXES.items() for ending in endings.split()}
CODED_MAGIC = b"DVQ"  # The first bytes of a .dvq file.
