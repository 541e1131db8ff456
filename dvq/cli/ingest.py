import click

import dvq
from dvq.cli import options


@click.command()
@click.argument("sources", nargs=-1, required=True)
@options.output("STORE", "Where to write the store: a path or a URL.")
@click.option("--grey", is_flag=True, help="Keep only the luma of pictures.")
@options.ids
@options.reading
@options.overwrite
@options.cluster
def command(**arguments: object) -> None:
    """Gather pictures or vectors into a zarr store, which training then reads without decoding.

    SOURCES are pictures, vector files (such as .npy, .fvecs, Parquet, HDF5 or CSV), cubes, folders
    of those, zarr arrays or other stores. One store of pictures serves every block size and scheme.
    """
    options.show(dvq.ingest(**options.given(arguments)))
