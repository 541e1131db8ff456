"""Vectors from pandas data frames."""

from collections.abc import Container
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from dvq.errors import InputError
from dvq.readers.base import ArraySource, NoRows, check_vectors, with_nan
from dvq.readers.reading import Reading, few
from dvq.readers.vectors import cells
from dvq.readers.vectors.columns import VECTORS, ColumnChoice, Kind, TableColumn, choose, is_id_name

if TYPE_CHECKING:
    from pyarrow import Array, Schema, Table

SAMPLED_ROWS = 100
_NAME = "the data frame"
_IN_INDEX = -1  # the position of an id that is a level of the index


def from_arrow(table: "Table") -> pd.DataFrame:
    """pyarrow itself would round integers that have a null among them, and make bytes of UUIDs."""
    import pyarrow as pa

    exact = {
        column.type
        for column in table.columns
        if column.type == pa.uuid() or (pa.types.is_integer(column.type) and column.null_count)
    }
    frame: pd.DataFrame = table.to_pandas(types_mapper=lambda x: pd.ArrowDtype(x) if x in exact else None)
    return frame


def _sample(series: pd.Series) -> list[object]:
    return list(series.dropna()[:SAMPLED_ROWS])


def _kind(series: pd.Series) -> Kind:
    # pandas 2 raises if it is asked this of UUIDs.
    if "uuid" not in str(series.dtype) and pd.api.types.is_numeric_dtype(series.dtype):
        return Kind.OTHER if series.dtype.kind == "c" else Kind.NUMBER
    kind = cells.kind_of(_sample(series))
    return Kind.TEXT if isinstance(series.dtype, pd.CategoricalDtype) and kind != Kind.NUMBER else kind


def _dtype(series: pd.Series, width: int | None) -> np.dtype:
    if width is not None:
        first = _sample(series)[0]
        return (
            with_nan(first.dtype)
            if isinstance(first, np.ndarray) and first.dtype.kind != "O"
            else np.dtype(float)
        )
    return (
        series.dtype if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O" else np.dtype(float)
    )


@dataclass(frozen=True)
class FrameLayout:
    """How the rows of a frame, or of each partition of one, become vectors."""

    choice: ColumnChoice
    widths: tuple[int | None, ...]  # of each column that was picked; None for single numbers
    dtype: np.dtype

    @classmethod
    def of(cls, frame: pd.DataFrame, reading: Reading, is_whole: bool = False) -> Self:
        """Unless the frame `is_whole`, an index with no name may start again in each partition."""
        # pandas numbers the columns of an array. Those are names only once they have left that order.
        numbers, columns = list(map(str, range(frame.shape[1]))), []
        keys, known = list(map(str, frame.columns)), reading.like.columns
        is_named = (
            keys != numbers
            or bool(reading.column)
            or bool(set(known) & set(numbers))
            or not isinstance(frame.columns, pd.RangeIndex)
        )
        for key, series in frame.items():
            columns.append(TableColumn(str(key) * is_named, _kind(series), is_id_name(str(key)), str(key)))
        choice = choose(columns, _NAME, reading)
        if (
            reading.like.width
            and not known
            and not reading.column
            and keys != numbers
            and set(keys) == set(numbers)
        ):
            caveat = f"its columns {few(keys)} are taken in that order, since the model's have no names"
            choice = choice._replace(caveats=(*choice.caveats, caveat))
        index = frame.index
        levels: tuple[str, ...] = ()
        if not reading.ids and (
            any(index.names) or (is_whole and not index.equals(pd.RangeIndex(len(index))))
        ):
            levels = tuple(str(name or f"index{at or ''}") for at, name in enumerate(index.names))
        picked = [(frame.iloc[:, at], columns[at].kind in VECTORS) for at in choice.picked]
        widths = [cells.width_of(_sample(series), _NAME) if lists else None for series, lists in picked]
        dtypes = {_dtype(series, width) for (series, _), width in zip(picked, widths, strict=True)}
        if levels:
            others = {name: at for name, at in choice.ids.items() if name not in levels}
            choice = choice._replace(ids=dict.fromkeys(levels, _IN_INDEX) | others, is_identified=True)
        return cls(choice, tuple(widths), np.result_type(*dtypes))

    @property
    def width(self) -> int:
        return sum(width or 1 for width in self.widths)

    def rows(self, frame: pd.DataFrame) -> np.ndarray:
        """With NaN for whatever is missing."""
        rows, at = np.empty((len(frame), self.width), self.dtype), 0
        for column, width in zip(self.choice.picked, self.widths, strict=True):
            series = frame.iloc[:, column]
            if width is not None:
                out, name = rows[:, at : at + width], series.name
                cells.fill_vectors(out, series.tolist(), True, lambda row: f"row {row} of {name}")  # noqa: B023
            else:
                try:
                    rows[:, at] = series.to_numpy(
                        self.dtype, na_value=np.nan if self.dtype.kind == "f" else 0
                    )
                except (ValueError, TypeError) as error:
                    raise InputError(f"the column {series.name} holds more than numbers: {error}") from None
            at += width or 1
        return rows

    def ids(self, frame: pd.DataFrame) -> pd.DataFrame:
        places = [at for at in self.choice.ids.values() if at != _IN_INDEX]
        found = frame.iloc[:, places].reset_index(drop=True)
        if len(places) < len(self.choice.ids):
            found = pd.concat([frame.index.to_frame(index=False), found], axis=1)
        return found.set_axis(list(self.choice.ids), axis=1)

    def columns(self, frame: pd.DataFrame, names: Container[str] | None = None) -> "dict[str, Array]":
        """Some columns or all, as Arrow arrays. The levels of the index that are ids come first."""
        import pyarrow as pa

        levels = [name for name, at in self.choice.ids.items() if at == _IN_INDEX]
        series = {name: frame.index.get_level_values(at) for at, name in enumerate(levels)}
        series |= {str(key): column for key, column in frame.items()}
        found = {}
        for name in series if names is None else filter(names.__contains__, series):
            try:
                found[name] = pa.array(series[name], from_pandas=True)
            except (pa.ArrowException, OverflowError) as error:
                raise InputError(f"the column {few([name])} of {_NAME} has no one type: {error}") from None
        return found

    def schema(self, frame: pd.DataFrame) -> "Schema":
        from pyarrow import schema

        return schema([(name, column.type) for name, column in self.columns(frame).items()])

    def table(self, frame: pd.DataFrame, start: int, stop: int, schema: "Schema") -> "Table":
        from dvq.readers.vectors.schemas import conformed

        rows = frame.iloc[start:stop]
        return conformed(self.columns(rows, set(schema.names)), len(rows), schema, _NAME)


class FrameRows(ArraySource):
    """The vectors of a frame, with its ids and its index."""

    def __init__(self, frame: pd.DataFrame, reading: Reading) -> None:
        if not len(frame):
            raise NoRows(f"{_NAME} is empty: it holds no vectors")
        layout = FrameLayout.of(frame, reading, is_whole=True)
        check_vectors((len(frame), layout.width), layout.dtype, _NAME)
        super().__init__(layout.rows(frame))
        layout.choice.describe(self)
        self._frame, self._layout = frame, layout

    def ids(self, start: int, stop: int) -> pd.DataFrame:
        return self._layout.ids(self._frame.iloc[start:stop])

    def table_schema(self) -> "Schema":
        return self._layout.schema(self._frame)

    def table(self, start: int, stop: int, schema: "Schema") -> "Table":
        return self._layout.table(self._frame, start, stop, schema)
