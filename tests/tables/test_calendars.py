"""The calendar that is learnt from the times: where it goes on, what it fills, and its natural periods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxew as jx
from tests.samples import GIVEN


def days(weekmask, start="2024-01-01", count=200, **options):
    return pd.bdate_range(start, periods=count, freq="C", weekmask=weekmask, **options)


def hours(is_open, freq="h", zone=None, start="2024-02-05", weeks=11):
    grid = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(weeks=weeks), freq=freq, tz=zone)
    return grid[is_open(grid.day_of_week, grid.hour + grid.minute / 60)]


def shop(day, hour):
    return (hour >= 8) & (hour <= 17)


def short_saturday(day, hour):
    return shop(day, hour) & (day < 6) & ((day < 5) | (hour <= 12))


def retail(weeks):
    return pd.Timestamp("2021-01-30") + pd.to_timedelta(7 * np.cumsum(weeks), "D")


def iso_weeks(start, count):
    found = pd.date_range(start, periods=count, freq="7D").isocalendar()
    return pd.Index((100 * found.year + found.week).to_numpy(int))


def spelt(dates, format):
    return dates.strftime(format).astype(int)


def frame(times, id="a"):
    return pd.DataFrame({"unique_id": id, "ds": times, "y": 1.0})


def future(fit, horizon):
    return fit.forecast(horizon).to_frame(level=None).ds.tolist()


MON_SAT, YEAR = "Mon Tue Wed Thu Fri Sat", 365.25 / 7
MONTHS = pd.date_range("2020-01-01", periods=60, freq="MS")
# Each has its times, how many of them are the past, and its natural periods.
CALENDARS = {
    "Mon-Sat": (days(MON_SAT), 120, (6, 6 * YEAR)),
    "three weeks of Mon-Sat": (days(MON_SAT), 18, (6, 6 * YEAR)),
    "Sun-Thu": (days("Sun Mon Tue Wed Thu"), 22, (5, 5 * YEAR)),
    "Mon Wed Fri": (days("Mon Wed Fri"), 12, (3, 3 * YEAR)),
    "weekends": (days("Sat Sun"), 20, (2, 2 * YEAR)),
    "closed on Wednesdays, in Paris": (days("1101111", tz="Europe/Paris"), 70, (6, 6 * YEAR)),
    "8 to 17": (hours(shop), 40, (10, 70)),
    "two working weeks": (hours(lambda d, h: shop(d, h) & (d < 5)), 100, (10, 50)),
    "lunch": (hours(lambda d, h: shop(d, h) & (h // 1 != 12) & (d < 6), "15min"), 700, (33, 198)),
    "short Saturday": (hours(short_saturday), 170, (55,)),
    "late Thursday": (hours(lambda d, h: shop(d, h) | ((d == 3) & (h > 17) & (h < 21))), 250, (73,)),
    "nights": (hours(lambda d, h: (h >= 20) | (h < 3)), 100, (7, 49)),
    "all week but weekends": (hours(lambda d, h: d < 5), 400, (24, 120)),
    "an exchange before the clocks change": (
        hours(lambda d, h: (h >= 9.5) & (h < 16) & (d < 5), "5min", "America/New_York"),
        78 * 25,
        (78, 390),
    ),
    "a shop after the clocks change": (hours(shop, zone="Europe/Paris"), 600, (10, 70)),
    "half past": (hours(shop) + pd.Timedelta("30min"), 95, (10, 70)),
    "every six local hours": (
        pd.date_range("2024-03-20", periods=1000, freq="6h").tz_localize("Europe/Paris"),
        960,
        (4, 28),
    ),
    "hourly": (pd.date_range("2024-03-20", periods=400, freq="h", tz="Europe/Paris"), 250, (24, 168)),
    "4-4-5": (retail([4, 4, 5] * 20), 26, (12,)),
    "4-5-4 with a 53rd week": (retail([4, 5, 4] * 11 + [4, 5, 5] + [4, 5, 4] * 12), 38, (12,)),
    "13 periods": (retail([4] * 60), 30, (YEAR / 4,)),
    "yyyymm": (spelt(MONTHS, "%Y%m"), 22, (12,)),
    "yyyymm within a year": (spelt(MONTHS[14:], "%Y%m"), 9, (12,)),
    "yyyymm by quarters": (spelt(MONTHS[2::3], "%Y%m"), 9, (4,)),
    "yyyymmdd": (spelt(days(MON_SAT), "%Y%m%d"), 45, (6, 6 * YEAR)),
    "ISO yyyyww": (iso_weeks("2019-01-07", 200), 95, (YEAR,)),
    "WEEKNUM": (pd.Index([100 * y + w for y in (2021, 2022, 2023) for w in range(1, 54)]), 100, (53,)),
    "52 weeks": (pd.Index([100 * y + w for y in range(2020, 2028) for w in range(1, 53)]), 350, (52,)),
    "periods": (days(MON_SAT).to_period("D"), 60, (6, 6 * YEAR)),
    "a count": (pd.Index(np.arange(200_001, 200_200)), 40, ()),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_times_go_on_by_those_that_occur(name):
    """B1 and B2."""
    times, count, _ = CALENDARS[name]
    fit, expected = jx.fit(GIVEN, frame(times[:count])), times[count : count + 70].tolist()
    assert future(fit, len(expected)) == expected
    assert future(pickle.loads(pickle.dumps(fit)).update([1.0, 1.0]), 3) == expected[2:5]


@pytest.mark.parametrize("name", CALENDARS)
def test_natural_periods(name):
    from jaxew._tables.overview import of_times

    times, count, periods = CALENDARS[name]
    found = of_times(times[:count])
    assert found.periods == pytest.approx(periods) and (found.gaps, found.extras) == (0, 0)


@pytest.mark.parametrize("name", CALENDARS)
def test_auto_fills_the_gaps_of_the_calendar(name, tmp_path):
    times = CALENDARS[name][0][:-3]
    absent = [len(times) - k for k in (9, 8, 3)]
    whole = jx.fit(GIVEN, frame(times.delete(absent)), freq="auto")
    jx.fit(GIVEN, frame(times[:-9]), freq="auto").save(tmp_path / "fit")
    updated = jx.load(tmp_path / "fit").update(frame(times.delete(absent)[-6:]))
    for fit in (whole, updated):
        assert fit.filter().to_frame().index.tolist() == times.tolist() and fit.nobs == len(times) - 3
        assert future(fit, 3) == CALENDARS[name][0][-3:].tolist()


@pytest.mark.parametrize(
    ("times", "count", "absent", "strays"),
    [
        (days(MON_SAT), 120, [0, 76, 77, 104, 111, 118], []),
        (days(MON_SAT), 120, [50], ["2024-05-05"]),
        (days("Mon Wed Fri"), 60, [40, 55], ["2024-05-07"]),
        (hours(short_saturday), 440, range(340, 350), ["2024-03-27 19:00"]),
        (days("Fri"), 40, [39], ["2024-10-03"]),
        (MONTHS, 30, [], ["2022-06-02"]),
        (MONTHS[::3], 14, [], ["2023-05-05"]),
    ],
)
def test_holidays_and_stray_rows_do_not_hide_the_calendar(times, count, absent, strays):
    past = times[:count].delete(list(absent)).append(pd.DatetimeIndex(strays))
    assert future(jx.fit(GIVEN, frame(past)), 6) == times[count : count + 6].tolist()


@pytest.mark.parametrize(("before", "after"), [("1111111", "1111110"), ("1111100", "1111111")])
def test_a_week_that_has_changed_is_followed(before, after):
    later = days(after, "2024-07-01")
    past = days(before)[days(before) < later[0]].append(later[:36])
    assert future(jx.fit(GIVEN, frame(past)), 14) == later[36:50].tolist()


@pytest.mark.parametrize("freq", ["D", "h"])
def test_rows_that_are_absent_by_chance_close_nothing(freq):
    g, grid = np.random.default_rng(0), pd.date_range("2024-01-01", periods=400, freq=freq)
    lengths, shares = g.integers(21, 400, 1000), g.choice([0.3, 0.5, 0.7, 0.9, 0.97], 1000)
    is_there = (g.random((1000, 400)) < shares[:, None]) & (np.arange(400) < lengths[:, None])
    is_there[np.arange(1000)[:, None], lengths[:, None] - [1, 2]] = True  # which shows the step
    ids, positions = np.nonzero(is_there)
    found = jx.fit_many(GIVEN, frame(grid[positions], ids)).forecast(168).to_frame(None)
    steps = np.diff(found.ds.to_numpy().reshape(1000, -1)) / (grid[1] - grid[0])
    assert (steps != 1).any(axis=1).sum() <= 2


def test_one_absent_sunday_is_neither_closed_nor_filled():
    past = days(MON_SAT)[:12]
    fit = jx.fit(GIVEN, frame(past), freq="auto")
    assert len(fit.filter().mean) == 12 and future(fit, 1) == [pd.Timestamp("2024-01-14")]


def test_each_series_has_its_own_calendar_and_a_short_one_takes_the_usual(tmp_path):
    usual, other, daily = days(MON_SAT), days("Sun Mon Tue Wed Thu"), days("1111111")
    parts = {"a": usual[:60], "b": usual[6:60], "c": other[:60], "d": daily[:60], "e": usual[57:60]}
    parts["f"] = daily[5:7]  # a Saturday and a Sunday
    fits = jx.fit_many(GIVEN, pd.concat(frame(times, id) for id, times in parts.items()))
    expected = [*usual[60:67], *usual[60:67], *other[60:67], *daily[60:67], *usual[60:67], *daily[7:14]]
    assert future(fits, 7) == expected
    fits["e"].save(tmp_path / "fit")
    assert future(jx.load(tmp_path / "fit"), 7) == usual[60:67].tolist()


@pytest.mark.parametrize("name", ["8 to 17", "yyyymm", "ISO yyyyww", "yyyymmdd", "periods", "4-4-5"])
def test_a_short_series_keeps_its_panels_calendar_when_taken_out(name):
    times, count, _ = CALENDARS[name]
    fits = jx.fit_many(GIVEN, pd.concat([frame(times[:count]), frame(times[count - 4 : count], "b")]))
    assert future(fits, 12)[12:] == future(fits["b"], 12) == times[count : count + 12].tolist()


def test_a_given_frequency_is_the_grid_whatever_is_closed():
    past = hours(shop)[:120]
    fit = jx.fit(GIVEN, frame(past), freq="h")
    assert len(fit.filter().mean) == 11 * 24 + 10 and future(fit, 1) == [past[-1] + pd.Timedelta("1h")]


def test_an_hour_that_the_clocks_skip_is_not_given_twice():
    times = hours(lambda d, h: d != 2, zone="Europe/Paris")
    count = times.get_loc(pd.Timestamp("2024-03-30 20:00", tz="Europe/Paris"))
    assert future(jx.fit(GIVEN, frame(times[:count])), 100) == times[count : count + 100].tolist()


def test_a_backtest_counts_the_steps_of_the_calendar():
    times = days(MON_SAT)[:120]
    for refit in (True, False):
        found = jx.backtest(GIVEN, frame(times.delete(110)), 6, 2, refit=refit, level=None, freq="auto")
        assert found.ds.tolist() == times[108:].tolist()
        assert_array_equal(found.y.isna(), np.arange(12) == 2)


@pytest.mark.parametrize("freq", ["auto", "1mo"])
def test_bad_empty_and_new_series_leave_the_filling_of_others_alone(freq):
    repeated, undated = frame(MONTHS[[0, 1, 1, 2, 4, 5, 6, 7]], "b"), frame(pd.DatetimeIndex([pd.NaT]), "c")
    with pytest.warns(UserWarning, match="2 of 3"):
        fits = jx.fit_many(GIVEN, pd.concat([frame(MONTHS[:9].delete(4)), repeated, undated]), freq=freq)
    later = [frame(MONTHS[10:12]), frame(MONTHS[3:5], "b"), frame(MONTHS[:8].delete(2), "d")]
    with pytest.warns(UserWarning, match="2 of 4"):
        fits = fits.update(pd.concat(later))
    assert (fits.status == "invalid_data").tolist() == [False, True, True, False]
    assert [len(path) for path in fits.filter().mean] == [12, 9, 0, 8]
    assert future(fits, 1)[::3] == [MONTHS[12], MONTHS[8]]


@pytest.mark.parametrize("count", [4, 13])
def test_years_of_quarters_or_of_thirteen_periods_have_no_gaps(count):
    codes = [100 * year + period for year in (2020, 2021, 2022) for period in range(1, count + 1)]
    frame = pd.DataFrame({"ds": codes, "y": 3})
    fit = jx.fit(jx.EW(jx.Poisson(), 0.8, 0.7, 5.0), frame, freq="auto")
    assert len(fit.filter().mean) == 3 * count
    assert fit.forecast(2).to_frame()["ds"].tolist() == [202301, 202302]
