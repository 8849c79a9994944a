import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxew as jx
from tests.samples import GIVEN, c, df, nan, put, t

WIDE = df.pivot(index="ds", columns="unique_id", values="y")


def polars(frame):
    return pl.DataFrame(frame.to_dict("list"))


def future(fit, horizon=3):
    return fit.forecast(horizon).to_frame(level=None)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (df.sample(frac=1, random_state=0), {}),
        (df.assign(note="x"), {}),
        (df.set_index("ds"), {}),
        (df.set_index("unique_id"), {}),
        (df.set_index(["unique_id", "ds"]), {}),
        (df.set_index(["ds", "unique_id"]).y, {}),
        (df.assign(created=df.ds.to_numpy()[::-1]).set_index("ds"), {}),
        (df.assign(ds=df.ds.astype(str)), {}),
        (df.assign(ds=df.ds.dt.date), {}),
        (df.set_axis(["shop", "day", "sold"], axis=1), {"id": "shop", "time": "day", "value": "sold"}),
        (WIDE, {}),
        (WIDE[::-1], {}),
        (WIDE.reset_index(names="day"), {}),
        (polars(df[::-1]), {}),
        (polars(df).lazy(), {}),
        (polars(WIDE.reset_index()), {}),
    ],
)
def test_every_layout_gives_the_result_of_the_array(data, options):
    frame = future(jx.fit_many(GIVEN, data, **options))
    assert isinstance(frame, pd.DataFrame) == isinstance(data, pd.DataFrame | pd.Series)
    assert list(frame["unique_id"]) == ["a"] * 3 + ["b"] * 3
    assert list(frame["ds"]) == list(pd.date_range("2021-06-09", periods=3)) * 2
    assert_array_equal(frame["forecast"], jx.fit_many(GIVEN, c.reshape(2, 100)).forecast(3).mean.ravel())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.concat([df, df[:1]]), "time 2021-03-01 is repeated"),
        (df.assign(ds=df.ds.mask(t == 9)), "time is missing"),
        (df.assign(y=put(c, 9, -1)), r"position 9 \(2021-03-10\)"),
    ],
)
def test_a_bad_row_spoils_its_own_series(data, message):
    with pytest.warns(UserWarning, match=f"1 of 2.*'a'.*{message}"):
        fits = jx.fit_many(GIVEN, data)
    assert fits.status.tolist() == ["invalid_data", "converged"]
    pd.testing.assert_frame_equal(future(fits)[3:], future(jx.fit_many(GIVEN, df))[3:])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (df.drop(columns="y"), "'y' is not there; name one with value="),
        (df.drop(columns="ds"), "'ds' is not there; name one with time="),
        (df.assign(ds="31.12.2020"), "must hold dates.*'31.12.2020'"),
        (df.assign(unique_id=df.unique_id.mask(t == 9)), "id is missing in row 9"),
        (df.rename(columns={"unique_id": "shop"}), "'shop'.*name it with id="),
        (WIDE.set_axis(["a", "a"], axis=1), "'a' is repeated"),
        (df[:0], "no series"),
        (df.set_axis(["shop", "day", "y"], axis=1).set_index(["shop", "day"]), "levels.*id= and time="),
        ([WIDE.a, c], "some series have dates"),
        ({"a": c}, "it is a dict"),
    ],
)
def test_a_frame_that_cannot_be_read_says_why(data, message):
    with pytest.raises(jx.DataError, match=message):
        jx.fit_many(GIVEN, data)


def test_ids_go_by_value_and_type():
    fits = jx.fit_many(GIVEN, df.assign(unique_id=[1] * 100 + ["1"] * 100))
    assert fits.ids.tolist() == [1, "1"] and "1" in fits and 0 not in fits
    assert [fits[1].nobs, len(fits)] == [100, 2]
    assert fits[1].log_likelihood == fits.log_likelihood[0] != fits["1"].log_likelihood
    with pytest.raises(KeyError, match="no series has the id 0"):
        fits[0]


