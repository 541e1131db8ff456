import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("path", nargs=-1, required=True)
@options.ids
@options.reading
@options.as_json
def command(path: tuple[str, ...], as_json: bool, **reading: object) -> None:
    """Say what is at PATH.

    It may be a store, any zarr array or group, a model, labels, a checkpoint, a .dvq file, a JPEG file,
    a picture, a vector file, or a folder of pictures or vector files. Of data, it gives the full account
    of what would be read and what would be left out. Several paths are one set of data.
    """
    options.show(dvq.info(list(path) if path[1:] else path[0], **options.given(reading)), as_json)
