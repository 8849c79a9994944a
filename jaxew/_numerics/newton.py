"""Newton's method for a smooth, strictly convex function, differentiated through its optimality condition.

The searches give NaN if they find no minimum. Derivatives of any order with respect to what the objective
closes over are exact. `ascend` differs: it needs no convexity, and only its first derivatives are exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from jaxew._numerics.linalg import SHORT, eliminate

#: A point as separate scalars, or as one vector. Under `vmap`, a short last axis is many times slower.
Parts = tuple[Array, ...]
#: From the Hessian, as a linear map, and a vector: the solution, and the Hessian's diagonal.
Solver = Callable[[Callable[[Parts], Parts], Parts], tuple[Parts, Parts]]

# Far from the answer a step only doubles theta, and data may be of size 1e±70.
_MAX_EVALUATIONS = 1000
# What `ascend` takes on an accelerator, where a loop of unknown length waits for the host at every turn.
# Most searches take under 6, and those with rates or errors of 1e6 under 35.
_FIXED_EVALUATIONS = 48


def _split(point: Array) -> Parts:
    return tuple(point.ravel()) if point.size <= SHORT else (point.ravel(),)


def _join(parts: Parts, shape: tuple[int, ...]) -> Array:
    return (parts[0] if len(parts) == 1 else jnp.stack(parts)).reshape(shape)


def _dot(first: Parts, second: Parts) -> Any:
    return sum(jnp.sum(a * b) for a, b in zip(first, second, strict=True))


def _largest(parts: Parts) -> Array:
    return jax.tree.reduce(jnp.maximum, [jnp.abs(part).max() for part in parts])


def dense(linear: Callable[[Parts], Parts], vector: Parts) -> tuple[Parts, Parts]:
    if vector[0].ndim:
        (matrix,) = jax.vmap(linear)((jnp.eye(len(vector[0]), dtype=vector[0].dtype),))
        return (linalg.cho_solve(linalg.cho_factor(matrix), vector[0]),), (jnp.diagonal(matrix),)
    indices = range(len(vector))
    rows = [linear(tuple(jnp.array(i == j, vector[0].dtype) for j in indices)) for i in indices]
    return eliminate(rows, vector), tuple(rows[i][i] for i in indices)


def diagonal_plus_constant(linear: Callable[[Parts], Parts], vector: Parts) -> tuple[Parts, Parts]:
    """For a Hessian whose entries off the diagonal are all equal. Two products with it reveal it all."""
    if not vector[0].ndim:
        return dense(linear, vector)
    ones = jnp.ones(vector[0].shape, vector[0].dtype)
    shared = linear((jnp.zeros_like(ones).at[0].set(1),))[0][1]
    own = linear((ones,))[0] - len(ones) * shared
    plain = vector[0] / own
    return (plain - plain.sum() / (1 / shared + jnp.sum(1 / own)) / own,), (own + shared,)


def _implicit(residual: Callable[[Parts], Parts], start: Array, search: Callable, solver: Solver) -> Array:
    first = _split(lax.stop_gradient(start))
    found = lax.custom_root(residual, first, search, lambda linear, vector: solver(linear, vector)[0])
    return _join(found, start.shape)


class Proposal(NamedTuple):
    """What is seen at a point, and the step from there. The value is NaN at a point that is not allowed."""

    value: Array
    gradient: Parts
    step: Parts
    decrement: Array
    #: The step's length relative to the point's.
    size: Array
    #: What a term that `value` leaves out may rise by over the step.
    rise: Array
    #: Whatever the caller wants back from the last point.
    notes: Any = None


class _Iterate(NamedTuple):
    point: Parts
    seen: Proposal
    damping: Array
    converged: Array
    evaluations: Array


def descend(
    propose: Callable[[Parts], Proposal], start: Parts, aside: Parts, limit: Any, *, is_convex: bool = True
) -> tuple[Parts, Array, Any]:
    """Follow the proposed steps, halving each until it gains: the end, whether it converged, and the notes.

    If `start` is not allowed, `start + aside` is tried.
    """
    dtype = start[0].dtype
    tolerance = jnp.finfo(dtype).eps ** 0.5

    def attempt(last: _Iterate) -> _Iterate:
        before, count = last.seen, last.evaluations + 1
        point = jax.tree.map(lambda x, step: x + last.damping * step, last.point, before.step)
        seen = propose(point)
        # By convexity a point that still slopes downhill is lower, even where rounding hides the gain.
        lower = (seen.value + last.damping * before.rise <= before.value) | (
            _dot(seen.gradient, before.step) + before.rise <= 0
        )
        close = (before.decrement < 1e-2) & (seen.decrement < before.decrement / 4)
        usable = jnp.isfinite(seen.value) & jnp.isfinite(seen.decrement) & (seen.decrement >= 0)
        if not is_convex:
            usable &= seen.value <= before.value + tolerance * (1 + jnp.abs(seen.value))
        stalled = (before.decrement < tolerance) & (seen.decrement >= before.decrement) & (last.damping < 1)
        converged = usable & ((seen.size <= tolerance) | stalled)
        accepted = _Iterate(point, seen, jnp.ones((), dtype), converged, count)
        rejected = last._replace(damping=jnp.where(count == 1, 1.0, last.damping / 2), evaluations=count)
        accept = converged | (usable & (lower | close))
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), accepted, rejected)

    def unfinished(last: _Iterate) -> Array:
        infeasible = (last.evaluations > 1) & jnp.isinf(last.seen.value)  # neither start was usable
        return ~last.converged & ~infeasible & (last.evaluations < limit)

    propose = jax.jit(propose, inline=True)  # so that it is traced once
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(propose, start))
    infinity = jnp.array(jnp.inf, dtype)
    unseen = nothing._replace(value=infinity, step=aside, decrement=infinity)
    first = _Iterate(start, unseen, jnp.zeros((), dtype), jnp.array(False), jnp.array(0))
    last = lax.while_loop(unfinished, attempt, first)
    return jax.tree.map(jnp.add, last.point, last.seen.step), last.converged, last.seen.notes


def minimize(
    objective: Callable[[Array], Array],
    start: Array,
    inside: Callable[[Array], Array],
    room: Callable[[Array, Array], Any],
    second_start: Array,
) -> Array:
    """The minimiser over the set where `inside` holds, by damped steps.

    `room(point, step)` is how many such steps lead to the edge of the set. `second_start` is for an
    objective that cannot be evaluated at `start`, such as one that is 0/0 there.
    """
    join = partial(_join, shape=start.shape)

    def function(parts: Parts) -> Array:
        return objective(join(parts))

    def propose(point: Parts) -> Proposal:
        gradient, linear, value = jax.linearize(
            lambda parts: jax.value_and_grad(function)(parts)[::-1], point, has_aux=True
        )
        step, diagonal = dense(linear, jax.tree.map(jnp.negative, gradient))
        decrement = -_dot(gradient, step)
        sizes = jax.tree.map(lambda x, d: jnp.abs(x) + jnp.minimum(1.0, lax.rsqrt(d)), point, diagonal)
        size = _largest(jax.tree.map(jnp.divide, step, sizes))
        # Near the edge, stop where a logarithmic barrier would have its minimum.
        reach = room(join(point), join(step))
        share = jnp.where(
            reach < 2, reach / (1 + jnp.maximum(reach, jnp.finfo(start.dtype).eps ** 0.25)), 1.0
        )
        step = jax.tree.map(lambda part: share * part, step)
        value = jnp.where(inside(join(point)), value, jnp.nan)
        return Proposal(value, gradient, step, decrement, size, jnp.zeros_like(value))

    def search(_: object, point: Parts) -> Parts:
        aside = _split(lax.stop_gradient(second_start - start))
        found, converged, _ = descend(propose, point, aside, _MAX_EVALUATIONS)
        return jax.tree.map(lambda part: jnp.where(converged, part, jnp.nan), found)

    return _implicit(jax.grad(function), start, search, dense)


def minimize_shapes(objective: Callable[[Array], Array], start: Array, solver: Solver = dense) -> Array:
    """The minimiser of a sum of log Γ terms and logs. The objective's value is never computed."""
    return reciprocal_root(jax.grad(lambda parts: objective(_join(parts, start.shape))), start, solver)


