import time
from datetime import timedelta
from textwrap import indent

import click

import dvq
from dvq.cli import options
from dvq.cli.progress import figure_text
from dvq.engine.dashboard.record import ACTIVE, Figures, Record, designs
from dvq.engine.run import Progress, Run
from dvq.jobs.tracking import follow as changes
from dvq.jobs.tracking import had_nothing_to_do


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
    if id is None:
        if follow:
            raise click.UsageError("--follow needs a job's ID")
        records = dvq.status(scheduler=scheduler)
        options.show(records if as_json else _table(records), as_json)
        return
    record = _followed(id, scheduler) if follow else dvq.status(id, scheduler=scheduler)
    options.show(record if as_json else _details(record), as_json)
    if follow and record["state"] != "done":
        raise click.exceptions.Exit(1)


def _followed(id: str, scheduler: str | None) -> Record:
    run = Run(id)
    for record in changes(id, scheduler):
        if record["state"] in ACTIVE:
            stage = "cancelling" if record.get("cancelling") else _stage(record) or record["state"]
            step = record.get("design_step")
            is_training = step is None or record["steps"][step]["state"] == "running"
            distortion = record["distortion"] if is_training else None
            run.report(
                Progress(stage, record["done"] or 0, record["total"], distortion, exact=_is_exact(record))
            )
    return record


def _stage(record: Record) -> str:
    steps = [step["name"] for step in record["steps"] if step["state"] not in ("done", "waiting")]
    return ": ".join(filter(None, [*steps, record["stage"]]))


def _is_exact(design: Figures) -> bool:
    """A status of an older release does not say, and may be a batch's."""
    return not design.get("distortion_is_estimate", True)


def _distortion(design: Figures) -> str:
    return "" if design["distortion"] is None else figure_text(design["distortion"], _is_exact(design))


def _cells(design: Figures) -> str:
    if not (count := design["codewords"]):
        return ""
    if design.get("usage_is_estimate", True):
        return f"{count:,}; their sizes are only estimated, and `dvq evaluate` counts them"
    used = count - (design["unused"] or 0)
    return f"{used:,} of {count:,} in use; the largest has {design['usage'][0]:,} vectors"


def _facts(record: Record) -> dict[str, str | None]:
    """What both the list and the details show, by its heading."""
    done, left = sum(step["state"] == "done" for step in record["steps"]), record["seconds_left"]
    return {
        "state": "cancelling" if record.get("cancelling") else record["state"],
        "submitted": time.strftime("%Y-%m-%d %H:%M", time.localtime(record["submitted"])),
        "steps done": f"{done} of {len(record['steps'])}" if record["steps"] else None,
        "distortion": _distortion(record),
        "time left": None if left is None else str(timedelta(seconds=round(left))),
        "stage": "nothing was left to do" if had_nothing_to_do(record) else _stage(record),
    }


def _table(records: list[Record]) -> str:
    if not records:
        return "No jobs."
    rows = [["ID", *map(str.upper, _facts(records[0]))]]
    rows += [[record["id"], *(fact or "-" for fact in _facts(record).values())] for record in records]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _details(record: Record) -> str:
    rate = record["vectors_per_second"]
    facts = {"id": record["id"], "name": record["name"]} | _facts(record)
    facts |= {
        "progress": f"{record['done']} of about {record['total']}" if record["total"] else None,
        "speed": f"{rate:,} vectors a second" if rate else None,
        "cells": _cells(record),
        "status file": record.get("location"),
        "error": record["error"],
        "note": record.get("note"),
    }
    trained = {each.get("design_step"): each for each in designs(record)}
    if len(record["steps"]) > 1 and None not in trained:  # Each step then tells of its own design.
        facts |= {"distortion": None, "cells": None}
    lines = [f"{name:<14}{fact}" for name, fact in facts.items() if fact]
    lines += [f"{'output':<14}{output}" for output in record["outputs"]]
    lines += [f"{'warning':<14}{warning}" for warning in record["warnings"]]
    for at, step in enumerate(record["steps"]):
        lines += ["", f"{step['name']}: {'done before' if step.get('reused') else step['state']}"]
        if len(record["steps"]) > 1 and (design := trained.get(at)):
            own = {"distortion": _distortion(design), "cells": _cells(design)}
            lines += [f"  {name:<12}{fact}" for name, fact in own.items() if fact]
        lines += [indent(step["result"], "  ")] if step["result"] else []
    return "\n".join(lines)
