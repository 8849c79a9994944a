"""Differential evolution, for objectives with kinks or jumps, where derivatives mislead."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._estimation.optimiser import Optimiser, Optimum
from jaxew._models.coordinates import Box
from jaxew._numerics.precision import floats
from jaxew._numerics.sets import namespace

_GENERATIONS = 300
_CROSSOVER = 0.9
# A search has converged when the values of the better half of its population differ by less than this.
_LEVEL = 1e-6


class Start(NamedTuple):
    #: [search, member, coordinate]
    population: Any
    box: Box
    #: What values are counted in.
    unit: Any


class _State(NamedTuple):
    trial: Any
    done: Any
    best: Optimum
    population: Any
    values: Any
    generation: Any


def spanning(candidates: Any, box: Box, size: int) -> Any:
    """A population of the candidates and of points among them. Linear coordinates must be of size 1."""
    random, shape = np.random.default_rng(0), (size - candidates.shape[1], candidates.shape[2])
    low, high = candidates.min(axis=1, keepdims=True), candidates.max(axis=1, keepdims=True)
    among = low + (high - low) * random.uniform(size=shape)
    about, xp = candidates[:, :1] + 0.2 * random.normal(size=shape), namespace(candidates)
    return xp.concatenate([candidates, xp.where(box.linear[:, None], about, among)], axis=1)


def around(centre: Optimum, box: Box, size: int) -> Any:
    """A population of a point and of others about a standard error away."""
    xp = namespace(centre.z)
    spread = xp.maximum(xp.einsum("nii->ni", centre.information), xp.where(box.linear, 0.0, 1.0)) ** -0.5
    offsets = np.random.default_rng(0).normal(size=(size, centre.z.shape[1])) * (np.arange(size) > 0)[:, None]
    return centre.z[:, None] + xp.where(xp.isfinite(spread), spread, 0.0)[:, None] * offsets


class Evolution(Optimiser):
    """Its fields are random numbers [generation, member, ...], which every search shares."""

    #: The rank of the member that each is drawn toward, and two others, whose difference it adds.
    leaders: Any
    strides: Any
    plus: Any
    minus: Any
    crossed: Any

    uses_derivatives = False

    @classmethod
    @functools.lru_cache(8)
    def of(cls, size: int, width: int, elite: float) -> "Evolution":
        """For `size` members with `width` coordinates, of which the best share `elite` lead."""
        random = np.random.default_rng(1)

        def generation() -> tuple[np.ndarray, ...]:
            leaders, strides = (
                random.integers(max(2, round(size * elite)), size=size),
                random.uniform(0.3, 1, (size, 1)),
            )
            plus, minus = random.permutation(size), random.permutation(size)
            return leaders, strides, plus, minus, random.uniform(size=(size, width)) < _CROSSOVER

        return cls(*map(np.stack, zip(*(generation() for _ in range(_GENERATIONS)), strict=True)))

    def init(self, start: Start) -> _State:
        population, box, unit = start
        xp = namespace(population)
        population, zero = xp.clip(population, box.low[:, None], box.high[:, None]), xp.zeros_like(unit)
        values = xp.full(population.shape[:2], -np.inf, float)
        return _State(population, zero > 0, Optimum.unseen(population[:, 0]), population, values, zero)

    def step(self, start: Start, state: _State, seen: Array) -> _State:
        return jax.vmap(self._generation, -1, -1)(start.box, start.unit, state, seen)

    def _generation(self, box: Box, unit: Array, state: _State, seen: Array) -> _State:
        better = seen / unit > state.values
        now = jnp.where(better[:, None], state.trial, state.population)
        values = jnp.where(better, seen / unit, state.values)
        ranks = jnp.argsort(-values, stable=True)
        top, middle = values[ranks[0]], values[ranks[len(ranks) // 2]]
        converged = top - middle < jnp.maximum(_LEVEL, 8 * floats().eps * jnp.abs(top))
        leaders, strides, plus, minus, crossed = (
            jnp.asarray(table)[state.generation.astype(int)]
            for table in (self.leaders, self.strides, self.plus, self.minus, self.crossed)
        )
        moved = now + strides * (now[ranks[leaders]] - now + now[plus] - now[minus])
        return state._replace(
            trial=jnp.clip(jnp.where(crossed, moved, now), box.low, box.high),
            done=converged | ~jnp.isfinite(top) | (state.generation >= _GENERATIONS),
            best=state.best._replace(z=now[ranks[0]], value=top * unit, converged=converged),
            population=now,
            values=values,
            generation=state.generation + 1,
        )
