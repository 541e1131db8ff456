import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("data", nargs=-1, required=True)
@options.model("The quantizer, or a file of centres.")
@click.option("--show", multiple=True, metavar="COLUMN", help="A column to show. Repeat for more.")
@click.option("--examples", type=int, metavar="N", help="Rows to show of each cell.  [default: 5]")
@click.option("--report", metavar="DIR", help="Also write DIR/index.html, a page with a map of the cells.")
@options.as_json
@options.ids
@options.reading
@options.overwrite
@options.cluster
def command(as_json: bool, **arguments: object) -> None:
    """Show each cell's size, error, nearest other cell and most central rows of DATA."""
    result = dvq.describe(**options.given(arguments))
    options.show(result.as_dict() if as_json else result, as_json)
