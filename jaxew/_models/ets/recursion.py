"""The state equations, and passes over time that touch one seasonal value a step.

Every function works entry by entry, so its arguments may be numbers or have series on their last axes.
What no series in a program can have is None, and is then left out of it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._numerics.logarithm import log

#: A named tuple with the field `season`.
S = TypeVar("S", bound=Any)
#: What stands for alpha, beta and gamma at each step, or None where they never change.
Weights = tuple[Array, Array, Array] | None


class Components(NamedTuple):
    """A component that the form lacks is 0."""

    level: Any
    trend: Any
    #: One value, or a whole period of them on the first axis.
    season: Any


def _where(flag: Array | None, chosen: Any, otherwise: Any) -> Any:
    return otherwise if flag is None else jnp.where(flag, chosen, otherwise)


class Rule(NamedTuple):
    """The state equations. Where everything adds, they are (4) to (7) of the slides in docs/ets.md.

    Without a trend or a season its weight is 0, and without damping phi is 1.
    """

    alpha: Any
    beta: Any
    gamma: Any
    phi: Any
    #: Whether the trend multiplies, and whether the season does.
    growth: Any
    seasonal_factor: Any

    def weighted(self, weights: Weights) -> "Rule":
        return self if weights is None else Rule(*weights, *self[3:])

    def log_growth(self, trend: Array) -> Array:
        return log(jnp.abs(_where(self.growth, trend, 1.0)))

    def advanced(self, now: Components) -> Components:
        """The level and the trend a step later."""
        # A large error can turn a growth factor negative. Keeping its sign keeps the power real.
        damped_growth = now.trend * jnp.exp((self.phi - 1) * self.log_growth(now.trend))
        trend = _where(self.growth, damped_growth, self.phi * now.trend)
        return Components(_where(self.growth, now.level * trend, now.level + trend), trend, now.season)

    def mean(self, now: Components) -> Array:
        if now.season is None:
            return now.level
        return _where(self.seasonal_factor, now.level * now.season, now.level + now.season)

    def corrected(self, predicted: Components, error: Array) -> Components:
        """The components after an observation that is `error` above their mean."""
        level, trend, season = predicted
        adjusted = error / _where(self.seasonal_factor, season, 1.0)
        per_old_level = _where(self.growth, trend / _where(self.growth, level, 1.0), 1.0)
        if season is not None:
            season = season + self.gamma * error / _where(self.seasonal_factor, level, 1.0)
        return Components(level + self.alpha * adjusted, trend + self.beta * adjusted * per_old_level, season)

    def units(self, state: Components, is_relative: Any) -> Components:
        """How far an error of one `scale` would move each component, were its weight 1."""
        level, trend, season = state
        unit = _where(is_relative, self.mean(state), jnp.ones_like(season))
        of_level = unit[0] / _where(self.seasonal_factor, season[0], 1.0)
        of_trend = of_level * _where(self.growth, trend / _where(self.growth, level, 1.0), 1.0)
        return Components(of_level, of_trend, unit / _where(self.seasonal_factor, level, 1.0))


def cycle(step: Callable[[S, Any], tuple[S, Any]], start: S, rows: Any, length: int) -> tuple[S, Any]:
    """`lax.scan`, where `step` sees its own seasonal value alone, so that its cost is free of the period.

    In `start` and in the state that is returned, the next step's seasonal value is the first.
    """
    if start.season is None:
        return lax.scan(step, start, rows, length)

    def one_step(carry: tuple[S, Array], row: Any) -> tuple[tuple[S, Array], Any]:
        (now, ring), (slot, following, row) = carry, row
        after, output = step(now, row)
        ring = lax.dynamic_update_index_in_dim(ring, after.season, slot, 0)
        # Reading after the write lets XLA write in place.
        return (after._replace(season=lax.dynamic_index_in_dim(ring, following, 0, False)), ring), output

    slots = (np.arange(length + 1) % len(start.season)).astype(np.uint32)
    first = start._replace(season=start.season[0]), start.season
    (last, ring), outputs = lax.scan(one_step, first, (slots[:-1], slots[1:], rows))
    return last._replace(season=jnp.roll(ring, -length, axis=0)), outputs


def states_before(rule: Rule, weights: Weights, start: Components, y: Array, observed: Array) -> Components:
    """What each step starts from. The series all begin in the first row of `y`."""

    def step(now: Components, row: tuple[Weights, Array, Array]) -> tuple[Components, Components]:
        (weights, y, observed), predicted = row, rule.advanced(now)
        error = jnp.where(observed, y - rule.mean(predicted), 0.0)
        return rule.weighted(weights).corrected(predicted, error), now

    return cycle(step, start, (weights, y, observed), len(y))[1]


def _partials(rule: Rule, before: Components, y: Array, observed: Array) -> tuple[Array, dict[str, Array]]:
    """The one-step means, and those partial derivatives of a step that change over time."""
    growth, factor, predicted = rule.growth, rule.seasonal_factor, rule.advanced(before)
    level, trend, season = predicted if growth is None else lax.optimization_barrier(predicted)
    mean = rule.mean(Components(level, trend, season))
    error = jnp.where(observed, y - mean, 0.0)
    per_season = jnp.where(observed, 1 / _where(factor, season, 1.0), 0.0)
    by = {"trend/phi": before.trend, "adjusted/error": per_season, "adjusted": error * per_season}
    if growth is not None:
        by |= {
            "trend/trend": rule.phi * _where(growth, trend / _where(growth, before.trend, 1.0), 1.0),
            "trend/phi": _where(growth, trend * rule.log_growth(before.trend), before.trend),
            "level/level": _where(growth, trend, 1.0),
            "level/trend": _where(growth, before.level, 1.0),
            "new trend/shift": 1 / _where(growth, before.level, 1.0),
        }
        by["new trend/level"] = _where(growth, -rule.beta * by["adjusted"] * by["new trend/shift"] ** 2, 0.0)
    if season is not None:
        by |= {
            "mean/level": _where(factor, season, 1.0),
            "mean/season": _where(factor, level, 1.0),
            "adjusted/season": _where(factor, -by["adjusted"] * per_season, 0.0),
            "new season/error": jnp.where(observed, 1 / _where(factor, level, 1.0), 0.0),
        }
        by["new season/gamma"] = error * by["new season/error"]
        by["new season/level"] = _where(factor, -by["new season/gamma"] * by["new season/error"], 0.0)
    return mean, by


def means_and_slopes(
    rules: tuple[Rule, Rule],
    weights: tuple[Weights, Weights],
    starts: tuple[Components, Components],
    ys: tuple[Array, Array | None],
    observed: Array,
) -> tuple[Array, Array]:
    """The one-step means, and their derivatives [time, direction, series].

    Each pair is a value and its directions. This is forward differentiation of `states_before`, written
    out so that divisions and powers are done once and not for each direction, which halves its time.
    """

    def step(d: Components, row: tuple[dict[str, Array], Any, Any]) -> tuple[Components, Array]:
        by, (rule, d_rule), d_y = row[0], map(Rule.weighted, rules, row[1]), row[2]
        d_trend = by.get("trend/trend", rule.phi) * d.trend + by["trend/phi"] * d_rule.phi
        d_level = d_mean = by.get("level/level", 1.0) * d.level + by.get("level/trend", 1.0) * d_trend
        if d.season is not None:
            d_mean = by["mean/level"] * d_level + by["mean/season"] * d.season
        d_excess = d_mean if d_y is None else d_mean - d_y
        d_adjusted, d_season = -by["adjusted/error"] * d_excess, None
        if d.season is not None:
            d_adjusted += by["adjusted/season"] * d.season
            d_change = by["new season/level"] * d_level - by["new season/error"] * d_excess
            d_season = d.season + rule.gamma * d_change + by["new season/gamma"] * d_rule.gamma
        d_shift = rule.beta * d_adjusted + by["adjusted"] * d_rule.beta
        if rule.growth is not None:
            d_shift = by["new trend/shift"] * d_shift + by["new trend/level"] * d.level
        d_level += rule.alpha * d_adjusted + by["adjusted"] * d_rule.alpha
        return Components(d_level, d_trend + d_shift, d_season), d_mean

    y = ys[0]
    before = states_before(rules[0], weights[0], starts[0], y, observed)
    means, partials = _partials(rules[0].weighted(weights[0]), before, y, observed)
    return means, cycle(step, starts[1], (partials, weights, ys[1]), len(y))[1]
