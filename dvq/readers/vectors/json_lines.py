"""Vectors from JSON lines: an object, or a list of numbers, on each line."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from dvq.errors import InputError
from dvq.readers.base import SKIP_ADVICE, NoRows
from dvq.readers.membership import Membership
from dvq.readers.reading import Reading
from dvq.readers.vectors import cells
from dvq.readers.vectors.columns import VECTORS, TableColumn, choose, is_id_name, key_columns
from dvq.readers.vectors.formats import content_suffix
from dvq.readers.vectors.lines import LineVectors, Rows, Text
from dvq.storage.place import Place

if TYPE_CHECKING:
    from pandas import DataFrame
    from pyarrow import DataType, Schema

    from dvq.readers.vectors.schemas import Column

_Record: TypeAlias = dict[str, object]

_FRACTIONS = re.compile(r"\[(?=[^]]*\.)[-+.\deE, ]{64,}+\]")
_ADVICE = "; save one whole record on each line"
_STAND_IN = "[0.5]"
_SAMPLED_ROWS = 200  # parsed to find the fields, some of which most records may lack
_SAMPLED_IN_BLOCK = 8  # further rows, for fields that are empty at the start


def _flat(record: _Record, prefix: str = "") -> Iterator[tuple[str, object]]:
    """With those of nested objects under names such as `meta.id`."""
    for key, value in record.items():
        if isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict):
            value = value[0]  # as in the answers of embedding services
        # The `values` of a sparse vector mean nothing without its `indices`.
        if isinstance(value, dict) and not {"indices", "values"} <= value.keys():
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


class JsonLines(LineVectors):
    """The first lines, and a few from each block, show the fields."""

    def __init__(self, file: Place, reading: Reading, membership: Membership) -> None:
        self.file, self._keeps_nan, text = file.name, reading.keeps_nan, Text(file, has_quotes=False)
        blocks, counts, sample = [], [], list[_Record]()
        for block, lines in text.blocks():
            blocks.append(block)
            counts.append(len(rows := self._rows(lines, block.line)))
            sample += self._records(rows[: max(_SAMPLED_ROWS - len(sample), 0)])
            for record in self._records(rows[:: -max(1, len(rows) // _SAMPLED_IN_BLOCK)]):
                empty = [key for key in record if all(cells.is_absent(each.get(key)) for each in sample)]
                # Records may each have keys of their own, so the sample has a limit.
                if len(sample) < 2 * _SAMPLED_ROWS and not all(cells.is_absent(record[key]) for key in empty):
                    sample.append(record)
        if not sample:
            raise NoRows(f"{file.name} is empty: it holds no vectors")
        # A matrix would pass for one long vector.
        if content_suffix(file.name) == ".json" and sum(counts) == 1:
            raise InputError(f"{file.name} is one JSON document{_ADVICE}, and name the file .jsonl")
        values = {key: [record.get(key) for record in sample] for key in dict.fromkeys(chain(*sample))}
        columns = [
            TableColumn(key, cells.kind_of(each), is_id_name(key) and bool(key), key)
            for key, each in values.items()
        ]
        self._keys = {name: value for name, value in membership.keys if name not in values}
        choice = choose(columns + key_columns(self._keys), file.name, reading)
        self._widths = {
            each.name: cells.width_of(values[each.name], file.name) if each.kind in VECTORS else None
            for each in (columns[at] for at in choice.picked)
        }
        # Whether each id is a whole number, which then stays one.
        keys = {name: columns[at].name for name, at in choice.ids.items() if at < len(columns)}
        self._id_keys = {name: (key, all(map(_is_whole, values[key]))) for name, key in keys.items()}
        choice.describe(self)
        super().__init__(
            text, blocks, counts, sum(width or 1 for width in self._widths.values()), reading.is_alone
        )

    def _rows(self, lines: list[str], first: int) -> Rows:
        return [(number, line) for number, line in enumerate(lines, first) if line and not line.isspace()]

    def _records(self, rows: Rows) -> list[_Record]:
        records = []
        for number, line in rows:
            try:
                record = json.loads(line)
                records.append(dict(_flat(record)) if isinstance(record, dict) else {"": record})
            except (ValueError, RecursionError) as error:
                raise InputError(
                    f"{self.file}, line {number} is not JSON: {getattr(error, 'msg', error)}{_ADVICE}"
                ) from None
        return records

    def _outlines(self, rows: Rows) -> list[_Record]:
        """Records with a stand-in for each long list of fractions, whose parsing takes most of the time."""
        return self._records([(number, _FRACTIONS.sub(_STAND_IN, line)) for number, line in rows])

    def _parse(self, rows: Rows) -> np.ndarray:
        records, values, at = self._records(rows), np.empty((len(rows), self.shape[1])), 0
        for key, width in self._widths.items():

            def place(row: int, key: str = key) -> str:
                return f"{self.file}, line {rows[row][0]}" + f", {key}" * bool(key)

            found = [record.get(key) for record in records]
            out = values[:, at : (at := at + (width or 1))]
            cells.fill_vectors(out, found if width else [[cell] for cell in found], self._keeps_nan, place)
            if not self._keeps_nan and (absent := np.isnan(out).any(axis=1)).any():
                raise InputError(f"{place(int(absent.argmax()))} has a missing value{SKIP_ADVICE}")
        return values

    def _ids(self, rows: Rows) -> "DataFrame":
        import pandas as pd

        records, columns = self._outlines(rows), {}
        if _STAND_IN in str([record.get(key) for record in records for key, _ in self._id_keys.values()]):
            records = self._records(rows)
        for name, (key, is_whole) in self._id_keys.items():
            found = [record.get(key) for record in records]
            if is_whole and not all(map(_is_whole, found)):
                number = next(
                    number for (number, _), cell in zip(rows, found, strict=True) if not _is_whole(cell)
                )
                raise InputError(
                    f"{self.file}, line {number}: {key} is no 64-bit integer, as on the first lines"
                )
            columns[name] = pd.array(found, "Int64") if is_whole else pd.array(_texts(found), "str")
        return pd.DataFrame(columns, index=range(len(rows)))

    def _fields(self) -> "Schema":
        """It takes a pass, since any line may bring a new field. A field of mixed types is text."""
        import pyarrow as pa

        from dvq.readers.vectors.schemas import joined_schema

        schemas = []
        for rows in self._pieces(0, self.shape[0]):
            records = self._outlines(rows)
            keys = dict.fromkeys(chain(*records))
            schemas.append(pa.schema([(key, _type([each.get(key) for each in records])) for key in keys]))
        return joined_schema(schemas)

    def _columns(self, rows: Rows, schema: "Schema") -> "dict[str, Column]":
        records = self._records(rows)
        found = {key: [record.get(key) for record in records] for key in schema.names}
        return {
            key: _texts(each) if schema.field(key).type == "string" else each for key, each in found.items()
        }


def _texts(found: Sequence[object]) -> list[object]:
    return [cell if cell is None or isinstance(cell, str) else json.dumps(cell) for cell in found]


def _type(found: Sequence[object]) -> "DataType":
    import pyarrow as pa

    try:
        return pa.array(found).type
    except (pa.ArrowException, OverflowError, UnicodeError):
        return pa.string()


def _is_whole(cell: object) -> bool:
    return cell is None or (type(cell) is int and -(1 << 63) <= cell < 1 << 63)
