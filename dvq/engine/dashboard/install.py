"""Getting the board onto a scheduler, which may have no dvq and another Python."""

from collections.abc import Callable
from importlib.resources import files

from distributed import SchedulerPlugin

PLUGIN = "dvq"


def _text(name: str) -> str:
    return files("dvq.engine.dashboard").joinpath(name).read_text("utf-8")


def page() -> tuple[str, str]:
    """The arguments of a `Board`."""
    return _text("board.html"), _text("board.js")


class BoardSource(SchedulerPlugin):
    """Unpickles as a `Board`, which the scheduler compiles itself. Bytecode would crash another Python."""

    idempotent = True

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        scope = {"__name__": "dvq_board", "source": _text("board.py"), "arguments": page()}
        return eval, ("exec(source, globals()) or Board(*arguments)", scope)
