"""Whether the workers see the storage that the driver does."""

import asyncio
import os
from collections.abc import Iterable

from distributed import Client

from dvq.errors import InputError
from dvq.storage.locations import redact
from dvq.storage.resolve import resolve

_MOST_PROBES = 32  # Folders that each worker looks for: on object storage each takes a request.


def _unseen(locations: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for location in locations:
        try:
            found |= {} if resolve(location).exists() else {location: ""}
        except InputError as error:
            found[location] = f": {error}"
    return found


async def _probe(locations: list[str]) -> dict[str, str]:
    return await asyncio.to_thread(_unseen, locations)  # Slow storage must not stall the worker's heartbeat.


def check_visible(client: Client, locations: Iterable[str]) -> None:
    """Refuse locations that some worker cannot see."""
    # A mount or a bucket is there or not as a whole, so one file of a folder speaks for the rest.
    probes = list({os.path.dirname(location): location for location in locations}.values())
    probes = probes[:: 1 + len(probes) // _MOST_PROBES]
    unwritten = _unseen(probes)  # Object storage has no empty folders.
    answers = client.run(_probe, probes, on_error="ignore")
    for worker, unseen in sorted(answers.items()):
        for location, reason in unseen.items():
            if reason or location not in unwritten:
                raise InputError(
                    f"the worker {worker} cannot see {redact(location)}{reason}. Use storage that all "
                    "workers share: a disk mounted at the same path, or an s3:// URL"
                )
