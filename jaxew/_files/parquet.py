"""Parquet, through pyarrow. Columns keep their types, and those of text are read as in a CSV."""

import contextlib
import json
from collections.abc import Generator, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxew._files.blocks import Block
from jaxew._files.cell_text import factorized
from jaxew._files.grid import CLOCK, DATE, EMPTY, MISSING, TEXT, Grid, column_kinds
from jaxew._files.number_formats import NUMBER
from jaxew._files.options import Options
from jaxew._files.source import check_bytes
from jaxew._files.table import Table
from jaxew._files.text_table import TextTable, sentinels
from jaxew._tables.errors import DataError, NoRows, import_extra

_SAMPLE = 1000
_NUMERIC = ("decimal", "boolean", "integer", "floating", "mixed-integer-float", "empty")


@contextlib.contextmanager
def _guarded() -> Iterator[None]:
    try:
        yield
    except (DataError, ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in pyarrow, or in its notes for pandas
        if str(error).startswith("Integer value"):  # pyarrow has no class of its own for this
            raise DataError(
                f"one file has whole numbers too long for the floats of another ({error}); "
                "save the files with one type"
            ) from error
        raise DataError(f"it is not a Parquet file, or is cut short or damaged ({error})") from error


def _in_stored_types(table: Any) -> Any:
    """Without pandas' notes of its dtypes, which may be Arrow-backed, or narrower than another file's."""
    if not (notes := table.schema.pandas_metadata):
        return table
    for column in notes["columns"]:
        if not column["numpy_type"].startswith("period"):
            column["numpy_type"] = "object"
    return table.replace_schema_metadata({"pandas": json.dumps(notes)})


def _as_frame(table: Any) -> pd.DataFrame:
    """With the index that pandas stored as the first columns, unless it only numbered the rows."""
    frame = _in_stored_types(table).to_pandas(date_as_object=False)
    index = frame.index
    is_numbering = index.names == [None] and index.dtype.kind in "iu"
    if is_numbering and (not len(index) or index[0] == 0 or not index.is_monotonic_increasing):
        return frame.reset_index(drop=True)
    names = ["" if name is None else name for name in index.names]
    keys = index.to_frame(index=False).set_axis(names, axis=1)
    keys = keys.loc[:, ~keys.columns.isin(frame.columns)]
    return pd.concat([keys, frame.reset_index(drop=True)], axis=1)


def _runs(sizes: list[int], total: int) -> list[list[int]]:
    """Neighbouring positions whose sizes come to about `total`."""
    places = (np.cumsum(sizes) - np.divide(sizes, 2)) // total
    return [list(run) for _, run in groupby(range(len(sizes)), places.__getitem__)]


def read_piece(piece: Any, names: list[str]) -> pd.DataFrame:
    """Some columns of one of `Parquet.pieces`."""
    with _guarded():
        return _as_frame(piece.to_table(columns=names, use_threads=False))[names]


class Parquet:
    """An open file, or the path of a file or of a folder of them."""

    def __init__(self, source: Any, options: Options) -> None:
        arrow, datasets = (
            import_extra(name, "a Parquet file", "parquet") for name in ("pyarrow", "pyarrow.dataset")
        )
        from jaxew._files import parquet_folder

        self._options, self._notes, self.size = options, list[str](), 0
        with _guarded():
            if not isinstance(source, Path):
                self._data = datasets.ParquetFileFormat().make_fragment(arrow.PythonFile(source, "r"))
                return
            if source.is_dir():
                self._data, self._notes = parquet_folder.dataset(source.resolve(), options)
            else:
                self._data = datasets.dataset(source.resolve(), format="parquet")
            self.names = self._data.schema.names
            self.size = sum(Path(file).stat().st_size for file in self._data.files)

    def pieces(self, fewest: int, most: int) -> list[Any]:
        """A path's rows as datasets of roughly so many: large files are cut, and small ones joined."""
        data, cut, sizes = self._data, [], []
        for file in data.get_fragments():
            rows = [group.num_rows for group in file.row_groups]
            for groups in _runs(rows, most):
                cut.append(file.subset(row_group_ids=groups))
                sizes.append(sum(rows[group] for group in groups))
        return [
            type(data)([cut[i] for i in run], data.schema, data.format, data.filesystem)
            for run in _runs(sizes, fewest)
        ]

    def count_rows(self) -> int:
        with _guarded():
            return self._data.count_rows()

    def head(self, rows: int = _SAMPLE) -> "TypedTable":
        with _guarded():
            return TypedTable(_as_frame(self._data.head(rows, use_threads=False)), self._options, self._notes)

    def column(self, name: str) -> Generator[pd.Series]:
        with _guarded():
            for batch in self._data.to_batches(columns=[name], batch_size=2**19, use_threads=False):
                yield batch.column(0).to_pandas()

    def table(self) -> "TypedTable":
        check_bytes(self.size)
        with _guarded():
            return TypedTable(_as_frame(self._data.to_table(use_threads=False)), self._options, self._notes)


def _texts(values: Any) -> list[str]:
    index = pd.Index(values)
    if index.dtype.kind == "f":
        return [repr(value).removesuffix(".0") for value in index.tolist()]
    return list(map(str, index if index.dtype == object else index.astype(str)))


class TypedTable(Table):
    def __init__(self, frame: pd.DataFrame, options: Options, notes: list[str]) -> None:
        if not frame.size:
            raise NoRows("it has no rows of data")
        self.frame, self.options, self.notes = frame, options, list(notes)
        self.names = [" ".join(str(name).split()) for name in frame.columns]
        self._is_text = np.zeros(frame.shape[1], bool)
        self.kinds = np.array(
            [self._kind(column, dtype) for column, dtype in enumerate(frame.dtypes)], np.uint8
        )

    def _kind(self, column: int, dtype: Any) -> int:
        if dtype.kind in "biuf":
            return NUMBER
        if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
            return DATE
        sample = self.frame.iloc[:: max(1, len(self) // _SAMPLE), column].dropna().astype(object)
        held = pd.api.types.infer_dtype(sample)
        if held != "string":
            return {"time": CLOCK, "date": DATE}.get(held, NUMBER if held in _NUMERIC else TEXT)
        self._is_text[column] = True
        grid = Grid.of([[text] for text in sample], self.options.missing)
        kind = column_kinds(grid.kinds[grid.codes, None])[0]
        return TEXT if kind in (EMPTY, MISSING) else kind

    def __len__(self) -> int:
        return len(self.frame)

    def row_number(self, row: int) -> int:
        return int(row) + 1

    def _factorized(self, column: int) -> tuple[np.ndarray, Any]:
        values = self.frame.iloc[:, column]
        try:
            return factorized(values.to_numpy()) if values.dtype == object else pd.factorize(values)
        except (TypeError, NotImplementedError):  # lists and structs
            return pd.factorize(values.map(str))

    def labels(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        codes, distinct = self._factorized(column)
        texts = np.array(_texts(np.asarray(distinct)) + [""] * bool((codes < 0).any()), object)
        return codes % len(texts), texts

    def ids(self, column: int) -> tuple[np.ndarray, pd.Index]:
        codes, distinct = self._factorized(column)
        return codes, pd.Index(distinct.tolist())

    def other(self, column: int) -> pd.Index:
        return pd.Index(self.frame.iloc[:, column])

    def is_coded(self, column: int) -> bool:
        return bool(self._is_text[column])

    def times(self, columns: Sequence[int]) -> pd.Index:
        values = self.frame.iloc[:, columns[0]]
        is_typed = values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)
        if len(columns) > 1 or not is_typed or values.isna().any():
            return super().times(columns)
        times = pd.Index(values)
        # Microseconds, as for a CSV, where that loses nothing.
        if isinstance(times, pd.DatetimeIndex) and (times.unit != "ns" or not times.nanosecond.any()):
            return times.as_unit("us")
        return times

    def _parsed(self, column: int) -> np.ndarray:
        codes, texts = self.labels(column)
        grid = Grid.of([[self.names[column] or "values"], *([text] for text in texts)], self.options.missing)
        text = TextTable(Block(grid, 0, codes + 1, "", [], []), self.options)
        text.row_number = self.row_number  # type: ignore[method-assign]
        values = text.numbers([0])
        self.notes += text.notes
        return values[:, 0]

    def numbers(self, columns: Sequence[int], context: Sequence[int] = ()) -> np.ndarray:
        is_typed = (self.kinds[columns] == NUMBER) & ~self._is_text[columns]
        result = np.empty((len(self), len(columns)))
        typed = self.frame.iloc[:, np.asarray(columns, int)[is_typed]]
        result[:, is_typed] = typed.astype(
            "Float64" if "O" in {t.kind for t in typed.dtypes} else float
        ).to_numpy(np.float64, na_value=np.nan)
        for place in np.flatnonzero(~is_typed).tolist():
            result[:, place] = self._parsed(columns[place])
        result[np.isin(result, sentinels(self.options.missing))] = np.nan
        return result
