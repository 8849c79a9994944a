"""Scoring steps inside a box, for many searches at once. One that has settled leaves the batch.

The curvature is the outer product of the scores, corrected by BFGS updates from the last few steps, because
the outer product alone is far from the Hessian when the series is short or the model is wrong.
No search depends on its neighbours.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxew._estimation.blocks import put, take
from jaxew._estimation.problem import Box
from jaxew._estimation.sweep import Totals

#: Totals at the given coordinates, for the searches with the given numbers.
Evaluate = Callable[[np.ndarray, np.ndarray], Totals]

MAX_ROUNDS = 60
_RADIUS, _MAX_RADIUS = 2.0, 8.0


class Pace(NamedTuple):
    """How a search treats its curvature."""

    #: The squared distance to the peak, in standard errors, from which a search takes its last step unseen.
    tolerance: float
    #: The longest such step.
    last_step: float
    #: How many steps correct the curvature.
    memory: int
    #: The share of a coordinate's curvature that it keeps, at least, for the next step.
    fade: float
    #: Whether the corrections are dropped on meeting a wall, where the surface often changes its shape.
    forgets: bool


OUTER_PRODUCT = Pace(1e-7, 1e-2, 4, 0.3, forgets=False)
#: The Fisher information needs less correction, and its last step lands closer.
FISHER = Pace(3e-5, 0.1, 2, 0.0, forgets=True)
#: Enough to compare models: it leaves most log-likelihoods within 0.001 of their peaks.
HASTY = Pace(1e-2, 0.5, 1, 0.0, forgets=True)


class Peak(NamedTuple):
    z: np.ndarray
    totals: Totals
    settled: np.ndarray
    #: The step that would have come next.
    step: np.ndarray


class _Search(NamedTuple):
    number: np.ndarray
    z: np.ndarray
    totals: Totals
    box: Box
    #: Recent steps and the fall in the gradient over each, oldest first.
    moves: np.ndarray
    falls: np.ndarray
    radius: np.ndarray
    #: The share of the full step to try next.
    damping: np.ndarray
    #: How many steps in a row have gained nothing to speak of.
    idle: np.ndarray
    #: The least curvature of each coordinate. One that a single observation decides, as the first can a
    #: centre, has no squared score left at its peak, so the information may only fall gradually.
    floor: np.ndarray


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("nk,nk->n", a, b)


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrix, vector)


def _outer(vector: np.ndarray) -> np.ndarray:
    return np.einsum("ni,nj->nij", vector, vector)


def _diagonal(matrix: np.ndarray) -> np.ndarray:
    return np.einsum("nii->ni", matrix)


def _curvature(search: _Search) -> np.ndarray:
    curvature = search.totals.information.copy()
    _diagonal(curvature)[:] = np.maximum(_diagonal(curvature) * (1 + 1e-9), search.floor)
    # Overdispersion or a fat tail scales the whole outer product, and the last step tells by how much.
    move, fall = search.moves[:, -1], search.falls[:, -1]
    ratio = _dot(move, fall) / _dot(move, _times(curvature, move))
    too_large = (ratio > 0) & (ratio < 0.3)
    curvature[too_large] *= (ratio[too_large] / 0.3)[:, None, None]
    for move, fall in zip(search.moves.swapaxes(0, 1), search.falls.swapaxes(0, 1), strict=True):
        if not move.any():
            continue
        expected = _times(curvature, move)
        assumed, seen = _dot(move, expected), _dot(move, fall)
        # Powell's damping keeps the matrix positive definite where the surface is not concave.
        trust = np.where(seen < 0.1 * assumed, 0.9 * assumed / (assumed - seen), 1.0)[:, None]
        fall = trust * fall + (1 - trust) * expected
        gain, loss = fall / np.sqrt(_dot(move, fall))[:, None], expected / np.sqrt(assumed)[:, None]
        unusable = ~np.isfinite(gain + loss).all(axis=1)
        gain[unusable] = loss[unusable] = 0.0
        curvature += _outer(gain) - _outer(loss)
    return curvature


def _solve(curvature: np.ndarray, gradient: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Newton's step in the coordinates that are not held. Each is scaled first, so units do not matter."""
    scale = 1 / np.sqrt(_diagonal(curvature))
    scale = np.where(held | ~np.isfinite(scale), 0.0, scale)
    scaled = curvature * scale[:, :, None] * scale[:, None]
    scaled[~np.isfinite(scaled)] = 0.0
    _diagonal(scaled)[:] = 1 + 1e-12
    return scale * np.linalg.solve(scaled, (scale * gradient)[..., None])[..., 0]


def _full_step(search: _Search) -> np.ndarray:
    z, gradient, box = search.z, search.totals.gradient, search.box
    curvature = _curvature(search)
    # A flat coordinate would take a huge step, and shortening that would starve the others.
    _diagonal(curvature)[:] += np.where(box.linear, 0.0, np.abs(gradient) / (2 * search.radius[:, None]))
    at_low, at_high = z <= box.low, z >= box.high
    held = (at_low & (gradient <= 0)) | (at_high & (gradient >= 0))
    step = _solve(curvature, gradient, held)
    while (again := (blocked := (at_low & (step < 0)) | (at_high & (step > 0))).any(axis=1)).any():
        held |= blocked
        step[again] = _solve(curvature[again], gradient[again], held[again])
    return step


