"""Exact forecast means and variances, for the fifteen stable forms.

A step's law depends on the level, the trend and one seasonal value. So it is enough to follow those three
for each phase of the season, which costs the period at each step and not its square. The recursions are for
covariances: second moments would cancel when the errors are small.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxew._models.ets.recursion import Components, Rule, cycle


def point_forecasts(rule: Rule, start: Components, horizon: int) -> Array:
    """The path on which every future error is 0."""

    def step(now: Components, _: None) -> tuple[Components, Array]:
        predicted = rule.advanced(now)
        return predicted, rule.mean(predicted)

    return cycle(step, start, None, horizon)[1]


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[:, None]).sum(axis=-1)


def _congruent(matrices: Array, covariances: Array) -> Array:
    """A C Aᵀ for each phase. Sums of products beat a matrix product at this size."""
    half = (matrices[..., None] * covariances[:, None]).sum(axis=-2)
    return (half[:, :, None] * matrices[..., None, :, :]).sum(axis=-1)


def additive_variances(rule: Rule, points: Array, period: int, variance: Array, relative: Array) -> Array:
    """For an additive trend and season. The errors have the given `variance`, times mean² if `relative`."""
    transition = jnp.array([[1, rule.phi, 0], [0, rule.phi, 0], [0, 0, 1]])
    reading = jnp.array([1, rule.phi, 1])

    def step(covariances: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        phase, point = row
        of_mean = (covariances[phase] * reading * reading[:, None]).sum()
        of_error = variance * jnp.where(relative, point**2 + of_mean, 1.0)
        gains = jnp.broadcast_arrays(rule.alpha, rule.beta, rule.gamma * (jnp.arange(period) == phase))
        return _congruent(transition, covariances) + of_error * _outer(
            jnp.stack(gains, 1)
        ), of_mean + of_error

    return lax.scan(step, jnp.zeros((period, 3, 3)), (jnp.arange(len(points)) % period, points))[1]


def running_sum_variances(rule: Rule, horizon: int, period: int, variance: Array) -> Array:
    """For the forms in which everything adds."""
    lag = jnp.arange(1, horizon)
    effects = rule.alpha + rule.beta * jnp.cumsum(rule.phi**lag) + rule.gamma * (lag % period == 0)
    return variance * jnp.cumsum(jnp.cumsum(jnp.append(1.0, effects)) ** 2)


def factor_moments(rule: Rule, start: Components, horizon: int, variance: Array) -> tuple[Array, Array]:
    """For relative errors ε, an additive trend and seasonal factors.

    The level and trend go through F + εG, and the step's own factor is multiplied by 1 + γε. So their
    product goes through a matrix that is quadratic in ε.
    """
    period = len(start.season)
    transition = jnp.array([[1, rule.phi], [0, rule.phi]])
    reading = transition[0]
    gain = jnp.array([rule.alpha, rule.beta])[:, None] * reading

    def step(carry: tuple[Array, Array], phase: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        means, covariances = carry
        mean, of_mean = (
            (means[phase] * reading).sum(),
            (covariances[phase] * reading * reading[:, None]).sum(),
        )
        gamma = (rule.gamma * (jnp.arange(period) == phase))[:, None, None]
        linear, quadratic = gain + gamma * transition, variance * gamma * gain
        squares = covariances + _outer(means)
        covariances = (
            _congruent(transition + quadratic, covariances)
            + variance * _congruent(linear, squares)
            + 2 * _congruent(quadratic, squares)
        )
        return (_times(transition + quadratic, means), covariances), (
            mean,
            of_mean + variance * (mean**2 + of_mean),
        )

    first = start.season[:, None] * jnp.array([start.level, start.trend]), jnp.zeros((period, 2, 2))
    return lax.scan(step, first, jnp.arange(horizon) % period)[1]
