"""Forecast paths."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxew._distributions.parameters import replace
from jaxew._models.abilities import Sampler
from jaxew._models.ets.recursion import Components, Rule, cycle


class Paths(Sampler):
    """The components end in the axes [series, draw], and the other fields broadcast against those."""

    rule: Rule
    components: Components
    scale: Array
    is_relative: Array

    def drawn(self, roots: Components, noise: Array) -> Self:
        """One series' paths, with states scattered by `Uncertainty.roots` times `noise` [component, draw]."""
        level, trend, season = self.components
        trend += roots.trend[0] * noise[0] + roots.trend[1] * noise[1]
        scattered = Components(level + roots.level * noise[0], trend, season + roots.season * noise[2:])
        return replace(self, components=scattered)

    def advanced(self, noise: Array) -> tuple[Self, Array]:
        def step(now: Components, noise: Array) -> tuple[Components, Array]:
            predicted = self.rule.advanced(now)
            mean = self.rule.mean(predicted)
            error = self.scale * jnp.where(self.is_relative, mean, 1.0) * noise
            return self.rule.corrected(predicted, error), mean + error

        components, y = cycle(step, self.components, noise, len(noise))
        return replace(self, components=components), y
