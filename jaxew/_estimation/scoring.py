"""The method of scoring, inside a box.

The curvature is the information matrix, corrected by BFGS updates from the last few steps, because that
matrix alone is far from the Hessian when the series is short or the model is wrong.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._estimation.optimiser import Optimiser, Optimum
from jaxew._models.coordinates import Box
from jaxew._numerics.precision import floats
from jaxew._numerics.sets import namespace

_RADIUS, _MAX_RADIUS = 2.0, 8.0
# Up to this many coordinates, eliminating for all searches at once beats a LAPACK call for each.
_ELIMINATED = 24


class Totals(NamedTuple):
    """The log-likelihood, its gradient, and the outer product of the scores or the Fisher information."""

    value: Any
    gradient: Any = None
    information: Any = None


class Start(NamedTuple):
    z: Any
    box: Box
    #: A search that heads for this maximum, if that has converged, stops without converging.
    known: Optimum


class _State(NamedTuple):
    trial: Any
    done: Any
    best: Optimum
    gradient: Any
    #: Recent steps and the fall in the gradient over each, oldest first.
    moves: Any
    falls: Any
    #: The least curvature of each coordinate. One that a single observation decides, as the first can a
    #: centre, has no squared score left at its maximum, so the information may only fall gradually.
    floor: Any
    #: The trust radius, and the share of the full step to try next.
    radius: Any
    damping: Any
    #: How many trials there have been, and how many in a row have gained next to nothing.
    rounds: Any
    stalls: Any


def _dot(a: Array, b: Array) -> Array:
    """Of a vector or a matrix with a vector."""
    return (a * b).sum(axis=-2)


def _with_diagonal(matrix: Array, diagonal: Any) -> Array:
    return jnp.where(np.eye(len(matrix), dtype=bool)[..., None], diagonal, matrix)


def _diagonal(matrix: Array) -> Array:
    return matrix.reshape(-1, matrix.shape[-1])[:: len(matrix) + 1]


def _longest(step: Array, box: Box) -> Array:
    return jnp.where(box.linear, 0.0, jnp.abs(step)).max(axis=0)


def _solve(matrix: Array, vector: Array) -> Array:
    """For a positive definite matrix, which needs no pivoting."""
    if len(matrix) > _ELIMINATED:
        return jnp.linalg.solve(jnp.moveaxis(matrix, -1, 0), vector.T[..., None])[..., 0].T

    def eliminate(pivot: Array, rows: Array) -> Array:
        row = rows[pivot] / rows[pivot, pivot]
        return jnp.where(
            jnp.arange(len(rows))[:, None, None] == pivot, row, rows - rows[:, pivot, None] * row
        )

    rows = jnp.concatenate([matrix, vector[:, None]], axis=1)
    return lax.fori_loop(np.uint32(0), np.uint32(len(rows)), eliminate, rows)[:, -1]


def _bfgs_update(curvature: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
    move, fall = pair
    expected = _dot(curvature, move)
    assumed, seen = _dot(move, expected), _dot(move, fall)
    # Powell's damping keeps the matrix positive definite where the surface is not concave.
    trust = jnp.where(seen < 0.1 * assumed, 0.9 * assumed / (assumed - seen), 1.0)
    fall = trust * fall + (1 - trust) * expected
    both = jnp.stack([fall / jnp.sqrt(_dot(move, fall)), expected / jnp.sqrt(assumed)])
    gain, loss = lax.optimization_barrier(jnp.where(jnp.isfinite(both).all(axis=(0, 1)), both, 0.0))
    return curvature + (gain[:, None] * gain - loss[:, None] * loss), None


def _curvature(state: _State) -> Array:
    information, ridge = state.best.information, max(1e-9, 100 * float(floats().eps))
    curvature = _with_diagonal(information, jnp.maximum(_diagonal(information) * (1 + ridge), state.floor))
    # Overdispersion or a fat tail scales the whole outer product, and the last step tells by how much.
    move, fall = state.moves[-1], state.falls[-1]
    ratio = _dot(move, fall) / _dot(move, _dot(curvature, move))
    curvature *= jnp.where((ratio > 0) & (ratio < 0.3), ratio / 0.3, 1.0)
    return lax.scan(_bfgs_update, curvature, (state.moves, state.falls))[0]


def _newton_step(state: _State, box: Box) -> Array:
    """In the coordinates that no bound holds. Each is scaled first, so units do not matter."""
    z, gradient, curvature = state.best.z, state.gradient, _curvature(state)
    # A flat coordinate would take a huge step, and shortening that would starve the others.
    scale = lax.rsqrt(
        _diagonal(curvature) + jnp.where(box.linear, 0.0, jnp.abs(gradient) / (2 * state.radius))
    )
    at_low, at_high = z <= box.low, z >= box.high

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        own = jnp.where(carry[0], 0.0, scale)
        scaled = curvature * own[:, None] * own
        scaled = _with_diagonal(
            jnp.where(jnp.isfinite(scaled), scaled, 0.0), 1 + max(1e-12, 8 * floats().eps)
        )
        step = own * _solve(scaled, own * gradient)
        blocked = (at_low & (step < 0)) | (at_high & (step > 0))
        return carry[0] | blocked, step, blocked.any()

    held = (at_low & (gradient <= 0)) | (at_high & (gradient >= 0)) | ~jnp.isfinite(scale)
    return lax.while_loop(lambda carry: carry[2], solve, (held, z, jnp.array(True)))[1]


def _next_trial(state: _State, step: Array, box: Box) -> Array:
    """The step, cut short by the radius, the first bound in its way, and the damping."""
    z, bound = state.best.z, jnp.where(step > 0, box.high, box.low)
    room = jnp.where(step != 0, (bound - z) / step, jnp.inf)
    share = (
        jnp.minimum(jnp.minimum(state.radius / _longest(step, box), room.min(axis=0)), 1.0) * state.damping
    )
    return jnp.where(room <= share * (1 + 1e-9), bound, z + share * step)


def _heads_for_known(start: Start, best: Optimum, step: Array) -> Array:
    known, miss = start.known, best.z + step - start.known.z
    is_near = (_dot(miss, _dot(known.information, miss)) < 0.25) & (_longest(miss, start.box) < 0.5)
    return is_near & known.converged & (best.value <= known.value)


class Scoring(Optimiser):
    """Searches share the program of a step if they differ only in thresholds that are NumPy's floats."""

    #: The squared distance to the maximum, in standard errors, from which it takes its last step unseen.
    tolerance: Any
    #: The longest such step.
    last_step: Any
    #: How many steps correct the curvature.
    memory: int = eqx.field(static=True)
    #: The share of a coordinate's curvature that it keeps, at least, for the next step.
    fade: float = eqx.field(static=True, default=0.0)
    #: Whether the corrections are dropped on meeting a bound, where the surface often changes its shape.
    restarts: bool = eqx.field(static=True, default=False)
    max_rounds: int = eqx.field(static=True, default=60)
    #: A search gives up if this many times the gain that it expects would leave it short of a known maximum.
    gain_factor: Any = np.float64(np.inf)
    #: The share of the log-likelihood that is added to the tolerance, as a smaller gain is lost in rounding.
    rounding: Any = np.float64(0.0)

    uses_derivatives = True

    def _tolerance(self, state: _State) -> Array:
        """No tighter than rounding in the gradient allows."""
        least = jnp.fmax(1e10 * float(floats().eps) ** 2, self.rounding * jnp.abs(state.best.value))
        return jnp.maximum(self.tolerance, least)

    def init(self, start: Start) -> _State:
        z, xp = start.z, namespace(start.z)
        vector, zero, history = (
            xp.zeros_like(z),
            xp.zeros(len(z)),
            xp.zeros((len(z), self.memory, z.shape[1])),
        )
        best, progress = Optimum.unseen(z), (zero + _RADIUS, zero + 1, zero, zero)
        return _State(z, zero > 0, best, vector, history, history, vector, *progress)

    def _after_trial(self, state: _State, seen: Totals, box: Box) -> _State:
        """The state with the trial accepted, or with a shorter step to try."""
        old, move, is_first = state.best, state.trial - state.best.z, state.rounds == 0
        gain, slope = seen.value - old.value, _dot(state.gradient, move)
        # Where rounding in a large log-likelihood hides a small gain, the slopes still show it.
        noise = 1e-4 + max(1e-13, float(floats().eps)) * jnp.abs(old.value)
        hidden_gain = (slope < 10 * noise) & (gain > -10 * noise) & (slope + _dot(seen.gradient, move) > 0)
        is_finite = jnp.isfinite(seen.value + seen.gradient.sum(axis=0) + seen.information.sum(axis=(0, 1)))
        longest = _longest(move, box)
        stretched = (longest > 0.5 * state.radius) & (gain > 0.5 * slope)
        radius = jnp.where(state.damping < 1, jnp.maximum(2 * longest, 0.5), state.radius * (1 + stretched))
        met_bound = (((state.trial <= box.low) | (state.trial >= box.high)) & (move != 0)).any(axis=0)

        def pushed(history: Array, newest: Array) -> Array:
            return jnp.where(self.restarts & met_bound, 0.0, jnp.concatenate([history[1:], newest[None]]))

        accepted = state._replace(
            done=~is_finite,
            best=old._replace(
                z=state.trial, value=jnp.fmax(seen.value, -jnp.inf), information=seen.information
            ),
            gradient=seen.gradient,
            moves=pushed(state.moves, move),
            falls=pushed(state.falls, state.gradient - seen.gradient),
            floor=self.fade * jnp.maximum(state.floor, _diagonal(old.information)),
            radius=jnp.minimum(radius, _MAX_RADIUS),
            damping=jnp.ones_like(gain),
        )
        shorter = jnp.fmin(jnp.fmax(slope / (2 * (slope - gain)), 0.1), 0.5)
        accept = is_first | (is_finite & ((gain > 1e-4 * slope) | hidden_gain))
        rejected = state._replace(damping=state.damping * shorter)
        state = jax.tree.map(lambda a, b: jnp.where(accept, a, b), accepted, rejected)
        stalls = jnp.where(~is_first & (slope < 0.1 * self._tolerance(state)), state.stalls + 1, 0)
        return state._replace(rounds=state.rounds + 1, stalls=stalls)

    def step(self, start: Start, state: _State, seen: Totals) -> _State:
        box, state = start.box, self._after_trial(state, seen, start.box)
        step = _newton_step(state, box)
        is_short = _longest(step, box) < self.last_step
        converged = (
            ~state.done
            & (_dot(state.gradient, step) < self._tolerance(state))
            & (is_short | (state.stalls >= 3))
        )
        reach = 0.1 + self.gain_factor * jnp.abs(_dot(state.gradient, step)) / 2
        gives_up = (
            (state.damping < 1e-10)
            | (state.rounds > self.max_rounds)
            | _heads_for_known(start, state.best, step)
            | (start.known.converged & (state.rounds > 1) & (state.best.value + reach < start.known.value))
        )
        last = jnp.clip(state.best.z + jnp.where(converged & is_short, step, 0.0), box.low, box.high)
        best = state.best._replace(z=last, converged=converged, step=step)
        return state._replace(
            trial=_next_trial(state, step, box), done=state.done | converged | gives_up, best=best
        )
