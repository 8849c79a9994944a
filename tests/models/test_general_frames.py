"""`EW` with regressors or a prior, against direct maximisation of the paper's Definition 2."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxew as jx
from jaxew._distributions.integrals import quick_jit
from tests.samples import c, nan

g = np.random.default_rng(3)
T, ALPHA, LAM, CENTER = 120, 0.8, 0.6, np.array([1.0, 0.4])
X, N = np.c_[np.ones(T), g.normal(size=T)], g.uniform(0.5, 2, T)
Y = np.where(np.arange(T) % 11 == 5, nan, g.poisson(N * np.exp(X @ [1.2, 0.2])))
POISSON = jx.EW(jx.Regression(jx.Poisson()), ALPHA, LAM, CENTER)


def definition_two(t, last_seen, last, dispersion=0.0, prior=lambda beta: 0.0):
    """The root of the score of the sums over rows up to `last`, with the data up to `last_seen`."""
    rows = np.arange(last + 1)
    x, n, decay = X[rows], N[rows], LAM ** np.abs(t - rows)
    seen = ALPHA * (~np.isnan(Y[rows]) & (rows <= last_seen))

    def score(beta):
        mean = np.exp(x @ beta)
        errors = (1 - ALPHA) * n * (np.exp(x @ CENTER) - mean) + seen * (np.nan_to_num(Y[rows]) - n * mean)
        return (decay * errors / (1 + dispersion * mean)) @ x + prior(beta)

    return optimize.root(score, CENTER, tol=1e-13).x


@pytest.mark.parametrize("t", [3, 5, T - 1])
def test_the_three_paths(t, x64):
    assert_allclose(POISSON.filter(Y, n=N, x=X).theta[t], definition_two(t, t, t), rtol=1e-9)
    assert_allclose(POISSON.predict(Y, 2, n=N, x=X).theta[t], definition_two(t, t - 2, t), rtol=1e-9)
    assert_allclose(POISSON.smooth(Y, n=N, x=X).theta[t], definition_two(t, T, T - 1), rtol=1e-9)


def normal_prior(theta):
    return -jnp.sum(theta**2)


def test_a_link_that_is_not_canonical_with_a_prior(x64):
    model = jx.EW(jx.Regression(jx.NegativeBinomial(0.7)), ALPHA, LAM, CENTER, prior=normal_prior)
    path = model.filter(Y, n=N, x=X).theta
    for t in (0, 40):
        assert_allclose(path[t], definition_two(t, t, t, 0.7, lambda beta: -2 * beta), rtol=1e-9)


def test_a_prior_without_regressors(x64):
    path = jx.EW(jx.Poisson(), ALPHA, LAM, 3.0, prior=normal_prior).filter(c[:9]).theta
    decay = LAM ** np.arange(8, -1, -1)
    target = decay @ (0.2 * 3.0 + 0.8 * c[:9])
    assert_allclose(path[-1], optimize.brentq(lambda a: target - decay.sum() * np.exp(a) - 2 * a, -5, 5))


class Counts(jx.ExponentialFamily):
    support = jx.constraints.counts
    domain = jx.constraints.vector(jx.constraints.real)

    def h(self, y, x):
        return y * x

    def psi(self, theta, x):
        return jnp.exp(theta @ x)

    def log_base(self, y):
        return -jax.scipy.special.gammaln(y + 1)


def test_a_users_family_that_takes_x_equals_the_regression():
    own, ours = jx.fit(jx.EW(Counts(), ALPHA, LAM, CENTER), Y, x=X), jx.fit(POISSON, Y, x=X)
    assert_allclose(own.log_likelihood, ours.log_likelihood, rtol=1e-12)
    assert_allclose(own.predict().theta, ours.predict().theta, rtol=1e-9)
    assert_allclose(own.forecast(1, x=X[0]).mean, ours.forecast(1, x=X[0]).mean, rtol=1e-8)


@pytest.mark.parametrize(("start", "method"), [("exact", "mle"), ("steady", "two_step")])
def test_a_constant_x_equals_no_x(start, method):
    plain = jx.fit(jx.EW(jx.Poisson(), start=start), c, method=method)
    fit = jx.fit(jx.EW(jx.Regression(jx.Poisson()), start=start), c, x=np.ones(200), method=method)
    assert_allclose(fit.log_likelihood, plain.log_likelihood, rtol=1e-10)
    assert_allclose(fit.predict().mean, plain.predict().mean, rtol=1e-5)
    for name in ("alpha", "lam"):
        assert_allclose(fit.params[name], plain.params[name], rtol=1e-5)
        assert_allclose(fit.stderr[name], plain.stderr[name], rtol=1e-3)
    assert_allclose(np.exp(fit.params["center"]) * fit.stderr["center"], plain.stderr["center"], rtol=1e-3)


def test_derivatives_equal_finite_differences(x64):
    def value(lam):
        return jx.EW(POISSON.dist, ALPHA, lam, CENTER).log_likelihood(Y[:30], n=N[:30], x=X[:30])

    derivatives = quick_jit(lambda lam: jax.jvp(jax.value_and_grad(value), (lam,), (1.0,)))
    ((_, slope), (_, bend)), (above, _), (below, _) = (derivatives(LAM + step) for step in (0, 1e-6, -1e-6))
    assert_allclose([slope, bend], np.subtract(above, below) / 2e-6, rtol=1e-6)


def test_steps_without_a_unique_answer():
    x = X * np.c_[np.ones(T), np.arange(T) >= 10]
    fit = jx.fit(POISSON, Y, x=x)
    assert_array_equal(np.isnan(fit.predict().theta).all(axis=1), np.arange(T) < 10)
    assert "NaN at 10 of the steps" in fit.message
    # Every maximiser gives these steps the same law, so that is still known.
    assert_allclose(
        fit.predict().mean[:10], jx.fit(jx.EW(jx.Poisson(), ALPHA, LAM, np.e), Y).predict().mean[:10]
    )
    assert_allclose(fit.log_likelihood, np.nansum(fit.predict().log_prob(Y)), rtol=1e-12)
    # Without an anchor, zeros alone have no maximiser at all.
    local = jx.fit(jx.EW(POISSON.dist, 1.0, LAM, CENTER), np.r_[0, 0, 0, Y[3:] + 1], x=X)
    assert np.isnan(local.predict().mean[1:4]).all() and np.isfinite(local.predict().theta[8:]).all()
    assert np.isfinite(local.log_likelihood)


def test_padding_updates_and_files_equal_one_pass(tmp_path):
    whole = jx.fit(POISSON, Y, x=X)
    jx.fit(POISSON, Y[:40], x=X[:40]).save(tmp_path / "fit")
    pieces = jx.load(tmp_path / "fit").update(Y[40:70], x=X[40:70]).update(Y[70:], x=X[70:])
    padded = jx.fit(POISSON, np.r_[nan, nan, Y], x=np.r_[[X[0]] * 2, X])
    for other in (pieces, padded):
        assert_allclose(other.log_likelihood, whole.log_likelihood, rtol=1e-10)
        assert_allclose(other.forecast(1, x=X[0]).mean, whole.forecast(1, x=X[0]).mean, rtol=1e-10)
    assert_allclose(padded.predict().mean, whole.predict().mean[np.r_[0, 0, 0:T]], rtol=1e-10)
    assert_allclose(whole.forecast(1, x=X[0]).mean, whole.update([nan], x=X[:1]).predict().mean[-1])


def test_a_law_that_is_not_known_gives_no_forecast_and_no_aic():
    # The shop is closed one day a week, so with no pull to the centre that coefficient has no maximum.
    days = np.arange(60)
    x, y = np.c_[np.ones(60), days % 7 == 0], np.random.default_rng(1).poisson(10, 60) * (days % 7 != 0)
    with pytest.warns(UserWarning, match="theta is NaN at 60 of the steps"):
        fit = jx.fit(jx.EW(jx.Regression(jx.Poisson()), 1.0, 0.9, np.zeros(2)), y, x=x)
    forecast = fit.forecast(2, x=[[1, 0], [1, 1]], draws=4)
    assert np.isnan(forecast.mean).all() and np.isnan(forecast.quantile(0.5)).all()
    assert np.isnan(fit.aic) and "leaves out" in fit.message


def test_promotions_improve_the_forecasts():
    g = np.random.default_rng(0)
    x = np.c_[np.ones(250), g.uniform(size=250) < 0.2]
    y = g.poisson(np.exp(1.5 + g.normal(0, 0.05, 250).cumsum() + 0.8 * x[:, 1]))
    fit = jx.fit(jx.EW(jx.Regression(jx.Poisson())), y[:190], x=x[:190]).update(y[190:], x=x[190:])
    plain = jx.fit(jx.EW(jx.Poisson()), y[:190]).update(y[190:])
    errors = [np.mean((one.predict().mean - y)[190:] ** 2) for one in (fit, plain)]
    assert errors[0] < 0.7 * errors[1] and abs(fit.params["center"][1] - 0.8) < 0.2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jx.fit(POISSON, Y), "needs regressors"),
        (lambda: jx.fit(POISSON, Y, x=X[:, 1]), r"center must have the shape \(1,\)"),
        (lambda: jx.EW(jx.Regression(jx.StudentTScale())), "exponential family"),
        (lambda: jx.EW(jx.Poisson(), prior=3), "prior must be a function"),
        (lambda: jx.Regression(jx.Gaussian()), "moves in one way"),
        (lambda: Counts().log_prob(1, CENTER), "depends on x"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
