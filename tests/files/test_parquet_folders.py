"""Parquet files that differ from one another, and those that pandas wrote from Arrow-backed columns."""

import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxew as jx
from tests.files.variants import LONG, WIDE, read, same

FIRST = pd.DataFrame({"unique_id": "a", "ds": pd.to_datetime(["2021-01-01", "2021-01-02"]), "y": [1, 2]})
SECOND = pd.DataFrame(
    {"unique_id": "a", "ds": pd.to_datetime(["2021-01-03 06:30", "2021-01-04 06:30"]), "y": [0.1, 1e9 + 0.5]}
)
BOTH = pd.concat([FIRST, SECOND], ignore_index=True).astype({"ds": "M8[us]"})


@pytest.fixture
def folder(tmp_path):
    def write(*frames):
        for name, frame in zip("abc", frames, strict=False):
            frame.to_parquet(tmp_path / f"{name}.parquet")
        return tmp_path

    return write


NARROWER = {
    "int": FIRST,
    "nullable int": FIRST.astype({"y": "Int8"}),
    "Arrow int": FIRST.astype({"y": "int64[pyarrow]"}),
    "float32": FIRST.astype({"y": "float32"}),
    "nullable float32": FIRST.astype({"y": "Float32"}),
    "decimal": FIRST.assign(y=[decimal.Decimal(1), decimal.Decimal(2)]),
    "date": FIRST.assign(ds=FIRST.ds.dt.date),
    "milliseconds": FIRST.astype({"ds": "M8[ms]"}),
    "categories": FIRST.astype({"unique_id": "category"}),
    "row numbers": FIRST.set_axis([5, 3]),
}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kind", NARROWER)
def test_a_column_takes_its_widest_type(folder, kind, order):
    same(jx.read_table(folder(*[NARROWER[kind], SECOND][::order])), BOTH)


def test_whole_numbers_keep_their_digits_beside_float32(folder):
    path = folder(FIRST.astype({"y": "float32"}), SECOND.assign(y=np.int32([2**24 + 1, 3])))
    assert jx.read_table(path)["y"].tolist() == [1, 2, 2**24 + 1, 3]


def test_an_empty_file_or_column_has_no_say_in_the_types(folder):
    empty = pd.DataFrame({"unique_id": [], "ds": [], "y": []})
    same(jx.read_table(folder(empty, FIRST.assign(y=None), SECOND)), BOTH.assign(y=BOTH.y[2:]))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (SECOND.rename(columns={"y": "Y"}), "a.parquet has 'y' where b.parquet has 'Y'"),
        (SECOND.assign(unique_id=7), "'unique_id' is .*string in a.parquet, but int64 in b.parquet"),
        (SECOND.assign(y="1,5"), "'y' is int64 in a.parquet, but .*string in b.parquet"),
        (SECOND.assign(ds=SECOND.ds.dt.tz_localize("Asia/Tokyo")), "'ds' is .* a.parquet, .*Tokyo.* b.parq"),
    ],
)
def test_files_that_cannot_be_joined_are_named(folder, second, message):
    with pytest.raises(jx.DataError, match=message):
        jx.read_table(folder(FIRST, second))


def test_a_series_that_only_later_files_have_is_kept(folder):
    with pytest.warns(UserWarning, match="a.parquet lacks 'Café', which b.parquet has"):
        found = jx.read_table(folder(WIDE[["007"]][:2], WIDE[2:]))
    same(found, WIDE.assign(Café=[np.nan, np.nan, 3]))


def test_a_column_that_one_file_requires_may_be_missing_in_another(folder):
    path = folder(FIRST, SECOND.assign(y=[None, 4.0]))
    table = pa.Table.from_pandas(FIRST)
    pq.write_table(table.cast(pa.schema(f.with_nullable(False) for f in table.schema)), path / "a.parquet")
    same(jx.read_table(path), BOTH.assign(y=[1, 2, np.nan, 4]))


ZONED = LONG.assign(ds=LONG.ds.dt.tz_localize("Europe/Paris"))


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (LONG, LONG),
        (ZONED, ZONED),
        (LONG.assign(ds=LONG.ds.dt.date).astype({"unique_id": "category"}), LONG),
        (LONG.set_index(["unique_id", "ds"]), LONG),
        (WIDE, WIDE),
    ],
)
def test_arrow_backed_columns_read_as_plain_ones(frame, expected, tmp_path):
    frame.to_parquet(tmp_path / "plain.parquet")
    same(read(pd.read_parquet(tmp_path / "plain.parquet", dtype_backend="pyarrow").to_parquet()), expected)


def test_periods_stay_periods(folder):
    months = BOTH.assign(ds=pd.period_range("2021-01", periods=4, freq="M"))
    same(jx.read_table(folder(months[:2], months[2:])), months)


def write(path, **tables):
    for name, columns in tables.items():
        pq.write_table(pa.table(columns), path / f"{name}.parquet")
    return path


def test_files_may_disagree_on_columns_that_the_options_leave_unused(tmp_path):
    first = {"ds": [1], "y": [decimal.Decimal("1.5")], "note": ["new"], "a": [1]}
    write(tmp_path, first=first, second={"ds": [2], "y": [10**12], "note": [np.nan], "b": [2]})
    with pytest.warns(UserWarning, match="disagree on 'note', 'a', 'b'"):
        assert jx.read_table(tmp_path, value="y", time="ds")["y"].tolist() == [1.5, 10**12]


def test_whole_numbers_that_floats_would_round_are_refused_by_their_cause(tmp_path):
    write(tmp_path, first={"ds": [1], "y": [2**60 + 1]}, second={"ds": [2], "y": [0.5]})
    with pytest.raises(jx.DataError, match="whole numbers too long for the floats"):
        jx.read_table(tmp_path)
