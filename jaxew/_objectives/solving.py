"""A loss and a penalty, minimised together over theta's free entries."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._numerics import convex, ellipsoid
from jaxew._numerics.convex import Solution, Task
from jaxew._numerics.quadratic import Kinks, Proximal
from jaxew._objectives.penalty import Penalty, UserPenalty


@dataclass(frozen=True)
class Layout:
    """Theta as a vector of the same length. Of a symmetric block, that takes one triangle, scaled up."""

    shape: tuple[int, ...]
    #: Whether the last rows of a matrix make a symmetric square.
    is_symmetric: bool = False

    def _indices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries that are kept, each entry's place among them, and the factor of each."""
        places = np.arange(np.prod(self.shape, dtype=int)).reshape(self.shape)
        if self.is_symmetric:
            square = places[-self.shape[1] :]
            places[-self.shape[1] :] = np.minimum(square, square.T)
        kept, inverse, counts = np.unique(places, return_inverse=True, return_counts=True)
        return kept, inverse.reshape(self.shape), np.sqrt(counts)

    def pack(self, theta: Any) -> Array:
        """For a gradient or a slope too. One number stands for all the entries."""
        theta = jnp.broadcast_to(jnp.asarray(theta, float), self.shape)
        if not self.is_symmetric:
            return theta.ravel()
        kept, _, factors = self._indices()
        return theta.ravel()[kept] * factors.astype(theta.dtype)

    def unpack(self, point: Array) -> Array:
        if not self.is_symmetric:
            return point.reshape(self.shape)
        _, places, factors = self._indices()
        return (point / factors.astype(point.dtype))[places]

    def symmetrized(self, entries: Any) -> Array:
        entries = jnp.broadcast_to(jnp.asarray(entries, float), self.shape)
        if not self.is_symmetric:
            return entries
        square = entries[-self.shape[1] :]
        return entries.at[-self.shape[1] :].set((square + square.T) / 2)


def with_smooth(task: Task, more: Any, *, is_quadratic: bool = True) -> Task:
    """The task with another smooth function added."""

    def expand(point: Array) -> Any:
        return jax.tree.map(jnp.add, convex.expanded(task, point), convex.expanded(Task(more), point))

    return task._replace(
        smooth=lambda point: task.smooth(point) + more(point),
        expand=None if task.expand is None else expand,
        is_quadratic=task.is_quadratic and is_quadratic,
    )


def penalized(task: Task, penalty: Penalty | None, layout: Layout) -> Task:
    if penalty is None:
        return task
    if penalty._smooth is not None:
        is_ours = not isinstance(penalty, UserPenalty)
        return with_smooth(task, lambda point: penalty._smooth(layout.unpack(point)), is_quadratic=is_ours)
    if penalty._step is not None:
        return task._replace(
            rough=Proximal(lambda v, step: layout.pack(penalty._step(layout.unpack(v), step)))
        )
    slopes: Any = penalty._slopes(layout.shape)
    return task._replace(rough=Kinks(*(layout.pack(layout.symmetrized(side)) for side in slopes)))


@jax.custom_jvp
def _without_slope(point: Array, where: Array) -> Array:
    return point


@_without_slope.defjvp
def _without_slope_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], tangents[0] * jnp.where(primals[1] > 0, jnp.nan, 1.0)


def _by_cuts(task: Task, start: Array, wanted: Array) -> tuple[Array, Array]:
    kinks = task.rough if isinstance(task.rough, Kinks) else Kinks(0 * start, 0 * start)
    scale = 1 + jnp.abs(start) if task.scale is None else task.scale

    def cut(point: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(task.smooth)(point)
        slopes = kinks.slopes(point)
        forbidden = jnp.isinf(slopes)
        way_out = jnp.where(forbidden, jnp.sign(slopes) / scale, 0.0)
        return value + slopes @ point, jnp.where(forbidden.any(), way_out, gradient + slopes)

    point, found = ellipsoid.minimize(cut, start, scale, jnp.asarray(task.unit, float), wanted)
    is_zero = (kinks.below < kinks.above) & (
        jnp.abs(point) < 1e3 * jnp.finfo(point.dtype).eps ** 0.75 * scale
    )
    return jnp.where(is_zero, 0.0, point), found


def solve(task: Task, start: Array, wanted: Array, *, may_have_kinks: bool = False) -> Solution:
    """The minimiser. If the smooth part turns out to have kinks, it is found by cuts, and has no slope.

    Unless it is `wanted`, no search is made.
    """
    if not may_have_kinks or isinstance(task.rough, Proximal):
        return convex.minimize(task._replace(evaluations=task.evaluations * wanted), start)
    solution = convex.minimize(task._replace(evaluations=60 * wanted), start)
    is_needed = ~solution.found & solution.is_definite
    found = jax.lax.stop_gradient(
        convex.implicit(
            lambda point: convex.optimality(task, point),
            start,
            lambda start: Solution(*_by_cuts(task, start, is_needed), is_needed),
        )
    )
    is_used = is_needed & found.found
    point = _without_slope(
        solution.point + jnp.where(is_used, found.point - start, 0.0), is_used.astype(float)
    )
    point = jnp.where(is_used & (found.point == 0), 0.0, point)
    return Solution(point, solution.found | is_used, solution.is_definite)
