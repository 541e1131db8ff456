import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("job")
@options.scheduler
@options.variables
@options.overwrite
def command(**arguments: object) -> None:
    """Hand JOB, a TOML job file, to a Dask cluster, print its id, and return.

    A worker checks every step first. The job then goes on without this process: follow it with `dvq status`,
    or at /dvq on the scheduler's dashboard. Submitting a job again resumes it.
    """
    options.show(dvq.submit(**options.given(arguments)))
