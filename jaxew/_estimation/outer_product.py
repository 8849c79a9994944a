"""The objective for any model. Its information is the outer product of the scores."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._estimation import sweep
from jaxew._estimation.objective import Curvature, Evaluation, Objective
from jaxew._estimation.panel import Block
from jaxew._estimation.scoring import Scoring, Totals
from jaxew._models.abilities import StaticEffects
from jaxew._models.coordinates import Box
from jaxew._models.parametrisation import Base
from jaxew._numerics.precision import floats

_OPTIMISER = Scoring(tolerance=1e-7, last_step=1e-2, memory=4, fade=0.3)
# Among many coordinates the last digits come slowly. This takes its last step from 0.01 standard errors away.
_WITH_EFFECTS = replace(_OPTIMISER, tolerance=1e-4)


def _secants(gradient: Callable[[Array], Array], z: Array, box: Box, squares: Array) -> Array:
    """The gradient's slope over a standard error each way. The curvature at a point would miss kinks."""
    reach = lax.rsqrt(jnp.maximum(squares, jnp.where(box.linear != 0, floats().tiny, 100.0)))
    ends = jnp.stack([jnp.maximum(-reach, box.low - z), jnp.minimum(reach, box.high - z)])
    size = z.shape[1]
    shifts = ends[:, None] * jnp.eye(size)[:, None]
    below, above = lax.map(gradient, shifts.reshape(-1, *z.shape)).reshape(2, size, len(z), -1)
    slopes = jnp.moveaxis(above - below, 0, -1) / (ends[1] - ends[0])[:, None]
    return slopes.at[:, :size].set((slopes[:, :size] + slopes[:, :size].mT) / 2)


class OuterProduct(Objective):
    optimiser = rough_optimiser = _OPTIMISER
    sums_scores = True

    @property
    def first_optimiser(self) -> Scoring:
        moves = set(self.parametrisation.dynamics) & set(self.parametrisation.searched)
        return _WITH_EFFECTS if moves and isinstance(self.model, StaticEffects) else self.optimiser

    def prepared(self, block: Block) -> Block:
        return block.by_time()

    def evaluate(self, z: Array, base: Base, data: Block, *, derivatives: bool) -> Evaluation:
        model, own = self.model, self.parametrisation
        if not derivatives:
            values = self.values(z, base, data)
            state = sweep.initial_state(model, values, data)
            value = sweep.log_likelihood(model, values, state, data, own.frees_distribution)[1]
            return Evaluation(Totals(value), values, {})
        names = own.searched + (own.moments if own.frees_distribution else ())
        jacobian, values = self.jacobian(names, z, base, data)
        value, gradient, information = sweep.scores(model, values, names, data, own.frees_distribution)[0]
        gradient = jnp.einsum("bp,bpk->bk", gradient, jacobian)
        return Evaluation(Totals(value, gradient, jacobian.mT @ information @ jacobian), values, {})

    def curvature(self, z: Array, base: Base, data: Block, box: Box) -> Curvature:
        own = self.parametrisation
        names, count = own.searched + own.moments, sum(base.values[name][0].size for name in own.moments)
        copies = 1 if self.has_kinks else z.shape[1]

        def gradient(shift: Array) -> tuple[Array, Array]:
            jacobian, values = self.jacobian(names, z + shift, base, data)
            totals, scores = sweep.scores(self.model, values, names, data, own.frees_distribution, copies)
            by_moment = totals.gradient[:, jacobian.shape[1] - count :]
            by_coordinate = jnp.einsum("bp,bpk->bk", totals.gradient, jacobian)
            return jnp.hstack([by_coordinate, by_moment]), jnp.einsum("tbp,bpk->btk", scores, jacobian)

        if not self.has_kinks:
            return Curvature(*jax.jacfwd(gradient, has_aux=True)(jnp.zeros(z.shape[1])))
        scores = gradient(jnp.zeros_like(z))[1]
        return Curvature(_secants(lambda shift: gradient(shift)[0], z, box, (scores**2).sum(axis=1)), scores)
