"""What a command prints of many files."""

import dvq
from dvq.api.pictures.each_file import Outcomes
from dvq.cli import options, progress


def show_outcomes(outcomes: Outcomes, done: str, wanted: str) -> None:
    """The outputs, then the counts of what was skipped. Raises if any file was not `done`."""
    if str(outcomes):
        options.show(outcomes)
    if existed := sum(outcome.existed for outcome in outcomes):
        progress.say(f"Skipped as {done} already: {existed:,}")
    if outcomes.skipped:
        progress.say(f"Skipped as not {wanted}: {outcomes.skipped:,}")
    if failed := sum(outcome.error is not None for outcome in outcomes):
        raise dvq.InputError(f"{failed:,} of {len(outcomes):,} files could not be {done}")
