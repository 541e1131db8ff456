from typing import Any

import click

import dvq
from dvq.cli import options
from dvq.storage.locations import redact


@click.command()
@click.argument("model")
@options.output("FILE.npy", "Where to write the codewords, one a row.")
@click.option("--dtype", type=click.Choice(["float32", "float64"]), help="[default: float32]")
@options.overwrite
def command(**arguments: Any) -> None:
    """Write a quantizer's codebook as a NumPy file, for faiss, scikit-learn or any other tool."""
    rows = dvq.export(**options.given(arguments))
    options.show(
        f"codebook: {redact(arguments['output'])}, {rows.shape[0]:,} x {rows.shape[1]:,} {rows.dtype}"
    )
