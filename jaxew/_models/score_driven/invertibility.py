"""The condition of Theorem 1, under which the implicit filter forgets its start."""

from typing import Any

import numpy as np

from jaxew._distributions.base import Distribution
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.frames import Regression
from jaxew._distributions.gaussian import GaussianMean
from jaxew._distributions.parameters import require_values
from jaxew._distributions.positive import Pareto, Rayleigh, Weibull
from jaxew._distributions.quantiles import Quantiles
from jaxew._models.score_driven import proximal
from jaxew._numerics.family_sets import Logits
from jaxew._numerics.sets import Interval, Vector

# Distributions whose log density is concave in the state, though that is not their natural parameter.
_CONCAVE = {*proximal.CLOSED_FORMS, Pareto, Quantiles, Rayleigh, Weibull}


def _is_concave(dist: Distribution) -> bool:
    if isinstance(dist, Regression):
        return _is_concave(dist.dist)
    if type(dist) in _CONCAVE:
        return True
    if not isinstance(dist, ExponentialFamily) or dist._defines("link"):
        return False
    sides = dist.domain.entries if isinstance(dist.domain, Vector) else [dist.domain]
    # Such a state is the natural parameter itself.
    return all(isinstance(side, Logits) or (isinstance(side, Interval) and side.linear(())) for side in sides)


def _projection_is_harmless(model: Any, rate: np.ndarray) -> bool:
    """Whether a prediction never leaves the set, or its nearest point is that in the norm of P too."""
    if model.coef is None and np.ndim(model.phi) == 0 and model.phi >= 0 and not callable(model.within):
        return True
    return np.array_equal(rate, np.eye(len(rate)) * (rate[0, 0] if callable(model.within) else rate))


def obstacle(model: Any) -> str | None:
    """The part of the condition that fails, or None."""
    require_values(model, ("coef", "center", "state0"))
    if not _is_concave(model.dist):
        return "the log density is not known to be concave in the state"
    if np.any(model.leverage != 0):
        return "the theorem does not cover leverage"
    rate, phi = np.asarray(model.rate), np.asarray(model.phi)
    size = max([1, *rate.shape, *phi.shape])
    rate, phi = (value if value.ndim == 2 else value * np.eye(size) for value in (rate, phi))
    if model.within is not None and not _projection_is_harmless(model, rate):
        return "the projection of a prediction may stretch it in the norm of 1/rate"
    # P ≻ ΦᵀPΦ, with P = rate⁻¹, says that Φ shrinks every vector in the norm of P.
    root = np.linalg.cholesky(rate + np.finfo(float).tiny * np.eye(size))
    stretch = np.linalg.norm(np.linalg.solve(root, phi @ root), 2)
    is_strongly_concave = type(model.dist) is GaussianMean and rate.min() > 0
    if stretch < 1 - 1e-12 or (is_strongly_concave and stretch < 1 + 1e-12):
        return None
    return f"phi stretches the state by {stretch:.4g} in the norm of 1/rate, which must be below 1"


def with_remarks(model: Any, figures: dict[str, str]) -> tuple[dict[str, str], list[str]]:
    """A summary's figures with the verdict, and its warnings."""
    cause = obstacle(model)
    warnings = [f"the filter is not shown to forget its start: {cause}."] if cause else []
    return figures | {"Invertible by Theorem 1": "not shown" if cause else "yes"}, warnings
