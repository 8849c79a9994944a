"""The ellipsoid method, for a convex function of a few variables whose kinks defeat Newton's method."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._numerics.precision import floats

# The first ellipsoid's radius, in each coordinate's scale.
_RADIUS = 1e3


def minimize(
    cut: Callable[[Array], tuple[Array, Array]], start: Array, scale: Array, unit: Array, wanted: Array
) -> tuple[Array, Array]:
    """The lowest point seen, and whether it is shown to be the minimum. It does no work unless `wanted`.

    `cut(point)` gives the value and a subgradient; or infinity, and a direction that leaves the allowed set.
    """
    size = len(start)
    growth = size / np.sqrt(size**2 - 1) if size > 1 else 1.0

    def shrink(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        center, axes, best, lowest, _, count = carry
        value, slope = cut(center)
        # No point of the ellipsoid is lower than the centre by more than `gap`.
        gap = jnp.linalg.norm(direction := slope @ axes)
        direction /= gap
        reach = axes @ direction
        axes = growth * axes + (size / (size + 1) - growth) * jnp.outer(reach, direction)
        best, lowest = jnp.where(value <= lowest, center, best), jnp.fmin(value, lowest)
        is_fine = jnp.all(jnp.abs(reach) <= floats().eps * jnp.abs(center))
        gap = jnp.where(is_fine, 0.0, jnp.where(jnp.isinf(value), jnp.inf, gap))
        return center - reach / (size + 1), axes, best, lowest, gap, count + 1

    def is_open(carry: tuple[Array, ...]) -> Array:
        return wanted & (carry[4] > 100 * floats().eps * unit) & (carry[5] < 100 * size * (size + 1))

    # Off the start, which may be at a kink where autodiff gives NaN.
    center = start + scale * np.cos(np.arange(1, size + 1)) / 10
    infinity = jnp.full((), jnp.inf, start.dtype)
    first: tuple[Array, ...] = center, _RADIUS * jnp.diag(scale), start, infinity, infinity, jnp.array(0)
    _, _, best, _, gap, _ = lax.while_loop(is_open, shrink, first)
    return best, (gap <= floats().eps ** 0.75 * unit) & (
        jnp.linalg.norm((best - center) / scale) < _RADIUS / 2
    )
