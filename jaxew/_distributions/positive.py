"""Families for positive numbers in which one parameter moves."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.averages import average, nan_average
from jaxew._distributions.base import as_float, units
from jaxew._distributions.builtin import ClosedForm, Natural
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.parameters import Param, constant, param, replace
from jaxew._distributions.scales import GammaStatistic, LogScale
from jaxew._numerics import formulas, sampling
from jaxew._numerics.family_sets import Positive
from jaxew._numerics.precision import floats
from jaxew._numerics.special import log_gamma
from jaxew.constraints import Constraint


class Exponential(LogScale, Natural):
    """Durations with a moving `rate`; theta is minus the rate. With `n`, the gamma of shape n."""

    support = constraints.nonnegative

    def log_base(self, y: Array, n: ArrayLike | None = None) -> Array:
        return jnp.zeros(jnp.shape(y)) if n is None else xlogy(units(n) - 1, y) - log_gamma(units(n))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"rate": -as_float(theta)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.Gamma(n, self.mu(theta))

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        mean = self.mu(theta)
        if n is None:
            return -mean * jnp.log(sampling.open_uniform(key, mean.shape))
        mean, shape = jnp.broadcast_arrays(mean, units(n))
        return mean * jnp.exp(sampling.log_gamma_variate(key, shape))

    def _support_given(self, n: ArrayLike | None) -> Constraint:
        # A sum of several durations has density 0 or infinity at 0.
        return self.support if n is None else constraints.positive


class Pareto(ClosedForm, ExponentialFamily):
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
    def mean_domain(self) -> Constraint:
        return constraints.greater_than(jnp.log(self.minimum))

    def h(self, y: Array) -> Array:
        return jnp.log(y)

    def psi(self, theta: Array) -> Array:
        # Case 6 of Donker van Heel and Shephard (2025), section 4.1.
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

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.Pareto(-theta, self.minimum)

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return jnp.minimum(self.minimum * jnp.exp(Exponential().sample(key, theta)), floats().max)


class Weibull(GammaStatistic):
    """Durations or wind speeds with a moving `scale` and a static `shape`; h is (y/unit) to that power.

    A high power of data far from 1 leaves the range of floats. So where `fit` estimates the centre and no
    unit is given, it takes the geometric mean if that power of it is beyond 1e±30. Otherwise the unit is 1.
    """

    shape: Param = param(constraints.positive)
    unit: Param = constant(constraints.positive, None, kw_only=True)
    _origin_field = "unit"

    @property
    def _unit(self) -> Any:
        return 1.0 if self.unit is None else self.unit

    @property
    def support(self) -> Constraint:
        return Positive(size=self._unit)

    @property
    def mean_domain(self) -> Constraint:  # type: ignore[override]
        return Positive(power=1.0 if self.shape is None else self.shape)

    def h(self, y: Array) -> Array:
        return (y / self._unit) ** self.shape

    def log_base(self, y: Array) -> Array:
        return jnp.log(self.shape / self._unit) + (self.shape - 1) * jnp.log(y / self._unit)

    def link(self, state: ArrayLike) -> Array:
        log_scale = as_float(state) - log_gamma(as_float(1 + 1 / self.shape))
        return -jnp.exp(self.shape * (jnp.log(self._unit) - log_scale))

    def _state_of(self, mu: Array) -> Array:
        return jnp.log(self._unit) + jnp.log(mu) / self.shape + log_gamma(as_float(1 + 1 / self.shape))

    def mean(self, theta: ArrayLike) -> Array:
        return self.params(theta)["scale"] * jnp.exp(log_gamma(as_float(1 + 1 / self.shape)))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"scale": self._unit * self.mu(theta) ** (1 / self.shape)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.Gamma(None, self.params(theta)["scale"], as_float(self.shape))

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return sampling.representable(self._unit * Exponential().sample(key, theta) ** (1 / self.shape))

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        # log y has the variance π²/(6·shape²). A moving scale adds to that, so this errs on the safe side.
        logs = jnp.log(as_float(y))
        return {"shape": jnp.pi / jnp.sqrt(6 * nan_average((logs - nan_average(logs)) ** 2))}

    def _with_origin(self, y: Array, observed: Array) -> Self:
        if self.unit is not None:
            return self
        size = average(jnp.log(y), observed)
        return replace(self, unit=jnp.where(self.shape * jnp.abs(size) > math.log(1e30), jnp.exp(size), 1.0))


class Rayleigh(GammaStatistic):
    """The length of a plane Gaussian vector with a moving `scale`; h is y², and theta is −1/(2·scale²)."""

    support = constraints.positive

    def h(self, y: Array) -> Array:
        return y**2

    def log_base(self, y: Array) -> Array:
        return jnp.log(2 * y)

    def link(self, state: ArrayLike) -> Array:
        return -jnp.exp(-2 * as_float(state)) / 2

    def _state_of(self, mu: Array) -> Array:
        return jnp.log(mu / 2) / 2

    def mean(self, theta: ArrayLike) -> Array:
        return jnp.sqrt(jnp.pi * self.mu(theta)) / 2

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"scale": jnp.sqrt(self.mu(theta) / 2)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.Gamma(None, jnp.sqrt(self.mu(theta)), 2.0)

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return jnp.sqrt(Exponential().sample(key, theta))
