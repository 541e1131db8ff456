"""Progress on standard error: a bar on a terminal, and a few plain lines elsewhere."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from dvq.engine.backends.connect import DASHBOARD
from dvq.engine.run import Progress, Run, observing, only_printed

if TYPE_CHECKING:
    import rich.progress

_BAR_SECONDS = 0.1  # An update costs more than a small step, and the eye follows no more.
_LINE_SECONDS = 10.0  # A log of an hour stays short enough to read.


def figure_text(value: float, exact: bool) -> str:
    return f"{value:.6g}" if exact else f"about {value:.6g}"


class _Display:
    """The observer of every run of one command."""

    def __init__(self) -> None:
        self._bar: rich.progress.Progress | None = None
        self._shown: tuple[Run, str] | None = None
        self.dashboard: str | None = None
        self._due = 0.0

    def __call__(self, run: Run, progress: Progress) -> None:
        now = time.monotonic()
        if now < self._due and self._shown and self._shown[0] is run:
            return
        # Local threads tell of their dashboard themselves, when it starts.
        if not run.cluster.in_process and run.cluster.dashboard not in (None, self.dashboard):
            self.dashboard = run.cluster.dashboard
            self.say(f"Dashboard: {self.dashboard}")
        title = run.name if run.name == progress.stage else f"{run.name}: {progress.stage}"
        figure = (
            ""
            if progress.distortion is None
            else f"distortion {figure_text(progress.distortion, progress.exact)}"
        )
        terminal = sys.stderr.isatty()
        if terminal:
            self._draw(title, progress, figure, self._shown != (run, progress.stage))
        else:
            total = f" of {'about ' if figure else ''}{progress.total}" if progress.total else ""
            count = f"step {progress.done}{total}" if progress.done else ""
            self.say(", ".join(filter(None, [title, count, figure])))
        self._shown, self._due = (run, progress.stage), now + (_BAR_SECONDS if terminal else _LINE_SECONDS)

    def _draw(self, title: str, progress: Progress, figure: str, new: bool) -> None:
        if self._bar is None:
            from rich import console
            from rich import progress as bars

            self._bar = bars.Progress(
                bars.TextColumn("{task.description}", markup=False),
                bars.BarColumn(),
                bars.MofNCompleteColumn(),
                bars.TextColumn("{task.fields[figure]}", markup=False),
                bars.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                transient=True,
                refresh_per_second=4,
                redirect_stdout=False,
            )
            self._bar.add_task(title, total=None, figure=figure)
            self._bar.start()
        (task,) = self._bar.tasks
        if new:
            task.total = task.finished_time = None
        self._bar.update(
            task.id, description=title, completed=progress.done, total=progress.total, figure=figure
        )

    def say(self, text: str) -> None:
        if self._bar is None:
            click.echo(text, err=True)
        else:
            self._bar.console.out(text, highlight=False)

    def is_logged(self) -> bool:
        """Whether a run's progress has gone to the process's own standard error."""
        return self._shown is not None and sys.stderr is sys.__stderr__

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar, self._shown = None, None


_DISPLAY = _Display()
say, clear, is_logged = _DISPLAY.say, _DISPLAY.clear, _DISPLAY.is_logged


@contextmanager
def watched() -> Iterator[None]:
    """Show the progress of what runs inside, and give long local work a dashboard."""
    token, _DISPLAY.dashboard = DASHBOARD.set(True), None
    try:
        with observing(_DISPLAY), only_printed():
            yield
    finally:
        clear()
        DASHBOARD.reset(token)
