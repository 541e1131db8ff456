import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("data", nargs=-1, required=True)
@options.output("FILE", "Where to write the index, which faiss.read_index opens.")
@click.option(
    "--factory",
    metavar="SPEC",
    help="As for faiss.index_factory, such as IVF4096,PQ32 or OPQ64,IVF65536_HNSW32,PQ64x4fs,RFlat.",
)
@click.option(
    "--measure",
    type=click.Choice(["l2", "mse", "cosine", "ip"]),
    help="ip is the inner product; mse is l2.  [default: l2]",
)
@click.option(
    "--add-to", metavar="INDEX", help="Start from this index's training and rows. It is not changed."
)
@click.option("--nprobe", type=int, metavar="N", help="Store how many lists a search reads.  [default: 1]")
@click.option(
    "--k-factor",
    type=int,
    metavar="N",
    help="Store how many candidates a refinement ranks for each result.  [default: 4]",
)
@click.option(
    "--shards", type=int, metavar="N", help="Write a folder of N indexes, each with a run of the rows."
)
@click.option("--queries", metavar="FILE", help="Measure recall with these.  [default: 500 held-out rows]")
@click.option("--id", metavar="COLUMN", help="The rows' ids.  [default: the table's, or else row numbers]")
@click.option("--effort", type=click.Choice(["fast", "default", "best"]), help="How long to train.")
@click.option("--seed", type=int, metavar="N", help="The same seed gives the same index.  [default: 0]")
@options.reading
@options.as_json
@options.overwrite
@options.cluster
def command(as_json: bool, **arguments: object) -> None:
    """Train a faiss index on DATA, add every vector, and print its recall against nprobe."""
    built = dvq.index(**options.given(arguments))
    options.show(built.as_dict() if as_json else built, as_json)
