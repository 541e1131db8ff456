"""Put a benchmark's results into the docs."""

import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from dask.system import CPU_COUNT

DOCS = Path(__file__).parent.parent / "docs"


def machine() -> str:
    """The hardware, for the line under a table."""
    from llvmlite.binding import get_host_cpu_name

    return f"{CPU_COUNT} cores, {platform.machine()} ({get_host_cpu_name()})"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def excerpt(header: Sequence[str], rows: Sequence[Sequence[object]], *columns: str) -> str:
    """Print a whole table, and return some of its columns for the manual."""
    print(table(header, rows))
    return table(columns, [[row[header.index(name)] for name in columns] for row in rows])


def publish(page: str, name: str, markdown: str) -> None:
    """Print `markdown`, and put it between `<!-- name -->` and `<!-- /name -->` in docs/`page`."""
    print(markdown, flush=True)
    path = DOCS / page
    pattern = re.compile(f"(<!-- {name} -->).*?(<!-- /{name} -->)", re.DOTALL)
    text, found = pattern.subn(lambda m: f"{m[1]}\n{markdown}\n{m[2]}", path.read_text(encoding="utf-8"))
    if not found:
        raise SystemExit(f"{path} has no <!-- {name} --> section")
    path.write_text(text, encoding="utf-8")
