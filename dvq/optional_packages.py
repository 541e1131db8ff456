"""The packages that only dvq's extras install."""

from importlib import import_module
from types import ModuleType

from dvq.errors import InputError


def optional(module: str, extra: str, name: str) -> ModuleType:
    """A module of one of dvq's extras, which `name` needs, or else a refusal that says how to get it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{name} needs a package that is not installed: pip install 'dvq[{extra}]'"
        ) from None
