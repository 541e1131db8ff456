import click

import dvq
from dvq.cli import options
from dvq.storage.locations import redact


@click.command()
@click.argument("model")
@options.output("FILE", "A .npy or .parquet file of the codewords, or a .safetensors file of all arrays.")
@click.option("--dtype", type=click.Choice(["float32", "float64"]), help="[default: float32]")
@options.overwrite
def command(output: str, **arguments: object) -> None:
    """Write a quantizer's codebook for faiss, scikit-learn or any other tool."""
    rows = dvq.export(output=output, **options.given(arguments))
    options.show(f"codebook: {redact(output)}, {rows.shape[0]:,} x {rows.shape[1]:,} {rows.dtype}")
