from typing import Any

import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("picture")
@options.model("A quantizer that was trained on pictures.  [default: the shipped codec]", required=False)
@options.output("FILE.dvq", "Where to write the coded picture.")
@click.option("--rate", type=float, metavar="BPP", help="The file's size at most, in bits a pixel.")
@click.option("--quality", type=float, metavar="1..100", help="Instead of a rate.  [default: 75]")
@click.option("--flatten", is_flag=True, help="Lay transparency over white.")
@options.measure("Instead of the model's own.")
@click.option("--coding", type=options.CODINGS, help="How indices become bits.  [default: entropy]")
@options.overwrite
def command(**arguments: Any) -> None:
    """Code a picture as a .dvq file."""
    options.show(dvq.encode(**options.given(arguments)))