@pytest.mark.parametrize(("freq", "steps"), [(None, 98), ("D", 100)])
def test_absent_rows_are_missing_only_with_a_frequency(freq, steps):
    fits = jx.fit_many(GIVEN, df.drop(index=[5, 6]), freq=freq)
    same = jx.fit(GIVEN, put(c, [5, 6], nan)[:100] if freq else np.delete(c[:100], [5, 6]))
    assert len(fits["a"].filter().mean) == steps and fits["a"].log_likelihood == pytest.approx(
        same.log_likelihood
    )
    assert future(fits["a"]).ds.tolist() == list(pd.date_range("2021-06-09", periods=3))


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize(
    "freq",
    [
        "D",
        "B",
        "h",
        "15min",
        "W-WED",
        "2W",
        "MS",
        "ME",
        "BME",
        "BMS",
        "SMS",
        "SME",
        "WOM-3FRI",
        "QS",
        "QE",
        "YS",
        "YE",
        pd.DateOffset(months=1),
    ],
    ids=str,
)
def test_dates_go_on_at_their_own_step(freq, zone):
    # The series ends just before the clocks go forward, and has a gap.
    past = pd.date_range(end="2021-03-13 00:00", periods=30, freq=freq, tz=zone)
    later = pd.date_range(past[-1], periods=40, freq=freq)[1:]
    frame = pd.DataFrame({"unique_id": 0, "ds": past, "y": c[:30]}).drop(index=[25])
    inferred, given = jx.fit_many(GIVEN, frame), jx.fit_many(GIVEN, frame, freq=freq)
    assert given.filter().to_frame().ds.tolist() == list(past)
    for fits in (inferred, given):
        pd.testing.assert_series_equal(future(fits, 39).ds, pd.Series(later, name="ds"))


def test_each_series_keeps_its_own_step_and_phase():
    days = pd.to_datetime(
        ["2021-01-04", "2021-01-18", "2021-02-15", "2021-01-11", "2021-02-08", "2021-03-01"]
    )
    frame = pd.DataFrame({"unique_id": [*"aaabbc"], "ds": days, "y": 1})
    assert future(jx.fit_many(GIVEN, frame[:5]), 1).ds.dt.strftime("%m-%d").tolist() == ["03-01", "03-08"]
    fits = jx.fit_many(GIVEN, frame, freq="2W-MON")
    assert [len(path) for path in fits.filter().mean] == [4, 3, 1]
    assert future(fits, 1).ds.dt.strftime("%m-%d").tolist() == ["03-01", "02-22", "03-15"]
    with pytest.warns(UserWarning, match="2 of 3.*2021-01-04 is not on freq='MS'"):
        assert jx.fit_many(GIVEN, frame, freq="MS").status[2] == "converged"
    with pytest.raises(ValueError, match="give freq="):
        future(jx.fit_many(GIVEN, frame[5:]))


def test_integer_times():
    frame = pd.DataFrame({"unique_id": "a", "ds": [1990, 1995, 2005], "y": [1, 2, 3]})
    assert future(jx.fit(GIVEN, frame), 2).ds.tolist() == [2010, 2015]
    assert jx.fit(GIVEN, frame, freq=5).filter().to_frame().index.tolist() == [1990, 1995, 2000, 2005]
    with pytest.raises(ValueError, match="positive whole number"):
        jx.fit(GIVEN, frame, freq="D")


def test_a_series_keeps_its_dates_and_name_and_row_numbers_are_not_times():
    series = WIDE["a"]
    frame = jx.fit(GIVEN, series[::-1]).smooth().to_frame()
    assert frame.index.equals(series.index) and [frame.index.name, *frame] == ["ds", "a"]
    assert_array_equal(frame.a, jx.fit(GIVEN, c[:100]).smooth().mean)
    shuffled = pd.Series(c, np.random.default_rng(0).permutation(200))
    assert_array_equal(jx.fit(GIVEN, shuffled).filter().mean, jx.fit(GIVEN, c).filter().mean)


def test_n_follows_its_rows():
    n = 1.0 + t % 5
    expected = jx.fit_many(GIVEN, c.reshape(2, 100), n=n.reshape(2, 100)).log_likelihood
    shuffled = df.assign(hours=n).sample(frac=1, random_state=0)
    wide_n = shuffled.pivot(index="ds", columns="unique_id", values="hours")
    for data, given in [
        (shuffled, "hours"),
        (shuffled, shuffled.hours.sort_index()),
        (polars(shuffled), "hours"),
        (WIDE, wide_n[::-1][["b", "a"]]),
        (WIDE, wide_n.to_numpy()),
        (WIDE, n[:100]),
        (list(c.reshape(2, 100)), list(n.reshape(2, 100))),
    ]:
        assert_allclose(jx.fit_many(GIVEN, data, n=given).log_likelihood, expected, rtol=1e-13)


@pytest.mark.parametrize(
    "schema",
    [
        {"unique_id": pl.Categorical, "ds": pl.Date},
        {"unique_id": pl.Enum(["b", "a"]), "ds": pl.Datetime("ms", "Asia/Tokyo")},
        {"unique_id": pl.String, "ds": pl.Datetime("ns")},
    ],
    ids=str,
)
def test_polars_keeps_its_types(schema):
    fits = jx.fit_many(GIVEN, polars(df).cast(schema))
    for frame in (future(fits), fits.filter().to_frame()):
        assert {name: frame.schema[name] for name in schema} == schema
    assert fits.to_frame()["status"].to_list() == ["converged"] * 2
    assert isinstance(fits.conf_int(), pl.DataFrame) and isinstance(
        fits["a"].filter().to_frame(), pl.DataFrame
    )


