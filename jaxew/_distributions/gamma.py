"""Families for positive numbers in which both the level and the spread move."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import as_float
from jaxew._distributions.builtin import ClosedForm
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._numerics import formulas, newton, sampling
from jaxew._numerics.derived import Reciprocal
from jaxew._numerics.family_sets import JensenPair, MeanAndReciprocal
from jaxew._numerics.special import log_gamma


class Gamma(ClosedForm, ExponentialFamily):
    """A moving `shape` and `rate`; h is (log y, y), and theta is (shape, −rate)."""

    support = constraints.positive
    domain = constraints.vector(constraints.positive, constraints.negative)
    mean_domain = JensenPair(1.0, "(E[log y], E[y])")

    def h(self, y: Array) -> Array:
        return jnp.stack([jnp.log(y), y], axis=-1)

    def psi(self, theta: Array) -> Array:
        return log_gamma(theta[..., 0]) - theta[..., 0] * jnp.log(-theta[..., 1])

    def log_base(self, y: Array) -> Array:
        return -jnp.log(y)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        theta = as_float(theta)
        return {"shape": theta[..., 0], "rate": -theta[..., 1]}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.Gamma(theta[0], -1 / theta[1])

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return sampling.representable(
            jnp.exp(sampling.log_gamma_variate(key, theta[..., 0])) / -theta[..., 1]
        )

    def _mean_from_mu(self, mu: Array) -> Array:
        return mu[..., 1]

    def _minimize(self, objective: Callable[[Array], Array], mu: Array) -> Array:
        # Minka's (2002) approximation, which is within 1.5%.
        gap = Gamma.mean_domain.gap(mu)
        shape = (3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        return newton.minimize_shapes(objective, jnp.stack([shape, -shape / mu[1]]))


def _mirrored(pair: ArrayLike) -> Array:
    return as_float(pair) * jnp.array([-1.0, 1.0])


class InverseGamma(ClosedForm, ExponentialFamily):
    """A power tail, with a moving `shape` and `scale`; h is (log y, 1/y), and theta is (−shape, −scale)."""

    support = constraints.positive
    domain = constraints.vector(constraints.negative, constraints.negative)
    mean_domain = JensenPair(-1.0, "(E[log y], E[1/y])")

    def h(self, y: Array) -> Array:
        return jnp.stack([jnp.log(y), 1 / y], axis=-1)

    def psi(self, theta: Array) -> Array:
        return Gamma().psi(_mirrored(theta))

    def log_base(self, y: Array) -> Array:
        return -jnp.log(y)

    def theta(self, mu: ArrayLike) -> Array:
        return _mirrored(Gamma().theta(_mirrored(mu)))

    def mean(self, theta: ArrayLike) -> Array:
        shape, scale = self.params(theta).values()
        return jnp.where(shape <= 1, jnp.inf, scale / jnp.where(shape <= 1, 1.0, shape - 1))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        theta = as_float(theta)
        return {"shape": -theta[..., 0], "scale": -theta[..., 1]}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return Reciprocal(-theta[0], -theta[1], self._density(theta, n))

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return 1 / Gamma().sample(key, _mirrored(theta))


class InverseGaussian(ClosedForm, ExponentialFamily):
    """First-passage times with a moving `mean` and `shape`: the variance is mean³/shape. h is (y, 1/y)."""

    support = constraints.positive
    domain = constraints.vector(constraints.negative, constraints.negative)
    mean_domain = MeanAndReciprocal()

    def h(self, y: Array) -> Array:
        return jnp.stack([y, 1 / y], axis=-1)

    def psi(self, theta: Array) -> Array:
        return -2 * jnp.sqrt(theta[..., 0] * theta[..., 1]) - jnp.log(-2 * theta[..., 1]) / 2

    def log_base(self, y: Array) -> Array:
        return -(jnp.log(2 * jnp.pi) + 3 * jnp.log(y)) / 2

    def theta(self, mu: ArrayLike) -> Array:
        mu = as_float(mu)
        return jnp.stack([1 / mu[..., 0], mu[..., 0]], axis=-1) / (
            -2 * MeanAndReciprocal().gap(mu)[..., None]
        )

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"mean": self.mean(theta), "shape": -2 * as_float(theta)[..., 1]}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        mean, shape = self.params(theta).values()
        return formulas.InverseGaussian(mean, shape / mean)

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        # Michael, Schucany and Haas (1976): a chi-square draw fixes a pair of roots, and a coin picks one.
        normal_key, key = jax.random.split(key)
        mean, shape = self.params(theta).values()
        excess = jax.random.normal(normal_key, mean.shape) ** 2 * mean / (2 * shape)
        root = 1 + excess + jnp.sqrt(excess * (2 + excess))
        return mean * jnp.where(sampling.open_uniform(key, mean.shape) * (1 + root) < 1, root, 1 / root)

    def _mean_from_mu(self, mu: Array) -> Array:
        return mu[..., 0]
