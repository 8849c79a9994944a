import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxew as jx
from tests.samples import GIVEN, SPREAD_COUNTS, c, r, w

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])


def test_the_mean_reverts_at_the_ar_root_and_not_as_the_predictor_does():
    model = jx.EW(jx.Poisson(), 0.95, 0.93, 1.0, "steady")
    # These counts put the one-step mean at 3.
    forecast = jx.fit(model, [13, 18, 5]).forecast(50, draws=100_000)
    assert_allclose(forecast.mean[[0, 49]], [3, 2.664], atol=5e-4)
    last = forecast.samples[49]
    assert abs(last.mean() - 2.664) < 3 * last.std() / np.sqrt(len(last))


def test_the_mean_with_exposure_is_the_product_formula():
    n, future = 1 + np.arange(200) % 3, np.array([2.0, 0.5, 0.0, 3.0, 1.0])
    fit = jx.fit(GIVEN, c, n=n)
    both = np.r_[n, future]
    weight = np.array([np.sum(0.7 ** np.arange(t, -1, -1) * both[: t + 1]) for t in range(205)])
    spread = weight - 0.8 * both
    first = 0.8 * np.sum(0.7 ** np.arange(200, 0, -1) * (c - 5 * n)) / spread[200]
    decay = np.r_[1, np.cumprod(0.7 * weight[200:204] / spread[201:205])]
    forecast = fit.forecast(5, n=future)
    assert_allclose(forecast.mean, future * (5 + first * decay), rtol=1e-12)
    assert_allclose(forecast.samples.mean(axis=-1), forecast.mean, atol=0.35)
    assert_array_equal(forecast.quantile(0.9)[2], 0)


def test_one_step_figures_are_exact():
    forecast = jx.fit(GIVEN, c).forecast(1, draws=1)
    law = stats.poisson(forecast.mean[0])
    assert_array_equal(forecast.quantile(LEVELS)[0], law.ppf(LEVELS))
    assert_allclose(forecast.shortfall(0.25)[0], law.ppf((np.arange(10**5) + 0.5) / 4e5).mean(), rtol=1e-4)
    variance = jx.fit(jx.EW(jx.GaussianVariance(0.1), 0.8, 0.8, 1.0), r).forecast(2)
    assert_array_equal(variance.mean, 0.1)
    assert_allclose(variance.quantile(0.01)[0], stats.norm.ppf(0.01, 0.1, np.sqrt(variance.mu[0])))


@pytest.mark.parametrize("cumulative", [False, True])
def test_gaussian_forecasts_are_those_of_the_arma_model(cumulative):
    alpha, lam = 0.9, 0.6
    forecast = jx.fit(jx.EW(jx.GaussianMean(2.0), alpha, lam, 50.0, "steady"), w).forecast(
        20, cumulative=cumulative
    )
    root = lam / (1 - alpha * (1 - lam))
    responses = np.r_[1, (root - lam) * root ** np.arange(19)]
    sd = 2 * np.sqrt(np.cumsum((responses.cumsum() if cumulative else responses) ** 2))
    assert_allclose(forecast.quantile(0.9), stats.norm.ppf(0.9, forecast.mean, sd), rtol=1e-10)
    assert_allclose(forecast.shortfall(0.1), forecast.mean - sd * stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1)
    assert_allclose(forecast.samples.std(axis=-1), sd, rtol=0.06)


def test_simulated_figures_are_those_of_the_samples():
    fit = jx.fit(GIVEN, c)
    forecast, summed = fit.forecast(4), fit.forecast(4, cumulative=True)
    samples = forecast.samples
    assert_array_equal(summed.samples, samples.cumsum(axis=0))
    assert_allclose(summed.mean, forecast.mean.cumsum())
    assert_array_equal(
        forecast.quantile(LEVELS)[1:], np.quantile(samples, LEVELS, 1, method="inverted_cdf").T[1:]
    )
    assert_allclose(forecast.shortfall(0.1)[1:], np.sort(samples)[1:, :200].mean(axis=-1))
    assert_array_equal(fit.forecast(4).samples, samples)
    assert (fit.forecast(4, seed=1).samples != samples).any()


def test_samples_of_different_series_are_independent():
    forecast = jx.fit_many(GIVEN, [c, c]).forecast(3)
    first, second = forecast.samples
    assert_array_equal(np.sort(first), np.sort(second))
    assert abs(np.corrcoef(first[2], second[2])[0, 1]) < 0.1 < np.corrcoef(first[1], first[2])[0, 1]


def test_a_mean_without_a_formula_is_simulated():
    y = np.random.default_rng(0).pareto(8, 50) + 1
    fit = jx.fit(jx.EW(jx.Pareto(), 0.5, 0.8, 1 / 8), y)
    forecast = fit.forecast(6, draws=20_000)
    assert_allclose(forecast.mean[0], 1 / (1 - forecast.mu[0]), rtol=1e-12)
    assert_allclose(forecast.mean, forecast.samples.mean(axis=-1), atol=0.005)


def test_vector_observations_have_a_row_for_each_component():
    shares = pd.DataFrame(np.random.default_rng(0).dirichlet([4, 6], 30), columns=["yes", "no"])
    forecast = jx.fit(jx.EW(jx.Dirichlet(), 0.5, 0.8, [-1.0, -0.55]), shares).forecast(2, draws=200)
    frame = forecast.to_frame(level=80)
    assert frame.component.tolist() == ["yes", "no"] * 2 and frame.ds.tolist() == [30, 30, 31, 31]
    assert_allclose(forecast.mean.sum(axis=1), 1)
    assert (frame["forecast-lo-80"] < frame.forecast).all() and (
        frame.forecast < frame["forecast-hi-80"]
    ).all()


def test_the_frame_has_the_arrays_under_the_usual_names():
    forecast = jx.fit_many(GIVEN, [c, c[:150]]).forecast(2)
    frame = forecast.to_frame(level=(95, 80, 99.5), name="ew")
    ends = [f"ew-{side}-{level}" for level in (80, 95, 99.5) for side in ("lo", "hi")]
    assert [*frame] == ["unique_id", "ds", "ew", *ends]
    assert frame.unique_id.tolist() == [0, 0, 1, 1] and frame.ds.tolist() == [200, 201, 150, 151]
    assert_array_equal(frame[ends], forecast.quantile([0.1, 0.9, 0.025, 0.975, 0.0025, 0.9975]).reshape(4, 6))
    assert [*forecast.to_frame(level=None)] == ["unique_id", "ds", "forecast"]


def test_a_large_forecast_is_lazy_and_repeats():
    fits = jx.fit_many(GIVEN, np.tile(c[:50], (1000, 1)))
    first, second = fits.forecast(1000), fits.forecast(1000)
    assert_array_equal(first.mean, second.mean)
    with pytest.raises(ValueError, match="2,000,000,000 simulated values"):
        _ = first.samples


@pytest.mark.usefixtures("optimised")
def test_car_parts_beat_the_pinball_target(paper_data):
    sales = paper_data("carparts_monthly.csv").dropna(axis=1)
    sales = sales.loc[:, sales[:45].any()]
    assert sales.shape == (51, 2503)
    error = sales[45:].to_numpy().T[..., None] - jx.fit_many(SPREAD_COUNTS, sales[:45]).forecast(6).quantile(
        LEVELS
    )
    assert np.maximum(LEVELS * error, (LEVELS - 1) * error).mean() <= 0.145
