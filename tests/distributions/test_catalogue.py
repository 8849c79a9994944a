"""Every family against `check_family`, and against SciPy."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxew as jx
from tests.distributions import compiled
from tests.distributions.catalogue import CATALOGUE

pytestmark = pytest.mark.usefixtures("x64")
WITH_N = [(name, n) for name, case in CATALOGUE.items() for n in ([None, 4.0] if case.takes_n else [None])]
SCALAR = [(name, n) for name, n in WITH_N if not CATALOGUE[name].dist.support.event_ndim]


def given(n):
    return {} if n is None else {"n": int(n)}


def log_density(case, y, theta, **n):
    law = case.reference(theta, **n)
    if hasattr(law, "logpmf"):
        return law.logpmf(y)
    return law.logpdf(np.moveaxis(y, 0, -1) if isinstance(case.dist, jx.Dirichlet | jx.Wishart) else y)


def directions(theta):
    """Changes of theta that span its space, and keep its matrix symmetric."""
    changes = np.random.default_rng(0).normal(size=(theta.size + 2, *theta.shape))
    if theta.ndim == 2:
        changes[:, -3:] += changes[:, -3:].mT.copy()
    return changes / np.sqrt(theta.size)


def cdf_of(case, n):
    law = case.reference(case.theta, **given(n))
    return (lambda y: law.cdf(y) - law.cdf(0)) if isinstance(case.dist, jx.VonMises) else law.cdf


def test_the_catalogue_holds_every_family():
    classes = [getattr(jx, name) for name in jx.__all__ if inspect.isclass(getattr(jx, name))]
    families = {c.__name__ for c in classes if issubclass(c, jx.ExponentialFamily)} - {"ExponentialFamily"}
    assert families == set(CATALOGUE)


@pytest.mark.parametrize("name", CATALOGUE)
def test_conformance(name):
    report = jx.check_family(CATALOGUE[name].dist)
    assert report.ok, report
    assert str(report).count("skipped") == (name == "VonMises"), report


@pytest.mark.parametrize(("name", "n"), WITH_N)
def test_density_and_sampler(name, n):
    case = CATALOGUE[name]
    y = case.draw(5000, **given(n))
    logs, draws = compiled.densities_and_draws(case.dist, case.theta, y[:50], n)
    assert_allclose(logs, log_density(case, y[:50], case.theta, **given(n)), rtol=1e-10, atol=1e-12)
    assert draws.shape == y.shape
    if y.ndim == 1:
        marks = np.quantile(y, np.linspace(0, 1, 50), method="nearest")
        assert np.abs((draws[:, None] <= marks).mean(axis=0) - cdf_of(case, n)(marks)).max() < 0.028
    for change in directions(case.theta):
        ours, theirs = (case.h(rows).reshape(len(y), -1) @ change.ravel() for rows in (draws, y))
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-4


@pytest.mark.parametrize("name", CATALOGUE)
def test_moments_are_derivatives_of_scipys_log_density(name):
    case, step = CATALOGUE[name], 2e-4
    mu, cov, mean, _ = compiled.moments(case.dist, case.theta)
    y = case.draw(2)
    for change in directions(case.theta):
        down, level, up = (log_density(case, y, case.theta + k * step * change)[0] for k in (-1, 0, 1))
        slope, curvature = (up - down) / (2 * step), (up - 2 * level + down) / step**2
        assert_allclose(np.vdot(case.h(y)[0] - mu, change), slope, rtol=2e-5, atol=2e-6)
        assert_allclose(np.vdot(np.multiply.outer(change, change), cov), -curvature, rtol=1e-4, atol=1e-6)
    law = case.reference(case.theta)
    if name == "VonMisesFisher":
        assert_allclose(mean, case.draw(100_000).mean(axis=0), atol=0.01)
    else:
        assert_allclose(mean, law.mean() if callable(law.mean) else law.mean, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("name", CATALOGUE)
def test_inverse_with_two_derivatives(name):
    case, step = CATALOGUE[name], 2e-4
    mu, cov, *_ = compiled.moments(case.dist, case.theta)
    direction = np.tensordot(cov, directions(case.theta)[0], case.theta.ndim)
    theta, slope, curvature = compiled.inverses(
        case.dist, mu + np.multiply.outer([-step, 0, step], direction), direction
    )
    assert_allclose(theta[1], case.theta, rtol=1e-11)
    assert_allclose(slope[1], (theta[2] - theta[0]) / (2 * step), rtol=1e-5, atol=1e-7)
    assert_allclose(curvature[1], (theta[2] - 2 * theta[1] + theta[0]) / step**2, rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize(("name", "n"), SCALAR)
def test_cdf_quantile_and_shortfall(name, n):
    case, q = CATALOGUE[name], compiled.LEVELS
    found, cdf = compiled.tails(case.dist, case.theta, n), cdf_of(case, n)
    assert_allclose(found.cdf, cdf(found.quantile), rtol=1e-8)
    assert_allclose(found.cdf_before, np.maximum(cdf(found.quantile - 1), 0), rtol=1e-8, atol=1e-14)
    if name == "VonMises":
        assert_allclose(cdf(found.quantile), q, rtol=1e-8)
    else:
        assert_allclose(found.quantile, case.reference(case.theta, **given(n)).ppf(q), rtol=1e-8)
    # The mean distance below a quantile is the area under the cdf.
    low = float(case.dist.support.low)
    if case.dist.support.discrete:
        areas = [cdf(np.arange(end)).sum() for end in found.quantile]
    else:
        areas = [integrate.quad(cdf, low, end, epsabs=0, epsrel=1e-9)[0] for end in found.quantile]
    assert_allclose(found.shortfall, found.quantile - areas / q, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "Geometric": {"p": -np.expm1(-0.3), "mean": 1 / np.expm1(0.3)},
        "Categorical": {"p": [0.2, 0.3, 0.5]},
        "HurdlePoisson": {"p_zero": 1 / (1 + np.exp(-2) * np.expm1(np.exp(0.9))), "rate": np.exp(0.9)},
        "Gamma": {"shape": 2.5, "rate": 0.7},
        "InverseGamma": {"shape": 3.5, "scale": 2},
        "InverseGaussian": {"mean": np.sqrt(1.5 / 0.4), "shape": 3},
        "LogNormal": {"meanlog": 2 / 3, "sdlog": 1.8**-0.5},
        "Weibull": {"scale": 3 * 2.5 ** (1 / 1.7)},
        "Rayleigh": {"scale": 0.6**-0.5},
        "LaplaceScale": {"scale": 1 / 0.6},
        "ExponentialPowerScale": {"scale": 0.78 ** (-1 / 1.3)},
    }.items(),
)
def test_familiar_names(name, expected):
    params = compiled.moments(CATALOGUE[name].dist, CATALOGUE[name].theta)[3]
    assert params.keys() == expected.keys()
    for key, value in expected.items():
        assert_allclose(params[key], value, rtol=1e-12)


@pytest.mark.parametrize(
    ("what", "names"),
    [
        (
            "mean",
            ["Poisson", "NegativeBinomial", "Geometric", "ConwayMaxwellPoisson", "Exponential", "Weibull"],
        ),
        ("scale", ["GaussianVariance", "LaplaceScale", "ExponentialPowerScale", "Rayleigh"]),
    ],
)
def test_the_link_is_a_log(what, names):
    for dist in (CATALOGUE[name].dist for name in names):
        _, _, mean, params = compiled.moments(dist, compiled.quick_jit(dist.link)(0.7))
        assert_allclose(mean if what == "mean" else params["scale"], np.exp(0.7), rtol=1e-10)


@pytest.mark.parametrize(
    "name", [name for name, case in CATALOGUE.items() if case.theta.ndim or name == "Weibull"]
)
def test_the_search_coordinates_of_the_center_reach_mu(name):
    case = CATALOGUE[name]
    means, mu = case.dist.mean_domain, compiled.moments(case.dist, case.theta)[0]
    z, back = compiled.quick_jit(lambda mu: (means.inverse(mu), means.forward(means.inverse(mu))))(mu)
    assert means.check(mu) and z.size == means.free_count(mu.shape)
    assert_allclose(back, mu, rtol=1e-12)
