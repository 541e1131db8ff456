"""The files of an index: one, or a folder of shards; and any table of ids beside it. All appear, or none."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import IO

from dvq.errors import InputError
from dvq.quantizers.index.ids import TABLE_ENDINGS
from dvq.storage.locations import Location, join, redact
from dvq.storage.outputs import check_output, is_output_folder, new_file
from dvq.storage.resolve import resolve
from dvq.storage.tables import new_parts

Opener = Callable[[int], AbstractContextManager[IO[bytes]]]  # Of a shard's file.


@dataclass(frozen=True)
class Destination:
    output: Location
    shards: int | None
    overwrite: bool

    def check(self, add_to: Location | None) -> None:
        target = resolve(self.output)
        if add_to is not None and resolve(add_to).real() == target.real():
            raise InputError(f"--add-to leaves {redact(add_to)} as it is, so the output needs another name")
        check_output(self.output, self.overwrite)
        if self.shards is None and target.is_folder():
            raise InputError(f"cannot write the file {redact(self.output)}: it is a folder")
        if self.shards and target.exists() and not target.is_folder():
            raise InputError(f"cannot write the folder of shards {redact(self.output)}: it is a file")

    def table(self, ending: str) -> str:
        return os.fspath(self.output).rstrip("/") + ending

    def _files_in(self, folder: Location) -> list[str]:
        return [join(folder, f"shard-{at:04}.faiss") for at in range(self.shards or 0)]

    @property
    def files(self) -> list[str]:
        return self._files_in(self.output) or [os.fspath(self.output)]

    @contextmanager
    def opened(self, ending: str | None, write_table: Callable[[IO[bytes], str], None]) -> Iterator[Opener]:
        """The table is written first, and appears just before the index."""
        target = resolve(self.output)
        replaces = target.exists() and (not target.is_folder() or is_output_folder(target))
        with (
            self._index() as opener,
            new_file(self.table(ending), self.overwrite) if ending else nullcontext() as table,
        ):
            if table is not None and ending:
                write_table(table, ending)
            yield opener
        for stale in set(TABLE_ENDINGS) - {ending} if replaces else ():
            resolve(self.table(stale)).remove_file()

    @contextmanager
    def _index(self) -> Iterator[Opener]:
        if self.shards is None:
            with new_file(self.output, self.overwrite) as file:
                yield lambda _: nullcontext(file)
        else:
            with new_parts(self.output, self.overwrite, "index") as draft:
                yield lambda shard: new_file(self._files_in(draft)[shard])
