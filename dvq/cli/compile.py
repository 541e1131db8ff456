import logging
import time

import click

from dvq.api.support.warm_up import TASKS, warmed
from dvq.cli import options


@click.command()
@click.argument("tasks", nargs=-1, type=click.Choice(list(TASKS)), metavar="[TASK]...")
def command(tasks: tuple[str, ...]) -> None:
    """Compile the kernels of common tasks now, so that their first real run does not wait.

    A TASK is k-means, large-codebooks, codes, picture-codebooks, codec or restore; the default is all of
    them. The kernels are cached beside dvq's files, or in NUMBA_CACHE_DIR. They serve one kind of processor:
    another kind compiles its own on first use.
    """
    logging.getLogger("dvq").setLevel(logging.WARNING)  # How made-up data was read is no news.
    began = time.monotonic()
    for task in warmed(tasks or list(TASKS)):
        options.show(f"{task}: ready after {time.monotonic() - began:.0f} s")
