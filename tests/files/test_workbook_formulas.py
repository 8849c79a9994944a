"""Formulas without values (C1), and times that formulas have let drift (B4)."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
import xlwt

import jaxew as jx
from tests.files.variants import read

STAMP, NEW_YEAR = "yyyy-mm-dd hh:mm:ss", 45292.0


def xlsx(rows, first_format="General"):
    """A pair is a formula and the value that is stored for it."""
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet, style = book.add_worksheet("S"), book.add_format({"num_format": first_format})
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                content, *value = cell if isinstance(cell, tuple) else [cell]
                sheet.write(i, j, content, None if j else style, *value)
    return file.getvalue()


def xls(rows, first_format="General"):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet, styles = (
        book.add_sheet("S"),
        [xlwt.easyxf(num_format_str=text) for text in (first_format, "General")],
    )
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, xlwt.Formula(cell[1:]) if str(cell).startswith("=") else cell, styles[j > 0])
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("write", [xlsx, xls])
@pytest.mark.parametrize(
    ("rows", "first_format", "place"),
    [
        ([[t, f"={t}*10"] for t in range(1, 7)], "General", "row 2, column B"),
        ([[1, 5], [2, "=B2+1"], [3, 7]], "General", "row 3, column B"),
        ([[1, 5], [2, 6], [3, "=B3+1"]], "General", "row 4, column B"),
        ([[NEW_YEAR, 5], ["=A2+1", 6], ["=A3+1", 7]], STAMP, "row 3, column A"),
    ],
)
def test_formulas_that_nothing_has_worked_out_are_refused(write, rows, first_format, place):
    with pytest.raises(jx.DataError, match=f"{place}: the formula has no value yet"):
        read(write([["t", "y"], *rows], first_format))


def test_real_zeros_and_stored_values_are_read():
    rows = [["t", "a", "b"], *([t, 0, (f"={t}*10", 10 * t)] for t in range(3))]
    assert read(xlsx(rows)).to_dict("list") == {"a": [0, 0, 0], "b": [0, 10, 20]}
    np.testing.assert_array_equal(read(xls([["t", "y"], [1, 0], [2, ""], [3, 5]]))["y"], [0, np.nan, 5])


def test_once_a_spreadsheet_has_saved_it_a_formula_may_be_zero(monkeypatch):
    monkeypatch.setattr(xlsxwriter.Workbook, "_write_calc_pr", lambda book: book._xml_empty_tag("calcPr"))
    assert read(xlsx([["t", "y"], [1, "=1-1"], [2, "=2-2"]]))["y"].tolist() == [0, 0]


def test_a_total_needs_no_value():
    with pytest.warns(UserWarning, match="read as a total"):
        assert read(xlsx([["t", "y"], [1, 5], [2, 6], ["Total", "=SUM(B2:B3)"]]))["y"].tolist() == [5, 6]


@pytest.mark.parametrize("write", [xlsx, xls])
@pytest.mark.parametrize(("step", "freq"), [(1 / 24, "h"), (1 / 86400, "s"), (0.0104166667, "15min")])
def test_times_that_were_filled_down_are_whole(write, step, freq):
    count = 8760 if freq != "15min" else 2000
    days = np.cumsum([NEW_YEAR, *[step] * (count - 1)])
    found = read(write([["ds", "y"], *([day, 1] for day in days)], STAMP)).index
    assert found.tolist() == pd.date_range("2024-01-01", periods=count, freq=freq).tolist()


def test_a_time_of_day_that_falls_short_of_midnight():
    rows = [["time", "date", "y"], *([hour / 24 - 2e-8, "2024-01-01", 1] for hour in (22, 23, 24))]
    assert (
        read(xlsx(rows, "hh:mm")).index.tolist()
        == pd.date_range("2024-01-01 22:00", periods=3, freq="h").tolist()
    )


@pytest.mark.parametrize("milliseconds", [[0, 1, 2], [0, 1500, 3000], [10, 1300, 2700, 4002]])
def test_fractions_of_a_second_that_are_meant_stay(milliseconds):
    times = [datetime.datetime(2024, 1, 1) + datetime.timedelta(milliseconds=ms) for ms in milliseconds]
    assert read(xlsx([["ds", "y"], *([time, 1] for time in times)], STAMP)).index.tolist() == times


def test_a_helper_column_that_the_options_leave_unused_needs_no_values():
    rows = [["ds", "y", "twice"], *([day, 10 * day, f"=B{day + 1}*2"] for day in (1, 2, 3))]
    assert read(xlsx(rows), value="y", time="ds")["y"].tolist() == [10, 20, 30]
    with pytest.raises(jx.DataError, match="column C: the formula has no value yet"):
        read(xlsx(rows), value="twice", time="ds")
