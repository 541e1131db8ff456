import click

import dvq
from dvq.cli import options
from dvq.storage.locations import redact


@click.command()
@click.argument("data", nargs=-1, required=True)
@options.model("The quantizer, or a file of centres.")
@options.output(
    "LABELS", "A .csv or .parquet table with ids; .npy, .nc or .tif; or, for any other name, a zarr group."
)
@options.measure("Instead of the model's own.")
@click.option("--balance", type=float, metavar="F", help="Give no codeword more than ceil(F * n / k) rows.")
@click.option("--unique", is_flag=True, help="Give every row a different code, as semantic ids need.")
@click.option("--top", type=int, metavar="N", help="The N nearest cells: label, label_2, and so on.")
@click.option(
    "--effort",
    type=click.Choice(["fast", "default", "best"]),
    help="fast: approximate labels, over 99% of them the nearest. The others are exact.",
)
@click.option("--distance", is_flag=True, help="Also write each vector's distance from its codeword.")
@options.ids
@options.reading
@options.overwrite
@options.cluster
def command(output: str, **arguments: object) -> None:
    """Label each vector of DATA, or each block of its pictures, with its nearest codeword."""
    dvq.assign(output=output, **options.given(arguments))
    options.show(f"labels: {redact(output)}")
