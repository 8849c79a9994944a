"""The implicit update (1) from p: the a that maximises log p(y | a) − ½ (a − p)ᵀ rate⁻¹ (a − p)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._distributions.base import as_float, units
from jaxew._distributions.counts import Bernoulli, Geometric, NegativeBinomial, Poisson
from jaxew._distributions.gaussian import GaussianMean, GaussianVariance
from jaxew._distributions.positive import Exponential
from jaxew._distributions.scales import ExponentialPowerScale, LaplaceScale
from jaxew._distributions.student import StudentTScale
from jaxew._models.score_driven.region import EVALUATIONS
from jaxew._numerics import convex, newton
from jaxew._numerics.linalg import times
from jaxew._numerics.logarithm import log
from jaxew._numerics.precision import floats
from jaxew._numerics.special import reciprocal


def _bounded_exp(x: Array) -> Array:
    """For a factor of the data's size. An update takes x past the bound only where that size is 0."""
    return jnp.exp(jnp.minimum(x, -math.log(floats().tiny)))


class _Logistic(NamedTuple):
    """The score (size·u − pull)/(1 + damping·u), where u = exp(−power·a).

    Size and pull have the sign of power. For a Gaussian scale, the update solves (27).
    """

    size: Any
    pull: Any
    power: Any
    damping: Any = None

    def _odds(self, u: Array) -> Any:
        return 0.0 if self.damping is None else self.damping * u

    def score(self, state: Array) -> Array:
        u = _bounded_exp(-self.power * state)
        return (self.size * u - self.pull) * reciprocal(as_float(1 + self._odds(u)))

    def update(self, prediction: Array, rate: Array) -> Array:
        power, damping = self.power, self.damping
        origin, size, pull = -power * prediction, power * rate * self.size, power * rate * self.pull
        weight = size if damping is None else size + damping * pull
        # On each side of its midpoint the score is nearly exponential: b = ±log u has b + weight·eᵇ = end.
        side, end, log_weight = as_float(1), origin + pull, log(weight)
        if damping is not None:
            other_end, shift = size / damping - origin, 2 * log(as_float(damping))
            is_past = other_end < end + shift
            side, end = jnp.where(is_past, -1.0, 1.0), jnp.where(is_past, other_end, end)
            log_weight -= jnp.where(is_past, shift, 0.0)
        start = side * jnp.minimum(end, log(jnp.maximum(end + log_weight, 1.0)) - log_weight)

        def halley(_: Any, log_u: Array) -> Array:
            u = _bounded_exp(log_u)
            rest = 1 / (1 + self._odds(u))
            gap, stiffness = log_u - origin + (size * u - pull) * rest, weight * (u * rest) * rest
            inverse = 1 / (1 + stiffness)
            step = gap * inverse
            return log_u - step / (1 - step * (stiffness * inverse) * (0.5 - self._odds(u) * rest))

        # The start is within 0.7 of the root, and each step takes an error e to about e³/12.
        return -lax.fori_loop(0, 3, halley, lax.stop_gradient(start)) / power


class _Linear(NamedTuple):
    """The score (y − n·a)/variance."""

    y: Array
    n: Array
    variance: Array

    def score(self, state: Array) -> Array:
        return (self.y - self.n * state) / self.variance

    def update(self, prediction: Array, rate: Array) -> Array:
        return prediction + rate * (self.y - self.n * prediction) / (self.variance + rate * self.n)


class _Searched(NamedTuple):
    kernel: Callable[[Array], Array]

    def score(self, state: Array) -> Array:
        return jax.grad(self.kernel)(state)

    def update(self, prediction: Array, rate: Array) -> Array:
        return newton.ascend(self.kernel, prediction, rate)


#: A score as a function of the state, and the update that it gives.
_Form = _Logistic | _Linear | _Searched