def reciprocal_root(residual: Callable[[Parts], Parts], start: Array, solver: Solver = dense) -> Array:
    """The zero of a function that is nearly linear in the reciprocals of its arguments.

    Steps taken in those need no line search. The arguments keep the signs that they start with.
    """
    tolerance = 8 * jnp.finfo(start.dtype).eps ** 0.5

    def search(_: object, point: Parts) -> Parts:
        def step(carry: tuple[Parts, Array, Array]) -> tuple[Parts, Array, Array]:
            point, last, count = carry
            gradient, linear = jax.linearize(residual, point)
            shares = jax.tree.map(jnp.divide, solver(linear, gradient)[0], point)
            size = _largest(shares)
            at_rounding_floor = (size < 1e-2) & (size > last / 2)
            point = jax.tree.map(lambda x, share: x / jnp.maximum(1 + share, 0.1), point, shares)
            return point, jnp.where(at_rounding_floor, 0.0, size), count + 1

        first = point, jnp.array(jnp.inf, start.dtype), jnp.array(0)
        point, size, _ = lax.while_loop(lambda carry: (carry[1] > tolerance) & (carry[2] < 50), step, first)
        return jax.tree.map(lambda x: jnp.where(size <= tolerance, x, jnp.nan), point)

    return _implicit(residual, start, search, solver)


