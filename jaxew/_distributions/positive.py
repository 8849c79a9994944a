"""Families for positive numbers in which one parameter moves."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import as_float, average, units
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.parameters import Param, constant, param, replace
from jaxew._numerics import laws, sampling
from jaxew._numerics.family_sets import Positive
from jaxew._numerics.precision import floats
from jaxew._numerics.special import log_gamma, shrunk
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

    def _state_kernel(self, y: Array, state: Array, n: Array | None) -> Array:
        if not self._is_written_with("_state_kernel", "link"):
            return super()._state_kernel(y, state, n)
        return -units(n) * state - shrunk(y, state)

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
        return jnp.minimum(self.minimum * jnp.exp(Exponential().sample(key, theta)), floats().max)


class Weibull(ExponentialFamily):
    """Durations or wind speeds with a moving `scale` and a static `shape`; h is (y/unit) to that power.

    A high power of data far from 1 leaves the range of floats. So where `fit` estimates the centre and no
    unit is given, it takes the geometric mean if that power of it is beyond 1e±30. Otherwise the unit is 1.
    """

    shape: Param = param(constraints.positive)
    unit: Param = constant(constraints.positive, None, kw_only=True)
    domain = constraints.negative

    @property
    def _unit(self) -> Any:
        return 1.0 if self.unit is None else self.unit

    @property
    def support(self) -> Constraint:
        return Positive(size=self._unit)

    @property
    def _means(self) -> Constraint:
        return Positive(power=1.0 if self.shape is None else self.shape)

    def h(self, y: Array) -> Array:
        return (y / self._unit) ** self.shape

    def psi(self, theta: Array) -> Array:
        return -jnp.log(-theta)

    def log_base(self, y: Array) -> Array:
        return jnp.log(self.shape / self._unit) + (self.shape - 1) * jnp.log(y / self._unit)

    def theta(self, mu: ArrayLike) -> Array:
        return -1 / as_float(mu)

    def link(self, state: ArrayLike) -> Array:
        log_scale = as_float(state) - log_gamma(as_float(1 + 1 / self.shape))
        return -jnp.exp(self.shape * (jnp.log(self._unit) - log_scale))

    def _state_of(self, mu: Array) -> Array:
        return jnp.log(self._unit) + jnp.log(mu) / self.shape + log_gamma(as_float(1 + 1 / self.shape))

    def mean(self, theta: ArrayLike) -> Array:
        return self.params(theta)["scale"] * jnp.exp(log_gamma(as_float(1 + 1 / self.shape)))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"scale": self._unit * self.mu(theta) ** (1 / self.shape)}

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.ScalarLaw:
        return laws.Gamma(None, self.params(theta)["scale"], as_float(self.shape))

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        return sampling.representable(self._unit * Exponential().sample(key, theta) ** (1 / self.shape))

    def _estimates(self, y: Array, observed: Array, n: Array | None) -> dict[str, Array]:
        # log y has the variance π²/(6·shape²). A moving scale adds to that, so this errs on the safe side.
        logs = jnp.log(y)
        variance = average((logs - average(logs, observed)) ** 2, observed)
        return {"shape": jnp.pi / jnp.sqrt(6 * variance)}

    def _with_origin(self, y: Array, observed: Array) -> Self:
        if self.unit is not None:
            return self
        size = average(jnp.log(y), observed)
        return replace(self, unit=jnp.where(self.shape * jnp.abs(size) > math.log(1e30), jnp.exp(size), 1.0))


class Rayleigh(ExponentialFamily):
    """The length of a plane Gaussian vector with a moving `scale`; h is y², and theta is −1/(2·scale²)."""

    support = constraints.positive
    domain = constraints.negative
    _means = constraints.positive

    def h(self, y: Array) -> Array:
        return y**2

    def psi(self, theta: Array) -> Array:
        return -jnp.log(-theta)

    def log_base(self, y: Array) -> Array:
        return jnp.log(2 * y)

    def theta(self, mu: ArrayLike) -> Array:
        return -1 / as_float(mu)

    def link(self, state: ArrayLike) -> Array:
        return -jnp.exp(-2 * as_float(state)) / 2

    def _state_of(self, mu: Array) -> Array:
        return jnp.log(mu / 2) / 2

    def mean(self, theta: ArrayLike) -> Array:
        return jnp.sqrt(jnp.pi * self.mu(theta)) / 2

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"scale": jnp.sqrt(self.mu(theta) / 2)}

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.ScalarLaw:
        return laws.Gamma(None, jnp.sqrt(self.mu(theta)), 2.0)

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        return jnp.sqrt(Exponential().sample(key, theta))
