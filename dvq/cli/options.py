"""The options that commands share, and how they print their results."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import click

from dvq.cli import progress

_Command = TypeVar("_Command", bound=Callable[..., object])
_WIDEST_FLAG = 20  # A longer one has a line to itself, and squeezes no other's help.
READING = ("column", "variable", "features", "missing", "order", "width")
CLUSTER = ("scheduler", "workers")


class Grouped(click.Command):
    """A command whose help has the options that `groups` names under headings, after all the others."""

    def __init__(self, *arguments: Any, groups: Mapping[str, Sequence[str]], **more: Any) -> None:
        super().__init__(*arguments, **more)
        self.groups = groups

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, rows in sections(self, ctx).items():
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=_WIDEST_FLAG)


def sections(command: click.Command, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
    """The flag and the help of each option, by heading."""
    groups = command.groups if isinstance(command, Grouped) else {}
    headings = {name: heading for heading, names in groups.items() for name in names}
    found: dict[str, list[tuple[str, str]]] = {heading: [] for heading in ["Options", *groups]}
    for option in command.get_params(ctx):
        if isinstance(option, click.Option) and (row := option.get_help_record(ctx)):
            found[headings.get(option.name or "", "Options")].append(row)
    return found


def output(metavar: str, help: str, required: bool = True) -> Callable[[_Command], _Command]:
    return click.option("-o", "--output", metavar=metavar, required=required, help=help)


def model(help: str, required: bool = True, multiple: bool = False) -> Callable[[_Command], _Command]:
    return click.option("-m", "--model", metavar="MODEL", required=required, multiple=multiple, help=help)


def measure(help: str) -> Callable[[_Command], _Command]:
    return click.option("--measure", multiple=True, metavar="NAME[:key=value,...]", help=help)


METHODS = click.Choice(["cascade", "additive", "pocs", "idct"])
CODINGS = click.Choice(["entropy", "fixed"])
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler, such as tcp://host:8786, or its scheduler file."
)


def cluster(command: _Command) -> _Command:
    """`--scheduler` and `--workers`."""
    workers = click.option("--workers", type=int, metavar="N", help="Local threads.  [default: all cores]")
    return scheduler(workers(command))


_READING = [
    click.option("--column", multiple=True, metavar="NAME", help="A column of a table. Repeat for more."),
    click.option(
        "--variable",
        multiple=True,
        metavar="NAME",
        help="An array of a zarr group, or of a netCDF, HDF5, .npz or safetensors file. Repeat for more.",
    ),
    click.option(
        "--features",
        multiple=True,
        metavar="DIM",
        help="A dimension of a cube that makes up one vector; band for a raster. Repeat for more.",
    ),
    click.option(
        "--missing",
        type=click.Choice(["refuse", "skip"]),
        help="Rows with NaN.  [default: refuse them, but skip masked ones]",
    ),
    click.option("--order", type=click.Choice(["path", "number"]), help="Of files.  [default: path]"),
    click.option("--width", type=int, metavar="N", help="Read 1-D data as rows of N."),
]


def reading(command: _Command) -> _Command:
    """The flags of whatever reads vectors: the arguments of `Reading.of`."""
    for option in reversed(_READING):
        command = option(command)
    return command


def _pairs(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise click.BadParameter(f"{pair!r} is not NAME=VALUE")
    return {name.strip(): value for name, _, value in (pair.partition("=") for pair in pairs)}


variables = click.option(
    "--set", metavar="NAME=VALUE", multiple=True, callback=_pairs, help="Replace a variable or a sweep."
)
ids = click.option(
    "--id", multiple=True, metavar="NAME", help="A column that names each row of a table. Repeat for more."
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace an output that exists.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def given(options: Mapping[str, object]) -> dict[str, Any]:
    """Keywords for a verb, which checks their types. Those left out are dropped, so its defaults hold."""
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in options.items()
        if value is not None and value != ()
    }


def show(result: object, as_json: bool = False) -> None:
    """Print a result on standard output, after taking the progress bar down."""
    progress.clear()
    click.echo(json.dumps(result, indent=2) if as_json else str(result))
