from typing import Any

import click

import dvq
from dvq.cli import options
from dvq.storage.locations import redact


@click.command()
@click.argument("file")
@options.model("The quantizer that coded the file.  [default: the shipped codec]", required=False)
@options.output("PICTURE", "Where to write the picture, in the format that its name ends in.")
@click.option("--half", is_flag=True, help="Half the width and height; for a transform model.")
@options.overwrite
def command(**arguments: Any) -> None:
    """Turn a .dvq file back into a picture."""
    height, width, *_ = dvq.decode(**options.given(arguments)).shape
    options.show(f"{width}x{height} pixels: {redact(arguments['output'])}")
