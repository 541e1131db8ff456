import click

import dvq
from dvq.cli import options
from dvq.cli.outcomes import show_outcomes


@click.command()
@click.argument("data", metavar="PICTURE...", nargs=-1, required=True)
@options.output("FILE_OR_DIR", "Where to write.  [default: NAME.restored.png beside each file]", False)
@options.model("A decoder from train-decoder.  [default: a shipped one that fits the file]", False)
@click.option(
    "--method",
    type=options.METHODS,
    help="The best, the fast, the unlearned or the plain one.  [default: cascade, or the model's own]",
)
@click.option("--effort", type=click.Choice(["default", "best"]), help="best gains more, and is slower.")
@click.option("--strength", type=float, metavar="0..1", help="From the plain decode to all.  [default: 1.0]")
@click.option("--depth", type=int, metavar="[8|16]", help="Bits a sample.  [default: 8, or the picture's 16]")
@click.option("--format", type=click.Choice(["png", "tiff", "webp"]), help="In a folder.  [default: png]")
@click.option(
    "--strip", is_flag=True, help="Leave out the metadata, which may tell where a picture was taken."
)
@click.option(
    "--all-pictures", is_flag=True, help="In a folder, take PNG and the like as well as JPEG files."
)
@click.option("--skip-existing", is_flag=True, help="Pass over the files whose results exist.")
@options.overwrite
@options.cluster
def command(**arguments: object) -> None:
    """Remove blocks and ringing from JPEG files, and from pictures that once were.

    Prints each picture that was written. A bad file is reported and stops no other; the exit code is then 2.
    """
    show_outcomes(dvq.restore_files(**options.given(arguments)), "restored", "JPEG files")
