import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("id")
@options.scheduler
def command(id: str, scheduler: str | None) -> None:
    """Stop the job ID, and free its memory on the workers. Submitting it again resumes it."""
    record = dvq.cancel(id, scheduler=scheduler)
    options.show(f"{record['id']}: {'cancelling' if record.get('cancelling') else record['state']}")
    if note := record.get("note"):
        click.echo(note, err=True)