def _longest(step: np.ndarray, box: Box) -> np.ndarray:
    return np.where(box.linear, 0.0, np.abs(step)).max(axis=1)


def _trial(search: _Search, step: np.ndarray) -> np.ndarray:
    """The step, cut short by the radius, the first wall in its way, and the damping."""
    wall = np.where(step > 0, search.box.high, search.box.low)
    room = np.where(step != 0, (wall - search.z) / step, np.inf)
    share = np.minimum(np.minimum(search.radius / _longest(step, search.box), room.min(axis=1)), 1.0)
    share = (share * search.damping)[:, None]
    return np.where(room <= share * (1 + 1e-9), wall, search.z + share * step)


def is_finite(totals: Totals) -> np.ndarray:
    return np.isfinite(totals.value + totals.gradient.sum(axis=1) + totals.information.sum(axis=(1, 2)))


def _moved(search: _Search, trial: np.ndarray, totals: Totals, pace: Pace) -> _Search:
    """The search after seeing the totals at its trial point. It takes over both, and may write to them."""
    move, old = trial - search.z, search.totals
    gain, slope, end_slope = totals.value - old.value, _dot(old.gradient, move), _dot(totals.gradient, move)
    # Where rounding in a large log-likelihood hides a small gain, the slopes still show it.
    noise = 1e-4 + 1e-13 * np.abs(old.value)
    hidden_gain = (slope < 10 * noise) & (gain > -10 * noise) & (slope + end_slope > 0)
    accept = is_finite(totals) & ((gain > 1e-4 * slope) | hidden_gain)
    shorter = np.clip(np.nan_to_num(slope / (2 * (slope - gain))), 0.1, 0.5)
    longest = _longest(move, search.box)
    stretched = (longest > 0.5 * search.radius) & (gain > 0.5 * slope)
    radius = np.where(search.damping < 1, np.maximum(2 * longest, 0.5), search.radius * (1 + stretched))
    accepted = search._replace(
        z=trial,
        totals=totals,
        moves=np.concatenate([search.moves[:, 1:], move[:, None]], axis=1),
        falls=np.concatenate([search.falls[:, 1:], (old.gradient - totals.gradient)[:, None]], axis=1),
        radius=np.minimum(radius, _MAX_RADIUS),
        damping=np.ones(len(move)),
        floor=pace.fade * np.maximum(search.floor, _diagonal(old.information)),
    )
    if pace.forgets:
        met_wall = (((trial <= search.box.low) | (trial >= search.box.high)) & (move != 0)).any(axis=1)
        accepted.moves[met_wall] = accepted.falls[met_wall] = 0.0
    if not accept.all():
        put(accepted, ~accept, take(search._replace(damping=search.damping * shorter), ~accept))
    return accepted._replace(idle=np.where(slope < 0.1 * pace.tolerance, search.idle + 1, 0))


def _is_bound_for(known: Peak, search: _Search, step: np.ndarray) -> np.ndarray:
    """Whether a search is below a known peak, and its next step lands on it."""
    miss = search.z + step - known.z
    near = (_dot(miss, _times(known.totals.information, miss)) < 0.25) & (_longest(miss, search.box) < 0.5)
    return near & known.settled & (search.totals.value <= known.totals.value)


def climb(
    evaluate: Evaluate, z: np.ndarray, box: Box, known: Peak | None = None, pace: Pace = OUTER_PRODUCT
) -> Peak:
    """Maximise from each row of `z`. A search that heads for its `known` peak is dropped, unsettled."""
    count, size = z.shape
    number, history = np.arange(count), np.zeros((count, pace.memory, size))
    totals = evaluate(z, number)
    peak = Peak(z.copy(), take(totals, number), np.zeros(count, bool), np.zeros_like(z))
    ones = np.ones(count)
    search = _Search(
        number, z, totals, box, history, history, _RADIUS * ones, ones, 0 * number, np.zeros_like(z)
    )
    search = take(search, is_finite(totals))
    for rounds_left in range(MAX_ROUNDS, -1, -1):
        if not len(search.number):
            break
        step = _full_step(search)
        decrement = _dot(search.totals.gradient, step)
        short = _longest(step, search.box) < pace.last_step
        settled = (decrement < pace.tolerance) & (short | (search.idle >= 3))
        leaving = settled | (search.damping < 1e-10) | (rounds_left == 0)
        if known is not None:
            leaving |= _is_bound_for(take(known, search.number), search, step)
        if leaving.any():
            last = np.clip(search.z + np.where((settled & short)[:, None], step, 0.0), *search.box[:2])
            put(peak, search.number[leaving], take(Peak(last, search.totals, settled, step), leaving))
            search, step = take((search, step), ~leaving)
        if len(search.number):
            trial = _trial(search, step)
            search = _moved(search, trial, evaluate(trial, search.number), pace)
    return peak
