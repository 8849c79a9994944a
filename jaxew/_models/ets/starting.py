"""Where searches start: a few sets of weights, each with initial states from a classical decomposition."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._distributions.averages import average
from jaxew._distributions.base import as_float
from jaxew._distributions.parameters import Values, assign, unset, values_of
from jaxew._models.ets import bounds
from jaxew._models.ets.forms import Switches
from jaxew._models.ets.recursion import Rule
from jaxew._models.steps import Steps
from jaxew._numerics.logarithm import log

_LEAST_FACTOR = 1e-3
# The shares of their ranges that alpha, beta, gamma and phi take.
_SHARES = (
    (0.01, 0.001, 0.01, 0.9),
    (0.2, 0.005, 0.03, 0.9),
    (0.15, 0.15, 0.05, 0.5),
    (0.7, 0.4, 0.05, 0.5),
    (0.3, 0.01, 0.4, 0.9),
    (0.85, 0.02, 0.05, 0.9),
)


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


def _seasonal_pattern(form: Switches, y: Array, observed: Array, period: int) -> Array:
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


def _level_and_trend(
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


def guesses(model: Any, steps: Steps) -> list[Values]:
    """Values for what an `ETS` leaves open: the static fit, and then the decompositions."""
    form, free, given, period = model._switches, unset(model), values_of(model), model.period
    y, observed = (jnp.roll(rows, -jnp.argmax(steps.observed)) for rows in (steps.y, steps.observed))
    count = sum(~form.idle.get(name, np.False_) * (period - 1 if name == "season0" else 1) for name in free)
    is_searched = observed.sum() >= jnp.maximum(count + 2, model._parametrisation.least_nobs)
    season = given.get("season0", _seasonal_pattern(form, y, observed, period))

    def weights(shares: Array) -> Values:
        own = {name: shares[i] for i, name in enumerate(bounds.WEIGHTS) if name in free}
        return bounds.traded(own, given, "beta", to_shares=False)

    def moving(shares: Array) -> Values:
        own = weights(shares)
        level, trend = _level_and_trend(form, y, observed, season, assign(model, own)._rule)
        return own | {"level0": level, "trend0": trend, "season0": season}

    level = given.get("level0", average(y, observed))
    spread = jnp.sqrt(average((y - level) ** 2, observed))
    static = {
        "level0": level,
        "trend0": as_float(form.growth),
        "season0": jnp.where(
            is_searched & bool(model._parametrisation.plugged_in), season, as_float(form.seasonal_factor)
        ),
        "scale": spread / jnp.where(form.relative_error, jnp.abs(level), 1.0),
    }
    if model.scale is None and model.widening is None:
        # With k estimates besides the scale, this gives the variance of Student's t on n − k degrees.
        left = observed.sum() - 1 - jnp.where(is_searched, count, 2)
        static["widening"], free = jnp.sqrt(observed.sum() / jnp.maximum(left, 1)), (*free, "widening")
    starts = jax.vmap(moving)(jnp.array(_SHARES))
    found = [weights(jnp.array([0.0, 0.0, 0.0, 0.9]))]
    found += [{name: rows[i] for name, rows in starts.items()} for i in range(len(_SHARES))]
    return [{name: (static | own)[name] for name in free} for own in found]
