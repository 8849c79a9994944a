"""The incomplete gamma and beta functions of scalars, at one cost and accuracy for all arguments.

JAX's own lose digits or stop iterating early once a shape is large. On a log or logit scale both densities
are log-concave, so the tail that points away from the mode yields to one fixed quadrature rule.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._numerics.special import stirling_error

# Takahasi and Mori's double exponential rule for a function that decays on the half-line.
_STEP = 1 / 8
_GRID = np.arange(-28, 36) * _STEP
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_GRID))


class Tails(NamedTuple):
    lower: Array
    upper: Array
    #: The slope of `lower` in log x for the gamma, and in logit x for the beta.
    slope: Array


def _integral(exponent: Callable[[Array], Array], slope: Array, curvature: Array) -> Array:
    """∫ exp(−exponent(s)) over s > 0, for a convex exponent that starts from 0 with these derivatives."""
    width = 1 / (slope + jnp.sqrt(curvature))
    return width * jnp.sum(_WEIGHTS.astype(width.dtype) * jnp.exp(-exponent(width * _NODES)))


def _deviance(shape: Array, x: Array, excess: Array) -> Array:
    """x − shape − shape·log(x/shape), given the `excess` of x over the shape without rounding."""
    near = excess > -shape / 2
    return excess - shape * jnp.where(near, jnp.log1p(jnp.where(near, excess / shape, 0)), jnp.log(x / shape))


def _tails(flip: Array, tail: Array, slope: Array, empty: Array, full: Array) -> Tails:
    lower, upper = jnp.where(flip, 1 - tail, tail), jnp.where(flip, tail, 1 - tail)
    edge = empty | full
    return Tails(jnp.where(edge, full, lower), jnp.where(edge, empty, upper), jnp.where(edge, 0.0, slope))


def gamma_tails(shape: Array, x: Array) -> Tails:
    """The probabilities that a Gamma(shape, 1) variable is below and above x."""
    empty, full = (x <= 0) & (shape > 0), (x == jnp.inf) & (shape > 0)
    x = jnp.where(empty | full, 1.0, x)
    slope = jnp.sqrt(shape / (2 * jnp.pi)) * jnp.exp(-stirling_error(shape) - _deviance(shape, x, x - shape))
    # The lower tail is taken at shape + 1, where it is short, and the term between the two is added.
    flip = x > shape + 1
    sign, power = jnp.where(flip, 1.0, -1.0), jnp.where(flip, shape, shape + 1)
    area = _integral(lambda s: x * jnp.expm1(sign * s) - power * sign * s, jnp.abs(x - power), x)
    return _tails(flip, slope * jnp.where(flip, area, (1 + x * area) / shape), slope, empty, full)


def beta_tails(a: Array, b: Array, x: Array, rest: Array) -> Tails:
    """The probabilities that a Beta(a, b) variable is below and above x. `rest` is 1 − x, unrounded."""
    empty, full = (x <= 0) & (a + b > 0), (rest <= 0) & (a + b > 0)
    x, rest = jnp.where(empty | full, 0.5, x), jnp.where(empty | full, 0.5, rest)
    flip = x * (b + 1) > rest * (a + 1)
    a, b, x, rest = (jnp.where(flip, *pair) for pair in ((b, a), (a, b), (rest, x), (x, rest)))
    total, excess = a + b, x * b - rest * a
    errors = stirling_error(jnp.stack([total, a, b]))
    deviance = _deviance(a, total * x, excess) + _deviance(b, total * rest, -excess)
    slope = jnp.sqrt(a / total * b / (2 * jnp.pi)) * jnp.exp(errors[0] - errors[1] - errors[2] - deviance)

    def exponent(s: Array) -> Array:
        grown = jnp.expm1(jnp.minimum(s, 80.0))
        return (a + 1) * jnp.log1p(rest * grown) + b * jnp.log1p(-x * grown / (1 + grown))

    area = _integral(exponent, rest - excess, (total + 1) * x * rest)
    return _tails(flip, slope * (1 + total * x * area) / a, slope, empty, full)
