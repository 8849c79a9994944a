"""Solvers for the pinball loss, which has no curvature for Newton's method to use."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._numerics.convex import Solution
from jaxew._numerics.precision import floats


def location(y: Array, weights: Array, q: Any, origin: Array, slope: Array, curvature: Array) -> Solution:
    """The exact minimiser of the weighted losses plus a quadratic about `origin`, by walking from there."""

    def slope_at(theta: Array, passed: Array) -> Array:
        return jnp.sum(weights * (passed - q)) + slope + curvature * (theta - origin)

    def walk(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        theta = carry[0]
        left, right = (lax.stop_gradient(slope_at(theta, passed)) for passed in (y < theta, y <= theta))
        way = jnp.where(right < 0, 1.0, jnp.where(left > 0, -1.0, 0.0))
        ahead = jnp.min(jnp.where(way * (y - theta) > 0, way * y, jnp.inf))
        root = theta - jnp.where(way > 0, right, left) / curvature
        goes_on = way * root > ahead
        return lax.stop_gradient(jnp.where(goes_on, way * ahead, jnp.where(way == 0, theta, root))), goes_on

    theta, _ = lax.while_loop(lambda carry: carry[1], walk, (lax.stop_gradient(origin), jnp.array(True)))
    found, on_point = jnp.isfinite(theta), y == theta
    # Written again from its causes, for the sake of derivatives.
    is_root = ~on_point.any() & (curvature > 0)
    root = origin - slope_at(origin, y < theta) / jnp.where(is_root, curvature, 1.0)
    theta = jnp.where(is_root, root, jnp.where(on_point.any(), y[jnp.argmax(on_point)], theta))
    return Solution(jnp.where(found, theta, origin)[None], found, found)


def smoothed(residual: Array, q: Any, width: Array) -> Array:
    """The pinball loss, with its corner rounded over `width`."""
    return (q - 0.5) * residual + jnp.sqrt(residual**2 + width**2) / 2


def by_continuation(solve: Callable[[Array, Array], Solution], start: Array, spread: Array) -> Solution:
    """`solve(start, width)` for ever smaller widths, each starting from the last answer."""
    widths = 0.1 ** np.arange(1, -np.log10(float(floats().eps)) * 0.55)

    def narrow(last: Solution, width: Array) -> tuple[Solution, None]:
        return solve(last.point, width * spread), None

    first = Solution(start, jnp.array(False), jnp.array(False))
    return lax.scan(narrow, first, jnp.asarray(widths, float))[0]
