"""Where an increasing function of one number crosses a level. Both searches give NaN if they fail."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxew._numerics.precision import floats

_MAX_STEPS = 300


def _arrays(*values: Any) -> tuple[Array, ...]:
    return tuple(jnp.asarray(value, float) for value in values)


def find_root(
    function: Callable[[Array], tuple[Array, Array]],
    start: Any,
    reach: Any,
    low: Any = -jnp.inf,
    high: Any = jnp.inf,
) -> Array:
    """The zero of a function that returns a relative error and its slope.

    Newton's steps are taken while they are within `reach`, which grows until the zero is bracketed and
    shrinks from then on. Otherwise the bracket is halved.
    """
    tolerance = floats().eps ** 0.6

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, reach, low, high, _, count = carry
        gap, slope = function(x)
        low, high = jnp.where(gap < 0, x, low), jnp.where(gap < 0, high, x)
        newton, middle = x - gap / slope, (low + high) / 2
        bracketed = jnp.isfinite(middle)
        trusted = (jnp.abs(newton - x) <= reach) & (newton >= low) & (newton <= high) & (slope < jnp.inf)
        close = jnp.abs(gap) < tolerance
        fallback = jnp.where(close, x, jnp.where(bracketed, middle, x - jnp.sign(gap) * reach))
        following = jnp.where(jnp.isnan(gap), jnp.nan, jnp.where(trusted, newton, fallback))
        done = close | (following == x) | jnp.isnan(following)
        reach = jnp.where(bracketed, 0.7 * jnp.abs(following - x), 4 * reach)
        return following, reach, low, high, done, count + 1

    first = (*_arrays(start, reach, low, high), jnp.array(False), jnp.array(0))
    x, *_, done, _ = lax.while_loop(lambda carry: ~carry[4] & (carry[5] < _MAX_STEPS), step, first)
    return jnp.where(done, x, jnp.nan)


def least_count(cdf: Callable[[Array], Array], q: Any, start: Any, reach: Any, low: Any, high: Any) -> Array:
    """The least whole number from `low` to `high` at which `cdf` is at least q. Equal bounds cost nothing."""

    def middle(below: Array, above: Array) -> Array:
        return jnp.floor(below / 2 + above / 2)

    def is_open(below: Array, above: Array) -> Array:
        half = middle(below, above)
        return (below < above) & (~jnp.isfinite(half) | ((half > below) & (half < above)))

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, reach, below, above, count = carry
        value = cdf(x)
        enough = value >= q
        below, above = jnp.where(enough, below, x), jnp.where(enough, x, above)
        half = middle(below, above)
        x = jnp.where(enough, jnp.maximum(x - reach, half), jnp.minimum(x + reach, half))
        return x, 4 * reach, below, jnp.where(jnp.isnan(value), jnp.nan, above), count + 1

    start = jnp.clip(jnp.floor(start), low, high - 1)
    first = (*_arrays(start, jnp.ceil(reach), low - 1, high), jnp.array(0))
    _, _, below, above, _ = lax.while_loop(lambda c: is_open(c[2], c[3]) & (c[4] < _MAX_STEPS), step, first)
    return jnp.where(is_open(below, above), jnp.nan, above)
