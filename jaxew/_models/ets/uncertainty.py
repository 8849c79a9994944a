"""What missing steps leave unknown about the components, and the Kalman filter that learns it again.

A missing step still has an error, which moves the components unseen. Their covariance is kept in units of an
error's variance, so it follows from the weights and the gaps alone. It is 0 until there is a gap.

After an observation, covariances that involve a seasonal value are dropped, which keeps a step's cost free of
the period. Forms that multiply use the equations of those that add, as their logarithms nearly do.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxew._models.ets.recursion import Components, Rule, Weights, cycle
from jaxew._numerics.logarithm import log1p


class Uncertainty(NamedTuple):
    #: The variances of the level and of the trend, and their covariance.
    level: Any
    trend: Any
    crossed: Any
    #: The variance of one seasonal value, or of a whole period of them on the first axis.
    season: Any
    #: How many steps have begun since the last observation.
    age: Any
    #: What the gap's first error has added to the level and to the trend.
    level_impulse: Any
    trend_impulse: Any
    #: Their covariances with the step's seasonal value, which a gap of a whole period brings.
    level_link: Any
    trend_link: Any

    @classmethod
    def none(cls, like: Components) -> "Uncertainty":
        zeros = cls._make([jnp.zeros_like(like.level)] * len(cls._fields))
        return zeros._replace(season=None if like.season is None else jnp.zeros_like(like.season))

    def missed(self, rule: Rule) -> "Uncertainty":
        """With the error of a step that was not observed."""
        is_first = self.age == 1
        return self._replace(
            level=self.level + rule.alpha**2,
            trend=self.trend + rule.beta**2,
            crossed=self.crossed + rule.alpha * rule.beta,
            season=None if self.season is None else self.season + rule.gamma**2,
            level_impulse=jnp.where(is_first, rule.alpha, self.level_impulse),
            trend_impulse=jnp.where(is_first, rule.beta, self.trend_impulse),
        )

    def advanced(self, rule: Rule, period: int) -> "Uncertainty":
        trend, crossed = rule.phi**2 * self.trend, rule.phi * self.crossed
        trend_impulse = rule.phi * self.trend_impulse
        level_impulse = self.level_impulse + trend_impulse
        # Each whole period of the gap holds one more error that moved this step's seasonal value.
        shared = 0.0 if self.season is None else jnp.where(self.age % period == 0, rule.gamma, 0.0)
        return Uncertainty(
            self.level + 2 * crossed + trend,
            trend,
            crossed + trend,
            self.season,
            self.age + 1,
            level_impulse,
            trend_impulse,
            self.level_link + shared * level_impulse,
            self.trend_link + shared * trend_impulse,
        )

    @property
    def _with_mean(self) -> tuple[Any, Any, Any]:
        """The covariances of the level, the trend and the seasonal value with the step's mean."""
        season = 0.0 if self.season is None else self.season + self.level_link
        return self.level + self.level_link, self.crossed + self.trend_link, season

    @property
    def of_mean(self) -> Array:
        """The variance of the step's mean."""
        level, _, season = self._with_mean
        return level + season

    def weights(self, rule: Rule) -> Weights:
        """The Kalman gains, which take the place of alpha, beta and gamma."""
        level, trend, season = self._with_mean
        total = 1 + self.of_mean
        return (rule.alpha + level) / total, (rule.beta + trend) / total, (rule.gamma + season) / total

    def observed(self, rule: Rule) -> "Uncertainty":
        level, trend, season = zip(self._with_mean, (rule.alpha, rule.beta, rule.gamma), strict=True)
        of_mean, zero = self.of_mean, jnp.zeros_like(self.age)

        # In this form a covariance of 0 stays exactly 0.
        def learnt(first: tuple[Any, Any], second: tuple[Any, Any]) -> Array:
            (c, g), (d, h) = first, second
            return (c * d + c * h + g * d - of_mean * g * h) / (1 + of_mean)

        return Uncertainty(
            self.level - learnt(level, level),
            self.trend - learnt(trend, trend),
            self.crossed - learnt(level, trend),
            None if self.season is None else self.season - learnt(season, season),
            *[zero] * 5,
        )

    def scaled(self, units: Components) -> "Uncertainty":
        """In the components' own units, just after an observation."""
        return self._replace(
            level=self.level * units.level**2,
            trend=self.trend * units.trend**2,
            crossed=self.crossed * units.level * units.trend,
            season=self.season * units.season**2,
        )

    def roots(self) -> Components:
        """A Cholesky factor: the trend has a part that goes with the level's, and then one of its own."""
        level = jnp.sqrt(jnp.maximum(self.level, 0.0))
        shared = jnp.where(level > 0, self.crossed / level, 0.0)
        own, season = (jnp.sqrt(jnp.maximum(left, 0.0)) for left in (self.trend - shared**2, self.season))
        return Components(level, (shared, own), season)


def through(rule: Rule, start: Components, observed: Array) -> tuple[Weights, Array]:
    """Each step's alpha, beta and gamma, and the log of what its standard deviation is multiplied by."""
    period = 1 if start.season is None else len(start.season)

    def step(before: Uncertainty, is_observed: Array) -> tuple[Uncertainty, Uncertainty]:
        now = before.advanced(rule, period)
        after = jax.tree.map(lambda a, b: jnp.where(is_observed, a, b), now.observed(rule), now.missed(rule))
        return after, now

    each = cycle(step, Uncertainty.none(start), observed, len(observed))[1]
    return each.weights(rule), log1p(each.of_mean) / 2
