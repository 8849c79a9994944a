"""Excel and Parquet."""

import datetime
import decimal
import io
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import jaxew as jx
from tests.files.variants import DAYS, LONG, WIDE, damaged, read, same

ROWS = [["day", "Café", "007"], *([day, *row.replace({np.nan: None})] for day, row in WIDE.iterrows())]


def xlsx(sheets, change=lambda book: None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(file)
    return file.getvalue()


def xls(rows):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Sales")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            is_date = isinstance(value, datetime.datetime)
            sheet.write(i, j, value, xlwt.easyxf(num_format_str="DD/MM/YY" if is_date else "General"))
    book.save(file)
    return file.getvalue()


def test_workbooks():
    dressed = [["Sales report"], [], *([None, *row] for row in ROWS), [], ["Source: tills"]]
    for content in (xlsx({"Sales": ROWS}), xlsx({"About": [["Notes"]], "Sales": dressed}), xls(dressed)):
        same(read(content), WIDE)


def test_a_stored_number_is_never_ambiguous():
    assert read(xlsx({"S": [["t", "a"], [1, 1.234], [2, "2,5"]]}))["a"].tolist() == [1.234, 2.5]


def test_ids_are_as_the_sheet_shows_them():
    def padded(book):
        book["S"]["A2"].number_format = "000"

    content = xlsx({"S": [["unique_id", "ds", "y"], [7, 1, 5], [7, 1, 6]]}, padded)
    assert read(content)["unique_id"].tolist() == ["007", "7"]


def test_sheets_are_tables():
    sheets = {"2": [["t", "a"], [1, 5]], "Sales": ROWS}
    with pytest.raises(jx.DataError, match=r"(?s)2 tables.*table=.*2: sheet 'Sales'"):
        read(xlsx(sheets))
    for table in (2, "sales"):
        same(read(xlsx(sheets), table=table), WIDE)
    hidden = xlsx(sheets | {"Z": []}, lambda book: setattr(book["Sales"], "sheet_state", "hidden"))
    assert read(hidden)["a"].tolist() == read(xlsx(sheets), table="2")["a"].tolist() == [5]
    same(read(hidden, table="Sales"), WIDE)


@pytest.mark.parametrize(
    ("cell", "message"),
    [("#DIV/0!", "sheet 'S': row 3, column 'a'"), ("=B2+1", "row 3, column B: the formula has no value")],
)
def test_bad_cells_of_a_sheet(cell, message):
    with pytest.raises(jx.DataError, match=message):
        read(xlsx({"S": [["t", "a"], [1, 5], [2, cell], [3, 6]]}))


def test_parquet(tmp_path):
    for frame in (
        WIDE,
        WIDE[::-1].reset_index(),
        WIDE.set_axis(DAYS.date),
        WIDE.set_axis(DAYS.as_unit("ns")),
    ):
        same(read(frame.to_parquet()), WIDE)
    texts = LONG.assign(ds=LONG.ds.dt.strftime("%d.%m.%Y"), y=LONG.y.astype(str).str.replace(".", ","))
    decimals = LONG.assign(y=[None if np.isnan(y) else decimal.Decimal(y) for y in LONG.y])
    shuffled = LONG.sample(frac=1, random_state=0).astype({"unique_id": "category", "y": "Float64"})
    for frame in (LONG, texts, decimals, shuffled, LONG.set_index(["unique_id", "ds"])):
        same(read(frame.to_parquet()), LONG)
    LONG[:3].to_parquet(tmp_path, partition_cols=["unique_id"])
    same(jx.read_table(tmp_path), LONG[:3])


def test_parquet_keeps_types():
    frame = LONG.assign(unique_id=[2, 2, 2, 10, 10, 10], ds=LONG.ds.dt.tz_localize("Europe/Paris"))
    same(read(frame.to_parquet()), frame)


def test_a_bad_cell_of_parquet():
    with pytest.raises(jx.DataError, match="row 5, column 'y': 'x' is not a number"):
        read(LONG.assign(y=[*"1112x3"]).to_parquet())
    with pytest.raises(jx.DataError, match="row 2, column 'ds': the cell is empty"):
        read(LONG.assign(ds=LONG.ds.mask(LONG.index == 1)).to_parquet())


@pytest.mark.parametrize("make", [lambda: xlsx({"S": ROWS}), lambda: xls(ROWS), LONG.to_parquet])
def test_random_damage_gives_a_frame_or_a_clear_error(make):
    g, content, refused = np.random.default_rng(0), make(), 0
    for _ in range(60):
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                assert isinstance(read(damaged(content, g)), pd.DataFrame)
        except jx.DataError:
            refused += 1
    assert refused > 10


@pytest.mark.parametrize(("module", "extra"), [("openpyxl", "excel"), ("pyarrow", "parquet")])
def test_a_missing_extra_is_named(module, extra, monkeypatch):
    content = xlsx({"S": ROWS}) if extra == "excel" else LONG.to_parquet()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'needs {module}.*pip install "\.\[{extra}\]"'):
        read(content)
