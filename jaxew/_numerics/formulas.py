"""Univariate distributions whose cdf, quantile and shortfall have formulas. Fields and arguments are scalars.

The shortfall at q is the mean below the q-quantile: the average of the quantiles at all lower levels.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr, ndtri

from jaxew._numerics import roots
from jaxew._numerics.incomplete import Tails, beta_tails, gamma_tails
from jaxew._numerics.polynomial import polynomial
from jaxew._numerics.precision import floats
from jaxew._numerics.special import log_expm1_ratio, log_gamma, log_student_constant


class Univariate(Protocol):
    def variance(self) -> Array: ...
    def cdf(self, y: Array) -> Array: ...
    def quantile(self, q: Array) -> Array: ...
    def shortfall(self, q: Array) -> Array: ...


def _log_gap(tails: Tails, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The log ratio of the smaller tail to its target, and its slope. Newton is stable on it."""
    tail, sign = jnp.where(lower < upper, tails.lower, tails.upper), jnp.where(lower < upper, 1.0, -1.0)
    return sign * jnp.log(tail / jnp.minimum(lower, upper)), tails.slope / tail


def gamma_quantile(shape: Array, lower: Array, upper: Array) -> Array:
    """The x that leaves the probabilities `lower` below and `upper` above it, under Gamma(shape, 1)."""
    normal = jnp.where(lower < upper, 1, -1) * ndtri(jnp.minimum(lower, upper))
    # Wilson and Hilferty's cube, or the power law near 0, both as log(x/shape).
    cube = 3 * jnp.log1p(normal / (3 * jnp.sqrt(shape)) - 1 / (9 * shape))
    power = (jnp.log(lower) + log_gamma(shape + 1)) / shape - jnp.log(shape)
    vanishes = power + jnp.log(shape) < jnp.log(floats().tiny) + 5

    def gap(z: Array) -> tuple[Array, Array]:
        return _log_gap(gamma_tails(shape, shape * jnp.exp(z)), lower, upper)

    z = roots.find_root(gap, jnp.where(vanishes, jnp.nan, jnp.fmax(cube, power)), lax.rsqrt(shape))
    return jnp.where(vanishes, 0.0, shape * jnp.exp(z))


class Normal(NamedTuple):
    mean: Array
    sd: Array

    def variance(self) -> Array:
        return self.sd**2

    def cdf(self, y: Array) -> Array:
        flat = (self.sd == 0) & ~jnp.isnan(self.mean)
        return jnp.where(flat, y >= self.mean, ndtr((y - self.mean) / jnp.where(flat, 1.0, self.sd)))

    def quantile(self, q: Array) -> Array:
        return self.mean + self.sd * ndtri(q)

    def shortfall(self, q: Array) -> Array:
        return self.mean - self.sd * jnp.exp(-(ndtri(q) ** 2) / 2) / (jnp.sqrt(2 * jnp.pi) * q)


class LogNormal(NamedTuple):
    meanlog: Array
    sdlog: Array

    def variance(self) -> Array:
        return jnp.expm1(self.sdlog**2) * jnp.exp(2 * self.meanlog + self.sdlog**2)

    def cdf(self, y: Array) -> Array:
        return Normal(*self).cdf(jnp.log(jnp.maximum(y, 0.0)))

    def quantile(self, q: Array) -> Array:
        return jnp.exp(Normal(*self).quantile(q))

    def shortfall(self, q: Array) -> Array:
        return jnp.exp(self.meanlog + self.sdlog**2 / 2 + log_ndtr(ndtri(q) - self.sdlog, series_order=8)) / q


class Gamma(NamedTuple):
    """`scale` times the `power`-th root of a Gamma(shape, 1) variable. A shape of None is 1, and quicker."""

    shape: Array | None
    scale: Array
    power: Array | float = 1.0

    def _unit_quantile(self, q: Array) -> Array:
        return -jnp.log1p(-q) if self.shape is None else gamma_quantile(self.shape, q, 1 - q)

    def variance(self) -> Array:
        (raised, mean), shape = self.weighted(), jnp.ones(()) if self.shape is None else self.shape
        if isinstance(self.power, float) and self.power == 1:
            return mean**2 / shape
        return mean**2 * jnp.expm1(log_gamma(2 * raised - shape) - 2 * log_gamma(raised) + log_gamma(shape))

    def cdf(self, y: Array) -> Array:
        x = jnp.where((self.scale == 0) & (y >= 0), jnp.inf, y / self.scale)
        x = jnp.where(x <= 0, 0.0, jnp.where(x <= 0, 1.0, x) ** self.power)
        return -jnp.expm1(-x) if self.shape is None else gamma_tails(self.shape, x).lower

    def quantile(self, q: Array) -> Array:
        return self.scale * self._unit_quantile(q) ** (1 / self.power)

    def mean(self) -> Array:
        return self.weighted()[1]

    def weighted(self) -> tuple[Array, Array]:
        """The shape of the distribution whose density is y times this one's, and this one's mean."""
        shape = jnp.ones(()) if self.shape is None else self.shape
        raised = shape + 1 / self.power
        is_plain = isinstance(self.power, float) and self.power == 1
        mean = shape if is_plain else jnp.exp(log_gamma(raised) - log_gamma(shape))
        return raised, self.scale * mean

    def shortfall(self, q: Array) -> Array:
        raised, mean = self.weighted()
        return mean * gamma_tails(raised, self._unit_quantile(q)).lower / q


