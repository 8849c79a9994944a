"""Families for positive numbers."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import as_float, units
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.parameters import Param, constant
from jaxew._numerics import laws, sampling
from jaxew._numerics.special import log_gamma
from jaxew.constraints import Constraint


class Exponential(ExponentialFamily):
    """Durations with a moving `rate`; theta is minus the rate. With `n`, the gamma of shape n."""

    support = constraints.nonnegative
    domain = constraints.negative
    _means = constraints.positive

    def h(self, y: Array) -> Array:
        return y

    def psi(self, theta: Array) -> Array:
        return -jnp.log(-theta)

    def log_base(self, y: Array, n: ArrayLike | None = None) -> Array:
        return jnp.zeros(jnp.shape(y)) if n is None else xlogy(units(n) - 1, y) - log_gamma(units(n))

    def theta(self, mu: ArrayLike) -> Array:
        return -1 / as_float(mu)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"rate": -as_float(theta)}

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.ScalarLaw:
        return laws.Gamma(n, self.mu(theta))

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        mean = self.mu(theta)
        if n is None:
            return -mean * jnp.log(sampling.open_uniform(key, mean.shape))
        mean, shape = jnp.broadcast_arrays(mean, units(n))
        return mean * jnp.exp(sampling.log_gamma_variate(key, shape))

    def _support_given(self, n: ArrayLike | None) -> Constraint:
        # A sum of several durations has density 0 or infinity at 0.
        return self.support if n is None else constraints.positive


class Pareto(ExponentialFamily):
    """A power tail from `minimum` up, with a moving `shape`; h is log y and theta is minus the shape."""

    minimum: Param = constant(constraints.positive, 1.0)
    domain = constraints.negative

    def __check_init__(self) -> None:
        if self.minimum is None:
            raise ValueError("minimum must be given: it sets the support, and so cannot be estimated")

    @property
    def support(self) -> Constraint:
        return constraints.at_least(self.minimum)

    @property
    def _means(self) -> Constraint:
        return constraints.greater_than(jnp.log(self.minimum))

    def h(self, y: Array) -> Array:
        return jnp.log(y)

    def psi(self, theta: Array) -> Array:
        return theta * jnp.log(self.minimum) - jnp.log(-theta)

    def log_base(self, y: Array) -> Array:
        return -jnp.log(y)

    def theta(self, mu: ArrayLike) -> Array:
        return -1 / (as_float(mu) - jnp.log(self.minimum))

    def mean(self, theta: ArrayLike) -> Array:
        shape = -as_float(theta)
        return jnp.where(shape <= 1, jnp.inf, self.minimum / (1 - 1 / jnp.where(shape <= 1, 2.0, shape)))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"shape": -as_float(theta)}

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.ScalarLaw:
        return laws.Pareto(-theta, self.minimum)

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        return jnp.minimum(self.minimum * jnp.exp(Exponential().sample(key, theta)), jnp.finfo(float).max)
