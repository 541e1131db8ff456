import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("data", nargs=-1, required=True)
@options.output("MODEL", "Where to write the decoder.")
@click.option("--quality", type=int, metavar="Q", help="Learn for libjpeg's tables, 1 to 100.  [default: 75]")
@click.option("--like", metavar="FILE.jpg", help="Learn for the tables and the sampling of this file.")
@click.option("--table", metavar="FILE", help="Learn for 64 steps in row order, or 128 for luma and chroma.")
@click.option("--method", type=click.Choice(["additive", "cascade"]), help="[default: additive]")
@click.option("--solver", type=click.Choice(["exact", "cyclic"]), help="Of code vectors.  [default: exact]")
@click.option("--support", type=int, metavar="N", help="A code vector's side, 8 to 40.  [default: 24]")
@click.option("--levels", type=int, metavar="N", help="Sizes of an index with own vectors.  [default: 4]")
@click.option("--neighbours/--no-neighbours", default=None, help="Use DC differences too.  [default: on]")
@click.option("--scale", type=float, multiple=True, metavar="Q", help="On the AC steps; repeat for several.")
@click.option("--scale-per", type=click.Choice(["picture", "block"]), help="[default: picture]")
@click.option("--spread", type=float, metavar="TIMES", help="Also learn for finer and coarser tables.")
@click.option("--augment", type=int, metavar="N", help="Varied copies of each picture.  [default: 4]")
@click.option("--drawings", type=float, metavar="SHARE", help="Of synthetic drawings among the copies.")
@click.option(
    "--tune", type=int, metavar="STEPS", help="Then tune a cascade's stages together.  [default: 0]"
)
@click.option("--tune-best", type=int, metavar="STEPS", help="Also tune a longer one, for --effort best.")
@click.option("--init", metavar="MODEL", help="A cascade whose stages the tuning starts from.")
@click.option("--grey", is_flag=True, help="Learn luma only.")
@click.option("--seed", type=int, metavar="N", help="[default: 0]")
@options.overwrite
@options.cluster
def command(**arguments: object) -> None:
    """Learn a JPEG decoder for `dvq restore -m`.

    DATA are pictures that were never compressed, folders of them, or a store.
    """
    options.show(dvq.train_decoder(**options.given(arguments)))
