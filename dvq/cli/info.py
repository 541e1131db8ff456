from typing import Any

import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("path")
@options.reading
@options.as_json
def command(path: str, as_json: bool, **reading: Any) -> None:
    """Say what is at PATH.

    It may be a store, any zarr array or group, a model, labels, a checkpoint, a .dvq file, a JPEG file,
    a picture, a vector file, or a folder of pictures or vector files.
    """
    options.show(dvq.info(path, **options.given(reading)), as_json)
