import click

import dvq
from dvq.cli import options


@click.command(
    cls=options.Grouped,
    groups={
        "Tuning": ("init", "max_iter", "tol", "seed", "weights", "balance"),
        "Reading vectors": options.READING,
        "Where it runs": options.CLUSTER,
        "Pictures only": ("block", "grey", "crop", "states"),
    },
)
@click.argument("data", nargs=-1, required=True)
@options.output("MODEL", "Where to write the model, a zarr group.", required=False)
@click.option("-k", type=int, metavar="N", help="Codewords, that is, clusters.  [default: 256]")
@click.option("--block", metavar="WxH", help="The pixels in one vector.  [default: 4x4]")
@click.option("--grey", is_flag=True, help="Make colour pictures grey.")
@click.option("--crop", metavar="WxH", help="Keep the top left of each picture.")
@options.measure(
    "The distance: mse (default), cosine or standardize; for pictures also activity, boundary, vddm, edge, "
    "brightness or window. Repeat to compose."
)
@click.option(
    "--scheme",
    metavar="NAME[:key=value,...]",
    help="memoryless (default), which is k-means; product, residual, additive, tree or gain-shape; for "
    "pictures also predictive, trellis, ofsvq, iofsvq, classified, transform or quadtree.",
)
@click.option("--states", type=int, metavar="B", help="States of k codewords, for a scheme that has them.")
@click.option("--balance", type=float, metavar="F", help="Keep cells near or under F times the mean size.")
@click.option(
    "--init", metavar="START", help="split (default), k-means||, pairwise, random, a model or a vector file."
)
@click.option(
    "--update", metavar="OLD", help="Adapt this model: its cells keep their labels, and -k may add more."
)
@click.option(
    "--effort",
    type=click.Choice(["fast", "default", "best"]),
    help="Time against error. fast makes fewer passes over fewer rows, for a first look; best takes several "
    "times as long as default, for a little less error.",
)
@click.option("--max-iter", type=int, metavar="N", help="Iterations on all the data.  [default: 100]")
@click.option(
    "--tol", type=float, help="Stop when distortion falls by less than this share.  [default: 0.001]"
)
@click.option("--seed", type=int, metavar="N", help="The same seed gives the same model.  [default: 0]")
@click.option(
    "--weights", metavar="FILE|NAME", help="For each vector: a file, a column, a coordinate, or cos(lat)."
)
@click.option(
    "--plan", is_flag=True, help="Print the stages, passes, memory and bytes to move, and do nothing."
)
@options.reading
@options.overwrite
@options.cluster
def command(**arguments: object) -> None:
    """Design a quantizer.

    DATA is a store, a zarr array or group, pictures, vector files or cubes, or folders of them.
    """
    if arguments["output"] is None and not arguments["plan"]:
        raise click.MissingParameter(param_hint="'-o' / '--output'", param_type="option")
    options.show(dvq.train(**options.given(arguments)))
