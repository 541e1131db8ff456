"""Tables as outputs: CSV or Parquet in one file that is streamed, or Parquet in parts that workers write."""

import csv
import io
import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any

from dvq.errors import InputError
from dvq.storage import keys, publish, schema
from dvq.storage.locations import (
    Location,
    absolute,
    filesystem,
    is_remote,
    join,
    list_files,
    storage_errors,
)
from dvq.storage.outputs import check_output, format_attrs, write_bytes, writing

if TYPE_CHECKING:
    from pandas import DataFrame, Series

DELIMITERS = {".csv": ",", ".tsv": "\t"}
PARQUET = (".parquet", ".pq")
_DONE = "_SUCCESS"  # as Spark and Hadoop mark a folder whose parts are all there
# What a spreadsheet would compute. A signed number is only itself.
_FORMULA = re.compile(r"(?![-+]?\d*\.?\d+\Z)(?:\s*[=+\-@]|[\t\r])")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _spelt(cell: Any, is_digest: bool) -> Any:
    if not isinstance(cell, bytes):
        return cell
    with suppress(UnicodeError):
        if not is_digest and (text := cell.decode()).isprintable():
            return text  # Some writers do not mark their strings as text.
    return cell.hex()


def without_bytes(column: "Series") -> "Series":
    """A column with its UUIDs in their usual form, and other bytes as the text they hold, or else in hex."""
    kind = str(getattr(column.dtype, "pyarrow_dtype", ""))
    if column.dtype != object and "binary" not in kind and "uuid" not in kind:
        return column
    from pandas import Series

    cells = column.tolist()
    if "uuid" in kind:
        cells = [uuid.UUID(bytes=cell) if isinstance(cell, bytes) else cell for cell in cells]
    is_digest = kind.startswith("fixed_size_binary")
    spelt = [str(cell) if isinstance(cell, uuid.UUID) else _spelt(cell, is_digest) for cell in cells]
    return Series(spelt, column.index, object)


def csv_header(names: list[str], delimiter: str) -> bytes:
    csv.writer(line := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerow(map(_as_text, names))
    return line.getvalue().encode(errors="replace")


def csv_rows(table: "DataFrame", delimiter: str) -> tuple[bytes, int]:
    """Rows with their text in quotes, and how many cells were given an apostrophe so as to be no formula."""
    changed, table = 0, table.assign(**{str(name): without_bytes(column) for name, column in table.items()})
    for name in [name for name, column in table.items() if column.dtype.kind in "OUT"]:
        cells = table[name].astype(object)
        if marked := [at for at, cell in enumerate(cells) if _as_text(cell) is not cell]:
            cells.iloc[marked] = [_as_text(cell) for cell in cells.iloc[marked]]
            table, changed = table.assign(**{str(name): cells}), changed + len(marked)
    text = table.to_csv(
        sep=delimiter, header=False, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )
    return text.encode(errors="replace"), changed


def arrow_table(table: "DataFrame", like: Any = None) -> Any:
    """As Arrow has it, with the schema `like` if given. Text and numbers are never cast to each other."""
    import pyarrow as pa

    try:
        found = pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata(None)
        for ours, theirs in zip(found.schema, like or (), strict=False):
            if ours.type != pa.null() and ("string" in str(ours.type)) != ("string" in str(theirs.type)):
                raise pa.ArrowTypeError(f"{ours.name} holds both {theirs.type} and {ours.type}")
        return found.cast(like) if like else found
    except (pa.ArrowException, UnicodeError) as error:
        raise InputError(f"the ids fit no one Parquet column, so write a .csv file: {error}") from None


def write_part(draft: str, number: int, table: Any) -> None:
    """Write one of the parts of `new_parts`. A task that runs twice writes the same."""
    import pyarrow.parquet

    # A dictionary of the numbers in vectors only takes time and room.
    flat = [field.name for field in table.schema if not pyarrow.types.is_nested(field.type)]
    pyarrow.parquet.write_table(table, data := io.BytesIO(), use_dictionary=flat)
    write_bytes(join(draft, f"part-{number:06}.parquet"), data.getvalue(), overwrite=True)


@contextmanager
def new_parts(location: Location, overwrite: bool = False, kind: str = "labels") -> Iterator[str]:
    """Yield a folder that workers write parts into, and publish it as `location` on success."""
    check_output(location, overwrite)
    target = absolute(location) if is_remote(location) else os.path.realpath(absolute(location))
    with _draft(target) as draft, writing(location):
        fs, source = filesystem(draft)
        with storage_errors("write", location):
            fs.pipe_file(f"{source}/{schema.PARTS_MARK}", json.dumps(format_attrs(kind)).encode())
        yield draft
        check_output(location, overwrite)
        if not is_remote(target):
            fs.pipe_file(f"{source}/{_DONE}", b"")
            publish.publish_folder(draft, target, overwrite)
            return
        # Object storage cannot move a folder. Until the last key is written, it shows as unfinished.
        with storage_errors("write", location):
            path = filesystem(target)[1]
            keys.remove_files(fs, [f"{path}/{_DONE}"])
            keys.copy_files(fs, source, path, [schema.PARTS_MARK])
            keys.remove_files(
                fs, [f"{path}/{name}" for name in list_files(target) if name != schema.PARTS_MARK]
            )
            keys.copy_files(fs, source, path, list_files(draft))
            fs.pipe_file(f"{path}/{_DONE}", b"")


@contextmanager
def _draft(target: str) -> Iterator[str]:
    with (
        nullcontext(publish.draft_name(target)) if is_remote(target) else publish.local_draft(target) as draft
    ):
        try:
            yield draft
        finally:
            publish.remove(draft)
