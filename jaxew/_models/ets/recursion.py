"""The state equations, and passes over time that touch one seasonal value a step.

Every function works entry by entry, so its arguments may be numbers or have series on their last axes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._numerics.logarithm import log


class Components(NamedTuple):
    """A component that the form lacks is 0."""

    level: Array
    trend: Array
    #: One value, or a whole period of them on the first axis.
    season: Array


def _or_one(flag: Array, value: Any) -> Array:
    return jnp.where(flag, value, 1.0)


class Rule(NamedTuple):
    """The state equations. Without a trend or a season its weight is 0, and without damping phi is 1."""

    alpha: Array
    beta: Array
    gamma: Array
    phi: Array
    #: Whether the trend multiplies, and whether the season does.
    growth: Any
    seasonal_factor: Any

    def _log_growth(self, trend: Array) -> Array:
        return log(jnp.abs(_or_one(self.growth, trend)))

    def advanced(self, now: Components) -> Components:
        """The level and the trend a step later."""
        # A large error can turn a growth factor negative. Keeping its sign keeps the power real.
        damped_growth = now.trend * jnp.exp((self.phi - 1) * self._log_growth(now.trend))
        trend = jnp.where(self.growth, damped_growth, self.phi * now.trend)
        return Components(jnp.where(self.growth, now.level * trend, now.level + trend), trend, now.season)

    def mean(self, now: Components) -> Array:
        return jnp.where(self.seasonal_factor, now.level * now.season, now.level + now.season)

    def corrected(self, predicted: Components, error: Array) -> Components:
        """The components after an observation that is `error` above their mean."""
        level, trend, season = predicted
        adjusted = error / _or_one(self.seasonal_factor, season)
        return Components(
            level + self.alpha * adjusted,
            trend + self.beta * adjusted * _or_one(self.growth, trend / _or_one(self.growth, level)),
            season + self.gamma * error / _or_one(self.seasonal_factor, level),
        )


def cycle(
    step: Callable[[Components, Any], tuple[Components, Any]], start: Components, rows: Any, length: int
) -> tuple[Components, Any]:
    """`lax.scan`, where `step` sees its own seasonal value alone, so that its cost is free of the period.

    In `start` and in the state that is returned, the next step's seasonal value is the first.
    """

    def one_step(carry: tuple[Components, Array], row: Any) -> tuple[tuple[Components, Array], Any]:
        (now, ring), (slot, following, row) = carry, row
        after, output = step(now, row)
        ring = lax.dynamic_update_index_in_dim(ring, after.season, slot, 0)
        # Reading after the write lets XLA write in place.
        return (after._replace(season=lax.dynamic_index_in_dim(ring, following, 0, False)), ring), output

    slots = (np.arange(length + 1) % len(start.season)).astype(np.uint32)
    first = start._replace(season=start.season[0]), start.season
    (last, ring), outputs = lax.scan(one_step, first, (slots[:-1], slots[1:], rows))
    return last._replace(season=jnp.roll(ring, -length, axis=0)), outputs


def states_before(rule: Rule, start: Components, y: Array, observed: Array) -> Components:
    """What each step starts from. The series all begin in the first row of `y`."""

    def step(now: Components, row: tuple[Array, Array]) -> tuple[Components, Components]:
        predicted = rule.advanced(now)
        return rule.corrected(predicted, jnp.where(row[1], row[0] - rule.mean(predicted), 0.0)), now

    return cycle(step, start, (y, observed), len(y))[1]


def means_and_slopes(
    rule: Rule, before: Components, y: Array, observed: Array, d_rule: Rule, d_start: Components
) -> tuple[Array, Array]:
    """The one-step means, and their derivatives [time, direction, series].

    `d_rule` and `d_start` hold the directions. This is forward differentiation of `states_before`, written
    out so that divisions and powers are done once and not for each direction, which halves its time.
    """
    growth, factor = rule.growth, rule.seasonal_factor
    level, trend, season = predicted = lax.optimization_barrier(rule.advanced(before))
    error = jnp.where(observed, y - rule.mean(predicted), 0.0)
    per_season = jnp.where(observed, 1 / _or_one(factor, season), 0.0)
    per_level = jnp.where(observed, 1 / _or_one(factor, level), 0.0)
    per_old_level = 1 / _or_one(growth, before.level)
    adjusted = error * per_season
    partials = {
        "trend/trend": rule.phi * _or_one(growth, trend / _or_one(growth, before.trend)),
        "trend/phi": jnp.where(growth, trend * rule._log_growth(before.trend), before.trend),
        "level/level": _or_one(growth, trend),
        "level/trend": _or_one(growth, before.level),
        "mean/level": _or_one(factor, season),
        "mean/season": _or_one(factor, level),
        "adjusted": adjusted,
        "adjusted/mean": -per_season,
        "adjusted/season": jnp.where(factor, -adjusted * per_season, 0.0),
        "new trend/shift": per_old_level,
        "new trend/level": jnp.where(growth, -rule.beta * adjusted * per_old_level**2, 0.0),
        "new season/mean": -rule.gamma * per_level,
        "new season/level": jnp.where(factor, -rule.gamma * error * per_level**2, 0.0),
        "new season/gamma": error * per_level,
    }

    def step(d: Components, by: dict[str, Array]) -> tuple[Components, Array]:
        d_trend = by["trend/trend"] * d.trend + by["trend/phi"] * d_rule.phi
        d_level = by["level/level"] * d.level + by["level/trend"] * d_trend
        d_mean = by["mean/level"] * d_level + by["mean/season"] * d.season
        d_adjusted = by["adjusted/mean"] * d_mean + by["adjusted/season"] * d.season
        d_shift = rule.beta * d_adjusted + by["adjusted"] * d_rule.beta
        d_season = by["new season/mean"] * d_mean + by["new season/level"] * d_level
        after = Components(
            d_level + rule.alpha * d_adjusted + by["adjusted"] * d_rule.alpha,
            d_trend + by["new trend/shift"] * d_shift + by["new trend/level"] * d.level,
            d.season + d_season + by["new season/gamma"] * d_rule.gamma,
        )
        return after, d_mean

    return rule.mean(predicted), cycle(step, d_start, partials, len(y))[1]
