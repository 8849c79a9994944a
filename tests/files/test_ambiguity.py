"""What is ambiguous, bad or too large is never read in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxew as jx
from jaxew._files import limits
from jaxew._files import read as reader
from jaxew._tables import errors
from tests.files.variants import (
    LONG,
    LONG_FILES,
    LONG_TEXT,
    WIDE,
    WIDE_FILES,
    WIDE_TEXT,
    damaged,
    read,
    same,
)
from tests.samples import nan

ROUNDS = 12
TWO_TABLES = "Sales\nt,a\n1,5\n2,6\n\nCosts\nt,a\n1,7\n2,8\n"

ACROSS = "sku,Jan 2020,Feb 2020\na,1,2\nb,2,3\n"


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("d,a\n01/02/2020,1\n02/01/2020,2", "row 2, column 'd'.*date_order=", {"date_order": "dmy"}, [2, 1]),
        ("d,a\n01/02/2020,1\n02/01/2020,2", "day or the month first", {"date_order": "mdy"}, [1, 2]),
        ('t,a\n1,"1,234"\n2,12', "row 2, column 'a': '1,234'.*decimal=", {"decimal": "."}, [1234, 12]),
        ("t;a\n1;1,234\n2;12", "decimal=", {"decimal": ","}, [1.234, 12]),
        ("t;a\n1;1.234\n2;12", "decimal=", {"decimal": ","}, [1234, 12]),
        ("a\n1,234\n12", "decimal=", {"decimal": "."}, [1234, 12]),
        ("1,5\n2,5", "one number or several", {"decimal": ",", "header": 0}, [1.5, 2.5]),
        (TWO_TABLES, r"(?s)2 tables.*table=.*rows 8 to 9, 'Costs'", {"table": 2}, [7, 8]),
        (TWO_TABLES, "table=", {"table": "sales"}, [5, 6]),
        (TWO_TABLES, "table=", {"header": 7}, [7, 8]),
        ("t,a\n1,5\n2,?\n3,-9", "row 3, column 'a'.*missing=", {"missing": ["?", -9]}, [5, nan, nan]),
        (
            "sold,paid,a\n2020-01-02,2020-01-01,1\n2020-01-01,2020-01-03,2",
            "time=",
            {"time": "sold", "value": "a"},
            [2, 1],
        ),
        ("t,Зозо\n1,5".encode("cp1251"), "line 1.*encoding=", {"encoding": "cp1251"}, [5]),
        ("lot,t,y\n1,1,5\n2,1,6", "time 1 is in rows 2 and 3.*id=", {"id": "lot"}, [5, 6]),
        ("month,a\n11,1\n12,2\n1,3", "'month' starts again.*time=", {"time": "month"}, [3, 1, 2]),
        ("week,a\n2,1\n1,2\n52,3", "'week' starts again", {"time": "week"}, [2, 1, 3]),
        (
            "year,month,a\n2020,Nov,1\n2020,Dec,2\n2020,Jan,3",
            "no year turns with it",
            {"time": ["year", "month"]},
            [3, 1, 2],
        ),
        (
            "FY,Mon,a\n2020,Jan,1\n2020,Feb,2\n2021,Jan,3\n2021,Feb,4",
            "'FY', 'Mon' could each be the time",
            {"time": ["FY", "Mon"]},
            [1, 2, 3, 4],
        ),
        (
            "d,a\n2020-11-01,1\n2020-12-01,2\n13/01/2020,3",
            "row 2.*swapped by a spreadsheet.*date_order=",
            {"date_order": "dmy"},
            [3, 1, 2],
        ),
        ("colour,a\nred,5\nred,6", "column 'colour' has text.*id=", {"id": "colour"}, [5, 6]),
    ],
)
def test_an_option_settles_what_is_ambiguous(text, message, options, expected):
    with pytest.raises(jx.DataError, match=message):
        read(text)
    np.testing.assert_array_equal(read(text, **options).iloc[:, -1], expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE_TEXT.replace("2.25", "about 2"), "row 3, column '007': 'about 2' is not a number"),
        ("Title\n\n" + WIDE_TEXT.replace("-1\n", "#DIV/0!\n"), "row 4, column '007'"),
        (WIDE_TEXT.replace("2020-12-30", "oops"), "row 2, column 'day': 'oops' is not a date"),
        (WIDE_TEXT.replace("2020-12-31", "oops"), "row 3, column 'day': 'oops' is not a date"),
        (WIDE_TEXT.replace("2021-01-01", "2021-O1-01"), "row 4, column 'day'"),
        (WIDE_TEXT.replace("2021-01-01", "2021-02-30"), "row 4, column 'day': '2021-02-30' is not a date"),
        (WIDE_TEXT.replace("2021-01-01", "2021-01"), "row 4, column 'day': '2021-01' has no day"),
        (WIDE_TEXT.replace("2021-01-01", "2020-12-30"), "2020-12-30 is in rows 2 and 4"),
        (WIDE_TEXT.replace("2020-12-31", ""), "row 3, column 'day': the cell is empty"),
        (WIDE_TEXT.replace("2.25", "2,25"), "row 3 .* has 4 cells, but the header has 3"),
        (WIDE_TEXT.replace(",,", ","), "row 3 .* has 2 cells"),
        (WIDE_TEXT[:-10], "row 4 .* has 2 cells"),
        (WIDE_TEXT.replace("2.25", '"2.25'), "row 3 has a quote that is not closed"),
        (WIDE_TEXT.replace("2.25", "2²"), "row 3, column '007'"),
        (WIDE_TEXT.replace("007", "Café"), "'Café' more than once"),
        (WIDE_TEXT.replace("Café", ""), "column 2 has numbers but no name"),
        (LONG_TEXT.replace("Café,2020-12-30", ",2020-12-30"), "row 5, column 'unique_id': the cell is empty"),
        ("shop,t,y\na,1,1\n,2,2\nb,1,3\n,2,4", "row 3, column 'shop': the cell is empty"),
        (LONG_TEXT.replace("2020-12-31,2.25", "x,x"), "row 3, column 'ds'"),
        ("date,a\n19260730,1\n19260731,1\n19260732,1", "row 4.*'19260732' is not a date"),
        ("d,a\n13/01/2020,1\n14/01/2020,1\n01/15/2020,1", "row 4.*in the order 'dmy'"),
        ("d,a\n24-01-30,1\n24-01-31,1\n24-02-01,1", "year first or last"),
        ("d,a\nJan-30,1\nJan-31,1\nFeb-01,1", "a day or in a year"),
        ("d,a\n2020-01-01 10:00Z,1\n2020-01-01 11:00,1", "row 3.*no time zone"),
        ("t;a\n1;1,5\n2;2,5\n3;3.5", "row 4, column 'a': '3.5' is not a number with the decimal comma"),
        ("t,a\n1,5%\n2,5", "row 3, column 'a': '5' is not in %"),
        ("t,a\n1,$5\n2,€5", "row 2, column 'a'"),
        (WIDE_TEXT.replace("007\n", "007"), "row 2 .* has 3 cells, but the header has 5"),
        ("date,a,\n2020-01-01,1,234\n2020-01-02,2,", "row 2 .* has 3 cells, but the header has 2"),
        ("date,a\n2020-01-02 10:00 EST,1\n2020-01-01 10:00 EST,2", "row 2, column 'date'.*not a date"),
        ("y\n1\nabc\n3", "row 3, column 'y'"),
        ("date,y\n2020-01-01,1,234,567\n2020-01-02,2,345,678", "row 2 .* has 4 cells"),
        (WIDE_TEXT.encode().replace(b"2.25", b"\xff"), "not all UTF-8.*encoding="),
        (WIDE_TEXT.encode("utf-16")[:-1], "not valid utf-16"),
        (WIDE_TEXT.replace("é", "e").encode("utf-8-sig") + b"caf\xe9", "not all UTF-8.*line 1"),
        ("t,Müller\n1,55".encode("cp850"), "encoding="),
        (b"t,\xc3\xa9\n" + b"1,1\n" * 40_000 + b"\xe9", "line 40002 is not valid utf-8"),
        *(
            (f"date;a\n{cell};1", "is not a date")
            for cell in ("2021-W53", "2020Q5", "2300-02-29", "0000-01-01")
        ),
        *(
            (f"date;a\n2020-01-01 {cell};1", "is not a date")
            for cell in ("24:01", "23:59:60", "13:00 PM", "10:00+24:00")
        ),
        ("", "it is empty"),
        ("day,a,b\n", "no rows"),
        ('[{"a": 1}]', "JSON"),
        ("<html><table>", "HTML"),
        (b"%PDF-1.7", "PDF"),
        (b"PK\x03\x04 and no more", "cut short"),
    ],
    ids=lambda value: repr(value)[:60],
)
def test_faults_are_placed(text, message):
    with pytest.raises(jx.DataError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        (WIDE_TEXT + "Total,1203.5,9\n", "row 5 .* is read as a total", WIDE),
        (WIDE_TEXT + "2021-01-0234\n", "row 5 .* is read as a note", WIDE),
        (
            "t,a\n1;1\n2,2\n3,3",
            "row 2 .* is skipped",
            pd.DataFrame({"a": [2.0, 3]}, pd.Index([2, 3], name="ds")),
        ),
        (LONG_TEXT + "Total,,9\n", "row 8 .* is read as a total", LONG),
        (ACROSS + "Grand Total,3,5\n", "row 4 .* is read as a total", read(ACROSS)),
        (WIDE_TEXT + "\nLast year,5,9\n", "row 6 .* is read as a note", WIDE),
        (WIDE_TEXT.replace("007", "b\n,EUR,kg"), "row 2 .* is skipped", WIDE.rename(columns={"007": "b"})),
        (
            "Missing data are -99.99.\n" + WIDE_TEXT.replace(",,", ",-99.99,"),
            "-99.99 is read as missing",
            WIDE,
        ),
        (WIDE_TEXT.replace("\n", ",ok\n"), "left out.*'ok'", WIDE),
        (WIDE_TEXT.partition("\n")[2], "no header", WIDE.set_axis(["column 2", "column 3"], axis=1)),
        ("t\ta\n1\t1.234", "decimal point", pd.DataFrame({"a": [1.234]}, pd.Index([1], name="ds"))),
        ("date,a\n43831,1", "serial", pd.DataFrame({"a": [1.0]}, pd.Index([43831], name="ds"))),
        ("k,a\n0,1\n1,2\n2,1", "counts periods", pd.DataFrame({"a": [1.0, 2, 1]}).rename_axis("ds")),
        ("a,b\n1,5\n,\n7,2", "missing steps", pd.DataFrame({"a": [1, nan, 7], "b": [5, nan, 2]})),
        ("a\n1\n\n7", "are skipped", pd.DataFrame({"a": [1.0, 7]})),
        ("time,a\n1949.083,4\n1949.167,5", "fractions", pd.DataFrame({"a": [4.0, 5]}).rename_axis("ds")),
    ],
)
def test_a_judgement_is_told(text, message, expected):
    with pytest.warns(UserWarning, match=message):
        found = read(text)
    same(found, expected)


def test_a_total_under_rows_without_dates_is_no_observation():
    with pytest.warns(UserWarning) as caught:
        found = read("Month,Sales\nJan,100\nFeb,104\nMar,98\nTotal,302\n")
    assert found["Sales"].tolist() == [100, 104, 98] and any("as a total" in str(w.message) for w in caught)


def test_last_rows_that_are_series_stay():
    assert set(read(ACROSS + "Max Factor,3,5\n")["unique_id"]) == {"a", "b", "Max Factor"}
    assert read(ACROSS + "c,NA,NA\n").query("unique_id == 'c'")["y"].isna().tolist() == [True, True]
    assert read("unique_id,ds,y\na,1,1\nTotal,1,5\na,2,2\nTotal,2,6\n")["y"].sum() == 14


@pytest.mark.parametrize(
    ("cells", "message", "expected"),
    [
        (["01.02.2020", "01.03.2020"], "day first", ["2020-02-01", "2020-03-01"]),
        (
            ["Dec-65", "Dec-99", "Jan-00", "Jan-24"],
            "1965 to 2024",
            ["1965-12", "1999-12", "2000-01", "2024-01"],
        ),
    ],
)
def test_a_judgement_of_dates_is_told(cells, message, expected):
    with pytest.warns(UserWarning, match=message):
        found = read("d,a\n" + "".join(f"{cell},1\n" for cell in cells))
    assert found.index.tolist() == list(map(pd.Timestamp, expected))


@pytest.mark.parametrize("cells", ["2009/10 2010/11", "2009-2010 2010-2011", "FY2009 FY2010"])
def test_fiscal_years_are_not_months(cells):
    with pytest.warns(UserWarning, match="is read as the year 2009"):
        assert read("year,a\n" + ",1\n".join([*cells.split(), ""])).index.tolist() == [2009, 2010]


def test_the_parts_of_a_date_beside_it_are_not_observations():
    with pytest.warns(UserWarning, match="left out.*'Year', 'Month'"):
        assert list(read("date,Year,Month,kW\n2020-01-01,2020,1,5\n2020-02-01,2020,2,7")) == ["kW"]
    assert read("unique_id,date,year,sold\na,2020-01-01,2020,5\nb,2020-01-01,2020,7")["y"].tolist() == [5, 7]


@pytest.mark.parametrize("slip", ["NORTH END", "North  End", "North End.", "Ｎorth End"])
def test_a_slip_in_an_id_does_not_split_its_series_in_silence(slip):
    with pytest.warns(UserWarning, match="look alike, but are separate series"):
        assert read(f"unique_id,ds,y\nNorth End,1,5\n{slip},2,6")["unique_id"].nunique() == 2


def test_one_cell_does_not_settle_the_decimal_mark_in_silence():
    with pytest.warns(
        UserWarning, match="row 2, column 'a': '1.234' is read with a decimal comma, which few"
    ):
        read("t;a\n" + "".join(f"{t};1.234\n" for t in range(9)) + "9;2,5")


def test_a_float_for_missing_is_that_number():
    np.testing.assert_array_equal(
        read("t;a\n1;-1,234\n2;-1.234\n3;0,5", missing=-1.234)["a"], [nan, -1234, 0.5]
    )


def test_years_down_and_quarters_across_are_one_series():
    text = "Year,Q1,Q2,Q3,Q4\n2021,5,6,,\n2020,1,,3,4\n"
    with pytest.warns(UserWarning, match="one series; value="):
        found = read(text)
    quarters = pd.date_range("2020-01", periods=6, freq="QS", name="ds", unit="us")
    same(found, pd.DataFrame({"y": [1, nan, 3, 4, 5, 6]}, quarters))
    assert read(text, value=["Q1", "Q3"]).shape == (2, 2)


def test_columns_with_no_dates_are_steps_if_each_id_has_one_row():
    with pytest.warns(UserWarning, match="'d_1' to 'd_2'"):
        found = read("item,d_1,d_2\nb,1,2\na,3,4\n", id="item")
    assert found.to_dict("list") == {"unique_id": [*"aabb"], "ds": [1, 2, 1, 2], "y": [3, 4, 1, 2]}
    with pytest.warns(UserWarning, match="'d_1' to 'd_2'|left out.*'Total'"):
        same(read("item,d_1,d_2,Total\nb,1,2,3\na,3,4,7\n", id="item"), found)


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"date_order": "dm"}, {"table": 0}, {"header": -1}, {"encoding": "hex"}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must be"):
        read(WIDE_TEXT, **options)


def test_a_column_that_is_not_there():
    with pytest.raises(jx.DataError, match="'sold' of value= is not there; the columns are 'day', 'Café'"):
        read(WIDE_TEXT, value="sold")


@pytest.mark.parametrize("name", ["wide", "long"])
def test_random_damage_gives_a_frame_or_a_clear_error(name):
    g, outcomes = np.random.default_rng(0), {"read": 0, "refused": 0}
    for content in (WIDE_FILES if name == "wide" else LONG_FILES).values():
        for _ in range(ROUNDS):
            broken = damaged(content.encode() if isinstance(content, str) else content, g)
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    assert len(read(broken)), broken
                outcomes["read"] += 1
            except jx.DataError as error:
                assert str(error).startswith("the table: "), broken
                outcomes["refused"] += 1
            except Exception as error:
                error.add_note(repr(broken))
                raise
    assert min(outcomes.values()) > 50


def test_a_file_past_ten_gigabytes_is_not_opened(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(10**10 + 1)
    with pytest.raises(jx.DataError, match=r"the limit is 10,000,000,000.*jaxew\.dask"):
        jx.read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"y": np.ones(3001)}), "3,001 steps in a series"),
        (pd.DataFrame({"unique_id": "a", "ds": range(3001), "y": 1}), "3,001 steps in a series"),
        (pd.DataFrame({"unique_id": range(2001), "ds": 1, "y": 1}), "2,001 series"),
        (pd.DataFrame(np.ones((2500, 5)), columns=[*"abcde"]), "12,500 observations"),
    ],
)
def test_limits_are_met_before_the_table_is_held(frame, message, suffix, tmp_path, monkeypatch):
    smaller = {"MAX_STEPS": 3000, "MAX_SERIES": 2000, "MAX_OBSERVATIONS": 10_000}
    for module in (errors, limits, reader):
        for name in smaller.keys() & vars(module).keys():
            monkeypatch.setattr(module, name, smaller[name])
    monkeypatch.delattr(reader.Delimited, "grid")
    monkeypatch.delattr(reader.Parquet, "table")
    getattr(frame, f"to_{suffix}")(tmp_path / "table", index=False)
    with pytest.raises(jx.DataError, match=message):
        jx.read_table(tmp_path / "table")
