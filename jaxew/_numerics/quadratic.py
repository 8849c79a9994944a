"""The minimiser of g·d + ½ dᵀH d + r(point + d), for a non-smooth r that is absent, kinked or proximal."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from jaxew._numerics.precision import floats

_ADMM_ROUNDS = 5000


class Kinks(NamedTuple):
    """A sum of terms with one slope below 0 and another above it. A slope of −inf forbids that side."""

    below: Array
    above: Array

    def slopes(self, signs: Array) -> Array:
        return jnp.where(signs > 0, self.above, jnp.where(signs < 0, self.below, 0.0))

    def pinned(self, point: Array) -> Array:
        return (point == 0) & (self.below < self.above)


class Proximal(NamedTuple):
    """`step(v, t)` minimises r(θ) + ‖θ − v‖²/(2t)."""

    step: Callable[[Array, Array], Array]


Nonsmooth = Kinks | Proximal | None


class Move(NamedTuple):
    #: The new point, in which zeros are exact. It is NaN if the search failed.
    target: Array
    #: The coordinates that the non-smooth part does not hold firmly, which the curvature must determine.
    inactive: Array


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """The matrix scaled so that each variable's units cancel, and the factors that did it."""
    size = jnp.abs(jnp.diagonal(matrix))
    factors = lax.stop_gradient(lax.rsqrt(jnp.where(size > floats().tiny, size, 1.0)))
    return matrix * factors[:, None] * factors, factors


def _noise(size: int) -> float:
    """The eigenvalue that rounding can give to a singular matrix with a unit diagonal."""
    return 50 * size * float(floats().eps)


def is_definite(matrix: Array, among: Array) -> Array:
    """Whether the matrix, in the rows and columns `among`, is positive definite beyond doubt."""
    identity = jnp.eye(len(matrix))
    kept = (
        jnp.where(among[:, None] & among, unit_diagonal(matrix)[0], identity) - _noise(len(matrix)) * identity
    )
    return jnp.all(kept > 0 if len(matrix) == 1 else jnp.diagonal(_cholesky(kept)) > 0)


def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _solve(scaled: Array, vector: Array) -> Array:
    """For a unit diagonal. A slight ridge sends the step far along a direction that is flat."""
    if len(vector) == 1:
        return vector / jnp.maximum(scaled[0], _noise(1))
    factor = _cholesky(scaled + _noise(len(vector)) / 10 * jnp.eye(len(vector)))
    return linalg.cho_solve((factor, True), vector)


def descent_step(gradient: Array, hessian: Array) -> Array:
    """Newton's step for an objective of size 1, with negative curvature turned over.

    It does not move along a direction that has neither curvature nor slope.
    """
    scaled, factors = unit_diagonal(hessian)
    sizes, axes = (scaled[0], jnp.ones((1, 1))) if len(gradient) == 1 else jnp.linalg.eigh(scaled)
    slopes, noise = (axes * (factors * gradient)[:, None]).sum(axis=0), _noise(len(gradient))
    is_flat = (jnp.abs(sizes) < noise) & (jnp.abs(slopes) < noise**0.5)
    return -factors * (axes * jnp.where(is_flat, 0.0, slopes / jnp.maximum(jnp.abs(sizes), noise))).sum(
        axis=1
    )


def search_step(gradient: Array, hessian: Array) -> Array:
    """`descent_step`, with no eigenvalues where the curvature is plainly positive. It has no reverse mode."""
    if len(gradient) == 1:
        return descent_step(gradient, hessian)
    scaled, factors = unit_diagonal(hessian)
    factor = _cholesky(scaled)
    step = -factors * linalg.cho_solve((factor, True), factors * gradient)
    is_plain = jnp.all(jnp.diagonal(factor) > floats().eps ** 0.125)
    # Under `vmap` a `cond` takes both branches, but a loop is skipped if no member needs it. XLA would
    # lift the eigenvalues out of a loop that they did not depend on.
    return lax.while_loop(
        lambda carry: ~carry[1],
        lambda carry: (descent_step(gradient, jnp.where(carry[1], 0.0, hessian)), jnp.array(True)),
        (step, is_plain),
    )[0]


