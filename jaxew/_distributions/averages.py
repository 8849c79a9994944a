"""Sample moments of one series, for starting values."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew._distributions.base import as_float, units


def average(values: Array, observed: Array, n: Array | None = None) -> Array:
    """The sum of the observed rows per unit of n. Equal rows give exactly their value."""
    shape = (-1,) + (1,) * (values.ndim - 1)
    weights = jnp.where(observed, units(n), 0.0).reshape(shape)
    first = jnp.argmax(observed)
    origin = values[first] / weights[first]
    deviations = jnp.where(observed.reshape(shape), values - weights * origin, 0.0)
    return origin + deviations.sum(axis=0) / weights.sum()


def nan_average(values: ArrayLike, n: ArrayLike | None = None) -> Array:
    """`average` of scalars, leaving out NaN and any step whose n is 0."""
    return average(as_float(values), ~jnp.isnan(as_float(values)) & (units(n) > 0), units(n))


def local_variance(y: Array) -> Array:
    """The variance of scalar y about a moving mean, most of which neighbours' differences leave out."""
    return jnp.fmin(jnp.nanmean(jnp.diff(y) ** 2) / 2, nan_average((y - nan_average(y)) ** 2))
