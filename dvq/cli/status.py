import time
from datetime import timedelta
from textwrap import indent
from typing import Any

import click

import dvq
from dvq.cli import options
from dvq.engine.dashboard.record import ACTIVE, Record
from dvq.engine.run import Progress, Run
from dvq.jobs.tracking import follow as changes


@click.command()
@click.argument("id", required=False)
@options.scheduler
@click.option(
    "-f", "--follow", is_flag=True, help="Show progress until the job ends; exit with 1 unless it is done."
)
@options.as_json
def command(id: str | None, scheduler: str | None, follow: bool, as_json: bool) -> None:
    """List jobs, or describe the job ID.

    ID may be the start of an id, or a status file from the .dvq folder beside a job's first output. With no
    scheduler, the jobs are those that you have submitted, as storage has them.
    """
    if follow and id is None:
        raise click.UsageError("--follow needs a job's ID")
    found: Any = _followed(id, scheduler) if id and follow else dvq.status(id, scheduler=scheduler)
    options.show(found if as_json else _table(found) if id is None else _details(found), as_json)
    if follow and found["state"] != "done":
        raise click.exceptions.Exit(1)


def _followed(id: str, scheduler: str | None) -> Record:
    run = Run(id)
    for record in changes(id, scheduler):
        if record["state"] in ACTIVE:
            stage = _stage(record) or record["state"]
            run.report(Progress(stage, record["done"] or 0, record["total"], record["distortion"]))
    return record


def _stage(record: Record) -> str:
    steps = [step["name"] for step in record["steps"] if step["state"] not in ("done", "waiting")]
    return ": ".join(filter(None, [*steps, record["stage"]]))


def _facts(record: Record) -> dict[str, Any]:
    done, left = sum(step["state"] == "done" for step in record["steps"]), record["seconds_left"]
    return {
        "state": record["state"],
        "submitted": time.strftime("%Y-%m-%d %H:%M", time.localtime(record["submitted"])),
        "steps done": record["steps"] and f"{done} of {len(record['steps'])}",
        "distortion": record["distortion"] is not None and f"{record['distortion']:.6g}",
        "time left": left is not None and str(timedelta(seconds=round(left))),
        "stage": _stage(record),
    }


def _table(records: list[Record]) -> str:
    if not records:
        return "No jobs."
    rows = [["ID", *map(str.upper, _facts(records[0]))]]
    rows += [[record["id"], *(fact or "-" for fact in _facts(record).values())] for record in records]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _details(record: Record) -> str:
    rate, cells = record["vectors_per_second"], record["codewords"]
    facts = {"id": record["id"], "name": record["name"]} | _facts(record)
    facts |= {
        "progress": record["total"] and f"{record['done']} of about {record['total']}",
        "speed": rate and f"{rate:,} vectors a second",
        "cells in use": cells and f"{cells - (record['unused'] or 0)} of {cells}",
        "status file": record.get("location"),
        "error": record["error"],
    }
    lines = [f"{name:<14}{fact}" for name, fact in facts.items() if fact]
    lines += [f"{'warning':<14}{warning}" for warning in record["warnings"]]
    for step in record["steps"]:
        lines += ["", f"{step['name']}: {step['state']}"]
        lines += [indent(step["result"], "  ")] if step["result"] else []
    return "\n".join(lines)
