"""L-BFGS for a series that scoring leaves unsettled, in coordinates whitened by its information matrix."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._estimation import kernels
from jaxew._estimation.compiling import kernel
from jaxew._estimation.panel import Block
from jaxew._estimation.problem import Box, Problem
from jaxew._estimation.sweep import Totals
from jaxew._models.contract import Values

_MAX_STEPS = 200


def _whitening(totals: Totals, z: Array, box: Box) -> Array:
    """The matrix W for which z + W u has about unit curvature in u, with no way through a wall."""
    held = ((z <= box.low) & (totals.gradient <= 0)) | ((z >= box.high) & (totals.gradient >= 0))
    information = totals.information + jnp.diag(jnp.where(box.linear, 0.0, 1.0))
    diagonal = jnp.diagonal(information)
    scale = jnp.where(held | (diagonal <= 0), 0.0, lax.rsqrt(diagonal))
    sizes, axes = jnp.linalg.eigh(information * scale[:, None] * scale)
    return scale[:, None] * axes * lax.rsqrt(jnp.maximum(sizes, 1e-8))


@kernel
def refine(problem: Problem, z: Array, totals: Totals, box: Box, base: Values, block: Block) -> Array:
    """Better coordinates for a block of one series, which has `totals` at `z`."""
    import optax  # slow to import, and most fits never get here

    z, totals, box = jax.tree.map(lambda rows: rows[0], (z, totals, box))
    whitening = _whitening(totals, z, box)

    def position(u: Array) -> Array:
        return jnp.clip(z + whitening @ u, box.low, box.high)

    def evaluate(point: Array) -> tuple[Array, Array]:
        found = kernels.totals(problem, point[None], base, block)
        usable = jnp.isfinite(found.value[0] + found.gradient.sum())
        return jnp.where(usable, -found.value[0], jnp.inf), jnp.where(usable, -found.gradient[0], 0.0)

    # The sweep has the gradient already, for less than reverse mode through it would cost.
    loss = jax.custom_vjp(lambda point: evaluate(point)[0])
    loss.defvjp(evaluate, lambda gradient, weight: (weight * gradient,))
    optimizer = optax.lbfgs()

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        u, value, gradient, state, _, count = carry
        change, state = optimizer.update(
            gradient, state, u, value=value, grad=gradient, value_fn=lambda u: loss(position(u))
        )
        lower = optax.tree.get(state, "value")
        u = jnp.where(lower < value, u + change, u)
        return u, lower, optax.tree.get(state, "grad"), state, value - lower, count + 1

    origin = jnp.zeros_like(z)
    first = origin, -totals.value, -totals.gradient @ whitening, optimizer.init(origin), jnp.inf, 0
    last = lax.while_loop(lambda carry: (carry[-2] > 1e-11) & (carry[-1] < _MAX_STEPS), step, first)
    return position(last[0])[None]
