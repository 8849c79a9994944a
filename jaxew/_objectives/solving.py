"""A loss and a penalty, minimised together over theta's free entries."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxew._numerics import convex, ellipsoid
from jaxew._numerics.convex import Solution, Task
from jaxew._numerics.linalg import Layout
from jaxew._numerics.quadratic import Kinks, Proximal
from jaxew._objectives.penalty import Penalty, UserPenalty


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
            nonsmooth=Proximal(lambda v, step: layout.pack(penalty._step(layout.unpack(v), step)))
        )
    slopes: Any = penalty._slopes(layout.shape)
    return task._replace(nonsmooth=Kinks(*(layout.pack(layout.symmetrized(side)) for side in slopes)))


@jax.custom_jvp
def _without_slope(point: Array, where: Array) -> Array:
    return point


@_without_slope.defjvp
def _without_slope_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], tangents[0] * jnp.where(primals[1] > 0, jnp.nan, 1.0)


def _by_ellipsoid(task: Task, start: Array, wanted: Array) -> tuple[Array, Array]:
    kinks = task.nonsmooth if isinstance(task.nonsmooth, Kinks) else Kinks(0 * start, 0 * start)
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
    """The minimiser, which is searched for only if it is `wanted`.

    If the smooth part turns out to have kinks, the ellipsoid method finds it, and its derivatives are NaN.
    """
    if not may_have_kinks or isinstance(task.nonsmooth, Proximal):
        return convex.minimize(task._replace(evaluations=task.evaluations * wanted), start)
    solution = convex.minimize(task._replace(evaluations=60 * wanted), start)
    is_needed = ~solution.found & solution.is_definite
    found = jax.lax.stop_gradient(
        convex.implicit(
            lambda point: convex.optimality(task, point),
            start,
            lambda start: Solution(*_by_ellipsoid(task, start, is_needed), is_needed),
        )
    )
    is_used = is_needed & found.found
    point = _without_slope(
        solution.point + jnp.where(is_used, found.point - start, 0.0), is_used.astype(float)
    )
    point = jnp.where(is_used & (found.point == 0), 0.0, point)
    return Solution(point, solution.found | is_used, solution.is_definite)