def _with_kinks(point: Array, gradient: Array, hessian: Array, kinks: Kinks) -> Move:
    """An active-set method: solve with the signs fixed, stop where one changes, and free what is pushed."""
    scaled, factors = unit_diagonal(hessian)
    identity, kinked = jnp.eye(len(point)), kinks.below < kinks.above

    def pull_at(z: Array) -> tuple[Array, Array]:
        """Minus the smooth part's gradient, and how much of it could be rounding."""
        terms = jnp.abs(gradient) + (jnp.abs(hessian) * (jnp.abs(z) + jnp.abs(point))).sum(axis=1)
        return -gradient - (hessian * (z - point)).sum(axis=1), 8 * floats().eps * terms

    def one_round(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, signs, pull, _, count = carry
        free = (signs != 0) | ~kinked
        force = jnp.where(free, factors * (pull - kinks.slopes(signs)), 0.0)
        step = factors * _solve(jnp.where(free[:, None] & free, scaled, identity), force)
        room = jnp.where(kinked & (signs * step < 0), -z / step, jnp.inf)
        share = jnp.minimum(room.min(), 1.0)
        hit = room <= share
        z = jnp.where(hit | ~free, 0.0, z + share * step)
        pull, slack = pull_at(z)
        pushed = jnp.where(pull > kinks.above + slack, 1.0, jnp.where(pull < kinks.below - slack, -1.0, 0.0))
        following = jnp.where(hit, 0.0, jnp.where(free | hit.any(), signs, pushed))
        return z, following, pull, jnp.all(following == signs), count + 1

    start = jnp.where(jnp.isinf(kinks.slopes(point)), 0.0, point)
    first: tuple[Array, ...] = start, jnp.sign(start), pull_at(start)[0], jnp.array(False), jnp.array(0)
    z, signs, pull, done, _ = lax.while_loop(
        lambda c: ~c[3] & (c[4] < 50 + 10 * len(point)), one_round, first
    )
    slack = pull_at(z)[1]
    inactive = (signs != 0) | (pull >= kinks.above - slack) | (pull <= kinks.below + slack)
    return Move(jnp.where(done, z, jnp.nan), inactive)


def _with_proximal(point: Array, gradient: Array, hessian: Array, nonsmooth: Proximal) -> Move:
    """ADMM, with the weight that suits the curvature's range."""
    sizes, axes = jnp.linalg.eigh(hessian)
    sizes = jnp.maximum(sizes, 0.0)
    weight = jnp.sqrt(sizes[-1] * jnp.maximum(sizes[0], 1e-4 * sizes[-1]))

    def one_round(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, dual, _, count = carry
        smooth = point + axes @ (axes.T @ (weight * (z - dual - point) - gradient) / (sizes + weight))
        following = nonsmooth.step(smooth + dual, 1 / weight)
        change = jnp.maximum(jnp.abs(following - z), jnp.abs(following - smooth)).max()
        done = ~(change > floats().eps ** 0.8 * (jnp.abs(following) + jnp.abs(dual)).max())
        return following, dual + smooth - following, done, count + 1

    first: tuple[Array, ...] = point, -gradient / weight, jnp.array(False), jnp.array(0)
    z, _, done, _ = lax.while_loop(lambda c: ~c[2] & (c[3] < _ADMM_ROUNDS), one_round, first)
    return Move(jnp.where(done, z, jnp.nan), z != 0)


def minimize(point: Array, gradient: Array, hessian: Array, nonsmooth: Nonsmooth) -> Move:
    """The minimiser, for a positive semidefinite `hessian`. The search starts at `point`."""
    if isinstance(nonsmooth, Kinks):
        return _with_kinks(point, gradient, hessian, nonsmooth)
    if isinstance(nonsmooth, Proximal):
        return _with_proximal(point, gradient, hessian, nonsmooth)
    scaled, factors = unit_diagonal(hessian)
    return Move(point - factors * _solve(scaled, factors * gradient), jnp.ones(len(point), bool))
