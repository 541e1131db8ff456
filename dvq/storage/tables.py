"""Tables as outputs: CSV or Parquet in one file that is streamed, or Parquet in parts that workers write."""

import csv
import io
import json
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from dvq.errors import InputError
from dvq.storage import schema
from dvq.storage.locations import Location
from dvq.storage.outputs import check_output, format_attrs, write_bytes
from dvq.storage.place import Place
from dvq.storage.resolve import resolve

if TYPE_CHECKING:
    from pandas import DataFrame, Series
    from pyarrow import Schema, Table

DELIMITERS = {".csv": ",", ".tsv": "\t"}
PARQUET = (".parquet", ".pq")
# What a spreadsheet would compute. A signed number is only itself.
_FORMULA = re.compile(r"(?![-+]?\d*\.?\d+\Z)(?:\s*[=+\-@]|[\t\r])")


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _spelt(cell: object, is_digest: bool) -> object:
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


def arrow_table(table: "DataFrame", like: "Schema | None" = None) -> "Table":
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


def write_part(draft: Place, number: int, table: "Table") -> None:
    """Write one of the parts of `new_parts`. A task that runs twice writes the same."""
    import pyarrow.parquet

    # A dictionary of the numbers in vectors only takes time and room.
    flat = [field.name for field in table.schema if not pyarrow.types.is_nested(field.type)]
    pyarrow.parquet.write_table(table, data := io.BytesIO(), use_dictionary=flat)
    write_bytes(draft / f"part-{number:06}.parquet", data.getvalue(), overwrite=True)


@contextmanager
def new_parts(location: Location, overwrite: bool = False, kind: str = "labels") -> Iterator[Place]:
    """Yield a folder that workers write parts into, and publish it as `location` on success."""
    check_output(target := resolve(location), overwrite)
    with target.folder_draft() as draft, target.writing():
        with target.errors("write"):
            (draft / schema.PARTS_MARK).put(json.dumps(format_attrs(kind)).encode())
        yield draft
        check_output(target, overwrite)
        target.publish_parts(draft, overwrite)
