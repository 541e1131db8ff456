"""What dvq raises and warns of."""

import warnings
from collections.abc import Callable, Collection
from typing import TextIO


class InputError(ValueError):
    """Bad input. The message names the cause; the command line prints it and exits with 2.

    Examples
    --------
    >>> try:
    ...     dvq.train(np.full((100, 2), np.nan), k=2)
    ... except dvq.InputError as error:
    ...     print("NaN" in str(error))
    True
    """


class StorageError(InputError):
    """A disk is full, or a server does not answer. The same may work later."""


class DvqWarning(UserWarning):
    """The work was done, with a caveat that the user should read.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always", category=dvq.DvqWarning) as caveats:
    ...     model = dvq.train(np.eye(2).repeat(50, axis=0), k=4)
    >>> print(caveats[0].message)
    the data has only 2 distinct vectors, so 2 of the 4 codewords are unused
    """


def divert_warnings(take: Callable[[str], bool]) -> None:
    """From now on, offer the text of each `DvqWarning` to `take`. What it declines is shown as before."""
    before = warnings.showwarning

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if not (issubclass(category, DvqWarning) and take(str(message))):
            before(message, category, filename, lineno, file, line)

    warnings.showwarning = show


def unknown(what: str, name: object, known: Collection[str]) -> InputError:
    """The refusal of a name, with the nearest known one, or else with them all."""
    from difflib import get_close_matches

    close = get_close_matches(str(name).lower(), known, 1)
    advice = f"Did you mean {close[0]}?" if close else f"The {what}s are {', '.join(known)}."
    return InputError(f"unknown {what} {name!r}. {advice}")
