"""The implicit update (1) from p: the a that maximises log p(y | a) − ½ (a − p)ᵀ rate⁻¹ (a − p)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._distributions.base import units
from jaxew._distributions.counts import Poisson
from jaxew._distributions.gaussian import GaussianMean, GaussianVariance
from jaxew._distributions.positive import Exponential
from jaxew._distributions.scales import ExponentialPowerScale, LaplaceScale
from jaxew._models.score_driven.base import times
from jaxew._numerics import convex, newton
from jaxew._numerics.logarithm import log, wright_omega
from jaxew._numerics.precision import floats

# Each evaluation may only undo one e-folding of a huge prediction error.
_EVALUATIONS = 1000


def _exponential(prediction: Array, rate: Array, size: Array, pull: Any, power: Any) -> Array:
    """The update for the score size·exp(−power·a) − pull, where size has the sign of power.

    For a Gaussian scale, this solves (27).
    """
    log_weight = log(power * rate * size)
    w = wright_omega(log_weight + power * (rate * pull - prediction))
    # For a large w the first form would cancel.
    return jnp.where(w < 1, prediction - rate * pull + w / power, (log_weight - log(w)) / power)


def _gaussian_mean(dist: Any, y: Array, prediction: Array, rate: Array, n: Array) -> Array:
    return prediction + rate * (y - n * prediction) / (dist.scale**2 + rate * n)


#: Updates by formula. They go by exact type, since a subclass may have another density.
CLOSED_FORMS: dict[type, Callable[..., Array]] = {
    GaussianMean: _gaussian_mean,
    GaussianVariance: lambda dist, y, p, rate, n: _exponential(p, rate, dist.h(y), 1.0, 2.0),
    LaplaceScale: lambda dist, y, p, rate, n: _exponential(p, rate, dist.h(y), 1.0, 1.0),
    ExponentialPowerScale: lambda dist, y, p, rate, n: _exponential(p, rate, dist.h(y), 1.0, dist.kappa),
    Exponential: lambda dist, y, p, rate, n: _exponential(p, rate, y, n, 1.0),
    Poisson: lambda dist, y, p, rate, n: _exponential(p, rate, -n, -y, -1.0),
}


def _maximum_of_scalar(kernel: Callable[[Array], Array], prediction: Array, root: Array) -> Array:
    rounding = 4 * floats().eps * jnp.abs(prediction)

    def propose(parts: newton.Parts) -> newton.Proposal:
        (u,) = parts
        (value, score), (_, curvature) = jax.jvp(
            jax.value_and_grad(kernel), (prediction + root * u,), (root,)
        )
        slope = u - root * score
        step = -slope / jnp.maximum(jnp.abs(1 - root * curvature), 0.01)
        size = jnp.abs(step) / (jnp.abs(u) + lax.rsqrt(1 + jnp.abs(root * curvature)))
        size = jnp.where(jnp.abs(root * step) < rounding, 0.0, size)
        seen = u**2 / 2 - value, (slope,), (step,), -slope * step, size, jnp.zeros_like(u)
        return newton.Proposal(*seen, noise=rounding * jnp.abs(score))

    zero = (jnp.zeros_like(prediction),)
    (u,), found, _ = newton.descend(propose, zero, zero, _EVALUATIONS, is_convex=False)
    return jnp.where(found, prediction + root * u, jnp.nan)


def _local_maximum(kernel: Callable[[Array], Array], prediction: Array, rate: Array) -> Array:
    """By ascent from the prediction, searched in coordinates that make the penalty ½‖u‖²."""
    if not prediction.ndim:
        return _maximum_of_scalar(kernel, prediction, jnp.sqrt(rate))
    root = jnp.linalg.cholesky(rate) if rate.ndim == 2 else jnp.sqrt(rate)

    def state(point: Array) -> Array:
        return prediction + times(root, point)

    task = convex.Task(
        lambda point: jnp.sum(point**2) / 2 - kernel(state(point)), is_convex=False, evaluations=_EVALUATIONS
    )
    point, found, _ = convex.search(task, jnp.zeros(prediction.size))
    return jnp.where(found, state(point), jnp.nan)


def _solve(linear: Callable[[Array], Array], vector: Array) -> Array:
    if not vector.ndim:
        return vector / linear(jnp.ones_like(vector))
    return jnp.linalg.solve(jax.vmap(linear, out_axes=1)(jnp.eye(len(vector))), vector)


def update(dist: Any, y: Array, prediction: Array, rate: Array, n: Array | None) -> Array:
    """The update, differentiated through update = prediction + rate · score(update)."""

    def kernel(state: Array) -> Array:
        return dist._state_kernel(y, state, n)

    def find(*_: object) -> Array:
        # Reverse mode drops the implicit rule inside a scan. A Hessian then needs the slopes of this too.
        if type(dist) in CLOSED_FORMS:
            return CLOSED_FORMS[type(dist)](dist, y, prediction, rate.reshape(()), units(n))
        return _local_maximum(kernel, prediction, rate)

    def residual(state: Array) -> Array:
        return state - prediction - times(rate, jax.grad(kernel)(state))

    return lax.custom_root(residual, lax.stop_gradient(prediction), find, _solve)


def scalar_update(
    dist: Any, y: Array, prediction: Array, rate: Array, n: Array | None
) -> tuple[Array, Array]:
    """The update of one number, and the score there."""
    state = update(dist, y, prediction, rate, n)
    score, curvature = jax.value_and_grad(jax.grad(dist._state_kernel, 1), 1)(y, state, n)
    # An update that all but fits y leaves only rounding in its score, which the step then tells better.
    is_stiff = rate * jnp.abs(curvature) > 1
    return state, jnp.where(is_stiff, (state - prediction) / jnp.where(is_stiff, rate, 1.0), score)
