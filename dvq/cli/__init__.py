"""The `dvq` command. A subcommand's module is imported only when it runs, so that `--help` is quick."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module

import click

import dvq
from dvq.errors import DvqWarning, InputError, divert_warnings, unknown
from dvq.jobs import commands

# Each has a module of its name, with `_` for `-`, that defines `command`.
COMMANDS = {name: verb.summary for name, verb in commands.COMMANDS.items() if verb.summary} | {
    "run": "Run a job file.",
    "submit": "Hand a job file to a Dask cluster, and return.",
    "status": "List or follow submitted jobs.",
    "cancel": "Stop a submitted job.",
    "compile": "Compile the kernels ahead of their first use.",
}


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which batch systems send. It ends a run as Ctrl-C does."""


def _terminate(*_: object) -> None:
    raise _Terminated


@contextmanager
def _interruptible() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def _plain_warnings(say: Callable[[str], None]) -> Iterator[None]:
    def show(message: str) -> bool:
        say(f"Warning: {message}")
        return True

    with warnings.catch_warnings():
        warnings.simplefilter("default", DvqWarning)
        divert_warnings(show)
        yield


@contextmanager
def _plain_notes(say: Callable[[str], None]) -> Iterator[None]:
    """Print what dvq logs, such as how it read the data. In Python, the caller's logging decides."""

    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(record.getMessage())

    logger, printer = logging.getLogger("dvq"), Printer()
    before = logger.level
    logger.addHandler(printer)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(before)


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """A client logs tracebacks when it loses its scheduler, which dvq says in one line."""
    logger = logging.getLogger("distributed.client")
    before, logger.disabled = logger.disabled, not os.environ.get("DVQ_TRACEBACK")
    try:
        yield
    finally:
        logger.disabled = before


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            command: click.Command = import_module(f"dvq.cli.{cmd_name.replace('-', '_')}").command
            return command
        if not ctx.resilient_parsing:
            ctx.fail(str(unknown("command", cmd_name, COMMANDS)))
        return None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> object:
        from dvq.cli import progress
        from dvq.cli.compiling import announced
        from dvq.engine.backends.cluster import Cancelled, ClusterLost
        from dvq.storage.locations import redact

        notes: list[str] = []
        try:
            with (
                _interruptible(),
                _quiet_dask(),
                _plain_warnings(progress.say),
                _plain_notes(progress.say),
                announced(progress.say, progress.is_logged),
                progress.watched(),
            ):
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt as error:
            code, message = 143 if isinstance(error, _Terminated) else 130, "Interrupted."
            notes += getattr(error, "__notes__", [])
        except Exception as error:
            if os.environ.get("DVQ_TRACEBACK"):
                raise
            notes += getattr(error, "__notes__", [])
            code, message = 2 if isinstance(error, InputError) else 1, f"Error: {error}"
            if not isinstance(error, InputError | Cancelled | ClusterLost):
                message = f"Failed: {type(error).__name__}: {error}".removesuffix(": ")
                notes.append("Set DVQ_TRACEBACK=1 to see where.")
        click.echo(redact("\n".join([message, *notes])), err=True)
        ctx.exit(code)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(dvq.__version__, prog_name="dvq", message="%(prog)s %(version)s")
def main() -> None:
    """Design vector quantizers and JPEG decoders, on this machine or on a Dask cluster."""
