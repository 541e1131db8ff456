"""`dvq compile`. That the quick start then compiles nothing needs a cold cache, and is in .ci/installs."""

from click.testing import CliRunner

from dvq.api.support.warm_up import TASKS
from dvq.cli import compile, main
from dvq.kernels.search.nearest import search
from dvq.kernels.sums.batches import sum_batch


def test_every_task_runs_in_silence_and_is_named_in_the_help(recwarn):
    result = CliRunner().invoke(main, ["compile"])
    assert result.exit_code == 0, result.output
    assert [line.split(":")[0] for line in result.stdout.splitlines()] == list(TASKS)
    assert not result.stderr and not recwarn.list
    assert all(task in compile.command.help for task in TASKS)
    assert len(search.signatures) >= 3 and sum_batch.signatures


def test_an_unknown_task_is_refused():
    result = CliRunner().invoke(main, ["compile", "everything"])
    assert result.exit_code == 2 and "k-means" in result.stderr
