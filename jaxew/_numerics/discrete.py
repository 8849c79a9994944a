"""Distributions with atoms, whose cdf, quantile and shortfall have formulas. All are of scalars."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxew._numerics import roots
from jaxew._numerics.incomplete import beta_tails, gamma_tails
from jaxew._numerics.precision import floats

# A count's quantile is found by adding up probabilities if it is expected to be below this.
_FEW = 200


def just_under(q: Array) -> Array:
    """A level just under q, so that a count whose cdf is q is not passed over through rounding."""
    return q * (1 - floats().eps * (8 + 512 * (1 - q)))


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

    def mean(self) -> Array:
        return self._moments()[0]

    def variance(self) -> Array:
        mean, ratio = self._moments()
        return mean * ratio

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

        def add_terms(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, mass, total = carry
            for _ in range(4):
                more = total < q
                mass = mass * (mean / ratio + growth * count) / (count + 1)
                count, total = count + more, jnp.where(more, total + mass, total)
            return count, mass, total

        wanted &= (zero > floats().tiny ** 0.9) & (ratio > 0)
        first = jnp.zeros(()), zero, zero
        count, _, total = lax.while_loop(lambda c: wanted & (c[2] < q) & (c[0] < 2 * _FEW), add_terms, first)
        return jnp.where(total >= q, count, jnp.nan)

    def quantile(self, q: Array) -> Array:
        mean, ratio = self._moments()
        normal, sd = ndtri(q), jnp.sqrt(mean * ratio)
        # Wilson and Hilferty's cube for a gamma with the same skewness, multiplied out.
        skew = jnp.where(sd > 0, jnp.clip((2 * ratio - 1) / sd, -3, 3), 0.0) / 6
        shift = normal - skew
        guess = mean + 0.5 + sd * shift * (1 + skew * shift * (1 + skew * shift / 3))
        counted = self._add_up(just_under(q), guess < _FEW)
        known = ~jnp.isnan(counted) | jnp.isnan(guess)
        low = jnp.where(known, counted, 0.0)
        high = jnp.where(known, counted, jnp.inf if self.trials is None else self.trials)
        return roots.least_count(self.cdf, just_under(q), guess, 1 + sd * skew**2 / 4, low, high)

    def shortfall(self, q: Array) -> Array:
        # Weighting each count by its size gives the same kind of distribution, moved up by 1.
        weighted = Count(
            self.rate,
            None if self.trials is None else self.trials - 1,
            None if self.size is None else self.size + 1,
        )
        count = self.quantile(q)
        return self._moments()[0] * weighted.cdf(count - 2) / q + count * (1 - self.cdf(count - 1) / q)


class PositivePoisson(NamedTuple):
    """A Poisson count, given that it is not 0."""

    rate: Array

    def mean(self) -> Array:
        return self.rate / -jnp.expm1(-self.rate)

    def variance(self) -> Array:
        return self.mean() * (1 - self.rate / jnp.expm1(self.rate))

    def cdf(self, y: Array) -> Array:
        inside = (y >= 1) & (y < jnp.inf)
        tails, share = (
            gamma_tails(jnp.where(inside, jnp.floor(y), 1.0) + 1, self.rate),
            -jnp.expm1(-self.rate),
        )
        value = jnp.where(self.rate < 1, 1 - tails.lower / share, (tails.upper - jnp.exp(-self.rate)) / share)
        return jnp.where(inside, value, y >= 1)

    def quantile(self, q: Array) -> Array:
        guess = self.rate + jnp.sqrt(self.rate) * ndtri(q) + (2 + ndtri(q) ** 2) / 6
        return roots.least_count(self.cdf, just_under(q), guess, 1.0, 1.0, jnp.inf)

    def shortfall(self, q: Array) -> Array:
        count, mean = self.quantile(q), self.mean()
        return mean * Count(self.rate).cdf(count - 2) / q + count * (1 - self.cdf(count - 1) / q)


class Hurdle(NamedTuple):
    """0 with the probability `zero`, and otherwise a draw from `positive`, which may be 0 too."""

    zero: Array
    rest: Array
    #: A `Univariate` that also has a `mean()`.
    positive: Any

    def _level(self, q: Array) -> tuple[Array, Array]:
        """Whether the quantile is 0, and if not its level in the positive distribution."""
        is_zero = self.zero >= just_under(q)
        return is_zero, jnp.where(is_zero, 0.5, (q - self.zero) / self.rest)

    def variance(self) -> Array:
        return self.rest * (self.positive.variance() + self.zero * self.positive.mean() ** 2)

    def cdf(self, y: Array) -> Array:
        return jnp.where(y < 0, 0.0, jnp.minimum(self.zero + self.rest * self.positive.cdf(y), 1.0))

    def quantile(self, q: Array) -> Array:
        is_zero, level = self._level(q)
        return jnp.where(is_zero, 0.0, self.positive.quantile(level))

    def shortfall(self, q: Array) -> Array:
        is_zero, level = self._level(q)
        return jnp.where(is_zero, 0.0, self.positive.shortfall(level) * (1 - self.zero / q))
