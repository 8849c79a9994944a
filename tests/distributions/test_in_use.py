"""Families through `fit`, as a user meets them."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxew as jx

RANDOM = np.random.default_rng(0)
LEVEL = 50 + RANDOM.normal(size=200) + RANDOM.normal(0, 0.5, 200).cumsum()


# fmt: off
class Nakagami(jx.ExponentialFamily):
    m: float | None = jx.param(jx.constraints.positive, start=1.0)
    support = jx.constraints.positive
    domain = jx.constraints.negative

    def h(self, y): return y**2
    def psi(self, theta): return gammaln(self.m) - self.m * jnp.log(-theta)
    def log_base(self, y): return jnp.log(2.0) + (2 * self.m - 1) * jnp.log(y)
# fmt: on


@pytest.mark.usefixtures("optimised")
def test_a_family_of_ten_lines_gets_everything(tmp_path):
    assert len(inspect.getsourcelines(Nakagami)[0]) <= 10
    assert jx.check_family(Nakagami()).ok

    truth = {"alpha": 0.7, "lam": 0.7, "center": 3.0, "m": 2.5}
    model = jx.EW(Nakagami(2.5), 0.7, 0.7, 3.0)
    y = jax.vmap(lambda key: model.simulate(key, 256))(jax.random.split(jax.random.key(0), 500))
    fits = jx.fit_many(jx.EW(Nakagami()), y)
    assert np.isin(fits.status, ["converged", "boundary"]).all()
    for name, value in truth.items():
        assert_allclose(np.median(fits.params[name]), value, rtol=0.06)

    forecast = fits.forecast(2, draws=20)
    m, power = fits.params["m"], forecast.mu[:, 0]
    law = stats.nakagami(m, scale=np.sqrt(power))
    assert_allclose(forecast.quantile(0.9)[:, 0], law.ppf(0.9), rtol=1e-8)
    assert_allclose(forecast.mean[:, 0], law.mean(), rtol=1e-8)

    fits.save(tmp_path / "fits.jaxew")
    loaded = jx.load(tmp_path / "fits.jaxew", types=(Nakagami,))
    assert_array_equal(loaded.forecast(2, draws=20).quantile(0.9), forecast.quantile(0.9))


def test_ten_industries(paper_data):
    returns = paper_data("french_10_industry_daily.csv")
    assert returns.shape == (8898, 10)
    fit = jx.fit(jx.EW(jx.GaussianCovariance()), returns, method="two_step")
    assert fit.status == "converged"
    for path in (fit.predict(), fit.filter()):
        assert np.linalg.eigvalsh(path.mu).min() > 0

    lam, y = fit.params["lam"], returns.to_numpy()
    with pytest.warns(UserWarning, match="not finite"):
        plain = jx.fit(jx.EW(jx.GaussianCovariance(), 1.0, lam, fit.params["center"]), returns)
    products = pd.DataFrame((y[:, :, None] * y[:, None]).reshape(len(y), -1))
    expected = products.ewm(alpha=1 - lam).mean().to_numpy().reshape(-1, 10, 10)
    assert_allclose(plain.filter().mu, expected, rtol=1e-10, atol=1e-12)


def test_weibull_does_not_depend_on_units():
    factors = np.array([1, 1e-12, 1e12])
    fits = jx.fit_many(jx.EW(jx.Weibull()), factors[:, None] * LEVEL)
    assert len(set(fits.status)) == 1 and fits.status[0] in ("converged", "boundary")
    for name in ("alpha", "lam", "shape"):
        assert_allclose(fits.params[name], fits.params[name][0], rtol=1e-4)
    quantiles = fits.forecast(1).quantile(0.9)[:, 0] / factors
    assert_allclose(quantiles, quantiles[0], rtol=1e-6)


def test_a_multivariate_gaussian_far_from_zero():
    y = np.c_[LEVEL, np.random.default_rng(1).normal(size=200)]
    fits = jx.fit_many(
        jx.EW(jx.MultivariateGaussian(), 0.9, 0.9), [y, y + np.array([1e9, 0])], method="two_step"
    )
    near, far = fits.forecast(1).mean[:, 0]
    assert_allclose(far - near, [1e9, 0], rtol=0, atol=1e-5)
    assert_allclose(fits.log_likelihood[1], fits.log_likelihood[0], rtol=1e-7)


def test_a_category_that_never_occurs():
    pair = np.eye(2)[np.greater(LEVEL + np.arange(200) % 3, np.median(LEVEL) + 1) * 1]
    fits = jx.fit_many(jx.EW(jx.Categorical()), [np.insert(pair, i, 0, axis=1) for i in range(3)])
    assert list(fits.status) == ["boundary"] * 3
    assert_allclose(fits.log_likelihood, fits.log_likelihood[0], atol=1e-5)
    assert np.all(np.diagonal(fits.params["center"]) < 1e-9) and np.all(fits.params["center"] > 0)


def test_hurdle_counts_with_no_zeros_only_zeros_or_nothing_above_one():
    counts = np.random.default_rng(1).poisson(2 + 1.5 * np.sin(np.arange(200) / 15))
    fits = jx.fit_many(jx.EW(jx.HurdlePoisson()), [counts + 1, 0 * counts, np.minimum(counts, 1)])
    assert list(fits.status) == ["boundary", "degenerate", "boundary"]
    assert np.isfinite(fits.log_likelihood).all()
    low, high = fits.forecast(1).quantile([0.001, 0.999])[:, 0].T
    assert list(low) == [1, 0, 0] and list(high[1:]) == [0, 1]


def test_constant_positive_hurdle_counts_keep_their_spread():
    fit = jx.fit(jx.EW(jx.HurdlePoisson()), np.full(200, 7.0))
    rate = optimize.brentq(lambda rate: rate / -np.expm1(-rate) - 7, 1, 9)
    assert fit.status == "degenerate"
    np.testing.assert_allclose(
        fit.log_likelihood, 200 * (stats.poisson.logpmf(7, rate) - np.log1p(-np.exp(-rate)))
    )
    assert fit.forecast(1).quantile([0.025, 0.975]).tolist() == [[2, 13]]


def test_a_two_step_centre_on_an_edge_stops_just_inside():
    y = np.eye(3)[np.random.default_rng(0).integers(2, size=50)]
    fit = jx.fit(jx.EW(jx.Categorical(), 0.5, 0.8), y, method="two_step")
    assert fit.status == "boundary" and 0 < fit.params["center"][2] < 1e-9
    np.testing.assert_allclose(fit.params["center"], y.mean(axis=0), atol=1e-9)
    assert np.isnan(fit.stderr["center"]).all() and np.isfinite(fit.update([[0, 0, 1]]).log_likelihood)


def test_a_likelihood_that_is_not_finite_is_explained():
    y = np.random.default_rng(0).normal(size=(20, 2))
    with pytest.warns(UserWarning, match="not finite"):
        fit = jx.fit(jx.EW(jx.GaussianCovariance(), 1.0, 0.94, np.eye(2)), y)
    assert "start='steady'" in fit.message and "not finite" in fit.summary()
    with pytest.raises(jx.DataError, match=r"n is 0\.1 .* greater than 0\.2"):
        jx.fit(jx.EW(jx.Wishart(5.0)), np.tile(np.eye(2), (9, 1, 1)), n=0.1)


def test_a_subclass_with_another_density_does_not_keep_its_parents_formulas():
    class HalfNormal(jx.GaussianVariance):
        support = jx.constraints.positive

        def log_base(self, y):
            return super().log_base(y) + np.log(2)

    forecast = jx.fit(jx.EW(HalfNormal(), 0.0, 0.5, 4.0), [1.0]).forecast(1)
    law = stats.halfnorm(scale=2)
    np.testing.assert_allclose(
        [forecast.mean[0], forecast.quantile(0.1)[0]], [law.mean(), law.ppf(0.1)], rtol=1e-6
    )


def test_a_bounded_support_grows_with_n():
    class Coin(jx.ExponentialFamily):
        support, domain = jx.constraints.binary, jx.constraints.real

        def h(self, y):
            return y

        def psi(self, theta):
            return jax.nn.softplus(theta)

        def log_base(self, y, n=1):
            return jx.Bernoulli().log_base(y, n)

    class Forgetful(Coin):
        def sample(self, key, theta):
            return jx.Bernoulli().sample(key, theta)

    fit = jx.fit(jx.EW(Coin(), 0.0, 0.5, 0.3), [2, 5], n=10)
    np.testing.assert_allclose(fit.log_likelihood, stats.binom.logpmf([2, 5], 10, 0.3).sum())
    assert fit.forecast(1, n=100).quantile(0.9)[0] == stats.binom.ppf(0.9, 100, 0.3)
    with pytest.raises(ValueError, match="`sample` has the argument n"):
        jx.fit(jx.EW(Forgetful()), [2, 5], n=10)
