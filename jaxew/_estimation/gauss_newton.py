"""The objective for a model with Gaussian errors.

Its information is Fisher's, which is nearer the Hessian than the scores' outer product when a
few observations decide a parameter. The scale has a closed form, so a search can leave it out.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._distributions.parameters import Values, assign, replace, values_of
from jaxew._estimation.objective import Curvature, Evaluation, Objective
from jaxew._estimation.panel import Block
from jaxew._estimation.scoring import Scoring, Totals
from jaxew._models.abilities import OneStep, Rows, StaticEffects
from jaxew._models.coordinates import Box
from jaxew._models.parametrisation import Base
from jaxew._models.steps import along_time
from jaxew._numerics.linalg import outer
from jaxew._numerics.logarithm import log
from jaxew._numerics.sets import namespace

# An exact fit has no maximum. Its scale stops at these shares of the data's range and size.
_LEAST_OF_RANGE, _LEAST_OF_SIZE = 1e-8, 1e-14


class _Errors(NamedTuple):
    """Arrays are [time, series], or have one entry for each series."""

    observed: Array
    is_relative: Array
    #: What `scale` is multiplied by: the mean or 1, and what gaps add.
    unit: Array
    spread: Any
    #: Errors in those units, and 0 where nothing is observed.
    residual: Array
    scale: Array
    is_exact: Array

    @classmethod
    def of(cls, model: Any, rows: Rows, step: OneStep, *, concentrated: bool) -> "_Errors":
        y, observed, relative = rows.y, rows.observed, jnp.asarray(model._is_relative)
        unit = jnp.where(relative & observed, step.mean, 1.0)
        spread = 1.0 if step.log_spread is None else jnp.exp(jnp.where(observed, step.log_spread, 0.0))
        residual = jnp.where(observed, y - step.mean, 0.0) / (unit * spread)
        if not concentrated:
            scale = values_of(model)[model._scale_name]
            return cls(observed, relative, unit, spread, residual, scale, jnp.zeros(y.shape[1], bool))
        size = jnp.abs(y).max(axis=0)
        least = _LEAST_OF_RANGE * jnp.abs(y - y[0]).max(axis=0) + _LEAST_OF_SIZE * size
        least /= jnp.where(relative, size, 1.0)
        scale = jnp.sqrt((residual**2).sum(axis=0) / observed.sum(axis=0))
        return cls(observed, relative, unit, spread, residual, jnp.maximum(scale, least), scale <= least)

    def log_likelihood(self) -> Array:
        each = (self.residual / self.scale) ** 2 / 2 + log(jnp.abs(self.unit * self.spread))
        return -each.sum(axis=0) - self.observed.sum(axis=0) * jnp.log(math.sqrt(2 * math.pi) * self.scale)

    def by_mean(self) -> Array:
        """The slope of each step's log density in its mean."""
        return (
            self.residual / self.scale**2 / self.spread + self.is_relative * self.by_log_scale()
        ) / self.unit

    def by_log_scale(self) -> Array:
        return (self.residual / self.scale) ** 2 - self.observed


class _Linearised(NamedTuple):
    values: Values
    errors: _Errors
    #: The slopes of each step [time, direction, series], and of the log scale [series, direction].
    slopes: OneStep
    of_scale: Array
    #: How much of each direction a coordinate makes, [series, direction, z], or None if they are the same.
    chain: Any


def _rows(data: Block) -> Rows:
    observed = ~jnp.isnan(data.y)
    y, observed = lax.optimization_barrier((jnp.where(observed, data.y, data.y[0]), observed))
    return Rows(y, observed, data.inputs, data.is_gapless)


