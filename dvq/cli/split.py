import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("data", nargs=-1, required=True)
@options.model("The quantizer, or a file of centres. With none, --keep fills one folder.", required=False)
@options.output("DIR", "Gets label=7/part-000000.parquet and so on.")
@click.option("--keep", metavar="TABLE", help="Only the rows that this table, from `dvq dedup`, keeps.")
@options.ids
@options.reading
@options.overwrite
@options.cluster
def command(**arguments: object) -> None:
    """Write DATA with all its columns as Parquet, in a folder for each cell."""
    options.show(dvq.split(**options.given(arguments)))
