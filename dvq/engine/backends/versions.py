"""Code runs only where it is safe: a function may travel as bytecode, which crashes any other Python."""

import pkgutil
import sys
from collections.abc import Callable

from distributed import Client

import dvq
from dvq.errors import InputError

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def _require_python(name: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise InputError(f"{name} runs Python {theirs}, and this is Python {ours}: they must be the same")


def wrong_dvq(name: str, theirs: str | None, ours: str) -> InputError:
    """The refusal of a worker that has another dvq, or none."""
    has = f"has dvq {theirs}" if theirs else "does not have dvq"
    return InputError(f"{name} {has}: install dvq {ours} on every worker, and restart them")


def check_members(client: Client) -> None:
    """Refuse a cluster whose scheduler or present workers could not do the work. No code is sent."""
    versions = client.get_versions()
    assert isinstance(versions, dict)  # The client is not asynchronous.
    members = {f"the worker {address}": each for address, each in sorted(versions["workers"].items())}
    for name, each in ({"the scheduler": versions["scheduler"]} | members).items():
        _require_python(name, ".".join(each["packages"]["python"].split(".")[:2]), _PYTHON)
    answers = client.run(pkgutil.resolve_name, "dvq:__version__", on_error="return")
    for address, found in sorted(answers.items()):
        if found != dvq.__version__ and not isinstance(found, OSError):  # A worker may have just left.
            raise wrong_dvq(
                f"the worker {address}", found if isinstance(found, str) else None, dvq.__version__
            )


def _check_here(python: str, version: str) -> None:
    _require_python("a worker", _PYTHON, python)
    if version != dvq.__version__:
        raise wrong_dvq("a worker", dvq.__version__, version)


class SameVersions:
    """Refuses to be unpickled by another Python or dvq. First in a task, it guards workers that join late."""

    def __reduce__(self) -> tuple[Callable[[str, str], None], tuple[str, str]]:
        return _check_here, (_PYTHON, dvq.__version__)
