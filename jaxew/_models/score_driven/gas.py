"""The explicit score-driven update (6)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.frames import Regression
from jaxew._distributions.parameters import recast
from jaxew._distributions.quantiles import Quantiles
from jaxew._models.score_driven.base import ScoreDriven
from jaxew._models.score_driven.quantiles import MovingQuantiles
from jaxew._models.static_fit import log_kernel
from jaxew._models.steps import Inputs
from jaxew._numerics.linalg import symmetric_root, times


class GAS(ScoreDriven):
    """The generalised autoregressive score model: update = prediction + rate · score at the prediction.

    It takes the arguments of `ProPar`, and is quicker, but a large prediction error can make it overshoot.

    Args:
        scaling: 0, 0.5 or 1. The score is multiplied by the information to the power −scaling.
    """

    scaling: float = eqx.field(static=True, default=0.0)

    _highest_rate = 20.0
    _overflow_advice = f"{ScoreDriven._overflow_advice}, scaling=1, or ProPar"
    _runaway_advice = "GAS can overshoot after a large error, so try ProPar"

    def __check_init__(self) -> None:
        if not isinstance(self.scaling, int | float) or self.scaling not in (0, 0.5, 1):
            raise ValueError(f"scaling must be 0, 0.5 or 1, but it is {self.scaling!r}")
        if self.scaling:
            self.dist._require_law("the information behind scaling")

    @property
    def _scaling(self) -> float:
        return float(self.scaling)

    def _implementation(self) -> ScoreDriven:
        return recast(self, MovingQuantiles, is_implicit=False) if isinstance(self.dist, Quantiles) else self

    def _scaled(self, score: Array, state: Array, u: Inputs) -> Array:
        dist, n = self.dist, None if u.n is None else jnp.where(u.n > 0, u.n, 1.0)
        if isinstance(dist, Regression):
            # The information has rank 1, along x, and so has the score: this is its pseudo-inverse.
            length = jnp.sum(u.x**2)
            information = dist.dist._information(dist._predictor(state, u.x), n) * jnp.where(
                length > 0, length, 1.0
            )
        else:
            information = dist._at(state, u.x)[0]._information(state, n)
        if not information.ndim:
            return score / (information if self.scaling == 1 else jnp.sqrt(information))
        return jnp.linalg.solve(information if self.scaling == 1 else symmetric_root(information), score)

    def _scores(self, prediction: Array, y: Array, u: Inputs) -> tuple[Array, Array]:
        """Scaled, and as it is."""
        score = jax.grad(log_kernel, 2)(self.dist, y, prediction, u)
        return self._scaled(score, prediction, u) if self.scaling else score, score

    def _update(self, prediction: Array, y: Array, u: Inputs) -> tuple[Array, Array]:
        step, score = self._scores(prediction, y, u)
        return prediction + times(self.rate, step), score

    def _kernel(self, prediction: Array, y: Array, u: Inputs) -> Callable[[Array], Array]:
        """The log density made linear, as in (5)."""
        step = self._scores(prediction, y, u)[0]
        return lambda state: step @ (state - prediction)
