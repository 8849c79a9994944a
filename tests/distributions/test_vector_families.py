import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxew as jx
from jaxew import constraints
from tests.samples import USABLE, simulated

FIRST, SECOND = np.triu_indices(3, 1)
SPINS = np.array([*np.ndindex(2, 2, 2)], float)
STATISTICS = np.c_[SPINS, SPINS[:, FIRST] * SPINS[:, SECOND]]
THETA = np.array([0.3, -0.2, 0.1, 0.8, -0.6, 0.2])
WEIGHTS = special.softmax(STATISTICS @ THETA)


class Ising(jx.ExponentialFamily):
    support = constraints.vector(constraints.binary)

    def h(self, y):
        return jnp.concatenate([y, y[FIRST] * y[SECOND]])


class Truncated(jx.ExponentialFamily):
    """A normal above 0, whose standard deviation cannot pass its mean."""

    support, domain = constraints.positive, constraints.vector(constraints.real, constraints.negative)

    def h(self, y):
        return jnp.stack([y, y**2])

    def psi(self, theta):
        variance = -0.5 / theta[1]
        score = theta[0] * jnp.sqrt(variance)
        return score**2 / 2 + jnp.log(2 * jnp.pi * variance) / 2 + log_ndtr(score)

    def log_base(self, y):
        return jnp.zeros(())


def test_a_finite_support_gives_psi_the_moments_and_draws(x64):
    assert_allclose(np.exp(Ising().log_prob(SPINS, THETA)), WEIGHTS)
    assert_allclose(Ising().theta(WEIGHTS @ STATISTICS), THETA, atol=1e-8)
    mean = WEIGHTS @ SPINS
    assert_allclose([Ising().mean(THETA), jx.Law(Ising(), THETA).variance()], [mean, mean * (1 - mean)])
    drawn = np.asarray(Ising().sample(jax.random.key(0), np.tile(THETA, (8000, 1))))
    assert stats.chisquare(np.bincount((drawn @ [4, 2, 1]).astype(int)), 8000 * WEIGHTS).pvalue > 0.01


def test_a_finite_number_needs_only_h_too(x64):
    class Die(jx.ExponentialFamily):
        support = constraints.integers(1, 6)

        def h(self, y):
            return y

    assert_allclose(Die().psi(0.3), special.logsumexp(0.3 * np.arange(1, 7)))


@pytest.mark.parametrize(
    ("own_psi", "verdict"),
    [
        (None, "no problem found"),
        (lambda theta: jax.nn.logsumexp(STATISTICS @ theta), "no problem found"),
        (lambda theta: jax.nn.logsumexp(STATISTICS @ theta) + 1, "does not integrate to 1, but to 0.367"),
        (
            lambda theta: jax.nn.logsumexp(STATISTICS @ theta + SPINS[:, 0]),
            "the normalisation was not checked",
        ),
    ],
)
def test_the_checks_enumerate_or_say_that_they_could_not(own_psi, verdict):
    class Stated(Ising):
        def psi(self, theta):
            return own_psi(theta)

    report = str(jx.check_family(Stated() if own_psi else Ising()))
    assert verdict in report and ("no problem found" in report) == ("no problem" in verdict)


def test_it_is_simulated_recovered_and_then_simulated_in_float32():
    truth = jx.EW(Ising(), 0.6, 0.8, WEIGHTS @ STATISTICS)
    fits = jx.fit_many(jx.EW(Ising()), simulated(truth, 8, 4000), method="two_step")
    assert set(fits.status) <= set(USABLE) and np.isfinite(fits.aic).all()
    for name, value in fits.params.items():
        assert (abs(value.mean(axis=0) - getattr(truth, name)) < 3 * value.std(axis=0, ddof=1) / 8**0.5).all()
    y = fits[0].model.simulate(jax.random.key(0), 5)
    assert y.dtype == np.float32 and constraints.binary.check(y).all()


def test_a_modules_array_keeps_its_digits_in_a_fit_after_float32():
    factor = np.array([1 + 1e-9])

    class Scaled(jx.Poisson):
        def log_base(self, y):
            return 1e6 * jnp.log(factor * jnp.ones(1))[0] - jax.scipy.special.gammaln(y + 1)

    model = jx.EW(Scaled(), 0.0, 0.5, 1.0)
    assert model.log_likelihood(np.ones(3)).dtype == np.float32
    assert jx.fit(model, np.ones(3)).log_likelihood == pytest.approx(3e-3 - 3, abs=1e-8)


def test_a_length_that_h_leaves_open_is_asked_for():
    class Pairs(Ising):
        def h(self, y):
            return y[FIRST] * y[SECOND]

    class ThreePairs(Pairs):
        support = constraints.vector(*[constraints.binary] * 3)

    with pytest.raises(ValueError, match="a set for each entry"):
        Pairs().psi(np.zeros(3))
    assert_allclose(ThreePairs().psi(np.zeros(3)), np.log(8), rtol=1e-6)


def test_means_that_do_not_fill_the_hull_are_told_and_have_no_theta(x64):
    report = str(jx.check_family(Truncated()))
    assert "the means do not fill the hull of h" in report, report
    assert np.isnan(Truncated().theta(np.array([[1, 3], [1, 2.01], [1, 30], [1, 0.9]]))).all()
    mode, scale = np.meshgrid(np.linspace(-4, 6, 21), [1e-3, 0.3, 1, 2, 1e3])
    law = stats.truncnorm(-mode, np.inf, mode * scale, scale)
    found = Truncated().theta(np.stack([law.mean(), law.var() + law.mean() ** 2], axis=-1))
    assert_allclose([found[..., 0] * scale, found[..., 1] * scale**2], [mode, 0 * mode - 0.5], atol=1e-5)


def test_a_fit_outside_the_means_ends_with_that_cause():
    y = np.random.default_rng(0).lognormal(0, 1.3, (32, 200))
    with pytest.warns(UserWarning, match="32 of 32 series are not_converged .*do not fill the hull of h"):
        jx.fit_many(jx.EW(Truncated()), y)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_means_inside_the_hull_are_found_at_any_scale(size, x64):
    for mean in (-3.0, 0.0, 3.0):
        law = stats.truncnorm(-mean, np.inf, mean)
        theta = Truncated().theta(np.array([law.mean() * size, law.moment(2) * size**2]))
        assert_allclose(theta * np.array([size, size**2]), [mean, -0.5], atol=1e-6)
