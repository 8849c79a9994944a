"""The implicit, or proximal-parameter, update (3)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.base import as_float
from jaxew._distributions.frames import Regression
from jaxew._distributions.parameters import recast
from jaxew._distributions.quantiles import Quantiles
from jaxew._models.score_driven import invertibility, proximal
from jaxew._models.score_driven.base import ScoreDriven
from jaxew._models.score_driven.quantiles import MovingQuantiles
from jaxew._models.static_fit import log_kernel
from jaxew._models.steps import Inputs
from jaxew._numerics.linalg import times


class ProPar(ScoreDriven):
    """The implicit score-driven model: update = prediction + rate · score at the update.

    So each update maximises log p(y) less the squared distance from the prediction over 2·rate, and never
    overshoots the observation. Where the log density is not concave in the state, there may be several
    maxima: the update is then the local one that ascent from the prediction reaches.

    The state a gives theta = `dist.link(a)`. The prediction is center + phi·(update − center) + coef·x.

    Args:
        dist: Any distribution.
        rate: The learning rate, at least 0. For a vector state: one for each coordinate, or a given number
            or positive definite matrix.
        phi: The persistence, in [−1, 1], and in [0, 1] where it is estimated. It has the shapes of `rate`.
        center: The long-run state, which by default is also the one before the first step.
        coef: One coefficient for each column of `x`, and a row of them for each coordinate of a vector state.
        leverage: For a scale, the next prediction also gains leverage·sign(y − loc)·(score + 1).
        state0: The state before the first step, if that is not `center`.
        estimate_state0: Whether `state0=None` is estimated, and does not stand for `center`.
        full: "rate", "phi", or True for both: what is estimated as a matrix, under Theorem 1's condition.
        within: A convex set that the state stays in: a pair `(low, high)` of numbers or lists, with None for
            no bound; or a function that gives the set's nearest point to a state.
    """

    _highest_rate = 1e6

    def _implementation(self) -> ScoreDriven:
        return recast(self, MovingQuantiles, is_implicit=True) if isinstance(self.dist, Quantiles) else self

    def _rate_for(self, gain: float) -> float:
        return gain / (1 - gain)

    def _update(self, prediction: Array, y: Array, u: Inputs) -> tuple[Array, Array]:
        dist, rate = self.dist, as_float(self.rate)
        if isinstance(dist, Regression):
            # The coefficients move along rate·x, so one number is to be found, as in (11).
            direction = times(rate, u.x)
            # For a block of series, these are much faster than sums of products.
            level, reach = (jnp.dot(row, u.x, precision="highest") for row in (prediction, direction))
            score = proximal.scalar_update(dist.dist, y, dist.intercept + level, reach, u.n)[1]
            return prediction + direction * score, score * u.x
        dist = dist._at(prediction, u.x)[0]
        if not prediction.ndim:
            return proximal.scalar_update(dist, y, prediction, rate, u.n)
        return proximal.update(dist, y, prediction, rate, u.n), jnp.zeros_like(prediction)

    def _kernel(self, prediction: Array, y: Array, u: Inputs) -> Callable[[Array], Array]:
        return lambda state: log_kernel(self.dist, y, state, u)

    def _score_within(self, level: Array, score: Array, y: Array, u: Inputs) -> Array:
        return jax.grad(self._kernel(level, y, u))(level)

    @property
    def invertible(self) -> bool:
        """Whether the condition of the paper's Theorem 1 holds, so that the filter forgets where it started.

        The condition is sufficient, not necessary. A fit's summary says which part of it fails.
        """
        return invertibility.obstacle(self) is None

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        return invertibility.with_remarks(self, super()._remarks(nobs, estimated)[0])
