import click

import dvq
from dvq.api.pictures.each_file import Outcomes
from dvq.cli import options
from dvq.cli.outcomes import show_outcomes


@click.command()
@click.argument("picture", metavar="PICTURE...", nargs=-1, required=True)
@options.model("A quantizer that was trained on pictures.  [default: the shipped codec]", required=False)
@options.output("FILE_OR_DIR", "Where to write the .dvq file, or a folder for many.")
@click.option("--rate", type=float, metavar="BPP", help="The file's size at most, in bits a pixel.")
@click.option("--quality", type=float, metavar="1..100", help="Instead of a rate.  [default: 75]")
@click.option(
    "--tune",
    type=click.Choice(["psnr", "look"]),
    help="Aim at the least squared error, or at the best look.  [default: psnr, or the model's]",
)
@click.option("--flatten", is_flag=True, help="Lay transparency over white, and keep no alpha.")
@options.measure("Instead of the model's own.")
@click.option("--coding", type=options.CODINGS, help="How indices become bits.  [default: entropy]")
@click.option(
    "--strip", is_flag=True, help="Leave out the metadata, which may tell where a picture was taken."
)
@click.option("--skip-existing", is_flag=True, help="Pass over the files whose results exist.")
@options.overwrite
@options.cluster
def command(picture: tuple[str, ...], **arguments: object) -> None:
    """Code a picture as a .dvq file, or a folder of them.

    A bad file is reported and stops no other; the exit code is then 2.
    """
    found = dvq.encode(picture[0] if len(picture) == 1 else list(picture), **options.given(arguments))
    if isinstance(found, Outcomes):
        show_outcomes(found, "encoded", "pictures")
    else:
        options.show(found)
