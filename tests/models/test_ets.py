"""ETS with given parameters: its recursion, its core methods and its forecasts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsforecast.ets import pegelsresid_C
from statsmodels.tsa.exponential_smoothing.ets import ETSModel

import jaxew as jx
from tests.ets_samples import FORMS, PERIOD, STABLE, given, log_densities, recursion, seasonal
from tests.samples import nan, put

HORIZON = 14


def future(model, count=200_000):
    """Paths [step, draw] after `seasonal`, simulated in NumPy."""
    noise = np.random.default_rng(1).normal(size=(HORIZON, count))
    return np.array(recursion(model, seasonal, noise)[1][-HORIZON:])


@pytest.mark.parametrize("form", FORMS)
def test_fitted_values_states_and_likelihood_are_statsforecasts(form, x64):
    model, n = given(form), len(seasonal)
    start = np.hstack([v for v in (model.level0, model.trend0) if v is not None])
    start = start if form[-1] == "N" else np.r_[start, model.season0[::-1]]
    weights = [nan if v is None else v for v in (model.alpha, model.beta, model.gamma, model.phi)]
    period = 1 if form[-1] == "N" else PERIOD
    _, errors, states, criterion = pegelsresid_C(
        seasonal, period, start, form[0], form[1], form[-1], "d" in form, *weights, 1
    )
    fitted = seasonal / (1 + errors) if form[0] == "M" else seasonal - errors
    assert_allclose(model.predict(seasonal).mean, fitted, rtol=1e-11)
    filtered = model.filter(seasonal).params
    for column, name in enumerate(["level", *["trend"] * (form[1] != "N"), *["season"] * (form[-1] != "N")]):
        assert_allclose(filtered[name], states[1:, column], rtol=1e-9, atol=1e-11)
    best = given(form, scale=np.sqrt(np.mean(errors**2)))
    assert_allclose(
        best.log_likelihood(seasonal), -criterion / 2 - n / 2 * (np.log(2 * np.pi / n) + 1), rtol=1e-11
    )


@pytest.mark.parametrize("form", [form for form in FORMS if form[-1] != "M"])
def test_point_forecasts_are_statsmodels(form):
    model, kinds = given(form), {"N": None, "A": "add", "M": "mul"}
    theirs = ETSModel(
        pd.Series(seasonal),
        error=kinds[form[0]],
        trend=kinds[form[1]],
        damped_trend="d" in form,
        seasonal=kinds[form[-1]],
        seasonal_periods=PERIOD,
        initialization_method="known",
        initial_level=model.level0,
        initial_trend=model.trend0,
        initial_seasonal=model.season0,
    ).smooth([v for v in (model.alpha, model.beta, model.gamma, model.phi) if v is not None])
    assert_allclose(jx.fit(model, seasonal).forecast(HORIZON).mean, theirs.forecast(HORIZON), rtol=1e-10)


@pytest.mark.parametrize("form", STABLE)
def test_mean_and_variance_formulas_equal_simulation(form):
    # Errors this large set the exact moments apart from their first-order approximations.
    model = given(form, scale=0.25 if form[0] == "M" else 2.0)
    paths, forecast = future(model), jx.fit(model, seasonal).forecast(HORIZON, draws=1)
    squares = (paths - paths.mean(axis=1, keepdims=True)) ** 2
    assert (np.abs(forecast.mean - paths.mean(axis=1)) < 4 * stats.sem(paths, axis=1)).all()
    assert (np.abs(forecast.variance - squares.mean(axis=1)) < 4 * stats.sem(squares, axis=1)).all()


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("form", ["ANN", "AAdA", "MAA", "MAdM", "AAM", "MMdM"])
def test_intervals_cover_and_shortfalls_average_the_tail(form, cumulative):
    paths = future(given(form), 50_000)
    paths = paths.cumsum(axis=0) if cumulative else paths
    forecast = jx.fit(given(form), seasonal).forecast(HORIZON, cumulative=cumulative, draws=20_000)
    levels = np.array([0.025, 0.1, 0.9, 0.975])
    below = (paths[..., None] <= forecast.quantile(levels)[:, None]).mean(axis=1)
    assert (np.abs(below - levels) < 4 * np.sqrt(levels * (1 - levels) * (1 / 20_000 + 1 / 50_000))).all()
    assert_allclose(forecast.variance, paths.var(axis=1), rtol=0.05)
    tail = np.sort(paths, axis=1)[:, :5000].mean(axis=1)
    assert (np.abs(forecast.shortfall(0.1) - tail) < 0.06 * paths.std(axis=1)).all()


def test_widening_multiplies_the_forecast_errors_and_not_the_likelihood():
    plain, wide = (jx.fit(given("AAA", widening=widening), seasonal) for widening in (1.0, 1.5))
    assert_allclose(wide.forecast(HORIZON).variance, 1.5**2 * plain.forecast(HORIZON).variance)
    assert wide.log_likelihood == plain.log_likelihood


@pytest.mark.parametrize("form", ["AAdA", "MAM", "MMdM"])
def test_gaps_pass_time_and_keep_the_gradient(form, x64):
    y = put(seasonal, [*range(8), 20, 21, 50, 199], nan)
    assert_allclose(given(form).predict(y).mean[8:], recursion(given(form), y[8:])[0], rtol=1e-11)
    slopes = jax.grad(lambda model: model.log_likelihood(y))(given(form))
    for name in ("alpha", "gamma", "trend0", "scale"):
        value = getattr(given(form), name)
        low, high = (log_densities(given(form, **{name: value + h}), y[8:]).sum() for h in (-1e-7, 1e-7))
        assert_allclose(getattr(slopes, name), (high - low) / 2e-7, rtol=1e-4)


def test_padding_changes_no_gradient_and_a_very_long_gap_leaves_it_finite(x64):
    def slopes(y):
        return np.hstack(jax.tree.leaves(jax.value_and_grad(lambda m: m.log_likelihood(y))(given("MAdM"))))

    gap = np.full(20_000, nan)
    twice = np.r_[seasonal, seasonal]
    assert_allclose(slopes(np.r_[gap, twice]), slopes(np.r_[twice, gap]), rtol=1e-10)
    assert_allclose(slopes(np.r_[gap, twice])[0], log_densities(given("MAdM"), twice).sum(), rtol=1e-10)
    assert np.isfinite(slopes(np.r_[seasonal, gap, seasonal])).all()


def test_a_prediction_several_steps_ahead_is_the_point_forecast(x64):
    expected = recursion(given("MAdM"), put(seasonal, range(194, 200), nan))[0][-1]
    assert_allclose(given("MAdM").predict(seasonal, steps=6).mean[-1], expected, rtol=1e-11)


def test_under_vmap_a_bad_series_alone_is_nan():
    series = jnp.array([seasonal, put(seasonal, 9, 0), put(seasonal, 9, np.inf)])
    values = eqx.filter_jit(lambda model: jax.vmap(model.log_likelihood)(series))(given("MNM"))
    assert values.dtype == np.float32 and np.isnan(values[1:]).all()
    assert_allclose(values[0], log_densities(given("MNM"), seasonal).sum(), rtol=1e-4)


@pytest.mark.parametrize("form", ["AAdA", "MMdM"])
def test_simulated_errors_are_standard_normal(form, x64):
    model = given(form)
    y = np.asarray(model.simulate(jax.random.key(0), 2000))
    means = np.array(recursion(model, y)[0])
    assert stats.kstest((y - means) / model.scale / (means if form[0] == "M" else 1), "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jx.ETS("ZZZ"), "form must be"),
        (lambda: jx.ETS(None), "form must be"),
        (lambda: jx.ETS("ANA"), "period must be at least 2"),
        (lambda: jx.ETS("ANA", 2.5), "period must be a whole number"),
        (lambda: jx.AutoETS(10_001), "limit is 10,000"),
        (lambda: jx.AutoETS(4, "yes"), "combine must be"),
        (lambda: jx.AutoETS(beta_cap=0), "beta_cap must be"),
        (lambda: jx.ETS("ANN", alpha=1.5), r"alpha must be in \[0, 1\]"),
        (lambda: jx.ETS("AAN", phi=0.9), r"ETS\(A,A,N\) has no use for phi"),
        (lambda: jx.ETS("ANA", 4, season0=[1, 2]), r"season0 must have the shape \(4,\)"),
        (lambda: jx.ETS("MNM", 2, season0=[2, 0]), "season0, which multiplies, must be greater than 0"),
        (lambda: jx.ETS("AAA", 4, beta=0.7, gamma=0.6), "give alpha too"),
        (lambda: jx.ETS("AAN", alpha=0.5).filter(seasonal), "no value for beta, level0, trend0, scale"),
        (lambda: jx.AutoETS().predict(seasonal), "use the `.model`"),
        (lambda: jx.fit(jx.ETS("ANN"), seasonal, x=seasonal), "no use for x"),
        (lambda: jx.fit(jx.AutoETS(), seasonal, n=2), "ETS has no use for n"),
        (lambda: jx.fit(jx.AutoETS(), seasonal, method="two_step"), "AutoETS has no two-step"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_there_is_no_smoother():
    with pytest.raises(NotImplementedError, match="use filter"):
        given("ANN").smooth(seasonal)
