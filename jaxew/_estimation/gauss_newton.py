"""One pass over a block, for a model with Gaussian errors: it takes the place of `sweep`.

The curvature is the Fisher information, which is nearer the Hessian than the scores' outer product when a
few observations decide a parameter. The scale has a closed form, so a search can leave it out.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._distributions.parameters import assign
from jaxew._estimation.panel import Block
from jaxew._estimation.problem import Problem
from jaxew._estimation.sweep import Totals
from jaxew._models.contract import Values
from jaxew._numerics.logarithm import log

# An exact fit has no highest likelihood. Its scale stops at these shares of the data's range and size.
_LEAST_OF_RANGE, _LEAST_OF_SIZE = 1e-8, 1e-14


class _Errors(NamedTuple):
    """Arrays are [time, series], or have one entry for each series."""

    observed: Array
    is_relative: Array
    #: What `scale` is multiplied by: the mean, or 1.
    unit: Array
    #: Errors in those units, and 0 where nothing is observed.
    residual: Array
    scale: Array
    is_exact: Array

    @classmethod
    def of(cls, problem: Problem, model: Any, y: Array, observed: Array, means: Array) -> "_Errors":
        relative = jnp.asarray(model._is_relative)
        unit = jnp.where(relative & observed, means, 1.0)
        residual = jnp.where(observed, y - means, 0.0) / unit
        if not problem.solved:
            return cls(observed, relative, unit, residual, model.scale, jnp.zeros(y.shape[1], bool))
        size = jnp.abs(y).max(axis=0)
        least = _LEAST_OF_RANGE * jnp.abs(y - y[0]).max(axis=0) + _LEAST_OF_SIZE * size
        least /= jnp.where(relative, size, 1.0)
        scale = jnp.sqrt((residual**2).sum(axis=0) / observed.sum(axis=0))
        return cls(observed, relative, unit, residual, jnp.maximum(scale, least), scale <= least)

    def log_likelihood(self) -> Array:
        each = (self.residual / self.scale) ** 2 / 2 + log(jnp.abs(self.unit))
        return -each.sum(axis=0) - self.observed.sum(axis=0) * jnp.log(math.sqrt(2 * math.pi) * self.scale)

    def by_mean(self) -> Array:
        """The slope of each step's log density in its mean."""
        return (self.residual / self.scale**2 + self.is_relative * self.by_log_scale()) / self.unit

    def by_log_scale(self) -> Array:
        return (self.residual / self.scale) ** 2 - self.observed


def _columns(block: Block) -> tuple[Array, Array]:
    """The series as [time, series], each begun in the first row, and which of those are observed."""
    rows = jnp.arange(block.y.shape[1])[:, None] + block.start
    y = block.y[jnp.arange(len(block.y)), jnp.minimum(rows, len(rows) - 1)]
    observed = (rows < len(rows)) & ~jnp.isnan(y)
    return lax.optimization_barrier((jnp.where(observed, y, y[0]), observed))


def errors(problem: Problem, values: Values, block: Block) -> _Errors:
    model: Any = assign(problem.model, values)
    y, observed = _columns(block)
    return _Errors.of(problem, model, y, observed, model._means(y, observed))


def _linearised(problem: Problem, z: Array, base: Values, block: Block) -> tuple[_Errors, Array, Array]:
    """The errors, and the slopes in `z` of the means [time, z, series] and the log scale [series, z]."""

    def decoded(z: Array) -> Values:
        values = jax.vmap(problem.decode)(z, base, block)
        return {name: values[name] for name in problem.searched}

    def along(direction: Array) -> tuple[Values, Values]:
        return jax.jvp(decoded, (z,), (jnp.broadcast_to(direction, z.shape),))

    values, directions = jax.vmap(along, out_axes=(None, 0))(jnp.eye(z.shape[1]))
    model: Any = assign(problem.model, base | values)
    y, observed = _columns(block)
    means, slopes = model._means_and_slopes(y, observed, directions)
    of_scale = (directions["scale"] / model.scale).T if "scale" in values else jnp.zeros_like(z)
    return _Errors.of(problem, model, y, observed, means), jnp.where(observed[:, None], slopes, 0.0), of_scale


def totals(problem: Problem, z: Array, base: Values, block: Block) -> Totals:
    """The log-likelihood, its gradient and the information, in the coordinates `z`."""
    found, slopes, of_scale = _linearised(problem, z, base, block)
    root = jnp.sqrt(1 / found.scale**2 + 2 * found.is_relative) / found.unit
    weighted = slopes * root[:, None]
    # As a matrix this takes XLA's fast transpose, and the barrier keeps it from being fused into a slow one.
    weighted = lax.optimization_barrier(weighted.reshape(-1, len(z)).T).reshape(len(z), -1, z.shape[1])
    gradient = jnp.einsum("bt,btk->bk", (found.by_mean() / root).T, weighted)
    information = jnp.einsum("bti,btj->bij", weighted, weighted)
    if "scale" in problem.searched:
        gradient += found.by_log_scale().sum(axis=0)[:, None] * of_scale
        information += (
            2 * found.observed.sum(axis=0)[:, None, None] * of_scale[:, :, None] * of_scale[:, None]
        )
    return Totals(found.log_likelihood(), gradient, information)


def scores(problem: Problem, z: Array, base: Values, block: Block) -> Array:
    """Each step's score [series, time, z]."""
    found, slopes, of_scale = _linearised(problem, z, base, block)
    through_mean = jnp.moveaxis(slopes * found.by_mean()[:, None], -1, 0)
    return through_mean + found.by_log_scale().T[:, :, None] * of_scale[:, None]


def hessian(problem: Problem, z: Array, base: Values, block: Block) -> Array:
    """[series, z, z]. By the reverse-mode gradient, it costs the number of parameters, not its square."""

    def total(z: Array) -> Array:
        return errors(problem, jax.vmap(problem.decode)(z, base, block), block).log_likelihood().sum()

    return jax.jacfwd(lambda shift: jax.grad(total)(z + shift))(jnp.zeros(z.shape[1]))
