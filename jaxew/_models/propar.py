"""The proximal-parameter model of Lange, van Os and van Dijk (2022)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._distributions.base import Distribution, as_float
from jaxew._distributions.counts import Geometric, NegativeBinomial
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.frames import Regression
from jaxew._distributions.gaussian import GaussianMean
from jaxew._distributions.parameters import require_values
from jaxew._distributions.positive import Pareto, Rayleigh, Weibull
from jaxew._distributions.quantiles import Quantiles
from jaxew._distributions.student import StudentTScale
from jaxew._models import proximal
from jaxew._models.score_driven import ScoreDriven, times
from jaxew._models.steps import Inputs
from jaxew._numerics.family_sets import Logits
from jaxew._numerics.sets import Interval, Vector

# Distributions whose log density is concave in the state, though that is not their natural parameter.
_CONCAVE = {
    *proximal.CLOSED_FORMS,
    Geometric,
    NegativeBinomial,
    Pareto,
    Quantiles,
    Rayleigh,
    StudentTScale,
    Weibull,
}


def _is_concave(dist: Distribution) -> bool:
    if isinstance(dist, Regression):
        return _is_concave(dist.dist)
    if type(dist) in _CONCAVE:
        return True
    if not isinstance(dist, ExponentialFamily) or dist._overrides("link"):
        return False
    sides = dist.domain.entries if isinstance(dist.domain, Vector) else [dist.domain]
    # Such a state is the natural parameter itself.
    return all(isinstance(side, Logits) or (isinstance(side, Interval) and side.linear(())) for side in sides)


class ProPar(ScoreDriven):
    """The implicit score-driven model: update = prediction + rate · score at the update.

    So each update maximises log p(y) less the squared distance from the prediction over 2·rate, and never
    overshoots the observation. Where the log density is not concave in the state, there may be several
    maxima: the update is then a local one, reached uphill from the prediction.

    The state a gives theta = `dist.link(a)`. The prediction is center + phi·(update − center) + coef·x.

    Args:
        dist: Any distribution.
        rate: The learning rate, at least 0. For a vector state: one for each coordinate, or a given number
            or positive definite matrix.
        phi: The persistence, in [−1, 1], and in [0, 1] where it is estimated. It has the shapes of `rate`.
        center: The long-run state, which is also the one before the first step.
        coef: One coefficient for each column of `x`, and a row of them for each coordinate of a vector state.
        leverage: For a scale, the next prediction also gains leverage·sign(y − loc)·(score + 1).
    """

    _highest_rate = 1e6

    def _rate_for(self, gain: float) -> float:
        return gain / (1 - gain)

    def _update(self, prediction: Array, y: Array, u: Inputs) -> tuple[Array, Array]:
        dist, rate = self.dist, as_float(self.rate)
        if isinstance(dist, Quantiles):
            q = jnp.array(dist.q)
            return jnp.clip(y, prediction - (1 - q) * rate, prediction + q * rate), jnp.zeros_like(q)
        if isinstance(dist, Regression):
            # The coefficients move along rate·x, so one number is to be found.
            direction, predictor = times(rate, u.x), dist._predictor(prediction, u.x)
            score = proximal.scalar_update(dist.dist, y, predictor, jnp.sum(direction * u.x), u.n)[1]
            return prediction + direction * score, score * u.x
        dist = dist._at(prediction, u.x)[0]
        if not prediction.ndim:
            return proximal.scalar_update(dist, y, prediction, rate, u.n)
        return proximal.update(dist, y, prediction, rate, u.n), jnp.zeros_like(prediction)

    @property
    def invertible(self) -> bool:
        """Whether the condition of the paper's Theorem 1 holds, so that the filter forgets where it started.

        The condition is sufficient, not necessary. A fit's summary says which part of it fails.
        """
        return self._obstacle() is None

    def _obstacle(self) -> str | None:
        require_values(self, ("coef", "center"))
        if not _is_concave(self.dist):
            return "the log density is not known to be concave in the state"
        if np.any(self.leverage != 0):
            return "the theorem does not cover leverage"
        rate, phi = np.asarray(self.rate), np.asarray(self.phi)
        size = max([1, *rate.shape, *phi.shape])
        rate, phi = (value if value.ndim == 2 else value * np.eye(size) for value in (rate, phi))
        # P ≻ ΦᵀPΦ, with P = rate⁻¹, says that Φ shrinks every vector in the norm of P.
        root = np.linalg.cholesky(rate + np.finfo(float).tiny * np.eye(size))
        stretch = np.linalg.norm(np.linalg.solve(root, phi @ root), 2)
        is_strongly_concave = type(self.dist) is GaussianMean and rate.min() > 0
        if stretch < 1 - 1e-12 or (is_strongly_concave and stretch < 1 + 1e-12):
            return None
        return f"phi stretches the state by {stretch:.4g} in the norm of 1/rate, which must be below 1"

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        figures, warnings = super()._remarks(nobs, estimated)
        obstacle = self._obstacle()
        figures["Invertible by Theorem 1"] = "not shown" if obstacle else "yes"
        return figures, warnings + [f"the filter is not shown to forget its start: {obstacle}."] * bool(
            obstacle
        )
