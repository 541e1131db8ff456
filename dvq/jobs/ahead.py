"""On a first run, another core compiles a later step's kernels while the earlier steps compile theirs."""

import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from numba.core import event

from dvq.jobs.checks import Ready


class _Compiler(event.Listener):
    """Starts `dvq compile` once this process has to compile anything, which shows that the cache is cold."""

    process: subprocess.Popen[bytes] | None = None

    def on_start(self, _: event.Event) -> None:
        if self.process is None:
            from dvq.api.support.warm_up import (
                start_compiling,  # It brings Pillow, which vectors do not need.
            )

            with suppress(OSError):  # The step then compiles its own.
                self.process = start_compiling("codec")

    def on_end(self, _: event.Event) -> None:
        pass


def _needs_codec(ready: Ready) -> bool:
    return ready.step.command in ("encode", "decode") and "model" not in ready.arguments


@contextmanager
def compiling_ahead(steps: Sequence[Ready], cores: int) -> Iterator[None]:
    """Only the shipped codec is worth a process: its kernels take the longest by far."""
    needs = [_needs_codec(ready) for ready in steps if ready.finished is None]
    if cores < 2 or not any(needs) or needs[0]:
        yield
        return
    compiler = _Compiler()
    try:
        with event.install_listener("numba:compile", compiler):
            yield
    finally:
        if compiler.process:
            compiler.process.kill()  # The cache takes a kernel whole, or not at all.
            compiler.process.wait()
