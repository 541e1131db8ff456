"""Limits far above real use, which turn a damaged header or a slip of the keyboard into a quick refusal."""

from dvq.errors import InputError

MAX_PIXELS = 1 << 29
MAX_WIDTH = 1 << 16
MAX_CODEWORDS = 1 << 22  # The search holds labels in float32 lanes.
MAX_VALUE = 1e150  # Squared distances must fit in float64.


def check_pixels(height: int, width: int, name: str) -> None:
    """Refuse a picture of no pixels, or of too many."""
    if height < 1 or width < 1:
        raise InputError(f"{name} has no pixels: its size is {width} x {height}")
    if int(height) * int(width) > MAX_PIXELS:
        raise InputError(f"{name} claims {width:,} x {height:,} pixels; the limit is {MAX_PIXELS:,} pixels")


def check_width(width: int, name: str) -> None:
    """Refuse vectors of no components, or of too many."""
    if width < 1:
        raise InputError(f"the vectors of {name} have no components")
    if width > MAX_WIDTH:
        raise InputError(
            f"the vectors of {name} have {width:,} components; the limit is {MAX_WIDTH:,}. "
            "Each row must be one vector"
        )


def check_codewords(count: int) -> None:
    """Refuse a codebook of no codewords, or of too many."""
    if not 1 <= count <= MAX_CODEWORDS:
        raise InputError(f"the number of codewords must be from 1 to {MAX_CODEWORDS:,}, not {count:,}")
