import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("job")
@options.variables
@options.overwrite
@options.cluster
def command(**arguments: object) -> None:
    """Run the steps of JOB, a TOML job file.

    Every step is checked before the first starts. Run again, a job keeps the steps that it has finished, and
    resumes the one that was interrupted. With --overwrite, a job that had finished does every step again.
    """
    dvq.run(**options.given(arguments), on_step=lambda result: options.show(f"{result}\n"))
