"""From coefficients to a restored picture."""

import dvq


def __getattr__(name: str) -> object:
    # Release 0.1.0 defined the verb here, and what it pickled names this path.
    if name == "restore":
        return dvq.restore
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
