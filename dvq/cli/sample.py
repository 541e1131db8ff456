import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("data", nargs=-1, required=True)
@options.model("The quantizer, or a file of centres.")
@click.option("-n", "n", type=int, required=True, metavar="N", help="How many rows to draw.")
@options.output("TABLE", "A .parquet or .csv table of those rows' ids and labels.")
@click.option(
    "--pick",
    type=click.Choice(["random", "near", "far"]),
    help="Any rows of a cell, the nearest to its centre, or the farthest.  [default: random]",
)
@click.option("--seed", type=int, metavar="N", help="The same seed gives the same rows.  [default: 0]")
@click.option("--show", multiple=True, metavar="COLUMN", help="Copy this column too. Repeat for more.")
@options.ids
@options.reading
@options.overwrite
@options.cluster
def command(**arguments: object) -> None:
    """Draw N rows of DATA: the same number from each cell, or all that it has."""
    options.show(dvq.sample(**options.given(arguments)))
