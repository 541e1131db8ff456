from typing import Any

import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("picture")
@options.model("A quantizer that was trained on pictures.")
@options.output("FILE.dvq", "Where to write the coded picture.")
@options.measure("Instead of the model's own.")
@click.option("--coding", type=options.CODINGS, help="How indices become bits.  [default: entropy]")
@options.overwrite
def command(**arguments: Any) -> None:
    """Code a picture as a .dvq file."""
    options.show(dvq.encode(**options.given(arguments)))
