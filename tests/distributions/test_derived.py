"""What a family gets without writing it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special as jax_special
from jax.scipy import stats as jax_stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxew as jx
from jaxew import constraints
from tests.distributions.catalogue import PRECISION
from tests.distributions.compiled import LEVELS, densities_and_draws, inverses, quick_jit, tails

pytestmark = pytest.mark.usefixtures("x64")


class Student(jx.Distribution):
    """Theta is the location, the scale and the degrees of freedom."""

    support = constraints.real
    domain = constraints.vector(constraints.real, constraints.positive, constraints.positive)

    def log_prob(self, y, theta):
        return jax_stats.t.logpdf(y, theta[2], theta[0], theta[1])


class BareGamma(jx.ExponentialFamily):
    shape: float | None = jx.param(constraints.positive)
    support = constraints.positive
    domain = constraints.negative

    def h(self, y):
        return y

    def log_base(self, y):
        return (self.shape - 1) * jnp.log(y)


class BarePoisson(jx.ExponentialFamily):
    support = constraints.counts
    domain = constraints.real

    def h(self, y):
        return y

    def psi(self, theta):
        return jnp.exp(theta)

    def log_base(self, y, n=1.0):
        return y * jnp.log(n) - jax_special.gammaln(y + 1)


class NoBase(jx.ExponentialFamily):
    support = constraints.positive
    domain = constraints.negative

    def h(self, y):
        return y**2

    def psi(self, theta):
        return -jnp.log(-theta)


mean_of = quick_jit(lambda dist, theta: dist.mean(theta))


@pytest.mark.parametrize(("loc", "scale"), [(0.3, 2), (0, 1e-12), (5e13, 1e12), (1e9, 1), (-7e-11, 1e-12)])
@pytest.mark.parametrize("df", [2.5, 40])
def test_quadrature_finds_a_density_of_any_place_and_scale(loc, scale, df):
    theta, law = np.array([loc, scale, df], float), stats.t(df)
    found, z = tails(Student(), theta), law.ppf(LEVELS)
    assert_allclose((found.quantile - loc) / scale, z, rtol=1e-4, atol=1e-6)
    assert_allclose(found.cdf, LEVELS, rtol=1e-4)
    assert_allclose(
        (found.shortfall - loc) / scale, -(df + z**2) / (df - 1) * law.pdf(z) / LEVELS, 1e-4, 1e-6
    )
    assert abs(mean_of(Student(), theta) - loc) < 1e-6 * scale


def test_an_integral_that_diverges_is_nan():
    cauchy = np.array([0.0, 1.0, 1.0])
    found = tails(Student(), cauchy)
    assert_allclose(found.quantile[1:], stats.cauchy.ppf(LEVELS[1:]), rtol=1e-6, atol=1e-7)
    assert np.isnan(found.shortfall).all() and np.isnan(mean_of(Student(), cauchy))
    assert np.isnan(psi_and_slopes(np.array([0.5, 2.0]))[0])


def test_a_density_that_does_not_integrate_to_one_has_no_quantiles():
    class Doubled(Student):
        def log_prob(self, y, theta):
            return super().log_prob(y, theta) + jnp.log(2.0)

    assert np.isnan(quick_jit(Doubled().quantile)(0.5, np.array([0.0, 1.0, 5.0])))


@quick_jit
def psi_and_slopes(point):
    def psi(point):
        return BareGamma(point[1]).psi(point[0])

    return psi(point), jax.grad(psi)(point), jax.hessian(psi)(point)


@pytest.mark.parametrize("rate", [0.7, 1e-12, 1e12])
@pytest.mark.parametrize("shape", [0.2, 3.0, 1e4])
def test_psi_left_out_has_the_right_derivatives(shape, rate):
    psi, gradient, hessian = psi_and_slopes(np.array([-rate, shape]))
    assert_allclose(psi, special.gammaln(shape) - shape * np.log(rate), rtol=1e-10)
    assert_allclose(gradient, [shape / rate, special.digamma(shape) - np.log(rate)], rtol=1e-9)
    assert_allclose(
        hessian, [[shape / rate**2, 1 / rate], [1 / rate, special.polygamma(1, shape)]], rtol=1e-6
    )


def test_newton_inverts_a_numerical_psi_at_any_scale():
    mu = np.array([1e-12, 2.0, 1e12])
    theta, slope, curvature = inverses(BareGamma(3.0), mu, np.array(1.0))
    assert_allclose([theta, slope, curvature], [-3 / mu, 3 / mu**2, -6 / mu**3], rtol=1e-7)


def test_newton_starts_elsewhere_if_psi_is_zero_over_zero():
    class Naive(jx.ContinuousBernoulli):
        _newton_start = jx.ExponentialFamily._newton_start

        def psi(self, theta):
            return jnp.log(jnp.expm1(theta) / theta)

    assert_allclose(quick_jit(Naive().theta)(1 / -np.expm1(-3.0) - 1 / 3), 3.0, rtol=1e-10)


@pytest.mark.parametrize("scale", [1.0, 1e12])
def test_newton_inverts_over_symmetric_matrices(scale):
    class Precision(jx.ExponentialFamily):
        support = constraints.vector(constraints.real)
        domain = constraints.positive_definite

        def h(self, y):
            return -jnp.outer(y, y) / 2

        def psi(self, theta):
            return -jnp.linalg.slogdet(theta)[1] / 2

    found = quick_jit(Precision().theta)(-scale * np.linalg.inv(PRECISION) / 2)
    assert_allclose(found, PRECISION / scale, rtol=1e-9)


@pytest.mark.parametrize("mean", [0.0, 0.01, 3.0, 40.0, 1e3, 1e6, 1e9])
def test_summation_equals_the_formulas(mean):
    theta = np.array(np.log(mean / 2) if mean else -np.inf)
    found, exact = tails(BarePoisson(), theta, 2.0), tails(jx.Poisson(), theta, 2.0)
    assert_allclose(found.quantile, exact.quantile, rtol=0, atol=2 * (mean > 1e6))
    assert_allclose(found.cdf, exact.cdf, rtol=1e-3 if mean > 1e6 else 1e-5)
    assert_allclose(found.shortfall, exact.shortfall, rtol=1e-7, atol=1e-9)


def test_the_derived_sampler():
    draws = densities_and_draws(BareGamma(0.6), np.array(-2.0), np.ones(1))[1]
    assert stats.kstest(draws, stats.gamma(0.6, scale=0.5).cdf).pvalue > 1e-3


def test_the_far_upper_tail_is_not_lost_in_rounding():
    q = 1 - 2.0 ** -np.arange(20, 44, 4)
    assert_array_equal(tails(BarePoisson(), 1.0, 2.0, q).quantile, stats.poisson.isf(1 - q, 2 * np.e))
    assert_allclose(tails(Student(), [0, 1, 40], q=q).quantile, stats.t.isf(1 - q, 40), rtol=1e-3)


def test_a_given_cdf_is_inverted():
    class WithCdf(NoBase):
        def cdf(self, y, theta):
            return -jnp.expm1(theta * y**2)

    theta = np.array(-0.3)
    assert_allclose(tails(WithCdf(), theta)[:2], tails(jx.Rayleigh(), theta)[:2], rtol=1e-7)


def test_a_given_cdf_of_counts_is_inverted():
    class WithCdf(BarePoisson):
        def cdf(self, y, theta):
            return jax_special.gammaincc(jnp.floor(y) + 1, 2 * jnp.exp(theta))

    assert_array_equal(quick_jit(WithCdf().quantile)(LEVELS, 3.0), stats.poisson.ppf(LEVELS, 2 * np.exp(3)))


def test_a_given_sampler_stands_in_for_a_missing_density():
    class WithSampler(NoBase):
        def sample(self, key, theta):
            return jnp.sqrt(jax.random.exponential(key) / -theta)

    theta = np.array(-0.3)
    found, exact = (np.array(tails(dist, theta))[:3, 2:5] for dist in (WithSampler(), jx.Rayleigh()))
    assert_allclose(found, exact, rtol=0.05)


def test_a_given_log_prob_is_the_likelihood():
    class WithLogProb(NoBase):
        def theta(self, mu):
            return -1 / mu

        def log_prob(self, y, theta):
            return super().log_prob(y, theta) + jnp.log(2 * y)

    y = np.array([0.5, 2.0, 1.0])
    found = quick_jit(jx.EW(WithLogProb(), 0.0, 0.5, 2.0).log_likelihood)(y)
    assert_allclose(found, stats.rayleigh.logpdf(y).sum(), rtol=1e-12)


def test_what_cannot_be_derived_is_named():
    with pytest.raises(
        NotImplementedError, match=r"no sampler: give it `sample\(key, theta\)`, or `log_base"
    ):
        NoBase().sample(jax.random.key(0), -1.0)
    with pytest.raises(NotImplementedError, match="no cdf"):
        NoBase().cdf(1.0, -1.0)
    with pytest.raises(TypeError, match="needs `psi"):
        type("Bare", (jx.ExponentialFamily,), {k: vars(NoBase)[k] for k in ("support", "domain", "h")})()
