from typing import Any

import click

import dvq
from dvq.cli import options
from dvq.storage.locations import redact


@click.command()
@click.argument("data", nargs=-1, required=True)
@options.model("The quantizer.")
@options.output("LABELS", "A .npy file or, for any other name, a zarr group with the array `labels`.")
@options.measure("Instead of the model's own.")
@click.option("--balance", type=float, metavar="F", help="Give no codeword more than ceil(F * n / k) rows.")
@click.option("--unique", is_flag=True, help="Give every row a different code, as semantic ids need.")
@options.overwrite
@options.cluster
def command(**arguments: Any) -> None:
    """Label each vector of DATA, or each block of its pictures, with its nearest codeword."""
    dvq.assign(**options.given(arguments))
    options.show(f"labels: {redact(arguments['output'])}")
