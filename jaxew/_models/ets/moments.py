"""Exact forecast means and variances, for the fifteen stable forms.

A step's law depends on the level, the trend and one seasonal value. So it is enough to follow those three
for each phase of the season, which costs the period at each step and not its square. The recursions are for
covariances: second moments would cancel when the errors are small.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._models.abilities import Moments
from jaxew._models.ets.forms import Switches
from jaxew._models.ets.recursion import Components, Rule, cycle
from jaxew._models.ets.uncertainty import Uncertainty


def _point_forecasts(rule: Rule, start: Components, horizon: int) -> Array:
    """The path on which every future error is 0."""

    def step(now: Components, _: None) -> tuple[Components, Array]:
        predicted = rule.advanced(now)
        return predicted, rule.mean(predicted)

    return cycle(step, start, None, horizon)[1]


# Matrices are pairs of rows, and each entry is a number or has one for each phase. XLA is several times
# slower on arrays that end in axes of length 2.
Pair = tuple[Any, Any]


def _times(matrix: Pair, vector: Pair) -> Pair:
    first, second = (row[0] * vector[0] + row[1] * vector[1] for row in matrix)
    return first, second


def _congruent(matrix: Pair, covariance: Pair) -> Pair:
    """A C Aᵀ, for a symmetric C."""
    first, second = (_times(matrix, _times(covariance, row)) for row in matrix)
    return first, second


def _sum(*terms: tuple[Any, Pair]) -> Pair:
    """Pairs of one shape, each times its factor."""
    factors, pairs = zip(*terms, strict=True)
    return jax.tree.map(lambda *entries: sum(f * e for f, e in zip(factors, entries, strict=True)), *pairs)


def _outer(vector: Pair) -> Pair:
    return _sum((vector[0], vector)), _sum((vector[1], vector))


def _transition(rule: Rule) -> Pair:
    return (1.0, rule.phi), (0.0, rule.phi)


def _covariance(unknown: Uncertainty) -> Pair:
    return (unknown.level, unknown.crossed), (unknown.crossed, unknown.trend)


def _additive_variances(
    rule: Rule, points: Array, unknown: Uncertainty, variance: Array, relative: Array
) -> Array:
    """For an additive trend and season. The errors have the given `variance`, times mean² if `relative`."""
    transition, gain, period = _transition(rule), (rule.alpha, rule.beta), len(unknown.season)

    def step(carry: tuple[Pair, Pair, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
        # The covariance of the level and trend, theirs with each seasonal value, and those values' variances.
        (own, crossed, seasonal), (phase, point) = carry, row
        own, crossed = _congruent(transition, own), _times(transition, crossed)
        of_mean = own[0][0] + 2 * crossed[0][phase] + seasonal[phase]
        of_error = variance * jnp.where(relative, point**2 + of_mean, 1.0)
        gamma = rule.gamma * (jnp.arange(period) == phase)
        own, crossed = _sum((1, own), (of_error, _outer(gain))), _sum((1, crossed), (of_error * gamma, gain))
        return (own, crossed, seasonal + of_error * gamma**2), of_mean + of_error

    zeros = jnp.zeros(period)
    first = _covariance(unknown), (zeros, zeros), unknown.season
    return lax.scan(step, first, (jnp.arange(len(points)) % period, points))[1]


def _running_sum_variances(
    rule: Rule, unknown: Uncertainty, variance: Array, horizon: int, first: Array
) -> Array:
    """For the forms in which everything adds. The sum starts at the position `first`."""
    time, period = jnp.arange(horizon), len(unknown.season)
    reach, is_summed = jnp.cumsum(rule.phi ** (time + 1)), time >= first
    effects = rule.alpha + rule.beta * reach[:-1] + rule.gamma * (time[1:] % period == 0)
    totals = jnp.cumsum(jnp.append(1.0, effects))

    def with_error_at(position: Array, squares: Array) -> Array:
        return squares + (jnp.roll(totals, position) - totals[first - 1 - position]) ** 2

    of_errors = lax.fori_loop(0, first, with_error_at, jnp.roll(jnp.cumsum(totals**2), first))
    levels, trends = jnp.cumsum(is_summed), jnp.cumsum(is_summed * reach)
    of_start = unknown.level * levels**2 + 2 * unknown.crossed * levels * trends + unknown.trend * trends**2
    # A seasonal value that is summed k times counts k² times.
    seasons = is_summed * unknown.season[time % period] * (2 * ((time - first) // period) + 1)
    return variance * of_errors + of_start + jnp.cumsum(seasons)


def _factor_moments(
    rule: Rule, start: Components, unknown: Uncertainty, horizon: int, variance: Array
) -> tuple[Array, Array]:
    """For relative errors ε, an additive trend and seasonal factors.

    The level and trend go through F + εG, and the step's own factor is multiplied by 1 + γε. So their
    product goes through a matrix that is quadratic in ε.
    """
    period, transition = len(start.season), _transition(rule)
    gain = _sum((rule.alpha, transition[0])), _sum((rule.beta, transition[0]))

    def step(carry: tuple[Pair, Pair], phase: Array) -> tuple[tuple[Pair, Pair], Pair]:
        means, covariances = carry
        mean = _times(transition, means)[0][phase]
        of_mean = _congruent(transition, covariances)[0][0][phase]
        gamma = rule.gamma * (jnp.arange(period) == phase)
        linear, quadratic = _sum((1, gain), (gamma, transition)), _sum((variance * gamma, gain))
        average, squares = _sum((1, transition), (1, quadratic)), _sum((1, covariances), (1, _outer(means)))
        covariances = _sum(
            (1, _congruent(average, covariances)),
            (variance, _congruent(linear, squares)),
            (2, _congruent(quadratic, squares)),
        )
        return (_times(average, means), covariances), (mean, of_mean + variance * (mean**2 + of_mean))

    pair = start.level, start.trend
    covariances = _sum(
        (start.season**2 + unknown.season, _covariance(unknown)), (unknown.season, _outer(pair))
    )
    first = _sum((start.season, pair)), covariances
    return lax.scan(step, first, jnp.arange(horizon) % period)[1]


def forecast_moments(
    form: Switches,
    rule: Rule,
    start: Components,
    unknown: Uncertainty,
    variance: Array,
    horizon: int,
    summed_from: Any,
) -> Moments:
    """A form without formulas gets its point forecasts, and NaN for the variances."""
    is_linear = ~form.growth & ~form.seasonal_factor
    has_factors = ~form.growth & form.seasonal_factor & form.relative_error
    points = _point_forecasts(rule, start, horizon)
    means, with_factors = _factor_moments(rule, start, unknown, horizon, variance)
    if summed_from is None:
        variances = _additive_variances(rule, points, unknown, variance, form.relative_error)
        variances = jnp.where(is_linear, variances, jnp.where(has_factors, with_factors, jnp.nan))
    else:
        variances = _running_sum_variances(rule, unknown, variance, horizon, summed_from)
        variances = jnp.where(form.multiplies, jnp.nan, variances)
    return Moments(jnp.where(has_factors, means, points), variances, ~form.multiplies)
