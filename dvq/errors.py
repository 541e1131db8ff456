"""What dvq raises and warns of."""


class InputError(ValueError):
    """Bad input. The message names the cause; the command line prints it and exits with 2."""


class DvqWarning(UserWarning):
    """The work was done, with a caveat that the user should read."""
