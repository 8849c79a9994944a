"""Initial states from a classical decomposition. The series begins in its first row, and may have gaps."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._models.ets.forms import Switches
from jaxew._models.ets.recursion import Rule
from jaxew._numerics.logarithm import log

_LEAST_FACTOR = 1e-3


def _weighted_means(weights: Array, *values: Array) -> Array:
    """Over the first axis, or 0 where nothing has weight. One sum for all of them compiles faster."""
    total, *sums = (weights * jnp.stack(jnp.broadcast_arrays(jnp.ones_like(weights), *values))).sum(axis=1)
    return jnp.stack(sums) / jnp.where(total > 0, total, 1.0)


def _moving_average(y: Array, observed: Array, period: int) -> tuple[Array, Array]:
    """The centred mean over one period, and how much of its window is observed."""
    rows = jnp.stack([jnp.where(observed, y, 0.0), observed.astype(y.dtype)])
    sums = lax.reduce_window(rows, 0.0, lax.add, (1, period), (1, 1), [(0, 0), (period // 2, period // 2)])
    total, count = sums if period % 2 else (sums[:, 1:] + sums[:, :-1]) / 2
    return total / jnp.where(count > 0, count, 1.0), count / period


def seasonal_pattern(form: Switches, y: Array, observed: Array, period: int) -> Array:
    """Each phase's mean distance from the moving average, or ratio to it. These average 0, or 1."""
    if period == 1:
        return jnp.zeros(1)
    smooth, share = _moving_average(y, observed, period)
    distance = (y - smooth) / jnp.where(form.seasonal_factor & observed, smooth, 1.0)
    # A window that lacks part of a period is biased, so it counts little beside a whole one.
    weights = jnp.where(observed, jnp.where(share < 1, 1e-3 * share**8, 1.0), 0.0)
    by_cycle = [jnp.pad(a, (0, -len(y) % period)).reshape(-1, period) for a in (weights, distance)]
    (pattern,) = _weighted_means(*by_cycle)
    pattern = jnp.where(form.seasonal_factor, jnp.maximum(1 + pattern, _LEAST_FACTOR), pattern)
    mean = pattern.mean()
    return jnp.where(form.seasonal_factor, pattern / mean, form.has_season * (pattern - mean))


def level_and_trend(
    form: Switches, y: Array, observed: Array, season: Array, rule: Rule
) -> tuple[Array, Array]:
    """A line through the seasonally adjusted data, which looks as far ahead as the weights remember."""
    time, phi = np.arange(len(y), dtype=y.dtype), rule.phi
    repeated = jnp.tile(season, len(y) // len(season) + 1)[: len(y)]
    adjusted = jnp.where(form.seasonal_factor, y / repeated, y - repeated)
    if rule.growth is not None:
        adjusted = jnp.where(rule.growth, log(jnp.where(adjusted > 0, adjusted, y)), adjusted)
    origin, adjusted = adjusted[0], jnp.where(observed, adjusted - adjusted[0], 0.0)
    # How many trends have been added to the level by each step.
    reach = jnp.where(phi < 1, phi * (1 - jnp.exp((time + 1) * jnp.log(phi))) / (1 - phi), time + 1)

    def discounted(rate: Array) -> Array:
        return observed * jnp.exp(time * jnp.log1p(-jnp.minimum(rate, 0.99)))

    weights = discounted(0.7 * jnp.sqrt(rule.beta))
    x, xx, a, xa = _weighted_means(weights, reach, reach**2, adjusted, reach * adjusted)
    slope = jnp.where(form.has_trend & (xx - x**2 > 1e-6), (xa - x * a) / (xx - x**2), 0.0)
    level = origin + _weighted_means(discounted(rule.alpha), adjusted - slope * reach)[0]
    return jnp.where(form.growth, jnp.exp(level), level), jnp.where(form.growth, jnp.exp(slope), slope)
