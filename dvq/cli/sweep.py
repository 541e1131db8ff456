import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option("-k", "k", metavar="K,K,...", help="The numbers of cells.  [default: 8,16,32,64,128,256]")
@options.output("DIR", "Also write the models, as DIR/k8.zarr and so on.", required=False)
@click.option("--report", metavar="DIR", help="Also write DIR/index.html, a page with the plots.")
@options.as_json
@options.measure("Such as cosine or standardize.  [default: squared error]")
@click.option("--effort", type=click.Choice(["fast", "default", "best"]), help="As for `dvq train`.")
@click.option("--seed", type=int, metavar="N", help="The same seed gives the same figures.  [default: 0]")
@options.reading
@options.overwrite
@options.cluster
def command(as_json: bool, **arguments: object) -> None:
    """Compare numbers of cells for DATA: the error on held-out rows, a silhouette, and the cells' sizes."""
    result = dvq.sweep(**options.given(arguments))
    options.show(result.as_dict() if as_json else result, as_json)
