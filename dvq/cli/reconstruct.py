import click

import dvq
from dvq.cli import options
from dvq.storage.locations import redact


@click.command()
@click.argument("codes")
@options.model("The quantizer that made the codes.")
@options.output("VECTORS", "A .npy file or, for a name that ends in .zarr, a zarr array.")
@click.option(
    "--dtype", type=click.Choice(["float32", "float64"]), help="[default: float32, if it is fine enough]"
)
@options.overwrite
def command(output: str, **arguments: object) -> None:
    """Turn CODES, as `dvq assign` wrote them, back into vectors."""
    dvq.reconstruct(output=output, **options.given(arguments))
    options.show(f"vectors: {redact(output)}")
