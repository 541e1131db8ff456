from typing import Any

import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("data", nargs=-1, required=True)
@options.output("FILE", "Where to write the index, which faiss.read_index opens.")
@click.option(
    "--factory",
    required=True,
    metavar="SPEC",
    help="IVFn,Flat; IVFn,SQ8; IVFn,PQm; OPQm,IVFn,PQm; or IVFn,RQmx8.",
)
@click.option("--measure", type=click.Choice(["l2", "mse", "cosine"]), help="mse is l2.  [default: l2]")
@click.option("--queries", metavar="FILE", help="Measure recall with these.  [default: 500 held-out rows]")
@click.option("--id", metavar="COLUMN", help="Integer ids.  [default: the table's, or else row numbers]")
@click.option("--effort", type=click.Choice(["fast", "default", "best"]), help="How hard to look.")
@click.option("--seed", type=int, metavar="N", help="The same seed gives the same index.  [default: 0]")
@options.reading
@options.as_json
@options.overwrite
@options.cluster
def command(as_json: bool, **arguments: Any) -> None:
    """Train a faiss index on DATA, add every vector, and print its recall against nprobe."""
    built = dvq.index(**options.given(arguments))
    options.show(built.as_dict() if as_json else built, as_json)
