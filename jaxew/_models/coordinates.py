"""The coordinates in which one parameter is searched, and their bounds.

A range that includes its ends gets coordinates that are logarithmic in the middle and linear at the ends,
inside a box. An estimate on a bound is then reached in a few steps, where a logit would creep for ever.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxew._numerics.sets import Capped, Constraint, Interval, namespace

# Within about these distances of the low and the high end, coordinates are linear. A weight near 1 acts
# through the log of what it leaves, so there they stay logarithmic for longer.
_SOFT, _SOFT_HIGH = 0.03, 1e-3
# How far inside its ends the search of a bounded range stops. Floats are denser at the low end.
_LOW_MARGIN, _HIGH_MARGIN = 1e-10, 1e-6
# A half-line sets no scale: a dispersion of 1e-9 still doubles the variance of a count of 1e9.
_HALF_LINE_MARGIN = 1e-25
# How far a logarithmic coordinate may go from its start.
_REACH = 80.0


class Box(NamedTuple):
    low: Any
    high: Any
    #: Coordinates that carry the data's units, so that no step length is long or short in itself.
    linear: Any

    def holding(self, held: Any, z: Any) -> "Box":
        """The box in which the `held` coordinates cannot leave `z`."""
        xp = namespace(held, z)
        return self._replace(low=xp.where(held, z, self.low), high=xp.where(held, z, self.high))


def _is_soft(constraint: Constraint) -> bool:
    return isinstance(constraint, Interval) and constraint.closed and constraint.has_low


def _is_two_sided(constraint: Interval) -> bool:
    return constraint.has_high and not isinstance(constraint, Capped)


def _soft_logit(share: Any) -> Array:
    return jnp.log1p(share / _SOFT) - jnp.log1p(-share / (1 + _SOFT_HIGH))


def encode(constraint: Any, value: Array) -> Array:
    if not _is_soft(constraint):
        return constraint.inverse(value)
    if _is_two_sided(constraint):
        return _soft_logit((value - constraint.low) / (constraint.high - constraint.low))
    return jnp.log1p((value - constraint.low) / _SOFT)


def decode(constraint: Any, z: Array) -> Array:
    if not _is_soft(constraint):
        return constraint.forward(z)
    if _is_two_sided(constraint):
        share = jnp.expm1(z) / (1 / _SOFT + jnp.exp(z) / (1 + _SOFT_HIGH))
        return constraint.low + (constraint.high - constraint.low) * share
    return constraint.low + _SOFT * jnp.expm1(z)


def nearest_with(constraint: Any, value: Array, pin: Array) -> Array:
    """A member near `value` that has the entries of `pin` that are not NaN, by Gauss-Newton steps."""
    start = constraint.inverse(value)

    def miss(z: Array) -> Array:
        return jnp.where(jnp.isnan(pin), 0.0, constraint.forward(z) - pin).ravel()

    def step(_: Any, z: Array) -> Array:
        move = jnp.linalg.pinv(jax.jacfwd(miss)(z)) @ miss(z)
        return z - move / jnp.maximum(jnp.where(constraint.linear(z.shape), 0.0, jnp.abs(move)).max(), 1.0)

    return constraint.forward(jax.lax.fori_loop(0, 40, step, start))


def bounds(constraint: Any, z: Array) -> Box:
    linear = jnp.asarray(constraint.linear(z.shape))
    if not _is_soft(constraint):
        reach = jnp.where(linear, jnp.inf, _REACH)
        least, most = constraint.limits(z.shape)
        return Box(jnp.maximum(z - reach, least), jnp.minimum(z + reach, most), linear)
    if _is_two_sided(constraint):
        low, high = _soft_logit(_LOW_MARGIN), _soft_logit(1 - _HIGH_MARGIN)
    elif constraint.has_high:
        width = (constraint.high - constraint.low) / _SOFT
        low, high = jnp.log1p(_LOW_MARGIN * width), jnp.log1p((1 - _HIGH_MARGIN) * width)
    else:
        low, high = (_HALF_LINE_MARGIN + 1e-12 * jnp.abs(constraint.low)) / _SOFT, z + _REACH
    return Box(jnp.broadcast_to(low, z.shape), jnp.broadcast_to(high, z.shape), linear)
