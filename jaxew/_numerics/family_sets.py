"""Sets that single families need: supports, domains, and the values that E[h(Y)] can take."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._numerics.linalg import outer
from jaxew._numerics.precision import floats
from jaxew._numerics.sets import (
    Constraint,
    Integers,
    Interval,
    OneDependent,
    PositiveDefinite,
    Simplex,
    namespace,
)

_POSITIVE = Interval(low=0.0)
# A probability that the data put at 0 is estimated as the exponential of minus this, which is 1e-10.
_EDGE = 23.0


def _clipped_logit(share: Array, rest: Array) -> Array:
    tiny = floats().tiny
    return jnp.clip(jnp.log(jnp.maximum(share, tiny)) - jnp.log(jnp.maximum(rest, tiny)), -_EDGE, _EDGE)


@dataclass(frozen=True, eq=False, repr=False)
class Positive(Interval):
    """Positive numbers near `size`, with log(x)/power as the coordinate: a scale, if x is a power of one."""

    low: Any = 0.0
    size: Any = 1.0
    power: Any = 1.0

    def forward(self, z: Array) -> Array:
        return self.size * jnp.exp(self.power * z)

    def inverse(self, x: Array) -> Array:
        return jnp.log(x / self.size) / self.power


@dataclass(frozen=True, eq=False, repr=False)
class Power(Interval):
    """A positive exponent. A search stays between 0.1 and 50: ties in the data would send it to 0."""

    low: Any = 0.0

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return math.log(0.1), math.log(50)


class DegreesOfFreedom(Interval):
    """Degrees of freedom. The coordinate is linear in 1/df near the Gaussian, which is then a plain edge."""

    _SOFT, _MOST = 0.03, 1e6

    def forward(self, z: Array) -> Array:
        return self.low + 1 / (self._SOFT * jnp.expm1(-z))

    def inverse(self, x: Array) -> Array:
        return -jnp.log1p(1 / (self._SOFT * (x - self.low)))

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return -math.log1p(100 / self._SOFT), -1 / (self._SOFT * self._MOST)

    def example(self, shape: tuple[int, ...]) -> Array:
        return jnp.full(shape, 8.0)


class _NoCoordinates(Constraint):
    """A support without free coordinates. Its first unit vector is a member."""

    event_ndim = 1

    def forward(self, z: Array) -> Array:
        raise ValueError(f"{self} cannot be estimated or serve as a domain")

    def inverse(self, x: Array) -> Array:
        return self.forward(x)

    def example(self, shape: tuple[int, ...]) -> Array:
        return jnp.zeros(shape).at[..., 0].set(1.0)


@dataclass(frozen=True, eq=False, repr=False)
class CategoryCounts(_NoCoordinates):
    """A count for each category, with the given total."""

    total: Any = 1.0
    discrete = True

    def __repr__(self) -> str:
        return "a row of counts for two or more categories that sums to n (to 1, unless n is given)"

    def check(self, x: Any) -> Any:
        return Integers().check(x).all(axis=-1) & (x.sum(axis=-1) == self.total) & (x.shape[-1] > 1)


class Sphere(_NoCoordinates):
    """Unit vectors. Rounded ones are rescaled."""

    def __repr__(self) -> str:
        return "a vector of two or more entries whose length is 1, within 3%"

    def check(self, x: Any) -> Any:
        return (abs((x**2).sum(axis=-1) - 1) < 1e-5) & (x.shape[-1] > 1)

    def tidy(self, x: Any) -> Any:
        xp, square = namespace(x), (x**2).sum(axis=-1, keepdims=True)
        return x / xp.sqrt(xp.where((square >= 0.97**2) & (square <= 1.03**2), square, 1.0))


class Ball(Constraint):
    """Vectors shorter than 1. Their coordinates grow as the concentration of a direction does."""

    event_ndim = 1

    def __repr__(self) -> str:
        return "a vector whose length is less than 1"

    def check(self, x: Any) -> Any:
        return (x**2).sum(axis=-1) < 1 - 8 * np.finfo(x.dtype).eps

    def forward(self, z: Array) -> Array:
        return 2 * z / (1 + jnp.sqrt(1 + 4 * (z**2).sum(axis=-1, keepdims=True)))

    def inverse(self, x: Array) -> Array:
        return x / (1 - (x**2).sum(axis=-1, keepdims=True))

    def linear(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.ones(shape, bool)


class Probabilities(Simplex):
    """The simplex, broken like a stick, so that a category that never occurs is one coordinate at a limit."""

    def __repr__(self) -> str:
        return "two or more positive probabilities that sum to 1"

    def forward(self, z: Array) -> Array:
        left = jnp.cumsum(jax.nn.log_sigmoid(-z))
        return jnp.exp(jnp.append(jax.nn.log_sigmoid(z), 0.0) + jnp.append(0.0, left))

    def inverse(self, x: Array) -> Array:
        return _clipped_logit(x[:-1], jnp.cumsum(x[:0:-1])[::-1])

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return -_EDGE, _EDGE


class Logits(OneDependent):
    """Log probabilities, up to a constant. The last category is the reference for the free coordinates."""

    def __repr__(self) -> str:
        return "a vector of log probabilities"

    def forward(self, z: Array) -> Array:
        return jax.nn.log_softmax(jnp.concatenate([z, jnp.zeros((*z.shape[:-1], 1))], axis=-1))

    def inverse(self, x: Array) -> Array:
        return x[..., :-1] - x[..., -1:]


class MeanLogShares(Constraint):
    """E[log Y] for shares Y."""

    event_ndim = 1

    def __repr__(self) -> str:
        return "a vector of mean log shares, whose exponentials sum to less than 1"

    def check(self, x: Any) -> Any:
        xp = namespace(x)
        return xp.isfinite(x).all(axis=-1) & (xp.exp(x).sum(axis=-1) < 1 - 8 * np.finfo(x.dtype).eps)

    def forward(self, z: Array) -> Array:
        return jax.nn.log_softmax(jnp.append(z, 0.0))[:-1]

    def inverse(self, x: Array) -> Array:
        return x - jnp.log1p(-jnp.exp(x).sum())


@dataclass(frozen=True, eq=False, repr=False)
class JensenPair(Constraint):
    """Means of two functions of a positive Y. Jensen's inequality leaves a gap, which measures the spread.

    The second entry is positive, and the first is `sign` times (its log, less the gap).
    """

    sign: float
    names: str
    event_ndim = 1

    def __repr__(self) -> str:
        return f"a pair {self.names} that some positive y with a spread can have"

    def gap(self, x: Any) -> Any:
        """The gap, or NaN where it is lost in rounding."""
        xp = namespace(x)
        gap = xp.log(x[..., -1]) - self.sign * x[..., 0]
        return xp.where(gap > 32 * np.finfo(x.dtype).eps * (1 + abs(x[..., 0])), gap, np.nan)

    def check(self, x: Any) -> Any:
        return _POSITIVE.check(self.gap(x)) & (x.shape[-1] == 2)

    def forward(self, z: Array) -> Array:
        return jnp.stack([self.sign * (z[1] - jnp.exp(z[0])), jnp.exp(z[1])])

    def inverse(self, x: Array) -> Array:
        return jnp.log(jnp.stack([self.gap(x), x[1]]))


class MeanAndReciprocal(Constraint):
    """(E[Y], E[1/Y]) for a positive Y."""

    event_ndim = 1

    def __repr__(self) -> str:
        return "a pair (E[y], E[1/y]) of positive numbers whose product is above 1"

    def gap(self, x: Any) -> Any:
        """The product less 1, or NaN where that is lost in rounding."""
        gap = x[..., 0] * x[..., -1] - 1
        return namespace(x).where((gap > 32 * np.finfo(x.dtype).eps) & (x[..., 0] > 0), gap, np.nan)

    def check(self, x: Any) -> Any:
        return _POSITIVE.check(self.gap(x)) & (x.shape[-1] == 2)

    def forward(self, z: Array) -> Array:
        return jnp.stack([jnp.exp(z[0]), (1 + jnp.exp(z[1])) * jnp.exp(-z[0])])

    def inverse(self, x: Array) -> Array:
        return jnp.log(jnp.stack([x[0], self.gap(x)]))


@dataclass(frozen=True, eq=False, repr=False)
class HurdleMeans(Constraint):
    """P(Y > 0), then the means of functions that are 0 at 0, which are that probability times `given`."""

    given: Constraint
    #: The least of the first coordinate of `given`, where the positive values are all alike.
    least: float
    names: str
    event_ndim = 1

    def __repr__(self) -> str:
        return f"a vector {self.names} that some y with zeros and varied positive values can have"

    def check(self, x: Any) -> Any:
        inside = self.given.check(x[..., 1:] / x[..., :1])
        return (x[..., 0] > 0) & (x[..., 0] < 1) & inside

    def forward(self, z: Array) -> Array:
        return jax.nn.sigmoid(z[0]) * jnp.append(1.0, self.given.forward(z[1:]))

    def inverse(self, x: Array) -> Array:
        z = jnp.append(_clipped_logit(x[0], 1 - x[0]), self.given.inverse(x[1:] / x[0]))
        return z.at[1].set(jnp.fmax(z[1], self.least))

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        free = [math.inf] * (shape[0] - 2)
        return -np.array([_EDGE, -self.least, *free]), np.array([_EDGE, math.inf, *free])


class NegativeDefinite(PositiveDefinite):
    def __repr__(self) -> str:
        return "a symmetric negative definite matrix"

    def check(self, x: Any) -> Any:
        return super().check(-x)

    def forward(self, z: Array) -> Array:
        return -super().forward(z)

    def inverse(self, x: Array) -> Array:
        return super().inverse(-x)

    def room(self, x: Array, step: Array) -> Any:
        return super().room(-x, -step)


@dataclass(frozen=True, eq=False, repr=False)
class VectorOverMatrix(Constraint):
    """Arrays [d + 1, d]: any first row, over a matrix that is in `lower`.

    With `moments`, it is the matrix less the first row's outer product that is in `lower`.
    """

    lower: Constraint
    moments: bool
    event_ndim = 2

    def __repr__(self) -> str:
        if self.moments:
            return "the row E[y] over the matrix E[y yᵀ], with a positive definite covariance"
        return f"a row over {self.lower}"

    def _tied(self, free: Any) -> Any:
        return namespace(free).concatenate([free[:1] & False, self.lower._tied(free[1:])])

    def _completed(self, x: Array, free: Any) -> Array:
        return jnp.concatenate([x[:1], self.lower._completed(x[1:], free[1:])])

    def _shift(self, row: Any) -> Any:
        return outer(row) if self.moments else 0.0

    def check(self, x: Any) -> Any:
        row = x[..., 0, :]
        if x.shape[-2] != x.shape[-1] + 1:
            return namespace(x).zeros(x.shape[:-2], bool)
        return Interval().check(row).all(axis=-1) & self.lower.check(x[..., 1:, :] - self._shift(row))

    def forward(self, z: Array) -> Array:
        size = math.isqrt(2 * z.shape[-1]) - 1
        row = z[..., :size]
        return jnp.concatenate([row[..., None, :], self.lower.forward(z[..., size:]) + self._shift(row)], -2)

    def inverse(self, x: Array) -> Array:
        return jnp.concatenate([x[0], self.lower.inverse(x[1:] - self._shift(x[0]))])

    def linear(self, shape: tuple[int, ...]) -> np.ndarray:
        size = math.isqrt(2 * shape[0]) - 1
        return np.r_[np.ones(size, bool), self.lower.linear((shape[0] - size,))]

    def free_count(self, shape: tuple[int, ...]) -> int:
        return shape[-1] + self.lower.free_count(shape)
