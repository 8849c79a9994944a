"""The state that fits a whole series best, which is where the search for a centre starts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.averages import average
from jaxew._distributions.base import Distribution, units
from jaxew._distributions.frames import Regression
from jaxew._distributions.parameters import replace
from jaxew._models.steps import Inputs, Steps
from jaxew._numerics import convex, quadratic
from jaxew._numerics.sets import is_unbounded_count

_LEAST_WEIGHT = 0.2


def log_kernel(dist: Distribution, y: Array, state: Array, u: Inputs) -> Array:
    """One step's log density as a function of the state, less any terms without it."""
    if u.offset is not None:
        state += u.offset
    if isinstance(dist, Regression):
        return dist.dist._state_kernel(y, dist._predictor(state, u.x), u.n)
    return dist._at(state, u.x)[0]._state_kernel(y, state, u.n)


def mean_kernel(dist: Distribution, state: Array, steps: Steps) -> Array:
    inputs = steps.inputs
    if inputs.n is not None:
        inputs = inputs._replace(n=jnp.where(steps.observed, inputs.n, 1.0))
    # A step that is not observed borrows one that is, as a stand-in for y may be absurdly far from the state.
    first = jnp.argmax(steps.observed)
    rows = jax.tree.map(lambda a: a[jnp.where(steps.observed, jnp.arange(len(a)), first)], (steps.y, inputs))
    values = jax.vmap(lambda y, u: log_kernel(dist, y, state, u))(*rows)
    return jnp.where(steps.observed, values, 0.0).sum() / steps.observed.sum()


def _maximum(dist: Distribution, start: Array, steps: Steps) -> Array:
    """The start again if there is no maximum, as when a regressor separates the data."""
    task = convex.Task(lambda point: -mean_kernel(dist, point.reshape(start.shape), steps), is_convex=False)
    return convex.minimize(task, start.ravel()).point.reshape(start.shape)


def static_state(dist: Distribution, steps: Steps) -> Array:
    """For a distribution whose static parameters all have values."""
    y, observed, n, x, offset = steps.y, steps.observed, steps.inputs.n, steps.inputs.x, steps.inputs.offset
    if isinstance(dist, Regression):
        level = static_state(dist.dist, steps._replace(inputs=Inputs(n))) - dist.intercept
        rows = jnp.where(observed[:, None], x, 0.0) / jnp.sqrt(observed.sum())
        start = quadratic.descent_step(-average(x, observed), rows.T @ rows) * level
        return _maximum(dist, jax.lax.stop_gradient(start), steps)
    if (known := dist._static_state(y, observed, n)) is not None:
        return known if offset is None else known - jnp.log(average(jnp.exp(offset), observed))
    shape = dist._state_shape(y.shape[1:], None if x is None else x[0])
    # The state may be a location, or the log of a mean or of a spread.
    mean = average(y, observed).mean()
    spread = jnp.sqrt(average((y - mean) ** 2, observed).mean())
    trials = jnp.stack([0.0, 0.1, *(() if shape else (mean, jnp.log(mean), jnp.log(spread)))])
    values = jax.vmap(lambda trial: mean_kernel(dist, jnp.full(shape, trial), steps))(trials)
    best = trials[jnp.argmax(jnp.where(jnp.isfinite(values), values, -jnp.inf))]
    return _maximum(dist, jnp.full(shape, jax.lax.stop_gradient(best)), steps)


def rows_to_guess_from(dist: Distribution, steps: Steps) -> tuple[Array, Array, Array | None]:
    """The y, flags and n for a distribution's starting values.

    An offset counts as an n near 1. Steps far below that are left out, as their noise would hide the rest's.
    """
    y, observed, inputs = steps.y, steps.observed, steps.inputs
    if inputs.offset is None or not (is_unbounded_count(dist.support) and dist._takes_n):
        return y, observed, inputs.n
    weights = jnp.exp(inputs.offset)
    weights /= average(weights**2, observed) / average(weights, observed)
    return y, observed & (weights > _LEAST_WEIGHT), units(inputs.n) * weights


def started(dist: Any, center: Any, steps: Steps, *, with_origin: bool = True) -> tuple[Any, Array]:
    """Starting values: the distribution and the static state.

    A `center` that is given is that state.
    """
    data = rows_to_guess_from(dist, steps)
    in_range = dist._started(*data, in_range=True)
    if center is not None:
        return in_range, center
    first = dist._started(*data)
    if isinstance(dist, Regression) and dist.intercept is None:
        x = jnp.concatenate([jnp.ones((len(steps.y), 1)), steps.inputs.x], axis=1)
        found = static_state(in_range, steps._replace(inputs=steps.inputs._replace(x=x)))
        return replace(first, intercept=found[0]), found[1:]
    if with_origin and hasattr(first, "_with_origin") and not dist._needs_x:
        first, in_range = (one._with_origin(steps.y, steps.observed) for one in (first, in_range))
    return first, static_state(in_range, steps)