class _Ascent(NamedTuple):
    """Points are measured from the origin."""

    trial: Array
    #: The maximum lies between these. `far` is infinite until it has been passed.
    near: Array
    far: Array
    near_height: Array
    #: The length of the last Newton step, whether or not it was taken.
    length: Array
    done: Array


def _ascent_step(function: Callable[[Array], Array], origin: Array, rate: Array, last: _Ascent) -> _Ascent:
    x, eps = lax.stop_gradient(last.trial), jnp.finfo(origin.dtype).eps
    (value, score), (_, curvature) = jax.jvp(jax.value_and_grad(function), (origin + x,), (jnp.ones_like(x),))
    height, pull, bend = rate * value - x**2 / 2, rate * score - x, jnp.abs(1 - rate * curvature)
    rounding = 4 * eps * (jnp.abs(origin) + jnp.abs(x))
    noise = rate * (1e-3 + eps**0.5 * jnp.abs(value) + rounding * jnp.abs(score))
    # A point that is lower has a maximum before it, whichever way it slopes.
    is_high = jnp.isfinite(height + pull + bend) & (height >= last.near_height - noise)
    is_short = is_high & (pull * x >= 0)
    near, far = jnp.where(is_short, x, last.near), jnp.where(is_short, last.far, x)
    is_open = jnp.isinf(far)

    step = pull / jnp.maximum(bend, jnp.where(is_open, 0.01, eps))
    length, is_inside = jnp.abs(step), (x + step - near) * (x + step - far) < 0
    is_trusted = jnp.where(is_open, length < 0.6 * last.length, is_inside & (length < 0.5 * last.length))
    further = x + jnp.sign(step) * jnp.maximum(length, 2 * jnp.abs(x - last.near))
    # A geometric mean, as the bracket may span many orders of magnitude.
    middle = far * jnp.sqrt(jnp.maximum(near / far, 1e-6))
    # The peak's width alone would be too loose a unit where the function is flat.
    width = jnp.sqrt(rate / (1 + jnp.abs(rate * curvature)))
    tolerance = eps**0.5 * jnp.minimum(width, jnp.abs(x)) + eps * width + rounding
    # In a bracket that has closed, a short step is the score's rounding, and a long one a kink.
    is_closed = (jnp.abs(far - near) <= tolerance) & (length <= eps**0.25 * width)
    is_found = is_high & ((length <= tolerance) | is_closed)
    trial = jnp.where(is_found | is_trusted, x + step, jnp.where(is_open, further, middle))
    done = last.done | is_found | jnp.isnan(trial)
    near_height = jnp.where(is_short, height, last.near_height)
    return _Ascent(jnp.where(last.done, last.trial, trial), near, far, near_height, length, done)


def ascend(function: Callable[[Array], Array], origin: Array, rate: Array) -> Array:
    """The maximum of function(x) − (x − origin)²/(2·rate) that is uphill from the origin, for a number x.

    Newton's steps are taken while they shrink fast. Otherwise the stride doubles until it passes the maximum,
    and from then on the bracket is split.
    """
    step = jax.jit(partial(_ascent_step, function, origin, rate), inline=True)  # so that it is traced once

    def until_done(first: _Ascent) -> _Ascent:
        return lax.while_loop(
            lambda carry: ~carry[0].done & (carry[1] < _MAX_EVALUATIONS),
            lambda carry: (step(carry[0]), carry[1] + 1),
            (first, 0),
        )[0]

    def fixed(first: _Ascent) -> _Ascent:
        return lax.fori_loop(0, _FIXED_EVALUATIONS, lambda _, last: step(last), first)

    zero = jnp.zeros((), origin.dtype)
    first = _Ascent(zero, zero, zero + jnp.inf, zero - jnp.inf, zero + jnp.inf, jnp.array(False))
    last = lax.platform_dependent(first, cpu=until_done, default=fixed)
    return jnp.where(last.done, origin + last.trial, jnp.nan)
