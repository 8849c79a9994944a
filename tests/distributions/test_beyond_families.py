"""The distributions that are not exponential families, against SciPy and arch."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from arch.univariate import SkewStudent
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxew as jx
from jaxew._distributions.integrals import quick_jit
from tests.distributions import compiled


def hansen(state):
    law, shape, sd = SkewStudent(), [5.0, -0.4], np.exp(state)
    return SimpleNamespace(
        log=lambda y: law.loglikelihood(shape, np.ravel(y) - 0.3, np.full(np.size(y), sd**2), True),
        cdf=lambda y: law.cdf((y - 0.3) / sd, shape),
        ppf=lambda q: 0.3 + sd * law.ppf(q, shape),
        mean=lambda: 0.3,
    )


def student(*arguments):
    law = stats.t(*arguments)
    return SimpleNamespace(log=law.logpdf, cdf=law.cdf, ppf=law.ppf, mean=law.mean)


def inflated(counts):
    masses = 0.7 * counts.pmf(np.arange(300)) + 0.3 * (np.arange(300) == 0)
    law = stats.rv_discrete(values=(np.arange(300), masses))
    return SimpleNamespace(log=law.logpmf, cdf=law.cdf, ppf=law.ppf, mean=law.mean)


STATE = 0.6
# Each with its distribution at a state.
CASES = {
    "location": (jx.StudentTLocation(2.0, 4.0), lambda a: student(4, a, 2)),
    "scale": (jx.StudentTScale(0.3, 2.5), lambda a: student(2.5, 0.3, np.exp(a))),
    "skew": (jx.SkewStudentTScale(0.3, 5.0, -0.4), hansen),
    "poisson": (jx.ZeroInflatedPoisson(0.3), lambda a: inflated(stats.poisson(np.exp(a) / 0.7))),
    "negative binomial": (
        jx.ZeroInflatedNegativeBinomial(0.3, 0.5),
        lambda a: inflated(stats.nbinom(2, 1 / (1 + 0.5 * np.exp(a) / 0.7))),
    ),
}
each = pytest.mark.parametrize(("dist", "reference"), CASES.values(), ids=CASES)
pytestmark = pytest.mark.usefixtures("x64")


def expected(dist, law, function, top=np.inf):
    if dist.support.discrete:
        y = np.arange(min(top + 1, 60))
        return np.sum(function(y) * np.exp(law.log(y)))
    return integrate.quad(lambda y: (function(y) * np.exp(law.log(y))).item(), -np.inf, top, epsabs=1e-11)[0]


@each
def test_density_tails_and_sampler(dist, reference):
    law, theta, q = reference(STATE), dist.link(STATE), compiled.LEVELS
    tails = compiled.tails(dist, theta)
    logs, draws = compiled.densities_and_draws(dist, theta, tails.quantile)
    assert_allclose(tails.quantile, law.ppf(q), rtol=1e-7)
    assert_allclose(tails.cdf, law.cdf(np.asarray(tails.quantile)), rtol=1e-9)
    assert_allclose(logs, law.log(np.asarray(tails.quantile)), rtol=1e-11)
    assert_allclose(dist.mean(theta), law.mean())
    assert np.abs((draws[:, None] <= tails.quantile).mean(axis=0) - tails.cdf).max() < 0.025
    for level, cut, mass, shortfall in list(zip(q, tails.quantile, tails.cdf, tails.shortfall, strict=True))[
        1:
    ]:
        below = expected(dist, law, lambda y: y, float(cut)) - (mass - level) * cut
        assert_allclose(shortfall, below / level, rtol=1e-6, atol=1e-12)


@each
def test_the_information_is_the_variance_of_the_score(dist, reference):
    above, below = reference(STATE + 1e-5), reference(STATE - 1e-5)
    variance = expected(dist, reference(STATE), lambda y: ((above.log(y) - below.log(y)) / 2e-5) ** 2)
    for information in (type(dist)._information, jx.Distribution._information):
        assert_allclose(quick_jit(information)(dist, np.float64(STATE), None), variance, rtol=1e-6)


def test_many_degrees_of_freedom_give_the_gaussian():
    assert_allclose(jx.StudentTScale(df=1e13).log_prob(1.5, 2.0), stats.norm(0, 2).logpdf(1.5), rtol=1e-11)


def test_a_regression_has_its_inner_distribution():
    dist, theta, x = (
        jx.Regression(jx.Poisson(), 0.5),
        np.array([0.2, -1.0]),
        np.array([[1.0, 0.3], [2.0, 0.0]]),
    )
    law = stats.poisson(2 * np.exp(0.5 + x @ theta))
    assert_allclose(dist.log_prob(3, theta, 2, x=x), law.logpmf(3))
    assert_allclose(dist.quantile(0.7, theta, 2, x=x), law.ppf(0.7))
    assert_allclose(2 * dist.mean(theta, x=x), law.mean())
    assert dist.sample(jax.random.key(0), theta, x=x).shape == (2,)


@pytest.mark.parametrize("q", [[0.5, 0.1], [0.1, 0.1], 1.2, [], "a"])
def test_bad_levels(q):
    with pytest.raises(ValueError, match="q must be increasing"):
        jx.Quantiles(q)