class Beta(NamedTuple):
    a: Array
    b: Array

    def _logit_quantile(self, q: Array) -> Array:
        def gap(z: Array) -> tuple[Array, Array]:
            return _log_gap(beta_tails(self.a, self.b, jax.nn.sigmoid(z), jax.nn.sigmoid(-z)), q, 1 - q)

        spread = jnp.sqrt(1 / self.a + 1 / self.b)
        return roots.find_root(gap, jnp.log(self.a / self.b) + spread * ndtri(q), spread)

    def variance(self) -> Array:
        total = self.a + self.b
        return self.a / total * self.b / total / (total + 1)

    def cdf(self, y: Array) -> Array:
        return beta_tails(self.a, self.b, y, 1 - y).lower

    def quantile(self, q: Array) -> Array:
        return jax.nn.sigmoid(self._logit_quantile(q))

    def shortfall(self, q: Array) -> Array:
        z = self._logit_quantile(q)
        x, rest = jax.nn.sigmoid(z), jax.nn.sigmoid(-z)
        tails = beta_tails(jnp.asarray(self.a + 1), self.b, x, rest)
        # Mass too near 1 for floats to place is all at 1.
        unplaced = jnp.where(rest < floats().eps, q - beta_tails(self.a, self.b, x, rest).lower, 0.0)
        return (self.a / (self.a + self.b) * tails.lower + unplaced) / q


class Student(NamedTuple):
    """Student's t about `mode`, with one scale below it and another above, and a continuous density."""

    df: Array
    mode: Array
    below: Array
    above: Array

    @property
    def _share_below(self) -> Array:
        return self.below / (self.below + self.above)

    def variance(self) -> Array:
        (df, _, below, above), constant = self, jnp.exp(log_student_constant(self.df))
        square = df / (df - 2) * (below**2 - below * above + above**2)
        return jnp.where(df <= 2, jnp.inf, square - (2 * df / (df - 1) * constant * (above - below)) ** 2)

    def cdf(self, y: Array) -> Array:
        is_low, share = y < self.mode, self._share_below
        odds = ((y - self.mode) / jnp.where(is_low, self.below, self.above)) ** 2 / self.df
        both_tails = beta_tails(self.df / 2, jnp.array(0.5), 1 / (1 + odds), 1 / (1 + 1 / odds)).lower
        return jnp.where(is_low, share * both_tails, 1 - (1 - share) * both_tails)

    def _distance(self, q: Array) -> tuple[Array, Array]:
        """Whether the quantile is below the mode, and how many scales from it."""
        is_low = q < self._share_below
        both_tails = jnp.where(is_low, q / self._share_below, (1 - q) / (1 - self._share_below))
        at_mode = both_tails >= 1
        logit = Beta(self.df / 2, jnp.array(0.5))._logit_quantile(jnp.where(at_mode, 0.5, both_tails))
        return is_low, jnp.where(at_mode, 0.0, jnp.sqrt(self.df) * jnp.exp(-logit / 2))

    def quantile(self, q: Array) -> Array:
        is_low, distance = self._distance(q)
        return self.mode + jnp.where(is_low, -self.below, self.above) * distance

    def shortfall(self, q: Array) -> Array:
        is_low, distance = self._distance(q)
        # ∫ t f(t) over one whole side, and the share of it that lies beyond the distance.
        side = self.df / (self.df - 1) * jnp.exp(log_student_constant(self.df))
        beyond = jnp.exp((1 - self.df) / 2 * jnp.log1p(distance**2 / self.df))
        low, high = 2 * self._share_below * self.below, 2 * (1 - self._share_below) * self.above
        moment = side * jnp.where(is_low, -low * beyond, high * (1 - beyond) - low)
        return jnp.where(self.df > 1, self.mode + moment / q, -jnp.inf)


