"""The Gaussian, with its mean moving, its variance, or both; and the log-normal.

Cases are those of Donker van Heel and Shephard (2025), section 4.1.
"""

import math
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.averages import average, nan_average
from jaxew._distributions.base import as_float, units
from jaxew._distributions.builtin import ClosedForm, Natural
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.parameters import Param, constant, param, replace
from jaxew._distributions.scales import PowerScale
from jaxew._numerics import formulas, sampling
from jaxew._numerics.logarithm import log
from jaxew.constraints import Constraint

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class _Normal(ClosedForm):
    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        mean, sd = cast(formulas.Normal, self._univariate(theta, n))
        return mean + sd * jax.random.normal(key, jnp.broadcast_shapes(jnp.shape(mean), jnp.shape(sd)))


class GaussianMean(_Normal, Natural):
    """A moving `mean` with the static standard deviation `scale`; theta is mean/scale²."""

    scale: Param = param(constraints.positive)
    support = constraints.real
    domain = constraints.real
    mean_domain = constraints.real

    def psi(self, theta: Array) -> Array:
        return (self.scale * theta) ** 2 / 2  # case 2, whose printed ψ belongs to h = y/scale²

    def log_base(self, y: Array, n: ArrayLike | None = None) -> Array:
        sd = self.scale * jnp.sqrt(units(n))
        return -((y / sd) ** 2) / 2 - jnp.log(sd) - _LOG_ROOT_TWO_PI

    def theta(self, mu: ArrayLike) -> Array:
        return as_float(mu) / self.scale**2

    def link(self, state: ArrayLike) -> Array:
        return self.theta(state)

    def _state_of(self, mu: Array) -> Array:
        return mu

    @property
    def _state_variance(self) -> Any:  # type: ignore[override]
        return self.scale**2

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"mean": self.mu(theta)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.Normal(units(n) * self.mu(theta), self.scale * jnp.sqrt(units(n)))

    def _log_formula(self, y: Array, theta: Array, n: Array | None) -> Array:
        # The density of the residual at theta = 0. The usual three terms cancel when y is far from 0.
        return self.log_base(y - units(n) * self.mu(theta), n)

    _kernel_formula = _log_formula

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        residual = as_float(y) - units(n) * nan_average(y, n)
        return {"scale": jnp.sqrt(nan_average(residual**2 / units(n)))}


class GaussianVariance(_Normal, PowerScale):
    """A moving `variance` about the static mean `loc`; theta is −1/(2·variance). Under `EW`, GARCH(1,1)."""

    loc: Param = param(constraints.real, default=0.0)
    _power = 2.0
    _has_kinks = False

    def h(self, y: Array) -> Array:
        return (y - self.loc) ** 2

    def log_base(self, y: Array) -> Array:
        return jnp.full(jnp.shape(y), -_LOG_ROOT_TWO_PI)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        variance = self.mu(theta)
        return {"variance": variance, "scale": jnp.sqrt(variance)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.Normal(self.loc, self.params(theta)["scale"])

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        return {"loc": nan_average(y)}


class _Moments(Constraint):
    """Pairs (E[Y], E[Y²]), with the mean and the log variance as free coordinates."""

    event_ndim = 1

    def __init__(self, name: str = "y") -> None:
        self.name = name

    def __repr__(self) -> str:
        square = "y²" if self.name == "y" else f"({self.name})²"
        return f"a pair (E[{self.name}], E[{square}]) with a positive variance"

    def check(self, x: Any) -> Any:
        return constraints.positive.check(x[..., -1] - x[..., 0] ** 2) & (x.shape[-1] == 2)

    def forward(self, z: Array) -> Array:
        return jnp.stack([z[0], z[0] ** 2 + jnp.exp(z[1])])

    def inverse(self, x: Array) -> Array:
        return jnp.stack([x[0], jnp.log(x[1] - x[0] ** 2)])

    def linear(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.array([True, False])


class _TwoMoments(ClosedForm, ExponentialFamily):
    """h is a Gaussian variable and its square: case 9, with the sign of its inverse corrected."""

    domain = constraints.vector(constraints.real, constraints.negative)

    def psi(self, theta: Array) -> Array:
        return -(theta[..., 0] ** 2) / (4 * theta[..., 1]) - log(-2 * theta[..., 1]) / 2

    def theta(self, mu: ArrayLike) -> Array:
        mu = as_float(mu)
        variance = mu[..., 1] - mu[..., 0] ** 2
        variance = jnp.where(variance < 0, jnp.nan, variance)
        return jnp.stack([mu[..., 0] / variance, -0.5 / variance], axis=-1)


class Gaussian(_Normal, _TwoMoments):
    """A moving `mean` and `variance`. h is (y − origin, (y − origin)²).

    The variance is a difference of those two moments, which rounding destroys when y is far from the
    origin. So where `fit` estimates the centre and no origin is given, it takes the sample mean if that is
    over 100 standard deviations from 0. Otherwise the origin is 0.
    """

    origin: Param = constant(constraints.real, None, kw_only=True)
    _origin_field = "origin"
    support = constraints.real
    mean_domain = _Moments()

    @property
    def _offset(self) -> Any:
        return 0.0 if self.origin is None else self.origin

    def h(self, y: Array) -> Array:
        return jnp.stack([y - self._offset, (y - self._offset) ** 2], axis=-1)

    def log_base(self, y: Array) -> Array:
        return jnp.full(jnp.shape(y), -_LOG_ROOT_TWO_PI)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        variance = self.cov(theta)[..., 0, 0]
        return {"mean": self.mean(theta), "variance": variance, "scale": jnp.sqrt(variance)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.Normal(self.mean(theta), self.params(theta)["scale"])

    def _mean_from_mu(self, mu: Array) -> Array:
        return mu[..., 0] + self._offset

    def _with_origin(self, y: Array, observed: Array) -> Self:
        if self.origin is not None:
            return self
        mean = average(y, observed)
        far = mean**2 > 100**2 * average((y - mean) ** 2, observed)
        return replace(self, origin=jnp.where(far, mean, 0.0))


class LogNormal(_TwoMoments):
    """A positive y whose log is `Gaussian`, with a moving `meanlog` and `sdlog`. `origin` is one of log y."""

    origin: Param = constant(constraints.real, None, kw_only=True)
    _origin_field = "origin"
    support = constraints.positive
    mean_domain = _Moments("log y")

    @property
    def _logs(self) -> Gaussian:
        return replace(Gaussian(), origin=self.origin)

    def h(self, y: Array) -> Array:
        return self._logs.h(jnp.log(y))

    def log_base(self, y: Array) -> Array:
        return -jnp.log(y) - _LOG_ROOT_TWO_PI

    def mean(self, theta: ArrayLike) -> Array:
        named = self._logs.params(theta)
        return jnp.exp(named["mean"] + named["variance"] / 2)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        named = self._logs.params(theta)
        return {"meanlog": named["mean"], "sdlog": named["scale"]}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Univariate:
        return formulas.LogNormal(*self.params(theta).values())

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        return sampling.representable(jnp.exp(self._logs.sample(key, theta)))

    def _with_origin(self, y: Array, observed: Array) -> Self:
        return replace(self, origin=self._logs._with_origin(jnp.log(y), observed).origin)
