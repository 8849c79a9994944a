"""Each way of saving a table gives the values that were meant."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxew as jx
from tests.files.variants import LONG, LONG_FILES, WIDE, WIDE_FILES, WIDE_TEXT, read, same
from tests.samples import GIVEN, df, nan


@pytest.mark.parametrize("name", WIDE_FILES)
def test_wide_files(name):
    same(read(WIDE_FILES[name]), WIDE)


@pytest.mark.parametrize("name", LONG_FILES)
def test_long_files(name):
    same(read(LONG_FILES[name]), LONG)


@pytest.mark.parametrize(
    "encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("name", ["é", "ÿ", "Nº", "£", "ÉÉ", "Škoda", "Açúcar", "b"])
def test_one_accent_in_a_short_file(name, encoding):
    for text in (f"t\t{name}\n1\t8", f"t;{name}\r13.01.1800;$8.0\r"):
        assert read(text.encode(encoding)).to_dict("list") == {name: [8]}


@pytest.mark.parametrize(("name", "encoding"), [("é", "cp1252"), ("北é😀", "utf-8"), ("😀😀é", "utf-16-le")])
def test_the_first_accent_may_lie_anywhere(name, encoding, monkeypatch):
    monkeypatch.setattr("jaxew._files.encoding._SAMPLE_BYTES", 32)
    for count in range(1, 34):
        text = f"ds,y,unique_id\n1,1,{'a' * count}\n1,2,{name}"
        assert read(text.encode(encoding))["unique_id"].tolist() == ["a" * count, name]


def test_sources(tmp_path):
    (tmp_path / "sales.CSV").write_text(WIDE_TEXT, "utf-8")
    with zipfile.ZipFile(tmp_path / "sales.zip", "w") as archive:
        archive.writestr("sales.csv", WIDE_TEXT)
    packed = io.BytesIO(gzip.compress(WIDE_TEXT.encode()))
    for source in (tmp_path / "sales.CSV", str(tmp_path / "sales.zip"), io.StringIO(WIDE_TEXT), packed):
        same(jx.read_table(source), WIDE)


def test_the_frames_are_ready_to_fit():
    expected = jx.fit_many(GIVEN, df).log_likelihood
    wide = df.pivot(index="ds", columns="unique_id", values="y")
    for text in (df.to_csv(), wide.to_csv(), wide.T.to_csv()):
        np.testing.assert_array_equal(jx.fit_many(GIVEN, read(text)).log_likelihood, expected)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("19260701|19260702", "1926-07-01|1926-07-02"),
        ("192607|192608", "1926-07-01|1926-08-01"),
        ("1659-01|1978-1", "1659-01-01|1978-01-01"),
        ("2020Q1|2020-Q2|Q3 2020|4Q2020", "2020-01-01|2020-04-01|2020-07-01|2020-10-01"),
        ("1.2.2020|31.12.2020", "2020-02-01|2020-12-31"),
        ("Jan 2020|February 2020|Mär 2020|2020 Okt", "2020-01-01|2020-02-01|2020-03-01|2020-10-01"),
        ("2020M01|02/2020|2020/03", "2020-01-01|2020-02-01|2020-03-01"),
        ("01.2020|10.2020", "2020-01-01|2020-10-01"),
        ("5/2/1885|5/13/1885", "1885-05-02|1885-05-13"),
        ("5/2/1885|13/2/1885", "1885-02-05|1885-02-13"),
        ("3 Jan 2024|Jan 4th, 2024|05-Jan-2024", "2024-01-03|2024-01-04|2024-01-05"),
        ("Sat, 6 January 2024|2024/1/7|2024年1月8日", "2024-01-06|2024-01-07|2024-01-08"),
        ("2020-W01|2020-W53|2021W01", "2019-12-30|2020-12-28|2021-01-04"),
        ("2020-01-01T09:30|2020-01-01 24:00", "2020-01-01 09:30|2020-01-02"),
        ("1/13/2020 12:05 AM|1/13/2020 12:05:01.25 PM", "2020-01-13 00:05|2020-01-13 12:05:01.25"),
        ("2020-01-01 10:00-05:30|2020-01-02 10:00-0530", "2020-01-01 10:00-05:30|2020-01-02 10:00-05:30"),
        ("2020-03-29 01:00+01:00|2020-03-29 03:00+02:00", "2020-03-29 01:00+01:00|2020-03-29 03:00+02:00"),
        ("0800-02-29|2400-02-29 23:59:59.1234567", "0800-02-29|2400-02-29 23:59:59.123456"),
        ("1600-W01|2400W52", "1600-01-03|2400-12-25"),
        ("2020-01-01 10:00 UTC|2020-01-01 12:00+01", "2020-01-01 10:00Z|2020-01-01 11:00Z"),
        ("2020010122|2020010123", "2020-01-01 22:00|2020-01-01 23:00"),
    ],
)
def test_dates(cells, expected):
    found = read("date;y\n" + "".join(f"{cell};1\n" for cell in cells.split("|"))).index
    assert [t.isoformat() for t in found] == [pd.Timestamp(t).isoformat() for t in expected.split("|")]


@pytest.mark.parametrize("times", [[1999, 2000], [0, 1], [-1, 5], [100001, 100002], [1600000000, 1600003600]])
def test_whole_numbers_stay_so(times):
    assert read("t,y\n" + "".join(f"{t},1\n" for t in times)).index.tolist() == times


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "Date (MM/DD/YYYY),Time,y\n01/02/1988,23:00,1\n01/02/1988,24:00,2",
            ["1988-01-02 23:00", "1988-01-03"],
        ),
        ("date,hour,y\n2020-01-01,0,1\n2020-01-01,1,2", ["2020-01-01 00:00", "2020-01-01 01:00"]),
        ("Year,Month,y\n2019,12,1\n2020,1,2", ["2019-12-01", "2020-01-01"]),
        ("Month,Year,y\nDec,2019,1\nJan,2020,2", ["2019-12-01", "2020-01-01"]),
        ("year,quarter,y\n2019,Q4,1\n2020,Q1,2", ["2019-10-01", "2020-01-01"]),
        ("Jahr,Monat,y\n2019,Dezember,1\n2020,Januar,2", ["2019-12-01", "2020-01-01"]),
        ("Year,Mon,y\n2020,Jan,2\n2019,Dec,1", ["2019-12-01", "2020-01-01"]),
        ("Year,Period,y\n2019,M12,1\n2020,M01,2", ["2019-12-01", "2020-01-01"]),
        ("Yr,Qtr,y\n2019,Qtr4,1\n2020,Qtr1,2", ["2019-10-01", "2020-01-01"]),
        ("y,OrderDate\n2,20190202\n1,20190201", ["2019-02-01", "2019-02-02"]),
        ("year,month,day,y\n2019,2,1,1\n2019,2,2,2", ["2019-02-01", "2019-02-02"]),
    ],
)
def test_a_time_in_several_columns(text, expected):
    assert read(text)["y"].to_dict() == {pd.Timestamp(expected[0]): 1, pd.Timestamp(expected[1]): 2}


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1,234.5|1,234|12", [1234.5, 1234, 12]),
        ("1.234,5|1.234|,5", [1234.5, 1234, 0.5]),
        ("1,234,567|1,234|12,34,567", [1234567, 1234, 1234567]),
        ("0,123|1,234", [0.123, 1.234]),
        ("-0.123|1.234", [-0.123, 1.234]),
        ("1\xa0234,5|1 234|1\u202f234", [1234.5, 1234, 1234]),
        ("1'234.5|1’234", [1234.5, 1234]),
        ("−1.5|(2.5)|3.5-|+4|１２", [-1.5, -2.5, -3.5, 4, 12]),
        ("$1,200.50|-$3|($4)|5", [1200.5, -3, -4, 5]),
        ("1,5 €|2 €|- €", [1.5, 2, 0]),
        (" $ 1.50 | $ -   |-", [1.5, 0, nan]),
        ("1.1%|-50 %|0", [0.011, -0.5, 0]),
        ("1,5E+03|2e-2", [1500, 0.02]),
        ("TRUE|false|-inf", [1, 0, -np.inf]),
        ("0.1234567890123456789|5e-324", [0.1234567890123456789, 5e-324]),
        ("1|NA|.|-||n/a|#N/A|NULL|NaN|..|2", [1, *[nan] * 9, 2]),
    ],
)
def test_numbers(cells, expected):
    text = "t;y\n" + "".join(f"{t};{cell}\n" for t, cell in enumerate(cells.split("|")))
    np.testing.assert_array_equal(read(text)["y"], expected)


def test_one_column():
    assert read("y\n1,5\n2\n3,25\n")["y"].tolist() == [1.5, 2, 3.25]
    assert read("My sales\n\nnet sales\n1 200\n900\n\nSource: me\n")["net sales"].tolist() == [1200, 900]
    np.testing.assert_array_equal(read("y\nNA\n1\nNA\n2\nNA\n")["y"], [nan, 1, nan, 2, nan])
    assert read("a,b\n1,5\n7,2\n").to_dict("list") == {"a": [1, 7], "b": [5, 2]}


@pytest.mark.parametrize(
    "ids", [["007", "7"], ["1.0", "1.00"], ["NA", "null"], ["1E5", "Mar-20"], ["=A1", "a,b"]]
)
def test_ids_stay_text(ids):
    frame = pd.DataFrame({"unique_id": np.repeat(ids, 2), "ds": [1, 2, 1, 2], "y": [1.0, 2, 3, 4]})
    same(read(frame.to_csv(index=False)), frame)
    wide = frame.pivot(index="ds", columns="unique_id", values="y").rename_axis(columns=None)
    same(read(wide.to_csv()), wide)


def test_a_header_of_numbers():
    text = "month,21029627,007\n1998-01,0,1\n1998-02,2,3\n"
    for variant in (
        text,
        "Car parts, all shops\n" + text,
        "Exported,2024-01-31\n\n" + text.replace("month", ""),
    ):
        assert read(variant).to_dict("list") == {"21029627": [0, 2], "007": [1, 3]}


def test_years_across():
    text = '"Source","WDI",\n\n"Updated","2024-06-28",\n\n'
    text += "Country,Code,1960,1961,\nAruba,ABW,,2.5,\nChad,TCD,3,4,\n"
    expected = {"unique_id": ["Aruba"] * 2 + ["Chad"] * 2, "ds": [1960, 1961] * 2, "y": [nan, 2.5, 3, 4]}
    same(read(text), pd.DataFrame(expected))


@pytest.mark.parametrize("empty", [",,", ",NA,NA"])
def test_series_in_rows_may_be_empty_or_have_any_name(empty):
    found = read(f"sku,2020-01,2020-02\na{empty}\nb{empty}\n1,1,2\nc{empty}\nd{empty}\n2,3,4\n\nmax,,6\n")
    assert found["unique_id"][::2].tolist() == [*"12abcd", "max"]
    np.testing.assert_array_equal(found["y"], [1, 2, 3, 4, *[nan] * 9, 6])


def test_six_digits_are_what_their_name_says():
    assert read("week,y\n202001,1\n202053,2").index.tolist() == list(
        pd.to_datetime(["2019-12-30", "2020-12-28"])
    )
    assert read("step,y\n202001,1\n202002,2").index.tolist() == [202001, 202002]


def test_a_space_in_a_label_is_not_the_separator():
    found = read("shop,y\nShop 1,5\nShop 1,6\n")
    assert found.to_dict("list") == {"unique_id": ["Shop 1"] * 2, "ds": [0, 1], "y": [5, 6]}


def test_other_columns_of_a_long_file_are_kept():
    text = "shop,day,sold,hours,zip,y\na,1,5,8,01,x\na,2,6,9,02,x\nb,1,7,8,01,z\n"
    expected = {"unique_id": [*"aab"], "ds": [1, 2, 1], "y": [5, 6, 7], "hours": [8, 9, 8]}
    found = read(text, id="SHOP", value="sold").to_dict("list")
    assert found == expected | {"zip": ["01", "02", "01"], "y_": [*"xxz"]}


def test_several_columns_make_an_id():
    text = "store,item,t,y\n" + "".join(f"{s},{i},{t},{t}\n" for s in "ab" for i in "xy" for t in (1, 2))
    with pytest.raises(jx.DataError, match="id=, or several that make one: 'store', 'item'"):
        read(text)
    assert read(text, id=["store", "item"])["unique_id"].unique().tolist() == ["a/x", "a/y", "b/x", "b/y"]


def test_a_file_of_many_chunks():
    g = np.random.default_rng(0)
    frame = pd.DataFrame({"unique_id": np.repeat([f"{i:04}" for i in range(1000)], 100)})
    frame = frame.assign(ds=np.tile(np.arange(100), 1000), y=g.normal(size=len(frame)))
    same(read(frame.sample(frac=1, random_state=0).to_csv(index=False)), frame)


AS_DOWNLOADED = {
    "fred_GDP.csv": "us_gdp_quarterly.csv",
    "french_factors_daily_excerpt.CSV": "french_factors_daily.csv",
    "measuringworth_djia_excerpt.csv": "djia_daily.csv",
    "yahoo_msft_excerpt.csv": "msft_daily.csv",
}


@pytest.mark.parametrize("name", AS_DOWNLOADED)
def test_downloads_equal_their_tidied_copies(name, paper_folder, paper_data):
    value = ["close", "adj_close"] if name.startswith("yahoo") else None
    found = jx.read_table(paper_folder / "as-downloaded" / name, value=value)
    tidied = paper_data(AS_DOWNLOADED[name])
    lines = (paper_folder / "as-downloaded" / name).read_text().splitlines()
    assert len(found) == sum(line.lstrip('"')[:1].isdigit() for line in lines)
    shared = found.index[found.index >= tidied.index[0]]
    assert len(shared)
    np.testing.assert_array_equal(found.loc[shared], tidied.loc[shared])


def test_downloads_with_several_tables_and_with_flags(paper_folder):
    path = paper_folder / "as-downloaded" / "french_10_industry_monthly_whole.CSV"
    with pytest.raises(jx.DataError, match=r"it has 8 tables.*table="):
        jx.read_table(path)
    rows = [line.split(",") for line in path.read_text().splitlines() if line.strip()[:1].isdigit()]
    tables = [jx.read_table(path, table=number) for number in range(1, 9)]
    np.testing.assert_array_equal(np.concatenate(tables), np.array(rows, float)[:, 1:])
    same(jx.read_table(path, table="equal weighted returns -- annual"), tables[3])

    path = paper_folder / "as-downloaded" / "tmy3_greensboro_excerpt.csv"
    with pytest.warns(UserWarning, match="left out.*'TotCld source'"):
        weather = jx.read_table(path)
    plain = pd.read_csv(path, skiprows=1)
    np.testing.assert_array_equal(weather, plain.select_dtypes("number"))
    assert (weather.index == pd.date_range("1988-01-01 01:00", periods=len(plain), freq="h")).all()


@pytest.mark.parametrize("fraction", ["", ".5", ".000001", ".000000001"])
@pytest.mark.parametrize("offset", ["+02:00", "-05:30"])
def test_an_offset_holds_at_any_precision(fraction, offset):
    times = [f"2024-01-01T0{hour}:00:00{fraction}{offset}" for hour in (5, 6)]
    found = read("t,y\n" + "".join(f"{time},1\n" for time in times))
    assert found.index.tolist() == [pd.Timestamp(time) for time in times]