def test_vectors_in_a_long_frame():
    shares = np.random.default_rng(0).dirichlet([4, 6], 200)
    model = jx.EW(jx.Dirichlet(), 0.5, 0.8, [-1.0, -0.55])
    frame = df.assign(yes=shares[:, 0], no=shares[:, 1])[(t % 100) < 30]
    fits = jx.fit_many(model, frame, value=["yes", "no"])
    assert_allclose(fits.log_likelihood, jx.fit_many(model, shares.reshape(2, 100, 2)[:, :30]).log_likelihood)
    assert "center[no]" in fits.to_frame()


def test_times_in_an_index_are_followed():
    forward = jx.fit(GIVEN, c[:100]).log_likelihood
    years = pd.DataFrame({"y": c[:100]}, pd.Index(range(1900, 2000), name="year"))
    local = pd.date_range("2021-03-01", periods=100, tz="Europe/Paris").astype(str)
    for fit in (
        jx.fit(GIVEN, years.sample(frac=1, random_state=0), time="year"),
        jx.fit(GIVEN, years.y[::-1]),
        jx.fit(GIVEN, pd.Series(c[:100], local)[::-1]),
        jx.fit(GIVEN, pd.DataFrame({"y": c[:100], "restock": WIDE.index[::-1]}, WIDE.index.rename(None))),
        jx.fit(GIVEN, pd.Series(c[:100]), freq=1),
    ):
        assert fit.log_likelihood == forward
    listed = jx.fit_many(GIVEN, [WIDE.a[::-1], WIDE.b[:50]])
    assert listed.log_likelihood[0] == pytest.approx(forward)
    assert future(listed, 1).ds.tolist() == list(pd.to_datetime(["2021-06-09", "2021-04-20"]))


@pytest.mark.parametrize(
    ("usual", "short", "expected"),
    [
        (pd.bdate_range("2021-01-04", periods=10), ["2021-01-13", "2021-01-14", "2021-01-15"], "2021-01-18"),
        (pd.date_range("2021-01", periods=10, freq="ME"), ["2021-01-31", "2021-06-30"], "2021-07-31"),
        (pd.date_range("2021-01", periods=10, freq="6h"), ["2021-01-01 03:00"], "2021-01-01 09:00"),
        (pd.date_range("2021-01", periods=10, freq="MS"), ["2021-01-04", "2021-01-11"], "2021-01-18"),
    ],
)
def test_a_short_series_takes_the_panels_step_if_it_agrees(usual, short, expected):
    times = usual.append(pd.to_datetime(short))
    fits = jx.fit_many(
        GIVEN, pd.DataFrame({"unique_id": ["a"] * 10 + ["b"] * len(short), "ds": times, "y": 1})
    )
    assert future(fits, 1).ds[1] == future(fits["b"], 1).ds[0] == pd.Timestamp(expected)


def test_odd_calendars():
    thirtieths = pd.Series(1, pd.to_datetime(["2020-12-30", "2021-01-30", "2021-02-28"]))
    assert future(jx.fit(GIVEN, thirtieths), 2).ds.dt.strftime("%m-%d").tolist() == ["03-30", "04-30"]
    quarters = pd.Series(1, pd.period_range("2021-01", periods=8, freq="M")[::3])
    assert future(jx.fit(GIVEN, quarters), 1).ds.astype(str).tolist() == ["2021-10"]
    for freq in ("36h", "W"):
        fit = jx.fit(GIVEN, pd.Series(1, pd.date_range("2021-01", periods=3, freq=freq, unit="ns")))
        with pytest.raises(ValueError, match="past the last time"):
            future(fit, 100_000)


def test_dates_as_polars_ids_keep_their_type():
    days = pl.Series(WIDE.index[:2].to_numpy())
    for ids, times in (
        (days.cast(pl.Date), [1, 1]),
        (days.dt.replace(day=1, hour=pl.Series([1, 2])), days.cast(pl.Date)),
    ):
        fits = jx.fit_many(GIVEN, pl.DataFrame({"unique_id": ids, "ds": times, "y": 1}))
        assert fits.filter().to_frame()["unique_id"].to_list() == ids.to_list() and ids[0] in fits


def test_ids_that_differ_after_a_nul_stay_apart():
    assert jx.fit_many(GIVEN, df.assign(unique_id=["a"] * 100 + ["a\0b"] * 100)).ids.tolist() == ["a", "a\0b"]
