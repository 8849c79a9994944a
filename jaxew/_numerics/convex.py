"""Minimising a smooth function of a vector plus a non-smooth part, by the damped steps of `newton.descend`.

Unlike `newton.minimize`, it allows flat directions and negative curvature, and says what it found.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._numerics import newton, quadratic
from jaxew._numerics.precision import floats
from jaxew._numerics.quadratic import Kinks, Nonsmooth, Proximal

# The share of `Task.metric` that is added to the curvature, which keeps a step finite where that is 0.
_DAMPING = 1e-6


class Task(NamedTuple):
    smooth: Callable[[Array], Array]
    nonsmooth: Nonsmooth = None
    #: A typical size of the objective's changes, and of each coordinate's.
    unit: Any = 1.0
    scale: Array | None = None
    #: A typical curvature, for an objective that is straight in places.
    metric: Array | None = None
    is_convex: bool = True
    is_quadratic: bool = False
    #: The value, gradient and Hessian, where autodiff would be slow.
    expand: Callable[[Array], tuple[Array, Array, Array]] | None = None
    evaluations: Any = 200


class Solution(NamedTuple):
    #: The start again, if the search failed.
    point: Array
    found: Array
    #: Whether the curvature leaves no direction flat, so that a minimiser is the only one.
    is_definite: Array


def expanded(task: Task, point: Array) -> tuple[Array, Array, Array]:
    """The smooth part's value, gradient and Hessian."""
    if task.expand is not None:
        return task.expand(point)
    gradient, linear, value = jax.linearize(
        lambda at: jax.value_and_grad(task.smooth)(at)[::-1], point, has_aux=True
    )
    return value, gradient, _matrix(linear, len(point))


def _matrix(linear: Callable[[Array], Array], size: int) -> Array:
    return linear(jnp.ones(1))[None] if size == 1 else jax.vmap(linear, out_axes=1)(jnp.eye(size))


def search(task: Task, start: Array) -> Solution:
    """The minimiser, or a local one below the start if the task is not convex. It has no derivatives."""
    if task.is_quadratic:
        _, gradient, hessian = expanded(task, start)
        target, inactive = quadratic.minimize(start, gradient, hessian, task.nonsmooth)
        unique = jnp.isfinite(target).all() & quadratic.is_definite(hessian, inactive)
        return Solution(jnp.where(unique, target, start), unique, unique)

    def propose(parts: newton.Parts) -> newton.Proposal:
        (point,) = parts
        value, gradient, hessian = expanded(task, point)
        hessian = hessian if task.metric is None else hessian + _DAMPING * task.metric
        if task.nonsmooth is None:
            step = quadratic.search_step(gradient / task.unit, hessian / task.unit)
            decrement, inactive = -jnp.sum(gradient * step), jnp.ones(len(point), bool)
        else:
            target, inactive = quadratic.minimize(point, gradient, hessian, task.nonsmooth)
            step = target - point
            decrement = jnp.maximum(jnp.sum(step[:, None] * hessian * step), 0.0)
        # The non-smooth part rises by at most this along the step. A margin forces a strict decrease.
        rise = -jnp.sum(gradient * step) - (1 - 1e-4) * decrement
        scale = task.scale
        if scale is None:
            scale = jnp.abs(point) + jnp.minimum(1.0, lax.rsqrt(jnp.abs(jnp.diagonal(hessian)) / task.unit))
        size = jnp.max(jnp.abs(step) / (scale + 16 * floats().eps ** 0.5 * jnp.abs(point)))
        value, gradient, decrement, rise = (part / task.unit for part in (value, gradient, decrement, rise))
        return newton.Proposal(value, (gradient,), (step,), decrement, size, rise, (hessian, inactive))

    # The second start is for a gradient that is NaN at the first, as a norm's is at 0.
    aside = (1.0 if task.scale is None else task.scale) * jnp.cos(jnp.arange(1.0, len(start) + 1)) / 10
    (point,), found, (hessian, inactive) = newton.descend(
        propose, (start,), (aside,), task.evaluations, is_convex=task.is_convex
    )
    found &= jnp.isfinite(point).all()
    return Solution(jnp.where(found, point, start), found, quadratic.is_definite(hessian, inactive))


def _tangent(linear: Callable[[Array], Array], vector: Array) -> Array:
    """A slight ridge keeps this finite along flat directions."""
    scaled, factors = quadratic.unit_diagonal(_matrix(linear, len(vector)))
    scaled += floats().eps ** 0.8 * jnp.eye(len(vector))
    return factors * (
        factors * vector / scaled[0] if len(vector) == 1 else jnp.linalg.solve(scaled, factors * vector)
    )


def implicit(residual: Callable[[Array], Array], start: Array, find: Callable[[Array], Solution]) -> Solution:
    """What `find` finds from `start`, with the derivatives of a zero of `residual`."""

    def with_flags(_: object, start: Array) -> tuple[Array, Array]:
        point, *flags = find(start)
        return point, jnp.stack(flags).astype(point.dtype)

    point, flags = lax.custom_root(residual, lax.stop_gradient(start), with_flags, _tangent, has_aux=True)
    return Solution(point, flags[0] > 0, flags[1] > 0)


def optimality(task: Task, point: Array) -> Array:
    """A function that is 0 at the minimiser."""
    gradient = jax.grad(task.smooth)
    if isinstance(task.nonsmooth, Kinks):
        pinned = task.nonsmooth.pinned(point)
        return jnp.where(
            pinned, point, gradient(jnp.where(pinned, 0.0, point)) + task.nonsmooth.slopes(point)
        )
    if isinstance(task.nonsmooth, Proximal):
        step = 1.0 if task.scale is None else lax.stop_gradient(jnp.mean(task.scale**2) / task.unit)
        return point - task.nonsmooth.step(point - step * gradient(point), jnp.asarray(step))
    return gradient(point)


def minimize(task: Task, start: Array) -> Solution:
    """`search`, differentiated through the condition that holds at a minimum."""
    return implicit(lambda point: optimality(task, point), start, lambda start: search(task, start))
