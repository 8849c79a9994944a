"""Student's t, with its location moving or its scale, and Hansen's skewed t."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.averages import nan_average
from jaxew._distributions.base import as_float
from jaxew._distributions.builtin import ClosedForm
from jaxew._distributions.parameters import Param, param
from jaxew._numerics import formulas, sampling
from jaxew._numerics.family_sets import DegreesOfFreedom
from jaxew._numerics.logarithm import log, log1p
from jaxew._numerics.special import log_student_constant, over_exp, winsorized_mean


def _student_kernel(df: Array, square_over_df: Array) -> Array:
    return -(df + 1) / 2 * log1p(square_over_df)


class _Student(ClosedForm):
    """A distribution that is Student's t on each side of its mode."""

    support = constraints.real
    _spike = ("df", 2.05)

    @abc.abstractmethod
    def _univariate(self, theta: Array, n: Array | None) -> formulas.Student: ...

    def log_prob(self, y: ArrayLike, theta: ArrayLike) -> Array:
        """The log density of y."""
        self._check_call(None)
        df, mode, below, above = self._univariate(as_float(theta), None)
        residual = as_float(y) - mode
        z = residual / (below if below is above else jnp.where(residual < 0, below, above))
        return log_student_constant(df) - log((below + above) / 2) + _student_kernel(df, z**2 / df)

    def mean(self, theta: ArrayLike) -> Array:
        """E[Y]. Where `df` is 1 or less there is none, and this is the point of symmetry."""
        self._check_call(None)
        return jnp.where(jnp.isnan(as_float(theta)), jnp.nan, self._univariate(as_float(theta), None).mode)

    def sample(self, key: Array, theta: Any, n: Any = None) -> Array:
        df, mode, below, above = self._univariate(theta, None)
        side_key, normal_key, gamma_key = jax.random.split(key, 3)
        log_variance = jnp.log(df / 2) - sampling.log_gamma_variate(gamma_key, jnp.full(theta.shape, df / 2))
        distance = jnp.abs(jax.random.normal(normal_key, theta.shape)) * jnp.exp(log_variance / 2)
        is_low = sampling.open_uniform(side_key, theta.shape) * (below + above) < below
        return mode + jnp.where(is_low, -below, above) * distance


def _typical_distance(residual: Array) -> Array:
    return winsorized_mean(jnp.abs(residual), nan_average)


class StudentTLocation(_Student):
    """A moving location with the static `scale` and degrees of freedom `df`; theta is the location.

    Outliers move it little. The log density is not concave in the location.
    """

    scale: Param = param(constraints.positive)
    df: Param = param(DegreesOfFreedom(low=0.0))
    domain = constraints.real

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"loc": as_float(theta)}

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Student:
        scale = as_float(self.scale)
        return formulas.Student(as_float(self.df), theta, scale, scale)

    def _information(self, state: Array, n: Array | None) -> Array:
        return as_float((self.df + 1) / (self.df + 3) / self.scale**2)

    @property
    def _state_variance(self) -> Any:  # type: ignore[override]
        return self.scale**2

    def _static_state(self, y: Array, observed: Array, n: Array | None) -> Array:
        return jnp.nanmedian(jnp.where(observed, y, jnp.nan))

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        return {"scale": _typical_distance(as_float(y) - jnp.nanmedian(as_float(y)))}


class _MovingScale(_Student):
    loc: eqx.AbstractVar[Param]
    domain = constraints.positive

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"scale": as_float(theta)}

    def _static_state(self, y: Array, observed: Array, n: Array | None) -> Array:
        return jnp.log(_typical_distance(jnp.where(observed, y - self.loc, jnp.nan)))

    def guess(self, y: ArrayLike, n: ArrayLike | None = None) -> dict[str, Array]:
        return {"loc": jnp.nanmedian(as_float(y))}


class StudentTScale(_MovingScale):
    """A moving `scale` σ about the static `loc`, with `df` degrees of freedom; theta is σ.

    As in SciPy's t, the variance is σ²·df/(df − 2).
    """

    loc: Param = param(constraints.real, default=0.0)
    df: Param = param(DegreesOfFreedom(low=0.0))

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Student:
        return formulas.Student(as_float(self.df), as_float(self.loc), theta, theta)

    def _state_kernel(self, y: Array, state: Array, n: Array | None) -> Array:
        return _student_kernel(self.df, over_exp((y - self.loc) ** 2 / self.df, 2 * state)) - state

    def _information(self, state: Array, n: Array | None) -> Array:
        return as_float(2 * self.df / (self.df + 3))


class SkewStudentTScale(_MovingScale):
    """Hansen's (1994) skewed t with the mean `loc` and a moving standard deviation, which is theta.

    `df` is above 2. `skew` is between −1 and 1; below 0, the left tail is the longer.
    """

    loc: Param = param(constraints.real, default=0.0)
    df: Param = param(DegreesOfFreedom(low=2.0))
    skew: Param = param(constraints.interval(-1.0, 1.0, closed=False))

    def mean(self, theta: ArrayLike) -> Array:
        """E[Y]."""
        self._check_call(None)
        return jnp.where(jnp.isnan(as_float(theta)), jnp.nan, self.loc)

    def _shift(self) -> Array:
        """Hansen's a: the mean of the two-piece t before it is standardised."""
        df = as_float(self.df)
        return 4 * self.skew * jnp.exp(log_student_constant(df)) * jnp.sqrt(df * (df - 2)) / (df - 1)

    def _univariate(self, theta: Array, n: Array | None) -> formulas.Student:
        df, shift = as_float(self.df), self._shift()
        unit = theta / jnp.sqrt(1 + 3 * self.skew**2 - shift**2)
        scale = unit * jnp.sqrt(1 - 2 / df)
        return formulas.Student(df, self.loc - shift * unit, scale * (1 - self.skew), scale * (1 + self.skew))

    def _state_kernel(self, y: Array, state: Array, n: Array | None) -> Array:
        shift = self._shift()
        residual = over_exp(y - self.loc, state) * jnp.sqrt(1 + 3 * self.skew**2 - shift**2) + shift
        side = jnp.where(residual < 0, 1 - self.skew, 1 + self.skew)
        return _student_kernel(self.df, (residual / side) ** 2 / (self.df - 2)) - state

    def _information(self, state: Array, n: Array | None) -> Array:
        # The mode moves with the scale, which adds a share of a location's information.
        df = as_float(self.df)
        return df / (df + 3) * (2 + self._shift() ** 2 * (df + 1) / (df - 2) / (1 - self.skew**2))