#: Updates that need no search. They go by exact type, since a subclass may have another density.
CLOSED_FORMS: dict[type, Callable[..., _Form]] = {
    GaussianMean: lambda dist, y, n: _Linear(y, n, dist.scale**2),
    GaussianVariance: lambda dist, y, n: _Logistic(dist.h(y), 1.0, 2.0),
    LaplaceScale: lambda dist, y, n: _Logistic(dist.h(y), 1.0, 1.0),
    ExponentialPowerScale: lambda dist, y, n: _Logistic(dist.h(y), 1.0, dist.kappa),
    StudentTScale: lambda dist, y, n: _Logistic(square := (y - dist.loc) ** 2, 1.0, 2.0, square / dist.df),
    Exponential: lambda dist, y, n: _Logistic(y, n, 1.0),
    Poisson: lambda dist, y, n: _Logistic(-n, -y, -1.0),
    NegativeBinomial: lambda dist, y, n: _Logistic(-n, -y, -1.0, dist.dispersion),
    Geometric: lambda dist, y, n: _Logistic(-n, -y, -1.0, 1.0),
    Bernoulli: lambda dist, y, n: _Logistic(y - n, -y, -1.0, 1.0),
}


@eqx.filter_custom_jvp
def _solved(form: _Form, prediction: Array, rate: Array) -> tuple[Array, Array]:
    # Reverse mode drops the rule below inside a scan. A Hessian then needs the slopes of this too.
    state = form.update(prediction, rate)
    score, curvature = jax.jvp(form.score, (state,), (jnp.ones_like(state),))
    # An update that all but fits y leaves only rounding in its score, which the step then tells better.
    return state, (score - curvature * (state - prediction)) / (1 - rate * curvature)


@_solved.def_jvp
def _solved_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Through update = prediction + rate · score(update).

    The slopes are found first, so that each of a pass's many tangents costs only a few products.
    """
    (form, _, rate), (state, score) = primals, _solved(*primals)
    moving, fixed = eqx.partition(form, jax.tree.map(lambda _, t: t is not None, form, tangents[0]))
    slopes, curvature = jax.grad(lambda own, a: eqx.combine(own, fixed).score(a), (0, 1))(moving, state)
    damper = 1 - rate * curvature
    d_prediction, d_rate = (0.0 if tangent is None else tangent for tangent in tangents[1:])
    shift = d_prediction + score * d_rate
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[0]), strict=True)
    direct = sum(jnp.sum(slope / damper * tangent) for slope, tangent in pairs)
    return (state, score), (1 / damper * shift + rate * direct, curvature / damper * shift + direct)


def scalar_update(
    dist: Any, y: Array, prediction: Array, rate: Array, n: Array | None
) -> tuple[Array, Array]:
    """The update of one number, and the score there."""
    if type(dist) in CLOSED_FORMS:
        form = CLOSED_FORMS[type(dist)](dist, y, units(n))
    else:
        # The rule for derivatives sees only its arguments, so what the density reads must be among them.
        form = _Searched(eqx.filter_closure_convert(lambda a: dist._state_kernel(y, a, n), prediction))
    return _solved(form, prediction, rate.reshape(()))


def _local_maximum(kernel: Callable[[Array], Array], prediction: Array, rate: Array) -> Array:
    """By ascent from the prediction, searched in coordinates that make the penalty ½‖u‖²."""
    root = jnp.linalg.cholesky(rate) if rate.ndim == 2 else jnp.sqrt(rate)

    def state(point: Array) -> Array:
        return prediction + times(root, point)

    task = convex.Task(
        lambda point: jnp.sum(point**2) / 2 - kernel(state(point)), is_convex=False, evaluations=EVALUATIONS
    )
    point, found, _ = convex.search(task, jnp.zeros(prediction.size))
    return jnp.where(found, state(point), jnp.nan)


def _solve(linear: Callable[[Array], Array], vector: Array) -> Array:
    return jnp.linalg.solve(jax.vmap(linear, out_axes=1)(jnp.eye(len(vector))), vector)


def update(dist: Any, y: Array, prediction: Array, rate: Array, n: Array | None) -> Array:
    """The update, differentiated through update = prediction + rate · score(update)."""
    if not prediction.ndim:
        return scalar_update(dist, y, prediction, rate, n)[0]

    def kernel(state: Array) -> Array:
        return dist._state_kernel(y, state, n)

    def residual(state: Array) -> Array:
        return state - prediction - times(rate, jax.grad(kernel)(state))

    return lax.custom_root(
        residual, lax.stop_gradient(prediction), lambda *_: _local_maximum(kernel, prediction, rate), _solve
    )
