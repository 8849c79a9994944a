"""Student's t, with its location moving or its scale, and Hansen's skewed t."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import Distribution, as_float, average
from jaxew._distributions.parameters import Param, param
from jaxew._numerics import laws, sampling
from jaxew._numerics.family_sets import Degrees
from jaxew._numerics.logarithm import log, log1p
from jaxew._numerics.special import log_student_peak, shrunk


class _Student(Distribution):
    """A law that is Student's t on each side of its mode."""

    support = constraints.real

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.Student:
        raise NotImplementedError

    def log_prob(self, y: ArrayLike, theta: ArrayLike) -> Array:
        """The log density of y."""
        self._check_call(None)
        df, mode, below, above = self._scalar_law(as_float(theta), None)
        residual = as_float(y) - mode
        z = residual / (below if below is above else jnp.where(residual < 0, below, above))
        return log_student_peak(df) - log((below + above) / 2) - (df + 1) / 2 * log1p(z**2 / df)

    def mean(self, theta: ArrayLike) -> Array:
        """E[Y]. Where `df` is 1 or less there is none, and this is the point of symmetry."""
        self._check_call(None)
        return jnp.where(jnp.isnan(as_float(theta)), jnp.nan, self._scalar_law(as_float(theta), None).mode)

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        df, mode, below, above = self._scalar_law(theta, None)
        side_key, normal_key, gamma_key = jax.random.split(key, 3)
        log_variance = jnp.log(df / 2) - sampling.log_gamma_variate(gamma_key, jnp.full(theta.shape, df / 2))
        distance = jnp.abs(jax.random.normal(normal_key, theta.shape)) * jnp.exp(log_variance / 2)
        is_low = sampling.open_uniform(side_key, theta.shape) * (below + above) < below
        return mode + jnp.where(is_low, -below, above) * distance


def _median(y: Array, observed: Array) -> Array:
    return jnp.nanmedian(jnp.where(observed, y, jnp.nan))


def _typical_distance(residual: Array, observed: Array) -> Array:
    """The mean of |residual|, with outliers cut back."""
    size = average(jnp.abs(residual), observed)
    for _ in range(3):
        size = average(jnp.minimum(jnp.abs(residual), 5 * size), observed)
    return size


class StudentTLocation(_Student):
    """A moving location with the static `scale` and degrees of freedom `df`; theta is the location.

    Outliers move it little. The log density is not concave in the location.
    """

    scale: Param = param(constraints.positive)
    df: Param = param(Degrees(low=0.0))
    domain = constraints.real

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"loc": as_float(theta)}

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.Student:
        scale = as_float(self.scale)
        return laws.Student(as_float(self.df), theta, scale, scale)

    def _information(self, state: Array, n: Array | None) -> Array:
        return as_float((self.df + 1) / (self.df + 3) / self.scale**2)

    @property
    def _state_variance(self) -> Any:
        return self.scale**2

    def _static_state(self, y: Array, observed: Array, n: Array | None) -> Array:
        return _median(y, observed)

    def _estimates(self, y: Array, observed: Array, n: Array | None) -> dict[str, Array]:
        return {"scale": _typical_distance(y - _median(y, observed), observed)}


class _MovingScale(_Student):
    domain = constraints.positive

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"scale": as_float(theta)}

    def _static_state(self, y: Array, observed: Array, n: Array | None) -> Array:
        return jnp.log(_typical_distance(y - self.loc, observed))  # type: ignore[attr-defined]

    def _estimates(self, y: Array, observed: Array, n: Array | None) -> dict[str, Array]:
        return {"loc": _median(y, observed)}


class StudentTScale(_MovingScale):
    """A moving `scale` σ about the static `loc`, with `df` degrees of freedom; theta is σ.

    As in SciPy's t, the variance is σ²·df/(df − 2).
    """

    loc: Param = param(constraints.real, default=0.0)
    df: Param = param(Degrees(low=0.0))

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.Student:
        return laws.Student(as_float(self.df), as_float(self.loc), theta, theta)

    def _state_kernel(self, y: Array, state: Array, n: Array | None) -> Array:
        if not self._is_written_with("_state_kernel", "link", "log_prob"):
            return super()._state_kernel(y, state, n)
        return -state - (self.df + 1) / 2 * log1p(shrunk((y - self.loc) ** 2 / self.df, 2 * state))

    def _information(self, state: Array, n: Array | None) -> Array:
        return as_float(2 * self.df / (self.df + 3))


class SkewStudentTScale(_MovingScale):
    """Hansen's (1994) skewed t with the mean `loc` and a moving standard deviation, which is theta.

    `df` is above 2. `skew` is between −1 and 1; below 0, the left tail is the longer.
    """

    loc: Param = param(constraints.real, default=0.0)
    df: Param = param(Degrees(low=2.0))
    skew: Param = param(constraints.interval(-1.0, 1.0, closed=False))

    def mean(self, theta: ArrayLike) -> Array:
        """E[Y]."""
        self._check_call(None)
        return jnp.where(jnp.isnan(as_float(theta)), jnp.nan, self.loc)

    def _shift(self) -> Array:
        """Hansen's a: the mean of the two-piece law before it is standardised."""
        df = as_float(self.df)
        return 4 * self.skew * jnp.exp(log_student_peak(df)) * jnp.sqrt(df * (df - 2)) / (df - 1)

    def _scalar_law(self, theta: Array, n: Array | None) -> laws.Student:
        df, shift = as_float(self.df), self._shift()
        unit = theta / jnp.sqrt(1 + 3 * self.skew**2 - shift**2)
        scale = unit * jnp.sqrt(1 - 2 / df)
        return laws.Student(df, self.loc - shift * unit, scale * (1 - self.skew), scale * (1 + self.skew))

    def _information(self, state: Array, n: Array | None) -> Array:
        # The mode moves with the scale, which adds a share of a location's information.
        df = as_float(self.df)
        return df / (df + 3) * (2 + self._shift() ** 2 * (df + 1) / (df - 2) / (1 - self.skew**2))
