"""Differential evolution, for objectives with kinks or jumps, where slopes mislead.

Every search uses the same random numbers and stops by itself, so none depends on its neighbours.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxew._estimation.problem import Box

#: The heights at the given coordinates, for the searches with the given numbers.
Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]

_GENERATIONS = 300
_CROSSOVER = 0.9
# A search is over when the better half of its population differs in height by less than this.
_LEVEL = 1e-6


class Best(NamedTuple):
    z: np.ndarray
    height: np.ndarray
    #: Whether the population gathered before the generations ran out.
    gathered: np.ndarray


def spanning(candidates: np.ndarray, box: Box, size: int) -> np.ndarray:
    """A population of the candidates and of points among them. Linear coordinates must be of size 1."""
    random, shape = np.random.default_rng(0), (size - candidates.shape[1], candidates.shape[2])
    low, high = candidates.min(axis=1, keepdims=True), candidates.max(axis=1, keepdims=True)
    among = low + (high - low) * random.uniform(size=shape)
    about = candidates[:, :1] + 0.2 * random.normal(size=shape)
    return np.concatenate([candidates, np.where(box.linear[:, None], about, among)], axis=1)


def around(z: np.ndarray, information: np.ndarray, box: Box, size: int) -> np.ndarray:
    """A population of `z` and of points about a standard error away."""
    spread = 1 / np.sqrt(np.maximum(np.einsum("nii->ni", information), np.where(box.linear, 0.0, 1.0)))
    offsets = np.random.default_rng(0).normal(size=(size, z.shape[1])) * (np.arange(size) > 0)[:, None]
    return z[:, None] + np.where(np.isfinite(spread), spread, 0.0)[:, None] * offsets


def evolve(measure: Measure, population: np.ndarray, box: Box, unit: np.ndarray, greed: float) -> Best:
    """Maximise from a population [search, member, coordinate], with heights counted in each `unit`.

    Each member is drawn toward one of the best: of the top half if `greed` is 0.5, of the top tenth at 0.9.
    """
    count, size, width = population.shape
    random, low, high = np.random.default_rng(1), box.low[:, None], box.high[:, None]

    def heights_of(members: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        found = measure(members.reshape(-1, width), numbers.repeat(size)).reshape(-1, size)
        return np.where(np.isfinite(found), found, -np.inf) / unit[numbers, None]

    active, population = np.arange(count), np.clip(population, low, high)
    heights = heights_of(population, active)
    for _ in range(_GENERATIONS):
        ranks = np.argsort(-heights[active], axis=1, kind="stable")
        top, middle = np.take_along_axis(heights[active], ranks[:, [0, size // 2]], axis=1).T
        going = np.isfinite(top) & ~(top - middle < _LEVEL)
        if not len(active := active[going]):
            break
        now, picks = population[active], random.integers(max(2, round(size * (1 - greed))), size=size)
        leaders = np.take_along_axis(now, ranks[going][:, picks, None], axis=1)
        stride = random.uniform(0.3, 1.0, (size, 1))
        moved = now + stride * (
            leaders - now + now[:, random.permutation(size)] - now[:, random.permutation(size)]
        )
        trial = np.where(random.uniform(size=(size, width)) < _CROSSOVER, moved, now)
        trial = np.clip(trial, low[active], high[active])
        tried = heights_of(trial, active)
        better = tried > heights[active]
        population[active] = np.where(better[..., None], trial, now)
        heights[active] = np.where(better, tried, heights[active])
    rows, best = np.arange(count), heights.argmax(axis=1)
    height = heights[rows, best]
    return Best(population[rows, best], height * unit, np.isfinite(height) & ~np.isin(rows, active))
