"""What all commands share."""

import inspect
import re
import subprocess
import sys
import warnings
from importlib import import_module

import click
import pytest

import dvq
from dvq.checked import validated
from dvq.cli import COMMANDS
from dvq.engine import Run
from dvq.engine.run import Progress
from dvq.jobs import commands
from tests.cluster.processes import cli


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dvq", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "dask", "rich", "pydantic"}
    assert all(name in result.stdout for name in COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_help(name):
    result = cli(name, "--help")
    assert (result.exit_code, f" {name} [OPTIONS]" in result.stdout) == (0, True)


@pytest.mark.parametrize("name", [name for name in COMMANDS if name != "compile"])  # It is only a command.
def test_flags_are_the_arguments_and_job_keys_of_the_function(name):
    step = commands.COMMANDS.get(name)
    function = getattr(dvq, step.function if step else name)
    arguments = dict(inspect.signature(function).parameters)
    flags = {flag.name: flag for flag in import_module(f"dvq.cli.{name.replace('-', '_')}").command.params}
    assert set(flags) - {"as_json", "follow"} == set(arguments) - {"on_step"}
    for key in set(flags) & set(arguments):
        stated = re.search(r"\[default: (\S+)\]", getattr(flags[key], "help", None) or "")
        if stated and arguments[key].default is not None:
            default = arguments[key].default
            spelt = ",".join(map(str, default if isinstance(default, tuple) else [default]))
            assert stated[1] == spelt.replace("True", "on")
        if isinstance(flags[key].type, click.Choice):
            for choice in flags[key].type.choices:
                assert validated(function, {key: choice}) == {key: choice}


@pytest.mark.parametrize("name", ["train", "evaluate"])
def test_long_help_is_grouped_and_loses_no_option(name):
    command, text = import_module(f"dvq.cli.{name}").command, cli(name, "--help").stdout
    flags = {each.name: each.opts[-1] for each in command.params if isinstance(each, click.Option)}
    _, *parts = re.split(r"^(\w[\w ]*):\n", text, flags=re.MULTILINE)
    listed = {
        heading: re.findall(r"^  (?:-\w, )?(-[\w-]+)", part, re.MULTILINE)
        for heading, part in zip(parts[::2], parts[1::2], strict=True)
    }
    first = listed.pop("Options")
    assert {key: set(some) for key, some in listed.items()} == {
        key: {flags[each] for each in some} for key, some in command.groups.items()
    }
    assert sorted(sum(listed.values(), first)) == sorted([*flags.values(), "--help"])
    assert "--grey" not in first and len(first) < 12


def test_version_and_usage():
    assert cli("--version").stdout == f"dvq {dvq.__version__}\n"
    for arguments, message in [
        (["trian"], "Did you mean train?"),
        (["run", "a", "--set", "k"], "NAME=VALUE"),
    ]:
        result = cli(*arguments)
        assert (result.exit_code, message in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (dvq.InputError("bad s3://me:secret@bucket/a"), 2, "Error: bad s3://bucket/a\n"),
        (MemoryError(), 1, "Failed: MemoryError\nSet DVQ_TRACEBACK=1 to see where.\n"),
        (KeyboardInterrupt(), 130, "Interrupted.\n"),
    ],
)
def test_what_goes_to_standard_error(error, code, message, monkeypatch):
    def run(**_):
        warnings.warn("take care", dvq.DvqWarning, stacklevel=1)
        design = Run("train")
        for step in range(1, 100):
            design.report(Progress("lloyd", step, 99, 0.5))
        raise error

    monkeypatch.setattr("dvq.run", run)
    result = cli("run", "job.toml")
    assert (result.exit_code, result.stdout) == (code, "")
    assert (
        result.stderr
        == f"Warning: take care\ntrain: lloyd, step 1 of about 99, distortion about 0.5\n{message}"
    )
