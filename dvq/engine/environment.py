"""Settings that come from environment variables."""

import os
from contextlib import suppress

from dvq.errors import InputError


def seconds_setting(name: str) -> float | None:
    """The time that a variable gives, if it is set."""
    if not (text := os.environ.get(name)):
        return None
    with suppress(ValueError):
        if (seconds := float(text)) >= 0:
            return seconds
    raise InputError(f"{name} must be a number of seconds, or inf, not {text!r}")
