"""Laws of one number whose cdf, quantile and shortfall have formulas. Fields and arguments are scalars.

The shortfall at q is the mean below the q-quantile: the average of the quantiles at all lower levels.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxew._numerics import roots
from jaxew._numerics.incomplete import Tails, beta_tails, gamma_tails
from jaxew._numerics.special import log_gamma

# A count's quantile is found by adding up probabilities if it is expected to be below this.
_FEW = 200


class ScalarLaw(Protocol):
    def cdf(self, y: Array) -> Array: ...
    def quantile(self, q: Array) -> Array: ...
    def shortfall(self, q: Array) -> Array: ...


def reached(q: Array) -> Array:
    """A level just under q, so that a count whose cdf is q is not passed over through rounding."""
    return q * (1 - jnp.finfo(float).eps * (8 + 512 * (1 - q)))


def _log_gap(tails: Tails, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The log ratio of the smaller tail to its target, and its slope. Newton cannot go astray on it."""
    tail, sign = jnp.where(lower < upper, tails.lower, tails.upper), jnp.where(lower < upper, 1.0, -1.0)
    return sign * jnp.log(tail / jnp.minimum(lower, upper)), tails.slope / tail


def gamma_quantile(shape: Array, lower: Array, upper: Array) -> Array:
    """The x that leaves the probabilities `lower` below and `upper` above it, under Gamma(shape, 1)."""
    normal = jnp.where(lower < upper, 1, -1) * ndtri(jnp.minimum(lower, upper))
    # Wilson and Hilferty's cube, or the power law near 0, both as log(x/shape).
    cube = 3 * jnp.log1p(normal / (3 * jnp.sqrt(shape)) - 1 / (9 * shape))
    power = (jnp.log(lower) + log_gamma(shape + 1)) / shape - jnp.log(shape)
    vanishes = power + jnp.log(shape) < jnp.log(jnp.finfo(float).tiny) + 5

    def gap(z: Array) -> tuple[Array, Array]:
        return _log_gap(gamma_tails(shape, shape * jnp.exp(z)), lower, upper)

    z = roots.crossing(gap, jnp.where(vanishes, jnp.nan, jnp.fmax(cube, power)), lax.rsqrt(shape))
    return jnp.where(vanishes, 0.0, shape * jnp.exp(z))


class Normal(NamedTuple):
    mean: Array
    sd: Array

    def cdf(self, y: Array) -> Array:
        flat = (self.sd == 0) & ~jnp.isnan(self.mean)
        return jnp.where(flat, y >= self.mean, ndtr((y - self.mean) / jnp.where(flat, 1.0, self.sd)))

    def quantile(self, q: Array) -> Array:
        return self.mean + self.sd * ndtri(q)

    def shortfall(self, q: Array) -> Array:
        return self.mean - self.sd * jnp.exp(-(ndtri(q) ** 2) / 2) / (jnp.sqrt(2 * jnp.pi) * q)


class Gamma(NamedTuple):
    """`scale` times the `power`-th root of a Gamma(shape, 1) variable. A shape of None is 1, and quicker."""

    shape: Array | None
    scale: Array
    power: Array | float = 1.0

    def _unit_quantile(self, q: Array) -> Array:
        return -jnp.log1p(-q) if self.shape is None else gamma_quantile(self.shape, q, 1 - q)

    def cdf(self, y: Array) -> Array:
        x = jnp.where((self.scale == 0) & (y >= 0), jnp.inf, y / self.scale)
        x = jnp.where(x <= 0, 0.0, jnp.where(x <= 0, 1.0, x) ** self.power)
        return -jnp.expm1(-x) if self.shape is None else gamma_tails(self.shape, x).lower

    def quantile(self, q: Array) -> Array:
        return self.scale * self._unit_quantile(q) ** (1 / self.power)

    def shortfall(self, q: Array) -> Array:
        shape = jnp.ones(()) if self.shape is None else self.shape
        raised = shape + 1 / self.power
        is_plain = isinstance(self.power, float) and self.power == 1
        mean = shape if is_plain else jnp.exp(log_gamma(raised) - log_gamma(shape))
        return self.scale * mean * gamma_tails(raised, self._unit_quantile(q)).lower / q


class Beta(NamedTuple):
    a: Array
    b: Array

    def _logit_quantile(self, q: Array) -> Array:
        def gap(z: Array) -> tuple[Array, Array]:
            return _log_gap(beta_tails(self.a, self.b, jax.nn.sigmoid(z), jax.nn.sigmoid(-z)), q, 1 - q)

        spread = jnp.sqrt(1 / self.a + 1 / self.b)
        return roots.crossing(gap, jnp.log(self.a / self.b) + spread * ndtri(q), spread)

    def cdf(self, y: Array) -> Array:
        return beta_tails(self.a, self.b, y, 1 - y).lower

    def quantile(self, q: Array) -> Array:
        return jax.nn.sigmoid(self._logit_quantile(q))

    def shortfall(self, q: Array) -> Array:
        z = self._logit_quantile(q)
        x, rest = jax.nn.sigmoid(z), jax.nn.sigmoid(-z)
        tails = beta_tails(jnp.asarray(self.a + 1), self.b, x, rest)
        # Mass too near 1 for floats to place is all at 1.
        unplaced = jnp.where(rest < jnp.finfo(float).eps, q - beta_tails(self.a, self.b, x, rest).lower, 0.0)
        return (self.a / (self.a + self.b) * tails.lower + unplaced) / q


