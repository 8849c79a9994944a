"""Initial states from a classical decomposition. The series begins in its first row, and may have gaps."""

import jax.numpy as jnp
from jax import Array

from jaxew._models.ets.forms import Switches
from jaxew._models.ets.recursion import Rule
from jaxew._numerics.logarithm import log

_LEAST_FACTOR = 1e-3


def _weighted_mean(values: Array, weights: Array) -> Array:
    total = weights.sum(axis=0)
    return jnp.where(weights > 0, weights * values, 0.0).sum(axis=0) / jnp.where(total > 0, total, 1.0)


def _moving_average(y: Array, observed: Array, period: int) -> Array:
    """The centred mean over one period. For an even period, that is the mean of two windows."""

    def sums(values: Array) -> Array:
        running = jnp.cumsum(jnp.pad(values, period + 1))
        starts = (period - period // 2, period - (period - 1) // 2)
        return sum(running[s + period :][: len(y)] - running[s:][: len(y)] for s in starts)  # type: ignore[return-value]

    # Running sums would lose the digits of a series that is far from 0.
    return y[0] + sums(jnp.where(observed, y - y[0], 0.0)) / jnp.maximum(sums(observed.astype(y.dtype)), 1)


def seasonal_pattern(form: Switches, y: Array, observed: Array, period: int) -> Array:
    """Each phase's mean distance from the moving average, or ratio to it. These average 0, or 1."""
    if period == 1:
        return jnp.zeros(1)
    time, smooth = jnp.arange(len(y)), _moving_average(y, observed, period)
    last = len(y) - 1 - jnp.argmax(observed[::-1])
    # A window that hangs over an end is biased, so it counts only for a phase that has no other.
    weights = observed * jnp.where((time >= period // 2) & (time <= last - period // 2), 1.0, 1e-6)
    distance = (y - smooth) / jnp.where(form.seasonal_factor & observed, smooth, 1.0)
    pattern = _weighted_mean(
        *(jnp.pad(a, (0, -len(y) % period)).reshape(-1, period) for a in (distance, weights))
    )
    factors = jnp.maximum(1 + pattern, _LEAST_FACTOR)
    return jnp.where(
        form.seasonal_factor, factors / factors.mean(), form.has_season * (pattern - pattern.mean())
    )


def level_and_trend(
    form: Switches, y: Array, observed: Array, season: Array, rule: Rule
) -> tuple[Array, Array]:
    """A line through the seasonally adjusted data, which looks as far ahead as the weights remember."""
    time, phi = jnp.arange(1.0, len(y) + 1), rule.phi
    repeated = jnp.tile(season, len(y) // len(season) + 1)[: len(y)]
    adjusted = jnp.where(form.seasonal_factor, y / repeated, y - repeated)
    adjusted = jnp.where(form.growth, log(jnp.where(adjusted > 0, adjusted, y)), adjusted)
    # How many trends have been added to the level by each step.
    reach = jnp.where(phi < 1, phi * -jnp.expm1(time * jnp.log(phi)) / (1 - phi), time)
    seen = jnp.cumsum(observed) - 1

    def discounted(rate: Array) -> Array:
        return observed * jnp.exp(seen * jnp.log1p(-jnp.minimum(rate, 0.99)))

    weights = discounted(0.7 * jnp.sqrt(rule.beta))
    centred = reach - _weighted_mean(reach, weights)
    spread = _weighted_mean(centred**2, weights)
    slope = _weighted_mean(centred * (adjusted - adjusted[0]), weights) / jnp.where(
        spread > 0, spread, jnp.inf
    )
    slope = jnp.where(form.has_trend, slope, 0.0)
    level = _weighted_mean(adjusted - slope * reach, discounted(rule.alpha))
    return jnp.where(form.growth, jnp.exp(level), level), jnp.where(form.growth, jnp.exp(slope), slope)
