"""Times as text with offsets, in Arrow or narrow types, and `freq` as polars writes it."""

import io
import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxew as jx
import jaxew.dask
from tests.samples import GIVEN
from tests.tables.test_calendars import CALENDARS, frame, future


def on_dask(data, horizon, **keywords):
    with dask.config.set(scheduler="synchronous"):
        fits = jaxew.dask.fit_many(GIVEN, dd.from_pandas(data.reset_index(drop=True), 5), **keywords)
        found = fits.forecast(horizon).to_frame(None).compute()
    return found.sort_values("unique_id", kind="stable").ds.tolist()


def polars(times):
    return pl.DataFrame({"unique_id": "a", "ds": times, "y": 1.0})


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "America/Denver", "Australia/Lord_Howe"])
@pytest.mark.parametrize(("freq", "count"), [("MS", 14), ("ME", 14), ("W-MON", 60), ("D", 290), ("B", 215)])
def test_text_whose_offsets_vary_goes_on_in_local_time(zone, freq, count):
    """B3."""
    times = pd.date_range("2023-01-01", periods=count + 40, freq=freq, tz=zone)
    text = frame(times[:count]).to_csv(index=False)
    for data in (jx.read_table(io.StringIO(text)), pd.read_csv(io.StringIO(text))):
        for given in (None, freq):
            assert list(map(str, future(jx.fit(GIVEN, data, freq=given), 40))) == list(
                map(str, times[count:])
            )


def test_an_update_in_summer_shows_the_zone_of_a_winter(tmp_path):
    times = pd.date_range("2023-11-01", periods=14, freq="MS", tz="Europe/Paris")
    for freq in (None, "MS"):
        fit = jx.fit(GIVEN, frame(times[:5].astype(str)), freq=freq).update(frame(times[5:7].astype(str)))
        fit.save(tmp_path / "fit")
        assert future(jx.load(tmp_path / "fit"), 7) == times[7:].tolist()


@pytest.mark.parametrize("zone", ["Europe/Paris", "Europe/London", "America/New_York", "Pacific/Auckland"])
@pytest.mark.parametrize("count", [14, 19])
def test_local_months_that_are_held_in_utc_keep_their_day(zone, count):
    times = pd.date_range("2023-01-01", periods=count + 12, freq="MS", tz=zone)
    found = pd.DatetimeIndex(future(jx.fit(GIVEN, frame(times[:count].tz_convert("UTC"))), 12))
    assert found.tz_convert(zone).normalize().tolist() == times[count:].tolist()


@pytest.mark.parametrize("offset", ["+01:00", "-05:00", "+05:30", "Z"])
def test_polars_text_with_an_offset(offset):
    """B5."""
    texts = [f"2024-01-{day:02}T00:00:00{offset}" for day in range(1, 12)]
    found = jx.fit_many(GIVEN, polars(texts[:8])).forecast(3).to_frame(None)
    assert found["ds"].to_list() == pd.to_datetime(texts[8:]).tolist()


@pytest.mark.parametrize(
    "freq",
    ["1mo", "2mo", "1q", "1y", "1y6mo", "1w", "2w", "1d", "3d", "1d12h", "1h", "1h30m", "15m", "1s", "5ms"],
)
@pytest.mark.parametrize("start", ["2024-01-01", "2024-01-17 09:00", "2024-01-31"])
def test_polars_durations(freq, start):
    """B5, against polars' own arithmetic."""
    first = pl.Series([pd.Timestamp(start).to_pydatetime()])
    parts = re.findall(r"(\d+)(\D+)", freq)
    times = pl.concat(
        [first.dt.offset_by("".join(f"{int(n) * k}{unit}" for n, unit in parts)) for k in range(14)]
    )
    fits = jx.fit_many(GIVEN, polars(times.gather([0, 1, 2, 4, 5, 6, 7, 9])), freq=freq)
    assert fits.filter().to_frame()["ds"].to_list() == times[:10].to_list()
    assert fits.forecast(4).to_frame(None)["ds"].to_list() == times[10:].to_list()


def test_weeks_and_months_with_no_day_named_keep_each_series_own(tmp_path):
    mondays = pd.date_range("2024-01-01", periods=9, freq="W-MON")
    assert future(jx.fit(GIVEN, frame(mondays[:8].delete(3)), freq="W"), 1) == [mondays[8]]
    ends = pd.date_range("2023-04-30", periods=14, freq="ME")
    jx.fit(GIVEN, frame(ends[:6]), freq="1mo").save(tmp_path / "fit")
    fit = jx.load(tmp_path / "fit").update(frame(ends[8:11]))
    assert fit.filter().to_frame().index.tolist() + future(fit, 3) == ends.tolist()
    with pytest.raises(jx.DataError, match="2024-01-08 is not on freq='1mo'; freq='auto' follows"):
        jx.fit(GIVEN, frame(mondays), freq="1mo")
    for wrong in ("0mo", "-1mo", "1 month", ""):
        with pytest.raises(ValueError, match="polars duration"):
            jx.fit(GIVEN, frame(mondays), freq=wrong)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "Int16", "int32", "uint32", "int8[pyarrow]"])
def test_narrow_integers_go_on_past_their_type(dtype):
    """B6."""
    top = int(np.iinfo(dtype.lower().removesuffix("[pyarrow]")).max)
    data = frame(pd.array(np.arange(top - 9, top + 1), dtype))
    fit = jx.fit(GIVEN, data, freq=1)
    assert future(fit, 2) == on_dask(data, 2) == [top + 1, top + 2]
    assert fit.update([1.0]).filter().to_frame().index[-1] == top + 1


@pytest.mark.parametrize(
    "dtype", ["timestamp[s]", "timestamp[ns]", "timestamp[us, tz=Europe/Paris]", "date32", "date64"]
)
def test_arrow_times(dtype):
    """C4."""
    times = pd.date_range("2024-03-20", periods=14, tz="Europe/Paris" if "tz" in dtype else None)
    data = frame(pd.Series(times[:10] if "stamp" in dtype else times[:10].date, dtype=f"{dtype}[pyarrow]"))
    for layout in (data, data[["ds", "y"]].rename(columns={"ds": "day"}), data.set_index("ds").y):
        assert future(jx.fit(GIVEN, layout), 4) == times[10:].tolist()
    assert on_dask(data, 4) == times[10:].tolist()
    with pytest.raises(jx.DataError, match="a time is missing"):
        jx.fit(GIVEN, data.assign(ds=data.ds.shift()))


@pytest.mark.parametrize("name", ["Mon-Sat", "short Saturday", "ISO yyyyww"])
@pytest.mark.parametrize("freq", [None, "auto"])
def test_dask_has_the_same_calendars(name, freq):
    times, count, _ = CALENDARS[name]
    data = pd.concat(
        frame(times[count - size : count], f"{size:03}") for size in (1, 2, 3, 5, count - 1, count)
    )
    assert on_dask(data, 12, freq=freq) == times[count : count + 12].tolist() * 6
