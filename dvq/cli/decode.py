import click

import dvq
from dvq.api.pictures.each_file import Outcomes
from dvq.cli import options
from dvq.cli.outcomes import show_outcomes
from dvq.storage.locations import redact


@click.command()
@click.argument("file", metavar="FILE...", nargs=-1, required=True)
@options.model("The quantizer that coded the file.  [default: the shipped codec]", required=False)
@options.output("PICTURE_OR_DIR", "Where to write, in the format that the name ends in; or a folder.")
@click.option("--half", is_flag=True, help="Half the width and height; for a transform model.")
@click.option("--smooth", is_flag=True, help="Soften the edges between blocks; for block codebooks.")
@click.option("--format", type=click.Choice(["png", "tiff", "webp"]), help="In a folder.  [default: png]")
@click.option("--skip-existing", is_flag=True, help="Pass over the files whose results exist.")
@options.overwrite
@options.cluster
def command(file: tuple[str, ...], output: str, **arguments: object) -> None:
    """Turn a .dvq file back into a picture, or a folder of them.

    A bad file is reported and stops no other; the exit code is then 2.
    """
    found = dvq.decode(file[0] if len(file) == 1 else list(file), output=output, **options.given(arguments))
    if isinstance(found, Outcomes):
        show_outcomes(found, "decoded", ".dvq files")
    else:
        options.show(f"{found.shape[1]}x{found.shape[0]} pixels: {redact(output)}")