class GaussNewton(Objective):
    # The Fisher information needs less correction than an outer product, and its last step lands closer.
    optimiser = Scoring(tolerance=np.float64(3e-5), last_step=np.float64(0.1), memory=2, restarts=True)
    # This leaves most log-likelihoods within 0.001 of their maxima.
    rough_optimiser = Scoring(tolerance=np.float64(1e-2), last_step=np.float64(0.5), memory=2, restarts=True)
    # Most maxima are on a bound, so that says little of the other starts.
    rivals = 2

    def concentrated(self) -> Self:
        own, scale = self.parametrisation, self.model._scale_name
        others = tuple(name for name in own.searched if name != scale)
        if others in ((), own.searched) or own.learnt:
            return self
        return replace(self, parametrisation=replace(own, searched=others, concentrated=(scale,)))

    def prepared(self, block: Block) -> Block:
        """Each series begins in the first row, and is padded with NaN at its end."""
        xp, length = namespace(block.y), block.y.shape[1]
        columns = xp.arange(length) + block.start[:, None]

        def shifted(rows: Any) -> Any:
            return xp.take_along_axis(rows, along_time(xp.minimum(columns, length - 1), rows), axis=1)

        y, inputs = xp.where(columns < length, shifted(block.y), xp.nan), jax.tree.map(shifted, block.inputs)
        return dataclasses.replace(block, y=y, inputs=inputs, start=0 * block.start).by_time()

    def _errors(self, values: Values, data: Block) -> _Errors:
        model, rows = assign(self.model, values), _rows(data)
        return _Errors.of(
            model, rows, model._one_step(rows), concentrated=bool(self.parametrisation.concentrated)
        )

    def _linearised(self, z: Array, base: Base, data: Block) -> _Linearised:
        own, scale = self.parametrisation, self.model._scale_name

        def searched(z: Array) -> Values:
            values = self.values(z, base, data)
            return {name: values[name] for name in own.searched}

        def along(direction: Array) -> tuple[Values, Values]:
            return jax.jvp(searched, (z,), (jnp.broadcast_to(direction, z.shape),))

        values, directions = jax.vmap(along, out_axes=(None, 0))(jnp.eye(z.shape[1]))
        model, rows = assign(self.model, base.values | values), _rows(data)
        step, slopes = model._one_step_slopes(rows, directions)
        of_scale = (directions[scale] / values[scale]).T if scale in values else jnp.zeros_like(z)
        errors = _Errors.of(model, rows, step, concentrated=bool(own.concentrated))
        slopes = jax.tree.map(lambda each: jnp.where(rows.observed[:, None], each, 0.0), slopes)
        chain = None
        if isinstance(model, StaticEffects):
            effects = [
                directions[name].transpose(1, 2, 0) for name in model._columns(rows.inputs) if name in values
            ]
            rest = jnp.eye(z.shape[1])[sum(part.shape[1] for part in effects) :]
            chain = jnp.concatenate([*effects, jnp.broadcast_to(rest, (len(z), *rest.shape))], axis=1)
        return _Linearised(base.values | values, errors, slopes, of_scale, chain)

    def _derivatives(self, found: _Linearised) -> tuple[Array, Array]:
        _, errors, slopes, of_scale, chain = found
        root = jnp.sqrt(1 / (errors.scale * errors.spread) ** 2 + 2 * errors.is_relative) / errors.unit
        weighted, (width, size) = slopes.mean * root[:, None], of_scale.shape
        # As a matrix this takes XLA's fast transpose. The barrier stops its fusion into a slow one.
        weighted = lax.optimization_barrier(weighted.reshape(-1, width).T).reshape(width, -1, size)
        gradient = jnp.einsum("bt,btk->bk", (errors.by_mean() / root).T, weighted)
        information = jnp.einsum("bti,btj->bij", weighted, weighted)
        if slopes.log_spread is not None:
            gradient += jnp.einsum("tb,tkb->bk", errors.by_log_scale(), slopes.log_spread)
            information += 2 * jnp.einsum("tib,tjb->bij", slopes.log_spread, slopes.log_spread)
        if self.model._scale_name in self.parametrisation.searched:
            gradient += errors.by_log_scale().sum(axis=0)[:, None] * of_scale
            information += 2 * errors.observed.sum(axis=0)[:, None, None] * outer(of_scale)
        if chain is None:
            return gradient, information
        return jnp.einsum("bk,bkz->bz", gradient, chain), chain.mT @ information @ chain

    def evaluate(self, z: Array, base: Base, data: Block, *, derivatives: bool) -> Evaluation:
        if derivatives:
            values, errors, *_ = found = self._linearised(z, base, data)
            totals = Totals(errors.log_likelihood(), *self._derivatives(found))
        else:
            errors = self._errors(values := self.values(z, base, data), data)
            totals = Totals(errors.log_likelihood())
        names = self.parametrisation.concentrated
        return Evaluation(
            totals, values | dict.fromkeys(names, errors.scale), dict.fromkeys(names, errors.is_exact)
        )

    def curvature(self, z: Array, base: Base, data: Block, box: Box) -> Curvature:
        def total(z: Array) -> Array:
            return self._errors(self.values(z, base, data), data).log_likelihood().sum()

        _, errors, slopes, of_scale, chain = self._linearised(z, base, data)
        of_spread = of_scale.T + (0.0 if slopes.log_spread is None else slopes.log_spread)
        scores = slopes.mean * errors.by_mean()[:, None] + of_spread * errors.by_log_scale()[:, None]
        # By the reverse-mode gradient, the Hessian costs the number of parameters, not its square.
        hessian = jax.jacfwd(lambda shift: jax.grad(total)(z + shift))(jnp.zeros(z.shape[1]))
        scores = jnp.moveaxis(scores, -1, 0)
        return Curvature(hessian, scores if chain is None else scores @ chain)
