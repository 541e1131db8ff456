import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("path")
@options.as_json
def command(path: str, as_json: bool) -> None:
    """Say what is at PATH.

    It may be a store, any zarr array or group, a model, labels, a checkpoint, a .dvq file, a JPEG file,
    a picture, a vector file, or a folder of pictures or vector files.
    """
    options.show(dvq.info(path), as_json)
