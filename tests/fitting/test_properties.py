"""Five properties that every model has."""

import chex
import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxew as jx
from tests.samples import LEVEL, POISSON, nan, simulated

seeds = st.integers(0, 2**16)
weights = st.floats(0.05, 0.95)


def counts(seed, length):
    g = np.random.default_rng(seed)
    y = g.poisson(g.uniform(0.2, 8) * np.exp(g.uniform(0, 0.3) * g.normal(size=length).cumsum().clip(-9, 9)))
    return np.where((g.uniform(size=length) < 0.1) & (np.arange(length) > 0), nan, y)


@given(st.lists(st.tuples(seeds, st.integers(1, 64)), min_size=5, max_size=32))
@example([(seed, 1 + 2 * seed) for seed in range(32)] + [(149, 51)])  # in the last, lam is unidentified
def test_a_batch_equals_one_by_one(shapes):
    """Rounding differs with a block's width, and can end a search a step sooner or later.

    A search stops within 0.0003 standard errors of its maximum, so two may differ by 0.001 of one.
    """
    series = [counts(*shape) for shape in shapes]
    fits = jx.fit_many(POISSON, series)
    means, quantiles = fits.forecast(3).mean, fits.forecast(3).quantile([0.1, 0.9])
    for i, y in enumerate(series):
        fit = jx.fit(POISSON, y)
        assert fit.status == fits.status[i]
        assert_allclose(fit.log_likelihood, fits.log_likelihood[i], atol=1e-6)
        for name, value in fit.params.items():
            # An estimate with no error is on a bound, static or unidentified.
            error = np.nan_to_num(fits.stderr[name][i])
            assert abs(value - fits.params[name][i]) <= max(1e-3 * error, 1e-6 * value, 1e-9), name
        assert_allclose(fit.forecast(3).mean, means[i], atol=1e-3 * np.nanstd(y) / fit.nobs**0.5 + 1e-9)
        assert (fit.forecast(3).quantile([0.1, 0.9]) == quantiles[i]).all()


@eqx.filter_jit
def value_gradient_and_path(model, y):
    value, gradient = eqx.filter_value_and_grad(lambda model: model.log_likelihood(y))(model)
    return value, gradient, model.smooth(y).mean[-40:], model.predict(y, 2).mean[-40:]


@pytest.mark.parametrize("start", ["exact", "steady"])
@given(seeds, weights, weights)
def test_padding_changes_neither_value_nor_gradient(start, seed, alpha, lam):
    y, model = counts(seed, 40), jx.EW(jx.Poisson(), alpha, lam, 2.0, start)
    with jax.enable_x64(True):
        plain = jax.device_get(value_gradient_and_path(model, y))
        chex.assert_trees_all_close(value_gradient_and_path(model, np.r_[[nan] * 24, y]), plain, rtol=1e-10)
    assert_allclose(jx.fit_many(model, [y] * 5 + [y[:3]]).log_likelihood[0], plain[0], rtol=1e-10)


@given(seeds, st.floats(-12, 12))
def test_rescaling_the_data_rescales_the_result(seed, power):
    g, factor = np.random.default_rng(seed), 10.0**power
    y = g.normal(size=200) + 0.3 * g.normal(size=200).cumsum()
    plain, scaled = jx.fit(LEVEL, y), jx.fit(LEVEL, y * factor)
    assert scaled.status == plain.status
    assert_allclose(
        list(scaled.params.values()) / np.array([1, 1, factor, factor]),
        list(plain.params.values()),
        rtol=1e-6,
    )
    assert_allclose(scaled.log_likelihood + 200 * np.log(factor), plain.log_likelihood, atol=1e-8)
    assert_allclose(scaled.forecast(4).quantile(0.9) / factor, plain.forecast(4).quantile(0.9), rtol=1e-6)


@pytest.mark.parametrize("start", ["exact", "steady"])
@given(seeds, weights, weights, st.lists(st.integers(1, 60), min_size=1, max_size=4))
def test_updating_in_pieces_equals_one_pass(tmp_path_factory, start, seed, alpha, lam, cuts):
    y, model = counts(seed, 60), jx.EW(jx.Poisson(), alpha, lam, 2.0, start)
    n = np.where(np.isnan(y), nan, np.random.default_rng(seed).uniform(0.5, 2, 60))
    (first, *pieces), file = np.split(np.arange(60), sorted(cuts)), tmp_path_factory.mktemp("fit") / "fit"
    fit, whole = jx.fit(model, y[first], n=n[first]), jx.fit(model, y, n=n)
    for rows in pieces:
        fit.save(file)
        fit = jx.load(file).update(y[rows], n=n[rows])
    assert fit.nobs == whole.nobs
    assert_allclose(fit.log_likelihood, whole.log_likelihood, rtol=1e-10)
    assert_allclose(fit.forecast(3, n=1).mean, whole.forecast(3, n=1).mean, rtol=1e-10)
    assert_allclose(fit.filter().mean, whole.filter().mean, rtol=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        jx.EW(jx.NegativeBinomial(0.5), 0.85, 0.6, 3.0),
        jx.EW(jx.GaussianMean(2.0), 0.9, 0.5, 10.0),
        jx.EW(jx.GaussianVariance(), 0.8, 0.7, 1.0),
        jx.EW(jx.Exponential(), 0.8, 0.7, 1.0),
    ],
    ids=lambda model: type(model.dist).__name__,
)
@pytest.mark.usefixtures("optimised")
def test_intervals_cover_and_stay_in_the_support(model):
    y = simulated(model, 2000, 34)
    fits, is_discrete = jx.fit_many(model, y[:, :30]), model.dist.support.discrete
    for cumulative in (False, True):
        quantiles = fits.forecast(4, cumulative=cumulative).quantile([0.025, 0.1, 0.9, 0.975])
        outcomes = y[:, 30:].cumsum(axis=1) if cumulative else y[:, 30:]
        assert (np.diff(quantiles) >= 0).all() and model.dist.support.check(quantiles).all()
        for low, high, level in ((0, 3, 0.95), (1, 2, 0.8)):
            covered = ((quantiles[..., low] <= outcomes) & (outcomes <= quantiles[..., high])).mean(axis=0)
            # The outcomes and the shared draws each bring their own simulation error.
            error = 3.5 * np.sqrt(2 * level * (1 - level) / 2000)
            assert (covered > level - error).all() and (is_discrete or (covered < level + error).all())
