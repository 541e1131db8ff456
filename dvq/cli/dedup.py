import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("data", nargs=-1, required=True)
@options.output("TABLE", "A .parquet or .csv table of every row: ids, keep, duplicate_of and similarity.")
@click.option(
    "--threshold",
    type=float,
    metavar="T",
    help="The least cosine of two duplicates; under l2, their greatest distance.  [default: cosine 0.95]",
)
@click.option(
    "--against", multiple=True, metavar="OTHER", help="Mark only the rows that duplicate one of these."
)
@click.option("--measure", type=click.Choice(["cosine", "l2"]), help="[default: cosine]")
@click.option("--seed", type=int, metavar="N", help="Another seed misses other duplicates.  [default: 0]")
@options.ids
@options.reading
@options.overwrite
@options.cluster
def command(**arguments: object) -> None:
    """Mark each row of DATA that nearly equals an earlier one."""
    options.show(dvq.dedup(**options.given(arguments)))
