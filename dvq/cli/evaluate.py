import click

import dvq
from dvq.cli import options


@click.command(
    cls=options.Grouped,
    groups={
        "Vectors": ("queries", *options.READING),
        "Pictures": ("grey", "crop", "coding", "rate"),
        "JPEG decoders": ("method", "quality", "like", "table", "scale", "scale_per"),
        "Where it runs": options.CLUSTER,
    },
)
@click.argument("pictures", nargs=-1, required=True, metavar="DATA...")
@options.model("A quantizer or a JPEG decoder; repeat to compare several.", required=False, multiple=True)
@click.option("--report", metavar="DIR", help="Also write DIR/index.html, a page with curves and pictures.")
@options.as_json
@click.option("--grey", is_flag=True, help="Make the pictures grey first.")
@click.option("--crop", metavar="WxH", help="Keep only the top left of each picture.")
@options.measure("Encode under this measure.")
@click.option("--coding", type=options.CODINGS, help="How indices are stored, as for `dvq encode`.")
@click.option("--rate", type=float, multiple=True, metavar="BPP", help="Of the picture codec; repeatable.")
@click.option("--method", type=options.METHODS, multiple=True, help="How to restore; repeatable.")
@click.option("--quality", type=int, multiple=True, metavar="Q", help="libjpeg's quality; repeatable.")
@click.option("--like", metavar="FILE.jpg", help="Compress with the tables and sampling of this file.")
@click.option("--table", metavar="FILE", help="Compress with these 64 or 128 steps.")
@click.option("--scale", type=float, multiple=True, metavar="Q", help="On the AC steps; repeatable.")
@click.option("--scale-per", type=click.Choice(["picture", "block"]), help="What draws a scale.")
@click.option("--queries", metavar="FILE", help="Measure recall with these.  [default: 500 rows]")
@options.reading
@options.overwrite
@options.cluster
def command(as_json: bool, **arguments: object) -> None:
    """Measure the rate and the errors of models on DATA.

    On vectors, a clustering gets its error, separation and sizes; codes also get collisions and recall.

    Pictures are files, folders or a store. A quantizer codes them. For a decoder they are compressed as JPEG
    and restored; with --method or --quality and no -m, by the decoders that come with dvq. With --rate and
    no -m, the shipped codec codes them.
    """
    result = dvq.evaluate(**options.given(arguments))
    options.show(result.as_dict() if as_json else result, as_json)
