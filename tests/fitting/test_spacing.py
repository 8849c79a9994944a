"""`dt=`: rows at irregular times."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxew as jx
import jaxew.dask
from jaxew import losses
from tests.samples import GIVEN, POISSON, c, nan, put, r, w

GAPS = np.random.default_rng(0).integers(1, 6, 60)
PLACES = GAPS.cumsum() - GAPS[0]
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(PLACES, "D")
TIMES = pd.Timestamp("2024-01-01") + pd.to_timedelta(
    np.random.default_rng(0).exponential(9e4, 60).cumsum().round(), "s"
)


def with_missing_steps(y):
    full = np.full(PLACES[-1] + 1, nan)
    full[PLACES] = y[:60]
    return full


@pytest.mark.parametrize(
    "model",
    [jx.EW(jx.GaussianMean(1.0), 1.0, 0.5 ** (1 / 3), 0.0), jx.EWMM(losses.Square(), 3.0)],
    ids=["EW", "EWMM"],
)
def test_it_equals_pandas_with_times(model):
    y = pd.Series(put(w, 9, nan)[:60], TIMES)
    assert_allclose(
        jx.fit(model, y, dt="D").filter().theta, y.ewm(halflife="3D", times=TIMES).mean(), rtol=1e-10
    )


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (GIVEN, c),
        (jx.EW(jx.GaussianVariance(), 0.7, 0.9, 1.0, start="steady"), r),
        (jx.EW(jx.Poisson(), 0.6, 1.0, 4.0), c),
        (jx.ProPar(jx.Poisson(), 0.05, 0.9, 1.5), c),
        (jx.GAS(jx.StudentTScale(df=6.0), 0.08, 0.9, 0.0, leverage=-0.03), r),
    ],
)
def test_whole_numbers_equal_missing_steps(model, y, x64):
    fit, full = jx.fit(model, y[:60], dt=np.r_[nan, GAPS[1:]]), jx.fit(model, with_missing_steps(y))
    assert_allclose(
        [fit.log_likelihood, model.log_likelihood(y[:60], dt=GAPS)], full.log_likelihood, rtol=1e-10
    )
    for kind in ["filter", "predict"] + ["smooth"] * isinstance(model, jx.EW):
        assert_allclose(getattr(fit, kind)().theta, getattr(full, kind)().theta[PLACES], rtol=1e-9)
    if isinstance(model, jx.EW):
        assert_allclose(fit.forecast(1, dt=4).mu, full.update([nan] * 3).forecast(1).mu, rtol=1e-10)


@pytest.mark.parametrize("start", ["exact", "steady"])
def test_a_regression_equals_direct_sums_and_missing_steps(start):
    model = jx.EW(jx.Regression(jx.GaussianMean(1.0)), 0.8, 0.9, [0.5, -1.0], start=start)
    x, y = np.c_[np.ones(60), r[60:120]], put(r, 9, nan)[:60]
    fit = jx.fit(model, y[:40], x=x[:40], dt=GAPS[:40]).update(y[40:], x=x[40:], dt=GAPS[40:])
    steps, full_y = np.arange(PLACES[-1] + 1), with_missing_steps(y)
    full = jx.fit(model, full_y, x=x[np.searchsorted(PLACES, steps)])
    assert_allclose(fit.log_likelihood, full.log_likelihood, rtol=1e-9)
    assert_allclose(fit.filter().theta[2:], full.filter().theta[PLACES[2:]], rtol=1e-7)
    assert_allclose(fit.predict().mean, full.predict().mean[PLACES], rtol=1e-7)
    if start == "exact":
        # A gap after the step repeats the row that begins it.
        now = PLACES[30]
        rows = x[
            np.where(
                steps <= now, np.searchsorted(PLACES, steps), np.searchsorted(PLACES, steps, "right") - 1
            )
        ]
        weighted, seen = rows.T * 0.9 ** abs(steps - now), ~np.isnan(full_y)
        target = 0.2 * rows @ [0.5, -1.0] + 0.8 * np.nan_to_num(full_y)
        exact = np.linalg.solve((weighted * (0.2 + 0.8 * seen)) @ rows, weighted @ target)
        assert_allclose(fit.smooth().theta[30], exact, rtol=1e-7)
    for call in (lambda: jx.fit(model, y, x=x, dt=0.5), lambda: fit.forecast(1, x=x[:1], dt=0.5)):
        with pytest.raises(ValueError, match=r"dt is 0\.5 .* at least 1 for EW"):
            call()
    assert np.isnan(model.log_likelihood(y, x=x, dt=0.5))


@pytest.mark.parametrize("model", [POISSON, jx.Adjusted(POISSON, 7)])
def test_the_estimates_are_those_with_missing_steps(model):
    y = pd.Series(c[:60], DAYS)
    fit, full = jx.fit(model, y, dt="1D"), jx.fit(model, y, freq="D")
    if model is POISSON:
        assert fit.params == pytest.approx(full.params, rel=1e-4) and fit.stderr == pytest.approx(
            full.stderr, rel=1e-3, nan_ok=True
        )
    # Under an effect, the anchor's weight in a gap is that of the row that ends it.
    assert fit.log_likelihood == pytest.approx(full.log_likelihood, abs=1e-6 if model is POISSON else 1.0)


@pytest.mark.parametrize("dt", ["1D", "gap"])
@pytest.mark.parametrize(
    "model", [GIVEN, jx.Best({"a": GIVEN, "b": jx.ETS("ANN", alpha=0.0, level0=99.0, scale=1.0)})]
)
def test_it_passes_through_files_updates_and_backtests(model, dt, tmp_path):
    rows = pd.DataFrame({"unique_id": "a", "ds": DAYS, "y": c[:60], "gap": np.r_[nan, GAPS[1:]]})
    jx.fit_many(model, rows[:40].drop(index=7), dt=dt).save(tmp_path / "fit")
    fits = jx.load(tmp_path / "fit").update(
        pd.concat([rows[7:8], rows[40:], rows.assign(unique_id="b")]), revise=True
    )
    full = jx.fit(GIVEN, with_missing_steps(c))
    assert_allclose(fits.log_likelihood, full.log_likelihood, rtol=1e-10)
    windows = jx.backtest(model, rows, 1, 3, refit=False, level=None, dt=dt)
    assert_allclose(windows.forecast, full.predict().mean[PLACES[-3:]], rtol=1e-10)


@pytest.mark.parametrize("model", [GIVEN, POISSON, jx.Adjusted(GIVEN, 3)])
def test_a_wide_batch_equals_one_series(model):
    y, dt = np.tile(c, 3), np.tile(GAPS, 10)
    fit, fits = jx.fit(model, y, dt=dt), jx.fit_many(model, [y] * 600, dt=dt[None].repeat(600, axis=0))
    assert_allclose(fits.log_likelihood, fit.log_likelihood, rtol=1e-7)
    assert_allclose(fits.forecast(1).mean[0], fit.forecast(1).mean, rtol=1e-3)


def test_two_step_errors_are_those_with_missing_steps():
    model = jx.EW(jx.Poisson(), 0.7, 0.9)
    fit = jx.fit(model, c[:60], method="two_step", dt=GAPS)
    assert fit.stderr == pytest.approx(jx.fit(model, with_missing_steps(c), method="two_step").stderr)


def test_a_unit_that_does_not_suit_the_search_brings_a_warning():
    with pytest.warns(UserWarning, match="dt averages 2.*e\\+05, .* about 1"):
        jx.fit(POISSON, pd.Series(c[:60], DAYS), dt="1s")
    jx.fit(GIVEN, pd.Series(c[:60], DAYS), dt="1s")


def test_a_forecast_follows_the_calendar_or_its_own_dt():
    fit = jx.fit(GIVEN, pd.Series(c[:60], pd.bdate_range("2024-01-01", periods=60)), dt="1D")
    frame = fit.forecast(2).to_frame()
    pd.testing.assert_frame_equal(frame, fit.forecast(2, dt=[3, 1]).to_frame())
    assert frame.ds.dt.day_name().tolist() == ["Monday", "Tuesday"]
    assert fit.forecast(1, dt=0.5).to_frame().ds[0] == pd.Timestamp("2024-03-22 12:00")


def test_on_dask():
    rows = pd.DataFrame({"unique_id": "a", "ds": DAYS, "y": c[:60], "gap": GAPS})
    for dt in ("1D", "gap"):
        with dask.config.set(scheduler="synchronous"):
            found = (
                jaxew.dask.fit_many(GIVEN, dd.from_pandas(rows, npartitions=2), dt=dt).to_frame().compute()
            )
        assert_allclose(found.log_likelihood, jx.fit(GIVEN, with_missing_steps(c)).log_likelihood)


def test_rows_that_keep_to_no_calendar_bring_a_warning():
    with pytest.warns(UserWarning, match="the time between rows varies, .* dt='1D'"):
        jx.fit(GIVEN, pd.Series(c[:60], TIMES))
    with pytest.warns(UserWarning, match="the time between rows varies, .* freq='D'"):
        jx.fit(GIVEN, pd.Series(c[:60], DAYS))
    for times in (
        pd.bdate_range("2024-01-01", periods=62).delete([9, 30]),
        pd.date_range("2020", periods=60, freq="ME"),
    ):
        jx.fit(GIVEN, pd.Series(c[:60], list(times)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jx.fit(GIVEN, c[:3], dt=[1, -1, 1]), "dt is -1 at position 1"),
        (lambda: jx.fit(GIVEN, c[:3], dt=[1, 1, nan]), "dt is nan at position 2"),
        (lambda: jx.fit(GIVEN, c, dt="1D"), "dt must be numbers, a column, or the length of a step"),
        (lambda: jx.fit(GIVEN, pd.Series(c[:60], DAYS), dt="gaps"), "such as '1D', but it is 'gaps'"),
        (lambda: jx.fit(GIVEN, pd.Series(c[:60], DAYS), dt=GAPS, freq="D"), "no absent rows"),
        (lambda: jx.fit(GIVEN, pd.Series(c[:60], DAYS), dt="MS"), "but it is 'MS'"),
        (lambda: jx.fit(jx.ETS("ANN"), w, dt=2), "no use for dt"),
        (lambda: jx.fit(jx.GAS(jx.Poisson(), phi=-0.5), c, dt=2), "phi must be"),
        (lambda: jx.fit(GIVEN, c, dt=2).update([1]), "new steps need dt="),
        (lambda: jx.fit(GIVEN, c).forecast(1, dt=2), "made without dt="),
        (lambda: jx.fit(GIVEN, c, dt=2).forecast(1, dt=-1), "dt is -1 at step 1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
