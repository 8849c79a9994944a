"""Forecast paths."""

from collections.abc import Callable
from typing import Self

import jax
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

    def spread(self, choose: Callable[[Array], Array], draws: int) -> Self:
        """The paths of one series. `choose` gives a field its axis of draws, or one of length 1."""
        paths = jax.tree.map(choose, self)
        each = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], draws)), paths.components)
        return replace(paths, components=each)

    def advanced(self, noise: Array) -> tuple[Self, Array]:
        def step(now: Components, noise: Array) -> tuple[Components, Array]:
            predicted = self.rule.advanced(now)
            mean = self.rule.mean(predicted)
            error = self.scale * jnp.where(self.is_relative, mean, 1.0) * noise
            return self.rule.corrected(predicted, error), mean + error

        components, y = cycle(step, self.components, noise, len(noise))
        return replace(self, components=components), y
