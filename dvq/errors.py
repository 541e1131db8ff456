"""What dvq raises and warns of."""

from collections.abc import Collection


class InputError(ValueError):
    """Bad input. The message names the cause; the command line prints it and exits with 2."""


class StorageError(InputError):
    """A disk is full, or a server does not answer. The same may work later."""


class DvqWarning(UserWarning):
    """The work was done, with a caveat that the user should read."""


def unknown(what: str, name: object, known: Collection[str]) -> InputError:
    """The refusal of a name, with the nearest known one, or else with them all."""
    from difflib import get_close_matches

    close = get_close_matches(str(name).lower(), known, 1)
    advice = f"Did you mean {close[0]}?" if close else f"The {what}s are {', '.join(known)}."
    return InputError(f"unknown {what} {name!r}. {advice}")
