"""From coefficients to a restored picture."""

from typing import Any

import dvq


def __getattr__(name: str) -> Any:
    # Release 0.1.0 defined the verb here, and what it pickled names this path.
    if name == "restore":
        return dvq.__getattr__(name)  # type: ignore[attr-defined]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
