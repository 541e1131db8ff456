from typing import Any

import click

import dvq
from dvq.cli import options, progress


@click.command()
@click.argument("data", metavar="JPEG...", nargs=-1, required=True)
@options.output("FILE_OR_DIR", "Where to write.  [default: NAME.restored.png beside each file]", False)
@options.model("A decoder from train-decoder.  [default: a shipped one that fits the file]", False)
@click.option(
    "--method",
    type=options.METHODS,
    help="The best, the fast, the unlearned or the plain one.  [default: cascade, or the model's own]",
)
@click.option("--format", type=click.Choice(["png", "tiff"]), help="In a folder.  [default: png]")
@options.overwrite
@options.cluster
def command(**arguments: Any) -> None:
    """Decode JPEG files, or folders of them, with fewer blocks and less ringing.

    Prints each picture that was written. A bad file is reported and stops no other; the exit code is then 2.
    """
    outcomes = dvq.restore_files(**options.given(arguments))
    options.show(outcomes)
    if outcomes.skipped:
        progress.say(f"Skipped as not JPEG files: {outcomes.skipped:,}")
    if failed := sum(outcome.error is not None for outcome in outcomes):
        raise dvq.InputError(f"{failed:,} of {len(outcomes):,} files could not be restored")
