"""Distributions at the ends of their ranges, and bad arguments."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxew as jx
from tests.distributions.catalogue import CATALOGUE, conway_maxwell
from tests.distributions.compiled import LEVELS, densities_and_draws, inverses, moments, tails

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("dist", [jx.Poisson(), jx.NegativeBinomial(0.0), jx.NegativeBinomial(1e-25)])
def test_a_mean_of_a_billion(dist):
    found, law = tails(dist, np.log(1e9)), stats.poisson(1e9)
    assert_array_equal(found.quantile, law.ppf(LEVELS))
    assert np.all((found.cdf >= LEVELS) & (found.cdf_before < LEVELS))
    normal = -np.sqrt(1e9) * stats.norm.pdf(stats.norm.ppf(LEVELS)) / LEVELS
    assert_allclose(found.shortfall - 1e9, normal, atol=5)


@pytest.mark.parametrize(("dispersion", "mean"), [(50.0, 1e4), (0.01, 150.0), (0.5, 1e7), (3.0, 1e-9)])
def test_wide_negative_binomials(dispersion, mean):
    found = tails(jx.NegativeBinomial(dispersion), np.log(mean / (1 + dispersion * mean)))
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    assert_allclose(found.quantile, law.ppf(LEVELS), rtol=1e-7)
    assert_allclose(found.cdf, law.cdf(found.quantile), rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "theta", "n", "point"),
    [
        *((name, -np.inf, None, 0) for name in ["Poisson", "NegativeBinomial", "Geometric", "Bernoulli"]),
        *((name, -np.inf, None, 0) for name in ["ConwayMaxwellPoisson", "Exponential", "Rayleigh"]),
        *((name, -0.5, 0.0, 0) for name in ["Poisson", "NegativeBinomial", "Bernoulli", "Exponential"]),
        ("GaussianMean", 0.3, 0.0, 0),
        ("GaussianVariance", -np.inf, None, 0.3),
        ("LaplaceScale", -np.inf, None, 0.3),
        ("HurdlePoisson", [-np.inf, 0], None, 0),
        ("HurdleGamma", [-np.inf, 1, -1], None, 0),
        ("Bernoulli", np.inf, None, 1),
        ("Bernoulli", np.inf, 1e6, 1e6),
    ],
)
def test_point_masses(name, theta, n, point):
    found = tails(CATALOGUE[name].dist, theta, n)
    assert_allclose([found.quantile, found.shortfall], point, rtol=1e-12)
    assert np.all(found.cdf == 1) and np.all(found.cdf_before == 0)


@pytest.mark.parametrize(
    "name", [name for name, case in CATALOGUE.items() if not case.dist.support.event_ndim]
)
def test_nan_gives_nan_and_quantiles_never_cross(name):
    case = CATALOGUE[name]
    assert np.isnan(tails(case.dist, case.theta * np.nan)).all()
    assert np.isnan(tails(case.dist, case.theta, q=np.array([0, 1, -1, 2, np.nan, np.inf]))).all()
    levels = np.r_[1e-12, np.linspace(0.001, 0.999, 58), 1 - 1e-12].reshape(-1, len(LEVELS))
    found = np.hstack([tails(case.dist, case.theta, q=q)[:2] for q in levels])
    assert np.all(np.diff(found) >= -1e-12) and np.all(found[1] <= found[0] + 1e-12)


def test_a_level_that_equals_the_cdf_gives_that_count():
    counts = np.arange(6.0)
    assert_array_equal(tails(jx.Bernoulli(), 0, 7.0, q=stats.binom.cdf(counts, 7, 0.5)).quantile, counts)
    counts += 300
    assert_array_equal(tails(jx.Poisson(), 0, 300.0, q=stats.poisson.cdf(counts, 300)).quantile, counts)


@pytest.mark.parametrize(
    ("name", "theta"),
    [
        *(("Gamma", [shape, -rate]) for shape in (0.02, 1e5) for rate in (1e-12, 1e12)),
        *(("InverseGamma", [-shape, -scale]) for shape in (0.5, 1e4) for scale in (1e-12, 1e12)),
        *(("InverseGaussian", [-a / size, -a * size]) for a in (0.01, 1e3) for size in (1e-12, 1e12)),
        *(("Beta", pair) for pair in ([0.05, 0.8], [1e-2, 1e3], [1e6, 3e6], [1e4, 0.7])),
        *(("ContinuousBernoulli", slope) for slope in (-1e-7, -1e9)),
        ("Weibull", -1e-24),
        ("ExponentialPowerScale", -1e-16),
    ],
)
def test_far_scales_and_shapes(name, theta):
    case, theta = CATALOGUE[name], np.array(theta, float)
    mu, found = moments(case.dist, theta)[0], tails(case.dist, theta)
    assert_allclose(inverses(case.dist, np.stack([mu] * 3), 0 * mu)[0][0], theta, rtol=1e-7)
    seen = found.quantile > 1e-290 if case.dist.support.low == 0 else slice(None)
    assert_allclose(case.reference(theta).cdf(found.quantile)[seen], LEVELS[seen], rtol=1e-7)
    assert np.all(found.shortfall <= found.quantile)


def test_the_beta_inverse_holds_over_its_whole_range():
    theta = np.stack(np.meshgrid(*[np.geomspace(1e-3, 1e7, 30)] * 2), axis=-1).reshape(-1, 3, 2)
    for rows in theta:
        mu = special.digamma(rows) - special.digamma(rows.sum(axis=1, keepdims=True))
        assert_allclose(inverses(jx.Beta(), mu, np.zeros(2))[0], rows, rtol=1e-4)


@pytest.mark.parametrize(("nu", "theta"), [(1e-6, -0.01), (0.05, 0.2), (1.0, 4.0), (8.0, 30.0), (0.5, -20.0)])
def test_conway_maxwell_sums(nu, theta):
    law, dist = conway_maxwell(theta, nu, size=6000), jx.ConwayMaxwellPoisson(nu)
    mu, cov, *_ = moments(dist, np.array(theta))
    assert_allclose([mu, cov], [law.mean(), law.var()], rtol=1e-7)
    assert_array_equal(tails(dist, theta).quantile, law.ppf(LEVELS))
    assert_allclose(inverses(dist, np.full(3, law.mean()), np.array(0.0))[0], theta, rtol=1e-7)


@pytest.mark.parametrize("nu", [1e-3, 0.1, 3.0, 100.0, 1e4])
def test_conway_maxwell_inverts_means_far_from_its_start(nu):
    for mu in ([0.3, 1.0, 2.0], [4.0, 30.0, 1000.0]):
        theta = inverses(jx.ConwayMaxwellPoisson(nu), np.array(mu), np.array(0.0))[0]
        counts = np.arange(40_000)
        weights = special.softmax(theta[:, None] * counts - nu * special.gammaln(counts + 1), axis=1)
        assert_allclose(np.asarray(weights) @ counts, mu, rtol=1e-8)


def test_conway_maxwell_at_a_billion_is_the_poisson():
    dist = jx.ConwayMaxwellPoisson(1.0)
    assert_allclose(moments(dist, np.array(np.log(1e9)))[:2], 1e9, rtol=1e-5)
    assert_allclose(tails(dist, np.log(1e9)).quantile, stats.poisson(1e9).ppf(LEVELS), rtol=0, atol=2)


@pytest.mark.parametrize(
    ("name", "mu"),
    [
        ("Gamma", [1.0, 2.0]),
        ("Beta", [-0.1, -0.1]),
        ("InverseGaussian", [1.0, 0.5]),
        ("HurdlePoisson", [0.5, 0.4]),
        ("HurdleGamma", [1.5, 0.0, 3.0]),
        ("VonMisesFisher", [1.0, 0.1, 0, 0]),
        ("ContinuousBernoulli", 1.2),
        ("Geometric", -2.0),
        ("GaussianCovariance", np.ones((3, 3)) - np.eye(3) / 2),
    ],
)
def test_an_impossible_mu_has_no_theta_and_is_no_center(name, mu):
    dist, mu = CATALOGUE[name].dist, np.array(mu)
    assert np.isnan(inverses(dist, np.stack([mu] * 3), 0 * mu)[0][0]).any()
    with pytest.raises(ValueError, match="center must be"):
        jx.EW(dist, center=mu)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jx.Dirichlet().cdf([0.5, 0.5], [1.0, 1.0]), "no cdf: its y is a vector"),
        (lambda: jx.Wishart(3.0).quantile(0.5, -np.eye(2)), "no quantile: its y is a matrix"),
        (lambda: jx.Gamma().cdf(1.0, [1.0, -1.0], n=2), "no use for n"),
        (lambda: jx.Weibull().cdf(1.0, -1.0), "no value for shape"),
        (lambda: jx.Weibull(-1.0), "shape must be greater than 0"),
        (lambda: jx.fit(jx.EW(jx.Wishart(1.5)), [np.eye(3)] * 9), "df must be greater than 2"),
        (lambda: jx.fit(jx.EW(jx.Categorical()), [[2, 1], [0, 1]]), "sums to n"),
        (lambda: jx.fit(jx.EW(jx.VonMisesFisher()), [[1, 1], [0, 1]]), "length is 1"),
        (lambda: jx.fit(jx.EW(jx.MultivariateGaussian(origin=[1, 2])), np.eye(3)), "origin must have"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("name", ["Gamma", "Pareto", "HurdlePoisson"])
def test_samplers_in_float32(name):
    case = CATALOGUE[name]
    with jax.enable_x64(False):
        logs, draws = densities_and_draws(case.dist, case.theta, np.full(1, 3.0))
    assert draws.dtype == np.float32 and np.isfinite(logs).all()
    assert_allclose(draws.mean(), case.reference(case.theta).mean(), rtol=0.05)
