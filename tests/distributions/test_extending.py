"""What a user's family may give by a public member, and what a subclass of a built-in inherits."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxew as jx
from tests.distributions.compiled import LEVELS, densities_and_draws, quick_jit, tails

pytestmark = pytest.mark.usefixtures("x64")
CALLS = Counter()


class Waits(jx.ExponentialFamily):
    """Weibull waiting times, without the base."""

    shape: float | None = jx.param(jx.constraints.positive, start=1.0)
    support = jx.constraints.positive
    domain = jx.constraints.negative

    def h(self, y):
        return y**self.shape

    def psi(self, theta):
        return -jnp.log(-theta)

    def theta(self, mu):
        return -1 / mu

    def quantile(self, q, theta):
        assert jnp.ndim(q) == jnp.ndim(theta) == 0
        CALLS["quantile"] += 1
        return (jnp.log1p(-q) / theta) ** (1 / self.shape)


class FullWaits(Waits):
    mean_domain = jx.constraints.positive

    def log_base(self, y):
        return jnp.log(self.shape) + (self.shape - 1) * jnp.log(y)

    def sample(self, key, theta):
        CALLS["sample"] += 1
        return (jax.random.exponential(key) / -theta) ** (1 / self.shape)

    def guess(self, y):
        CALLS["guess"] += 1
        return {"shape": jnp.pi / jnp.sqrt(6 * jnp.nanvar(jnp.log(y)))}


def test_a_family_that_gives_everything_is_fitted_and_forecast_with_it():
    y = stats.weibull_min(2.5, scale=3).rvs(150, random_state=0)
    shape, _, scale = stats.weibull_min.fit(y, floc=0)
    assert "The quantiles agree" in str(report := jx.check_family(FullWaits())) and report.ok

    CALLS.clear()
    fit = jx.fit(jx.EW(FullWaits(), 0.0, 0.5), np.insert(y, 7, np.nan))
    assert CALLS.keys() == {"guess"}
    assert_allclose([fit.params["shape"], fit.params["center"]], [shape, scale**shape], rtol=1e-3)

    law = stats.weibull_min(fit.params["shape"], scale=fit.params["center"] ** (1 / fit.params["shape"]))
    first, second = fit.forecast(2, draws=4000).quantile(0.9)
    assert CALLS.keys() == {"guess", "quantile", "sample"}
    assert_allclose([first, fit.predict().quantile(0.9)[3]], law.ppf(0.9), rtol=1e-13)
    assert_allclose(second, law.ppf(0.9), rtol=0.03)
    with pytest.raises(ValueError, match="center must be greater than 0"):
        jx.EW(FullWaits(), center=-1.0)


def test_a_quantile_alone_gives_the_cdf_shortfall_and_sampler():
    law, theta = stats.weibull_min(2.0, scale=2), np.array(-0.25)
    found = tails(Waits(2.0), theta)
    assert_allclose(found.quantile, law.ppf(LEVELS), rtol=1e-13)
    assert_allclose([found.cdf, found.cdf_before], [LEVELS, law.cdf(found.quantile - 1)], rtol=1e-10)
    assert_allclose(found.shortfall, [law.expect(ub=y, conditional=True) for y in found.quantile], rtol=1e-6)
    assert np.isnan(tails(Waits(2.0), theta, q=np.array([0, 1, -1, 2, np.nan, np.inf]))).all()
    assert stats.kstest(densities_and_draws(Waits(2.0), theta, np.ones(1))[1], law.cdf).pvalue > 1e-3


def start(guess, y=(1.0, 5.0, 3.0)):
    dist = type("Guessing", (Waits,), {"guess": guess})()
    return dist._started(jnp.array(y), jnp.array([True, False, True]), jnp.full(3, 2.0)).shape


def test_guess_sees_nan_in_missing_rows_and_n_if_it_asks():
    assert start(lambda self, y: {"shape": jnp.nansum(y)}) == 4
    assert start(lambda self, y, n=None: {"shape": n.sum()}) == 6


@pytest.mark.parametrize("value", [np.nan, -2.0])
def test_a_guess_out_of_range_gives_way_to_the_start(value):
    assert start(lambda self, y: {"shape": value}) == 1


def test_mistakes_in_the_optional_members_are_named():
    with pytest.raises(ValueError, match=r"Guessing\.guess gives 'scale', but the parameters are shape"):
        start(lambda self, y: {"scale": 2.0})
    with pytest.raises(ValueError, match="guess gives shape too many axes"):
        start(lambda self, y: {"shape": y})
    with pytest.warns(UserWarning, match="guess is not used"):
        assert start(lambda self, y: 2.0) == 1
    with pytest.raises(TypeError, match="mean_domain must be a member of"):
        type("Pair", (Waits,), {"mean_domain": (0, 1)})()


def test_a_built_in_guess_leaves_out_missing_rows():
    y, n = [1.0, np.nan, 4.0, 0.0, 10.0], np.array([1, 5, 2, 0, 3])
    residuals = np.array([1, 4, 10]) - 2.5 * np.array([1, 2, 3])
    assert_allclose(jx.GaussianMean().guess(y, n)["scale"], np.mean(residuals**2 / [1, 2, 3]) ** 0.5)


class Fields(jx.Exponential):
    quantile: float
    guess: float
    other: float


class Helpers(jx.Exponential):
    spare: float | None = jx.param(jx.constraints.real, default=0.0)

    def quantile(self, theta, q):
        raise AssertionError

    def guess(self):
        raise AssertionError


@pytest.mark.parametrize("dist", [Fields(0.1, 0.2, 0.3), Helpers(None)])
def test_a_field_or_helper_that_shares_a_name_is_left_alone(dist):
    dist = dist._started(jnp.ones(2), jnp.ones(2, bool), None)
    assert_array_equal(tails(dist, -0.5), tails(jx.Exponential(), -0.5))


class Laplace(jx.StudentTScale):
    def log_prob(self, y, theta):
        return jax_stats.laplace.logpdf(y, self.loc, theta)


class Shifted(jx.ZeroInflatedPoisson):
    def log_prob(self, y, theta):
        return super().log_prob(y - 1, theta)


class Halved:
    support = jx.constraints.positive

    def log_base(self, y):
        return super().log_base(y) + np.log(2)


class HalfNormal(Halved, jx.GaussianVariance):
    def sample(self, key, theta):
        return super().sample(key, theta)

    def cdf(self, y, theta):
        return super().cdf(y, theta)


class Narrower(jx.GaussianMean):
    def psi(self, theta):
        return super().psi(theta) / 4

    def log_base(self, y):
        return jax_stats.norm.logpdf(y, 0, self.scale / 2)


class Doubled(jx.Bernoulli):
    support = jx.constraints.integers(0.0, 2.0)

    def psi(self, theta):
        return 2 * super().psi(theta)

    def log_base(self, y):
        return super().log_base(y, 2)


@pytest.mark.parametrize(
    ("dist", "theta", "law"),
    [
        (Laplace(0.5, 4.0), 2.0, stats.laplace(0.5, 2)),
        (Shifted(0.0), np.log(3), stats.poisson(3, loc=1)),
        (HalfNormal(), -0.125, stats.halfnorm(scale=2)),
        (Narrower(2.0), 0.7, stats.norm(0.7)),
        (Doubled(), np.log(3), stats.binom(2, 0.75)),
    ],
)
def test_a_subclass_that_changes_the_density_gets_what_is_derived(dist, theta, law):
    theta = np.array(theta)
    found = tails(dist, theta)
    assert_allclose(found.quantile, law.ppf(LEVELS), rtol=1e-4)
    assert_allclose(found.cdf, law.cdf(found.quantile), rtol=1e-4, atol=1e-7)
    logs, draws = densities_and_draws(dist, theta, found.quantile)
    expected = (law.logpmf if dist.support.discrete else law.logpdf)(found.quantile)
    assert_allclose(logs, expected)
    assert_allclose(quick_jit(dist._log_density)(found.quantile[2], theta, None), expected[2])
    assert np.abs((draws[:, None] <= found.quantile).mean(axis=0) - found.cdf).max() < 0.025


def test_a_subclass_that_changes_the_cdf_gets_its_quantiles():
    class Larger(jx.Exponential):
        def cdf(self, y, theta):
            return super().cdf(y / 1.01, theta)

    assert_allclose(quick_jit(Larger().quantile)(LEVELS, -0.5), stats.expon.ppf(LEVELS, scale=2.02))


@pytest.mark.parametrize(
    ("parent", "arguments", "link", "log_density"),
    [
        (jx.Exponential, (), lambda a: -1 / a, lambda y, a: stats.expon.logpdf(y, scale=a)),
        (jx.StudentTScale, (0.0, 4.0), lambda a: a, lambda y, a: stats.t.logpdf(y, 4, scale=a)),
    ],
)
def test_a_subclass_that_changes_the_link_gets_its_score(parent, arguments, link, log_density):
    dist = type("Linked", (parent,), {"link": lambda self, state: link(state)})(*arguments)
    score = (log_density(3.0, 2 + 1e-6) - log_density(3.0, 2 - 1e-6)) / 2e-6
    assert_allclose(quick_jit(jax.grad(dist._state_kernel, 1))(3.0, 2.0, None), score, rtol=1e-7)
    # The parent's state is the log of this one.
    information = [quick_jit(d._information)(a, None) for d, a in ((dist, 2.0), (parent(*arguments), 0.0))]
    assert_allclose(information[0], information[1] / 4, rtol=1e-6)


def test_a_quantile_may_take_x():
    class Scaled(jx.ExponentialFamily):
        support, domain = jx.constraints.positive, jx.constraints.negative

        def h(self, y, x):
            return y / x[0]

        def psi(self, theta):
            return -jnp.log(-theta)

        def quantile(self, q, theta, x):
            return x[0] * jnp.log1p(-q) / theta

    frame, theta = Scaled()._at(jnp.array(-0.5), jnp.array([3.0]))
    assert_allclose(tails(frame, theta).quantile, stats.expon.ppf(LEVELS, scale=6))


@pytest.mark.parametrize(("base", "arguments"), [(jx.Poisson, ()), (jx.NegativeBinomial, (0.1,))])
def test_draws_follow_a_subclasss_own_theta(base, arguments):
    class Floored(base):
        def theta(self, mu):
            return super().theta(jnp.maximum(mu, 5.0))

    y = jx.EW(Floored(*arguments), 0.0, 0.9, 1.0).simulate(jax.random.key(0), 2000)
    assert abs(y.mean() - 5) < 0.25
