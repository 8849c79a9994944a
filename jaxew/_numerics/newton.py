"""Damped Newton for a smooth, strictly convex function, differentiated through its optimality condition."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._numerics.linalg import solve_positive

# Far from the answer a step only doubles or halves theta, and data may be of size 1e±70.
_MAX_EVALUATIONS = 1000


class _Iterate(NamedTuple):
    point: Array
    value: Array
    step: Array
    decrement: Array
    damping: Array
    settled: Array
    evaluations: Array


def minimize(objective: Callable[[Array], Array], start: Array, inside: Callable[[Array], Array]) -> Array:
    """The minimiser of `objective` over the set where `inside` holds, or NaN if none is found.

    Derivatives of any order with respect to what `objective` closes over are exact.
    """
    shape = start.shape

    def flat(point: Array) -> Array:
        return objective(point.reshape(shape))

    def solve(_: object, point: Array) -> Array:
        return _iterate(flat, point, lambda trial: inside(trial.reshape(shape)))

    def tangent_solve(linear: Callable[[Array], Array], vector: Array) -> Array:
        return solve_positive(jax.jacfwd(linear)(jnp.zeros(vector.shape, vector.dtype)), vector)

    return lax.custom_root(jax.grad(flat), lax.stop_gradient(start).ravel(), solve, tangent_solve).reshape(
        shape
    )


def _iterate(objective: Callable[[Array], Array], start: Array, inside: Callable[[Array], Array]) -> Array:
    tolerance = jnp.finfo(start.dtype).eps ** 0.5

    def slopes(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(objective)(point)
        return gradient, (value, gradient)

    def attempt(last: _Iterate) -> _Iterate:
        point = last.point + last.damping * last.step
        hessian, (value, gradient) = jax.jacfwd(slopes, has_aux=True)(point)
        step = -solve_positive(hessian, gradient)
        decrement = -jnp.sum(gradient * step)
        # By convexity a point that still slopes downhill is lower, even where rounding hides the gain.
        lower = (value <= last.value) | (jnp.sum(gradient * last.step) <= 0)
        close = (last.decrement < 1e-2) & (decrement < last.decrement / 4)
        sound = inside(point) & jnp.isfinite(value) & jnp.isfinite(decrement) & (decrement >= 0)
        size = jnp.abs(point) + jnp.minimum(1.0, lax.rsqrt(jnp.diagonal(hessian)))
        at_rounding_floor = (last.decrement < tolerance) & (decrement >= last.decrement) & (last.damping < 1)
        settled = sound & (jnp.all(jnp.abs(step) <= tolerance * size) | at_rounding_floor)
        accepted = _Iterate(
            point, value, step, decrement, jnp.ones_like(value), settled, last.evaluations + 1
        )
        rejected = last._replace(damping=last.damping / 2, evaluations=last.evaluations + 1)
        accept = settled | (sound & (lower | close))
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), accepted, rejected)

    def unfinished(last: _Iterate) -> Array:
        hopeless = (last.evaluations > 0) & jnp.isinf(last.value)  # even the start was not usable
        return ~last.settled & ~hopeless & (last.evaluations < _MAX_EVALUATIONS)

    infinity, one = jnp.array(jnp.inf, start.dtype), jnp.ones((), start.dtype)
    first = _Iterate(start, infinity, jnp.zeros_like(start), infinity, one, jnp.array(False), jnp.array(0))
    last = lax.while_loop(unfinished, attempt, first)
    return jnp.where(last.settled, last.point + last.step, jnp.nan)