class Pareto(NamedTuple):
    shape: Array
    minimum: Array

    def cdf(self, y: Array) -> Array:
        growth = jnp.log(jnp.maximum(y / self.minimum, 1.0))
        atom = (self.shape == jnp.inf) & (growth == 0)
        return jnp.where(atom, y == self.minimum, -jnp.expm1(-self.shape * growth))

    def quantile(self, q: Array) -> Array:
        return self.minimum * jnp.exp(-jnp.log1p(-q) / self.shape)

    def shortfall(self, q: Array) -> Array:
        depth = -jnp.log1p(-q)
        x = depth * (1 / self.shape - 1)
        return self.minimum * depth / q * jnp.where(x == 0, 1.0, jnp.expm1(x) / x)


class Count(NamedTuple):
    """The Poisson, or with `trials` the binomial, or with `size` the negative binomial."""

    #: The Poisson's mean, or else the odds of what is counted.
    rate: Array
    trials: Array | None = None
    size: Array | None = None

    def _moments(self) -> tuple[Array, Array]:
        """The mean, and the ratio of the variance to it."""
        if self.trials is not None:
            return self.trials / (1 + 1 / self.rate), 1 / (1 + self.rate)
        return (self.rate, jnp.ones(())) if self.size is None else (self.size * self.rate, 1 + self.rate)

    def cdf(self, y: Array) -> Array:
        top = jnp.inf if self.trials is None else self.trials
        inside = (y >= 0) & (y < top)
        count = jnp.where(inside, jnp.floor(y), 0.0)
        if self.trials is None and self.size is None:
            value = gamma_tails(count + 1, self.rate).upper
        else:
            others = jnp.asarray(jnp.maximum(top - count, 1.0) if self.size is None else self.size)
            value = beta_tails(others, count + 1, 1 / (1 + self.rate), 1 / (1 + 1 / self.rate)).lower
        return jnp.where(self.rate >= 0, jnp.where(inside, value, y >= 0), jnp.nan)

    def _add_up(self, q: Array, wanted: Array) -> Array:
        """The quantile by the recursion between neighbouring probabilities, or NaN if that is too long."""
        mean, ratio = self._moments()
        units = self.size if self.trials is None else self.trials
        zero = jnp.exp(-self.rate if units is None else -units * jnp.log1p(self.rate))
        growth = 0.0 if units is None else -self.rate if self.size is None else self.rate / ratio

        def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, mass, total = carry
            for _ in range(4):
                more = total < q
                mass = mass * (mean / ratio + growth * count) / (count + 1)
                count, total = count + more, jnp.where(more, total + mass, total)
            return count, mass, total

        wanted &= (zero > jnp.finfo(float).tiny ** 0.9) & (ratio > 0)
        first = jnp.zeros(()), zero, zero
        count, _, total = lax.while_loop(lambda c: wanted & (c[2] < q) & (c[0] < 2 * _FEW), climb, first)
        return jnp.where(total >= q, count, jnp.nan)

    def quantile(self, q: Array) -> Array:
        mean, ratio = self._moments()
        normal, sd = ndtri(q), jnp.sqrt(mean * ratio)
        # Wilson and Hilferty's cube for a gamma with the same skewness, multiplied out.
        skew = jnp.where(sd > 0, jnp.clip((2 * ratio - 1) / sd, -3, 3), 0.0) / 6
        shift = normal - skew
        guess = mean + 0.5 + sd * shift * (1 + skew * shift * (1 + skew * shift / 3))
        counted = self._add_up(reached(q), guess < _FEW)
        known = ~jnp.isnan(counted) | jnp.isnan(guess)
        low = jnp.where(known, counted, 0.0)
        high = jnp.where(known, counted, jnp.inf if self.trials is None else self.trials)
        return roots.least_count(self.cdf, reached(q), guess, 1 + sd * skew**2 / 4, low, high)

    def shortfall(self, q: Array) -> Array:
        # Weighting each count by its size gives the same kind of law, moved up by 1.
        weighted = Count(
            self.rate,
            None if self.trials is None else self.trials - 1,
            None if self.size is None else self.size + 1,
        )
        count = self.quantile(q)
        return self._moments()[0] * weighted.cdf(count - 2) / q + count * (1 - self.cdf(count - 1) / q)
