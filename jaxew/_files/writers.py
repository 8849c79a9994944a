"""A table, which may come in pieces, as CSV, Parquet or a workbook that `read_table` reads back."""

import contextlib
import csv
import datetime
import math
import re
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxew._files.cell_text import factorized, guarded
from jaxew._files.excel import TEXT_FORMAT
from jaxew._tables.errors import DataError, quoted

# Other programs end a row or a cell at these too.
_BREAKS = re.compile(r"[\r\t;|]")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH, _EXACT_IN_A_SHEET = 2**20, 2**14, 2**15 - 1, 10**15
# What XML lacks or alters, and what would pass for the escape of that.
_NOT_IN_XML = re.compile(r"[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")


def _plain(column: pd.Series) -> pd.Series:
    """Without categories, of which each piece has its own."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series(column.cat.categories.array.take(column.cat.codes, allow_fill=True), column.index)
    return column


def _with_dates(column: pd.Series) -> pd.Series:
    """With NumPy's times in place of periods and of Arrow's."""
    if isinstance((column := _plain(column)).dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    return pd.Series(pd.DatetimeIndex(column), column.index) if column.dtype.kind == "M" else column


def _iso(times: pd.DatetimeIndex) -> list[str]:
    if times.tz is None and times.is_normalized:
        return np.datetime_as_string(times.to_numpy(), "D").tolist()
    # An offset has no seconds in ISO 8601, as those of local mean time do.
    return [(t.tz_convert("UTC") if t.tz and t.utcoffset().seconds % 60 else t).isoformat() for t in times]


def _texts(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Which text each row has, or −1, and the distinct texts."""
    codes, distinct = factorized(column.to_numpy()) if column.dtype == object else pd.factorize(column)
    texts = _iso(distinct) if column.dtype.kind == "M" else list(map(str, distinct.tolist()))
    if len(set(texts)) < len(texts):
        twice = pd.Index(texts)[pd.Index(texts).duplicated()][0]
        raise DataError(
            f"two ids of different types would both be written as {quoted(twice)}; fit with ids of one type"
        )
    return codes, texts


def _spread(distinct: Iterable[Any], codes: np.ndarray) -> np.ndarray:
    return np.array([*distinct, None], object)[codes]


def delimited(frames: Iterable[pd.DataFrame], file: IO[bytes]) -> None:
    for number, frame in enumerate(frames):
        columns, has_breaks = {}, any(map(_BREAKS.search, frame.columns))
        for name, column in frame.items():
            if (column := _with_dates(column)).dtype.kind not in "biuf":
                codes, texts = _texts(column)
                column = _spread(texts if column.dtype.kind == "M" else map(guarded, texts), codes)
                has_breaks |= bool(_BREAKS.search("".join(texts)))
            columns[guarded(name)] = column
        pd.DataFrame(columns).to_csv(
            file,
            index=False,
            header=not number,
            encoding="utf-8",
            quoting=csv.QUOTE_NONNUMERIC if has_breaks else csv.QUOTE_MINIMAL,
            lineterminator="\n",
            mode="wb",
        )


def _for_parquet(column: pd.Series) -> Any:
    """Objects keep their type if they share one that Parquet has, and else become text."""
    import pyarrow as pa

    if (column := _plain(column)).dtype != object:
        return column
    held = set(map(type, column.to_numpy()))
    if len(held) == 1 and not issubclass(held.pop(), tuple):
        with contextlib.suppress(pa.ArrowException, OverflowError):
            typed = pa.array(column, from_pandas=True)
            if pa.types.is_decimal128(typed.type):  # later pieces may have more digits
                typed = typed.cast(pa.decimal128(38, typed.type.scale))
            return typed
    codes, texts = _texts(column)
    return pa.array(_spread(texts, codes), pa.string())


def parquet(frames: Iterable[pd.DataFrame], file: IO[bytes]) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    with contextlib.ExitStack() as stack:
        writer = None
        for frame in frames:
            table = pa.table({name: _for_parquet(column) for name, column in frame.items()})
            writer = writer or stack.enter_context(ParquetWriter(file, table.schema))
            writer.write_table(table.cast(writer.schema))


def _for_sheet(column: pd.Series) -> Any:
    """Numbers and times where a sheet holds them exactly, and else text."""
    column = _with_dates(column)
    kind = column.dtype.kind
    if kind in "bf" or (kind in "iu" and column.astype(float).abs().max() < _EXACT_IN_A_SHEET):
        return column.to_numpy(object, na_value=None)
    if kind == "M" and column.dt.tz is None and column.dt.year.between(1901, datetime.MAXYEAR).all():
        if (column == column.dt.normalize()).all():
            return column.dt.date
        if (column == column.dt.floor("s")).all():
            return column
    codes, texts = _texts(column)
    return _spread(texts, codes)


def xlsx(frames: Iterable[pd.DataFrame], file: IO[bytes]) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    frame = pd.concat(frames)
    for size, limit, what in (
        (len(frame), _SHEET_ROWS - 1, "rows"),
        (frame.shape[1], _SHEET_COLUMNS, "columns"),
    ):
        if size > limit:
            raise ValueError(f"the result has {size:,} {what}, and a sheet holds {limit:,}: use .csv")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("jaxew")

    def cell(value: Any) -> Any:
        if not isinstance(value, str | float):
            return value
        text = _NOT_IN_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
        if len(text) > _CELL_LENGTH:
            raise ValueError(f"{quoted(value)} is too long for a cell of a sheet: use .csv")
        # A number goes as its digits, of which openpyxl would keep too few.
        made = WriteOnlyCell(sheet, text)
        made.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"
        if isinstance(value, str) and (text != value or guarded(value) != value):
            made.quotePrefix, made.number_format = True, TEXT_FORMAT
        return made

    for letter in "ABC":
        sheet.column_dimensions[letter].width = 20
    with contextlib.closing(sheet):
        for row in (frame.columns, *zip(*(_for_sheet(column) for _, column in frame.items()), strict=True)):
            sheet.append(list(map(cell, row)))
    book.save(file)
