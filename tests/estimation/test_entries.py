"""`None` in a list frees that entry alone."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxew as jx
from tests.samples import c, t, w, z

X = np.c_[z, t % 5 == 0, np.cos(t)]
MOVING = jx.ProPar(jx.Regression(jx.GaussianMean(1.0)), [None, 0, 0], [1, 1, 1], [50, None, None])


def test_a_given_coefficient_is_an_offset():
    fit = jx.fit(jx.Adjusted(jx.EW(jx.Poisson(), 0.0, 0.5), coef=[None, 0.3, None]), c, x=X)
    peer = sm.GLM(c, sm.add_constant(X[:, ::2]), sm.families.Poisson(), 0.3 * X[:, 1]).fit(cov_type="HC0")
    assert_allclose(fit.params["coef"], [peer.params[1], 0.3, peer.params[2]], atol=2e-5)
    assert_allclose(fit.stderr["coef"], [peer.bse[1], 0, peer.bse[2]], rtol=1e-4)
    assert fit.aic == pytest.approx(peer.aic) and "fixed" in fit.summary().split("coef[1]")[1].split("\n")[0]


def test_one_rate_of_three_reaches_scipys_maximum_and_is_saved(tmp_path, x64):
    x = np.c_[np.ones(200), X[:, 1:]]
    height = jax.jit(
        lambda v: jx.ProPar(MOVING.dist, [v[0], 0, 0], [1, 1, 1], [50, *v[1:]]).log_likelihood(w, x=x)
    )
    best = optimize.minimize(lambda v: -float(height(v)), [0.3, 0, 0], bounds=[(0, 9), (-9, 9), (-9, 9)])
    jx.fit_many(MOVING, [w], x=x).save(tmp_path / "fit")
    fits = jx.load(tmp_path / "fit").update([[], w], x=[x[:0], x])
    for params in (fits[0].params, fits[1].params, vars(jx.estimate(MOVING, w, x=x).model)):
        assert_allclose([*params["rate"], *params["center"]], [best.x[0], 0, 0, 50, *best.x[1:]], atol=1e-4)
    assert fits.aic[0] == pytest.approx(2 * best.fun + 6)
    profile = fits[0].conf_int(method="profile")
    assert profile.loc["center[0]"].isna().all() and np.diff(profile.loc["rate[0]"]) > 0.1


def test_an_entry_of_a_matrix_with_a_range_of_its_own():
    y = np.c_[z, 2 * z[::-1] + z]
    fit = jx.fit(jx.EW(jx.GaussianCovariance(), 0.0, 0.5, [[None, 0], [0, None]]), y)
    assert_allclose(fit.params["center"], np.diag((y**2).mean(axis=0)), rtol=1e-5)


def test_free_probabilities_share_what_is_left():
    y = np.random.default_rng(0).multinomial(1, [0.2, 0.3, 0.5], 300)
    fit, (_, second, third) = jx.fit(jx.EW(jx.Categorical(), 0.0, 0.5, [0.6, None, None]), y), y.sum(axis=0)
    share = second / (second + third)
    assert_allclose(fit.params["center"], [0.6, 0.4 * share, 0.4 * (1 - share)], rtol=1e-4)
    error = 0.4 * np.sqrt(share * (1 - share) / (second + third))
    assert_allclose(fit.stderr["center"], [0, error, error], rtol=1e-3)
    assert fit.aic == pytest.approx(2 - 2 * fit.log_likelihood)
    only = jx.fit(jx.EW(jx.Categorical(), 0.3, 0.9, [None, 0.3, 0.5]), y)
    assert_allclose(only.params["center"], [0.2, 0.3, 0.5])


@pytest.mark.parametrize(
    ("given", "matrix"),
    [
        ([[None, 0.2], [None, None]], lambda v: [[v[0], 0.2], [0.2, v[1]]]),
        ([[1, None], [None, None]], lambda v: [[1, v[0]], [v[0], v[1]]]),
    ],
)
def test_a_covariance_stays_symmetric(given, matrix):
    y = np.c_[z, 2 * z[::-1] + z]
    fit = jx.fit(jx.EW(jx.GaussianCovariance(), 0.0, 0.5, given), y)
    best = optimize.minimize(
        lambda v: -stats.multivariate_normal.logpdf(y, cov=matrix(v)).sum(), [1, 5], method="Nelder-Mead"
    )
    assert_allclose(fit.params["center"], matrix(best.x), rtol=1e-3)
    assert fit.aic == pytest.approx(4 + 2 * best.fun)


@pytest.mark.parametrize("mean", [5.2, 5000.2])
def test_a_given_mean_leaves_the_second_moment_about_it(mean):
    y = mean - 0.2 + z
    center = jx.fit(jx.EW(jx.Gaussian(), 0.0, 0.5, [mean, None]), y).params["center"]
    assert center[1] - mean**2 == pytest.approx(np.mean((y - mean) ** 2), rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jx.ProPar(jx.Gaussian(), rate=[None, -1]),
            r"rate must be at least 0, but it is \[None, -1.0\]",
        ),
        (lambda: jx.ProPar(jx.Gaussian(), rate=[None, np.nan]), "rate must be"),
        (lambda: jx.fit(jx.ProPar(jx.Gaussian(), rate=[None, 0, 0]), w), r"rate must have the shape \(2,\)"),
        (lambda: MOVING.filter(w, x=X), "no value for rate, center"),
        (lambda: jx.fit(jx.EW(jx.Gaussian(), center=[None, 3]), w, method="two_step"), "the whole of center"),
        (lambda: jx.fit(jx.Adjusted(jx.AutoETS(), coef=[None, 0, 0]), w, x=X), "all given or None"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_given_mean_of_a_vector_far_from_zero_keeps_its_meaning(tmp_path):
    y, center = 500 + np.c_[z, np.cos(t)], [[500, 500], [None, None], [None, None]]
    jx.fit(jx.EW(jx.MultivariateGaussian(), 0.0, 0.5, center), y).save(tmp_path / "fit")
    fit, peer = (
        jx.load(tmp_path / "fit"),
        stats.multivariate_normal([500, 500], (y - 500).T @ (y - 500) / len(y)),
    )
    assert fit.params["origin"].tolist() == [0, 0]
    assert_allclose(
        [fit.log_likelihood, jx.fit(fit.model, y).log_likelihood], peer.logpdf(y).sum(), atol=0.01
    )


def test_the_model_of_a_vector_far_from_zero_is_fitted_again_from_its_origin():
    y = np.c_[1e6 + z, np.cos(t)]
    fit = jx.fit(jx.EW(jx.MultivariateGaussian(), 0.0, 0.5), y)
    peer = stats.multivariate_normal(y.mean(axis=0), np.cov(y.T, ddof=0))
    assert_allclose(jx.fit(fit.model, y).log_likelihood, peer.logpdf(y).sum())
