"""`Best`, against its candidates' own backtests and forecasts."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import jaxew as jx
from tests.samples import GIVEN, POISSON, c, long, nan, shop, w

MODELS = {"counts": jx.EW(jx.Poisson(), 0.0, 0.5), "walk": jx.ETS("ANN", alpha=1.0)}
BEST, LEVELS = jx.Best(MODELS, 4), np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
SERIES = [np.random.default_rng(0).poisson(4, 60), 10 + 3 * np.arange(60) + c[:60] // 3, w[:60], c[:60]]
FRAME = long(SERIES)


@pytest.fixture(scope="module")
def fits():
    return jx.fit_many(BEST, FRAME)


@pytest.fixture(scope="module")
def apart():
    with pytest.warns(UserWarning, match="invalid_data"):
        return {name: jx.fit_many(model, FRAME) for name, model in MODELS.items()}


def test_the_least_held_out_loss_wins(fits):
    for name, model in MODELS.items():
        found = jx.backtest(model, FRAME[FRAME.unique_id != 2], 4, 2, level=(1e-9 + 1, 50, 80, 90))
        ends = [f"forecast-{end}" for end in ("lo-90", "lo-80", "lo-50", "lo-1", "hi-50", "hi-80", "hi-90")]
        errors = found[["y"]].to_numpy() - found[ends].to_numpy()
        loss = np.maximum(LEVELS * errors, (LEVELS - 1) * errors).reshape(3, -1).mean(axis=1)
        assert_allclose(fits.candidates.loss.xs(name, level="model")[[0, 1, 3]], loss, rtol=0.02)
    frame, losses = fits.to_frame(), fits.candidates.loss.unstack()
    assert frame.model.tolist() == losses.idxmin(axis=1).tolist() and set(frame.model) == set(MODELS)
    assert_allclose(frame.margin, losses.max(axis=1, skipna=False) / losses.min(axis=1) - 1)
    assert fits.candidates.status[2, "counts"] == "invalid_data" and frame.model[2] == "walk"


def test_each_series_has_its_winners_results(fits, apart):
    forecast, path = fits.forecast(3), fits.predict()
    for id, name in enumerate(fits.to_frame().model):
        own, expected = apart[name][id], apart[name][id].forecast(3)
        assert_allclose(forecast.mean[id], expected.mean)
        assert_allclose(forecast.quantile(LEVELS)[id], expected.quantile(LEVELS))
        assert_allclose(forecast.variance[id], expected.variance)
        assert_allclose(
            [path.mean[id], path.quantile(0.9)[id]], [own.predict().mean, own.predict().quantile(0.9)]
        )
        assert type(fits[id].model) is type(MODELS[name]) and fits.message[id] == own.message
        assert fits[id].stderr == {f"{name}.{key}": value for key, value in own.stderr.items()}
        assert f"Best(counts, walk): {name}" in fits[id].summary()
    assert "Best candidate" in fits.summary() and np.isfinite(forecast.total().quantile(0.9)).all()
    pyplot.close(forecast.plot())
    pyplot.close(path.plot())


def test_a_combination_is_the_mixture(apart):
    fit = jx.fit(jx.Best(MODELS, 4, combine=True), SERIES[0])
    weights, each = (
        fit.candidates.weight.to_numpy(),
        [own[0].forecast(1, draws=20000) for own in apart.values()],
    )
    assert weights.min() > 0.02 and weights.argmax() == fit.candidates.loss.argmin()
    forecast = fit.forecast(1, draws=20000)
    assert_allclose(forecast.mean, weights @ [own.mean for own in each])
    assert_allclose(forecast.variance, forecast.samples.var(), rtol=0.05)
    for point in (1.5, 4.5, 6.5):
        assert_allclose(
            np.mean(forecast.samples < point),
            weights @ [np.mean(own.samples < point) for own in each],
            atol=0.015,
        )
    assert forecast.quantile(0.9) == np.quantile(forecast.samples, 0.9, method="inverted_cdf")


def test_updates_keep_the_winner_and_choose_for_new_series(fits, tmp_path):
    fits.save(tmp_path / "fit")
    rows = pd.DataFrame({"unique_id": [0, 1], "ds": 60, "y": [2.5, 190]})
    with pytest.warns(UserWarning, match="series 0: y is 2.5"):
        new = jx.load(tmp_path / "fit").update(pd.concat([rows, long([SERIES[0], [3, 4]], first=4)]))
    assert new.to_frame().model.tolist() == [
        "counts",
        "walk",
        "walk",
        fits.to_frame().model[3],
        "counts",
        "counts",
    ]
    assert_allclose(new.forecast(1).mean[:2, 0], [fits[0].update([np.nan]).forecast(1).mean[0], 190])
    # One series has no missing steps made for it, so the value rules its winner out.
    assert_allclose(fits[0].update([2.5]).forecast(1).mean, 2.5)
    assert_allclose(new[4].candidates.loss, fits[0].candidates.loss)


def test_each_model_gets_the_inputs_that_it_takes():
    sales, models = shop(), {"plain": POISSON, "effects": jx.Adjusted(POISSON, 7)}
    fit, alone = (
        jx.fit(model, sales[:186], x=["promo", "event"]) for model in (jx.Best(models), models["effects"])
    )
    assert_allclose(fit.forecast(14, x=sales[186:]).mean, alone.forecast(14, x=sales[186:]).mean)
    assert "effects.coef[event=fair]" in fit.summary()
    with pytest.raises(ValueError, match="no use for x"):
        jx.fit(jx.Best({"plain": POISSON}), sales, x="promo")


def test_backtests_pooling_and_calibration(fits):
    found = jx.backtest(BEST, FRAME, 3, 1)
    assert_allclose(found.forecast, jx.fit_many(BEST, FRAME[FRAME.ds < 57]).forecast(3).mean.ravel())
    pooled = jx.fit_many(BEST, FRAME, shared="center")
    assert pooled.groups.index.tolist() == [("all", "counts.center")]
    assert_allclose(fits.calibrate(2).forecast(2).quantile(0.9), fits.forecast(2).quantile(0.9))


def test_a_series_that_no_model_takes():
    with pytest.raises(jx.DataError, match="inf"):
        jx.fit(BEST, [1, np.inf])
    with pytest.warns(UserWarning, match="1 of 2 series are invalid_data"):
        forecast = jx.fit_many(BEST, [SERIES[0], [nan]]).forecast(2)
    assert_array_equal(np.isnan([forecast.mean, forecast.quantile(0.5)]).all(axis=2), [[False, True]] * 2)


@pytest.mark.parametrize(
    "models", [[GIVEN], {}, {"a": jx.Poisson()}, {"a": BEST}, {"a": jx.EW(jx.Dirichlet())}]
)
def test_bad_candidates_are_refused(models):
    with pytest.raises((TypeError, ValueError), match=r"must be|single numbers"):
        jx.Best(models)


def test_windows_end_at_the_last_observation(fits):
    padded = jx.fit(BEST, np.r_[SERIES[1], [nan] * 9])
    assert_allclose(padded.candidates.loss, fits[1].candidates.loss)