class Pareto(NamedTuple):
    shape: Array
    minimum: Array

    def variance(self) -> Array:
        variance = (self.minimum / (self.shape - 1)) ** 2 / (1 - 2 / self.shape)
        return jnp.where(self.shape <= 2, jnp.inf, variance)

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


class InverseGaussian(NamedTuple):
    mean: Array
    #: The shape over the mean.
    ratio: Array

    def _terms(self, x: Array) -> tuple[Array, Array, Array]:
        """At x times the mean: the standardised distance, the reflected term, and the slope in log x."""
        root = jnp.sqrt(self.ratio / x)
        distance = root * (x - 1)
        density, beyond = jnp.exp(-(distance**2) / 2) / jnp.sqrt(2 * jnp.pi), root * (x + 1)
        # Far out the two terms of the exponent cancel, and Mills' ratio takes their place.
        near = jnp.exp(jnp.minimum(2 * self.ratio + log_ndtr(-beyond, series_order=8), 0.0))
        far = density / beyond * polynomial([1, -1, 3, -15], beyond**-2)
        return distance, jnp.where(beyond < 100, near, far), root * density

    def variance(self) -> Array:
        return self.mean**2 / self.ratio

    def cdf(self, y: Array) -> Array:
        inside = (y > 0) & (y < jnp.inf)
        distance, reflected, _ = self._terms(jnp.where(inside, y / self.mean, 1.0))
        return jnp.where(inside, ndtr(distance) + reflected, y > 0)

    def quantile(self, q: Array) -> Array:
        def gap(z: Array) -> tuple[Array, Array]:
            distance, reflected, slope = self._terms(jnp.exp(z))
            upper = jnp.maximum(ndtr(-distance) - reflected, 0.0)
            return _log_gap(Tails(ndtr(distance) + reflected, upper, slope), q, 1 - q)

        spread = jnp.sqrt(jnp.log1p(1 / self.ratio))
        return self.mean * jnp.exp(roots.find_root(gap, spread * (ndtri(q) - spread / 2), spread))

    def shortfall(self, q: Array) -> Array:
        distance, reflected, _ = self._terms(self.quantile(q) / self.mean)
        return self.mean * (ndtr(distance) - reflected) / q


class TwoSided(NamedTuple):
    """`loc`, plus or minus a `Gamma` distance."""

    loc: Array
    distance: Gamma

    def variance(self) -> Array:
        return self.distance.variance() + self.distance.mean() ** 2

    def cdf(self, y: Array) -> Array:
        shape, scale, power = self.distance
        x = jnp.where(scale == 0, jnp.inf, jnp.abs(y - self.loc) / scale) ** power
        tail = (jnp.exp(-x) if shape is None else gamma_tails(shape, x).upper) / 2
        return jnp.where(y < self.loc, tail, 1 - tail)

    def _unit_quantile(self, q: Array) -> Array:
        shape, tails = self.distance.shape, 2 * jnp.minimum(q, 1 - q)
        return -jnp.log(tails) if shape is None else gamma_quantile(shape, jnp.abs(1 - 2 * q), tails)

    def quantile(self, q: Array) -> Array:
        _, scale, power = self.distance
        return self.loc + jnp.sign(q - 0.5) * scale * self._unit_quantile(q) ** (1 / power)

    def shortfall(self, q: Array) -> Array:
        raised, mean = self.distance.weighted()
        return self.loc - mean * gamma_tails(raised, self._unit_quantile(q)).upper / (2 * q)


class Tilted(NamedTuple):
    """The density on [0, 1] that is proportional to exp(slope·y)."""

    slope: Array

    def variance(self) -> Array:
        return jax.hessian(log_expm1_ratio)(self.slope)

    def cdf(self, y: Array) -> Array:
        y = jnp.clip(y, 0.0, 1.0)
        return y * jnp.exp(log_expm1_ratio(self.slope * y) - log_expm1_ratio(self.slope))

    def quantile(self, q: Array) -> Array:
        steep = self.slope > 30  # measured from 1, before the exponential can overflow
        y = jnp.log1p(q * jnp.expm1(jnp.where(steep, 1.0, self.slope))) / self.slope
        y = jnp.where(steep, 1 + jnp.log(q + (1 - q) * jnp.exp(-self.slope)) / self.slope, y)
        return jnp.where(jnp.abs(self.slope) < floats().eps, q, y)

    def shortfall(self, q: Array) -> Array:
        # Truncated at y it is of the same kind, and the slope of its log normaliser is its mean.
        y = self.quantile(q)
        return y * jax.grad(log_expm1_ratio)(self.slope * y)
