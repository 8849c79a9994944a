"""Each mistake, planted in a family, is caught and named."""

import jax
import jax.numpy as jnp
import pytest

import jaxew as jx
from jaxew import constraints


def family(**parts):
    """The exponential distribution, with some parts replaced, or left out where they are None."""
    right = {
        "support": constraints.positive,
        "domain": constraints.negative,
        "h": lambda self, y: y,
        "psi": lambda self, theta: -jnp.log(-theta),
        "theta": lambda self, mu: -1 / mu,
    }
    return type(
        "Planted", (jx.ExponentialFamily,), {k: v for k, v in (right | parts).items() if v is not None}
    )()


def flat(self, y):
    return 0 * y


MISTAKES = {
    "does not integrate to 1, but to 2,": {"log_base": lambda self, y: jnp.log(2.0)},
    "psi is not convex": {"psi": lambda self, theta: jnp.log(-theta)},
    "E[h] is not psi'": {"log_base": lambda self, y: jnp.log(y)},
    "the sampler disagrees with psi'": {
        "sample": lambda self, key, theta: -theta * jax.random.exponential(key)
    },
    "the sampler disagrees with psi''": {
        "sample": lambda self, key, theta: -2 / theta * jax.random.uniform(key)
    },
    "the sampler disagrees with the density": {
        "log_base": flat,
        "sample": lambda self, key, theta: jnp.exp(0.83255 * jax.random.normal(key) - 0.34657) / -theta,
    },
    "the closed-form inverse disagrees": {"theta": lambda self, mu: -mu},
    "the domain is too wide": {"domain": constraints.real},
    "the domain is too narrow": {"domain": constraints.less_than(-1.0)},
    "h is not minimal": {
        "domain": constraints.vector(constraints.negative, constraints.negative),
        "h": lambda self, y: jnp.stack([y, 2 * y]),
        "psi": lambda self, theta: -jnp.log(-theta[0] - 2 * theta[1]),
        "theta": lambda self, mu: -1 / (3 * mu[0]) * jnp.ones(2),
    },
    "a gradient is NaN at an edge: psi' or": {
        "domain": constraints.real,
        "psi": lambda self, theta: jnp.sqrt(theta**2) ** 2 / 2,
        "theta": lambda self, mu: mu,
    },
    "a gradient is NaN at an edge: the log density's, at y = 0, power = 2": {
        "__annotations__": {"power": float},
        "power": jx.param(constraints.positive, start=2.0),
        "support": constraints.nonnegative,
        "h": lambda self, y: jnp.exp(self.power * jnp.log(y)),
    },
    "the cdf disagrees": {"log_base": flat, "cdf": lambda self, y, theta: jnp.exp(theta * y)},
    "the quantile disagrees": {
        "log_base": flat,
        "quantile": lambda self, q, theta: 1.01 * jnp.log1p(-q) / theta,
    },
    "mean_domain is too wide": {"mean_domain": constraints.real},
    "mean_domain is too narrow": {"mean_domain": constraints.interval(0.0, 1e3)},
    "the mean disagrees": {"log_base": flat, "mean": lambda self, theta: -theta},
    "do not fit together": {"domain": constraints.vector(constraints.negative, constraints.negative)},
    "raised TracerBoolConversionError": {"theta": lambda self, mu: -1 / mu if mu > 0 else mu},
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    report = jx.check_family(family(**MISTAKES[words]))
    assert not report.ok and words in str(report), report


def test_a_right_family_passes_and_says_what_was_left_out():
    report = jx.check_family(family())
    assert report.ok and "skipped  The density integrates to 1: there is no log_base" in str(report)


def test_a_vector_density_that_lacks_its_constant_is_caught():
    class Cloud(jx.Distribution):
        support = constraints.vector(constraints.real)
        domain = constraints.real

        def log_prob(self, y, theta):
            return -((y - theta) ** 2).sum() / 2 - jnp.log(2 * jnp.pi) / 2

    report = str(jx.check_family(Cloud()))
    assert "tried with the shape of y = [3]" in report and "does not integrate to 1, but to 6." in report


@pytest.mark.parametrize("error", [-1, 1])
def test_a_count_quantile_that_is_off_by_one_is_caught(error):
    class Off(jx.Geometric):
        def quantile(self, q, theta, n=None):
            return super().quantile(q, theta, n) + error

    assert "the quantile disagrees" in str(jx.check_family(Off()))


def test_a_class_is_refused():
    with pytest.raises(TypeError, match=r"such as Poisson\(\)"):
        jx.check_family(jx.Poisson)
