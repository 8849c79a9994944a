"""`Adjusted` on tables as people have them: dates, closed days, text and columns that say nothing."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import jaxew as jx
from tests.samples import POISSON, SPREAD_COUNTS, USABLE, nan, put, shop, t, w, z

MODEL, X = jx.Adjusted(POISSON, 7), ["promo", "event"]
SHOP = shop()
PAST, COMING = SHOP[:186], SHOP[186:]
FLAT = jx.EW(jx.GaussianMean(), 0.0, 0.5)


@pytest.fixture(scope="module")
def fit():
    return jx.fit(MODEL, PAST, x=X)


def panel(**frames):
    return pd.concat(frame.assign(unique_id=name) for name, frame in frames.items())


def test_text_is_a_column_for_each_category_but_the_blank(fit):
    by_hand = PAST.assign(fair=PAST.event == "fair", rain=PAST.event == "rain")
    expected = jx.fit(MODEL, by_hand, x=["promo", "fair", "rain"])
    assert_allclose(fit.params["coef"], expected.params["coef"], rtol=1e-9)
    assert_allclose(fit.params["coef"], [0.7, 0.5, -0.5], atol=0.2)
    assert "coef[event=fair]" in str(fit.summary())
    assert {"coef[promo]", "coef[event=rain]"} <= set(jx.fit_many(MODEL, panel(a=PAST), x=X).to_frame())


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.astype({"event": "category"}),
        lambda frame: frame.fillna({"event": "usual"}),
        lambda frame: frame.assign(
            event=pd.Categorical(frame.event.fillna("-"), ["rain", "-", "fair", "snow"])
        ),
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).cast({"event": pl.Categorical}),
    ],
)
def test_the_type_and_base_of_categories_change_no_forecast(fit, convert):
    other = jx.fit(MODEL, convert(PAST), x=X)
    assert_allclose(other.forecast(14, x=convert(COMING)).mean, fit.forecast(14, x=COMING).mean, rtol=1e-4)


def test_an_unseen_category_is_named(fit):
    odd = COMING.assign(event="strike")
    for call in (lambda: fit.forecast(14, x=odd), lambda: fit.update(odd)):
        with pytest.raises(jx.DataError, match="'event' has the category 'strike'"):
            call()


def test_numbers_as_text_are_not_categories():
    with pytest.raises(jx.DataError, match="numbers as text"):
        jx.fit(MODEL, PAST.assign(price=z[:186].round(2).astype(str)), x="price")


@pytest.mark.parametrize(
    ("other", "partner"), [(1 - 2 * PAST.promo, "'promo'"), (PAST.ds.dt.day_of_week == 2, "the season of 7")]
)
def test_collinear_columns_are_named(other, partner):
    bad, good = PAST.assign(other=1.0 * other), PAST.assign(other=z[:186])
    with pytest.raises(jx.DataError, match=f"'other' is collinear with {partner}"):
        jx.fit(MODEL, bad, x=["promo", "other"])
    with pytest.warns(UserWarning, match="1 of 2 series are invalid_data"):
        fits = jx.fit_many(MODEL, panel(a=bad, b=good), x=["promo", "other"])
    assert fits.status[1] in USABLE and np.isnan(fits.params["coef"][0]).all()


def test_a_column_that_never_varies_spoils_nothing(fit):
    fits = jx.fit_many(MODEL, panel(a=PAST, b=PAST.assign(promo=0)), x=X)
    without = jx.fit(MODEL, PAST, x="event")
    assert "no coefficient for what never varies: 'promo'" in fits["b"].message
    assert_allclose(fits["b"].params["coef"], np.r_[nan, without.params["coef"]], 1e-5)
    assert_allclose(fits["b"].stderr["coef"], np.r_[nan, without.stderr["coef"]], 1e-4)
    assert_allclose([fits["a"].aic, fits["b"].aic], [fit.aic, without.aic])
    assert_allclose(fits["b"].forecast(14, x=COMING).mean, without.forecast(14, x=COMING).mean, 1e-5)


@pytest.mark.parametrize(
    ("model", "sign"), [(MODEL, 0), (MODEL, 1), (jx.Adjusted(jx.ETS("MNN"), 7), 0), (jx.Adjusted(FLAT), 0)]
)
def test_a_flag_that_means_no_sales_forecasts_none(model, sign):
    shut = t % 10 == 3
    frame = SHOP.assign(y=(SHOP.y + 1) * ~shut, flag=1.0 * (shut ^ sign))
    fit = jx.fit(model, frame[:186], x=["promo", "flag"])
    assert fit.status in USABLE and "always 0 at one value of 'flag'" in fit.message
    found = fit.update(frame[186:190]).forecast(10, x=frame[190:])
    assert_array_equal(np.c_[found.mean, found.quantile(0.999)].T == 0, [shut[190:]] * 2)
    others = jx.fit(model, frame.assign(y=frame.y.mask(shut))[:186], x="promo")
    assert_allclose(fit.params["coef"], np.r_[others.params["coef"], nan], atol=0.01)
    if not isinstance(model.model, jx.ETS):  # which could not then take the zeros
        assert np.isfinite(fit.update(frame[186:].assign(y=9)).params["coef"]).all()


def test_slow_items_are_not_closed_by_chance():
    own = np.random.default_rng(0)
    promo = 1.0 * (own.random((60, 126)) < 0.06)
    y = own.poisson(0.1 * 2**promo)
    fits = jx.fit_many(MODEL, y[:, :119], x=promo[:, :119])
    mean = fits.forecast(7, x=np.ones(7)).mean
    assert (mean > 1e-4).all() and 0.1 < np.median(mean) < 0.3 and mean.max() < 3
    assert any("too sparse" in message for message in fits.message)


@pytest.mark.parametrize(
    ("freq", "period", "length"), [("7D", 52.18, 156), ("7D", 52, 156), ("D", 365.25, 1096)]
)
def test_an_item_that_sells_in_summer_alone(freq, period, length):
    ds = pd.date_range("2021-01-04", periods=length + int(period), freq=freq)
    truth = 20.0 * ds.month.isin([6, 7, 8])
    y = pd.Series(np.random.default_rng(0).poisson(truth), ds)
    fit = jx.fit(jx.Adjusted(SPREAD_COUNTS, period), y[:length])
    mean = fit.forecast(int(period)).mean
    assert fit.status in USABLE and mean.max() < 35
    assert_allclose(mean.sum(), truth[length:].sum(), rtol=0.2)


def test_a_series_too_short_for_effects_keeps_its_dynamics_until_it_has_grown():
    y = np.arange(30) + 10 * (np.arange(30) % 12 == 3)
    fit = jx.fit(jx.Adjusted(POISSON, 12), y[:22])
    assert "too short" in fit.message and np.isnan(fit.params["season"]).all()
    assert_allclose(fit.forecast(2).mean, jx.fit(POISSON, y[:22]).forecast(2).mean, rtol=1e-4)
    assert fit.update(y[22:]).params["season"].argmax() == 3


def test_an_event_that_is_rare_has_a_note():
    fit = jx.fit(MODEL, PAST.assign(rare=1.0 * (t[:186] == 9)), x=["promo", "rare"])
    assert "under 5 rows: 'rare'" in fit.message
    twins = jx.fit(
        MODEL, PAST.assign(rare=1.0 * (t[:186] == 9), twin=t[:186] == 9), x=["promo", "rare", "twin"]
    )
    assert "too rare to tell from others: 'twin'" in twins.message
    assert_allclose(twins.params["coef"], np.r_[fit.params["coef"], nan], atol=1e-3)


def test_a_closed_day_forecasts_zero_and_leaves_the_others_alone(fit):
    is_sunday = (COMING.ds.dt.day_of_week == 6).to_numpy()
    forecast, absent = fit.forecast(14, x=COMING), jx.fit(MODEL, PAST.assign(y=PAST.y.where(PAST.y > 0)), x=X)
    assert not forecast.mean[is_sunday].any() and not forecast.quantile(0.999)[is_sunday].any()
    assert not forecast.samples[is_sunday].any()
    assert_allclose(fit.params["season"], absent.params["season"], atol=0.005)
    assert_allclose(np.nansum(fit.params["season"]), 0, atol=1e-12)
    assert "always 0 in phase 6" in fit.message
    assert_allclose(fit.forecast(14, x=COMING, cumulative=True).mean, forecast.mean.cumsum())


def test_a_multiplicative_model_takes_closed_days():
    y = (w * (1 + 0.5 * (t % 7 == 1))) * (t % 7 != 3)
    fit = jx.fit(jx.Adjusted(jx.ETS("MNN"), 7), y[:196])
    assert_allclose(fit.forecast(4).mean, w[195] * np.array([1, 1.5, 1, 0]), rtol=0.05)


def test_a_closed_day_that_opens_is_fitted_again(fit):
    opened = COMING.assign(y=COMING.y.clip(9))
    new = fit.update(opened)
    assert_allclose(
        new.params["season"], jx.fit(MODEL, pd.concat([PAST, opened]), x=X).params["season"], 1e-6
    )


CALENDARS = {
    "days": (pd.date_range("2024-01-03", periods=200), 7, lambda ds: ds.day_of_week),
    "working days": (pd.bdate_range("2024-01-03", periods=200), 7, lambda ds: ds.day_of_week),
    "five-day weeks": (pd.bdate_range("2024-01-03", periods=200), 5, lambda ds: ds.day_of_week),
    "month ends": (pd.date_range("2001-05-31", periods=200, freq="ME"), 12, lambda ds: ds.month - 1),
    "monthly periods": (pd.period_range("2001-05", periods=200, freq="M"), 12, lambda ds: ds.month - 1),
    "quarters": (pd.date_range("1971-07-01", periods=200, freq="QS"), 4, lambda ds: ds.quarter - 1),
    "summer time": (
        pd.date_range("2024-03-27 05:00", periods=200, freq="h", tz="Europe/Paris"),
        24,
        lambda ds: ds.hour,
    ),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_the_phase_comes_from_the_dates_whatever_is_absent(name):
    times, period, phase = CALENDARS[name]
    y = pd.Series(100 + 10.0 * (phase(times) == 2) + z / 10, times)
    fit = jx.fit(jx.Adjusted(FLAT, period), y[:176].drop(times[[20, 45, 46, 90]]))
    assert np.nanargmax(fit.params["season"]) == 2
    found = fit.forecast(24).to_frame()
    assert found.ds.tolist() == times[176:].tolist()
    assert_allclose(found.forecast, y[176:], atol=0.5)


def test_series_that_start_on_other_days_line_up():
    fits = jx.fit_many(MODEL, panel(a=PAST, b=PAST[3:], c=PAST[5:-2]), x=X)
    assert_allclose(fits.params["season"], fits.params["season"][[0, 0, 0]], atol=0.1)


def test_a_phase_that_was_never_seen_has_no_forecast():
    fit = jx.fit(jx.Adjusted(FLAT, 7), put(w, t[t % 7 == 2], nan)[:196])
    with pytest.warns(UserWarning, match="never"):
        assert_array_equal(np.isnan(fit.forecast(7).mean), np.arange(7) == 2)


def test_times_with_no_step_have_no_season():
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta((abs(z) * 3600).cumsum(), "s")
    with pytest.raises(jx.DataError, match="keep to no step"):
        jx.fit(jx.Adjusted(FLAT, 24), pd.Series(w, times))


def test_the_components_make_up_the_mean(fit):
    parts, is_open = fit.predict().params, PAST.y > 0
    assert_allclose(parts["regressors"][:, 0], fit.params["coef"][0] * PAST.promo)
    assert_allclose(parts["season_7"][is_open], fit.params["season"][PAST.ds.dt.day_of_week[is_open]])
    whole = parts["level"] * np.exp(parts["season_7"] + parts["regressors"].sum(axis=1))
    assert_allclose(fit.predict().mean, whole * is_open)
    figure = fit.plot_components()
    assert [panel.get_title("left") for panel in figure.axes][:3] == ["level", "season_7", "regressors"]
    assert_array_equal(figure.axes[0].lines[0].get_ydata(), PAST.y)
    pyplot.close(figure)


def test_updates_across_saves_equal_one_pass(fit, tmp_path):
    new = fit
    for piece in (COMING[:1], COMING[1:6], COMING[6:13]):
        new.save(tmp_path / "fit")
        new = jx.load(tmp_path / "fit").update(piece)
    whole = jx.fit(
        fit.model,
        SHOP[:199].assign(fair=SHOP.event == "fair", rain=SHOP.event == "rain"),
        x=["promo", "fair", "rain"],
    )
    assert_allclose(new.log_likelihood, whole.log_likelihood, rtol=1e-10)
    assert_allclose(new.predict().mean, whole.predict().mean, rtol=1e-10)
    assert_array_equal(new.params["coef"], fit.params["coef"])


def test_a_new_id_gets_effects_of_its_own(fit):
    fits = jx.fit_many(MODEL, panel(a=PAST[:100]), x=X).update(panel(a=PAST[100:], b=PAST))
    assert_allclose(fits["b"].params["coef"], fit.params["coef"], 1e-6)


@pytest.mark.parametrize("refit", [True, False])
def test_a_backtest_is_a_fit_and_a_forecast(fit, refit):
    found = jx.backtest(MODEL, panel(a=SHOP), 7, 2, refit=refit, x=X)
    later = jx.fit(MODEL, SHOP[:193], x=X) if refit else fit.update(COMING[:7])
    expected = np.r_[fit.forecast(7, x=COMING[:7]).mean, later.forecast(7, x=COMING[7:]).mean]
    assert_allclose(found.forecast, expected, rtol=1e-6)
    assert_array_equal(found.y, COMING.y)


def test_a_panel_with_no_valid_series():
    with pytest.warns(UserWarning, match="invalid_data"):
        fits = jx.fit_many(MODEL, panel(a=PAST.assign(y=-1)), x=X)
    assert np.isnan(fits.forecast(14, x=COMING).mean).all() and len(fits.to_frame()) == 1


def test_a_long_season_that_aicc_drops_is_told_of():
    heat = jx.datasets.seattle_weather().temp_max
    with pytest.warns(UserWarning, match=r"plainly have a season of 365.*Adjusted\(AutoETS\(\), 365\)"):
        assert "Adjusted" in jx.fit(jx.AutoETS(365), heat).message
    found = jx.fit(jx.Adjusted(jx.AutoETS(), 365.25), heat).forecast(366).mean
    assert 2 < found[-1] < 12 and 20 < found[210] < 30


def test_random_walks_have_no_season_to_drop():
    walks = 100 + np.random.default_rng(0).normal(size=(40, 200)).cumsum(axis=1) + t / 5
    assert not any("season" in message for message in jx.fit_many(jx.AutoETS(12), walks).message)
