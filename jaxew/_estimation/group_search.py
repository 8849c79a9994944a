"""The search for each group's shared values, and for the mean and spread of its other coordinates.

It is `Scoring` over the groups. Each trial maximises every series' own coordinates, which are then eliminated
from its gradient and information, so the cost is linear in the number of series. The spreads maximise the
marginal likelihood, by Laplace's approximation. All that crosses between parts of a panel is sums.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxew._distributions.parameters import Values, unset
from jaxew._estimation import dependence, drivers, estimator, hardware, starts
from jaxew._estimation.blocks import Slab, block_of, take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.dependence import eliminated, summed
from jaxew._estimation.optimiser import Optimum
from jaxew._estimation.panel import Panel
from jaxew._estimation.pooling import Learnt
from jaxew._estimation.problem import Problem
from jaxew._estimation.scoring import Scoring, Start, Totals
from jaxew._estimation.search import Search
from jaxew._estimation.status import CODE, Status
from jaxew._models.coordinates import Box
from jaxew._models.parametrisation import Prior
from jaxew._models.steps import select

_EXACT = Scoring(np.float64(1e-6), np.float64(1e-2), memory=12, fade=0.3)
_CYCLES, _TRIALS_IN_CYCLE = 10, 3
# A spread changes by at most this factor in a cycle.
# On a log or logit scale, its cap is the larger of `_WIDEST` and 3 times its first value.
_MOST_CHANGE, _WIDEST = 3.0, 2.5
_DIFFERENCE_STEP, _ROWS_PER_PARAMETER, _RIDGE = 1e-3, 30, 1e-3
_SETTLED = 0.01
_stepped = kernel(drivers.stepped)


class Parts:
    """The parts of a panel, which here are all at hand."""

    def __init__(self, parts: list[Any]) -> None:
        self.parts = parts

    def each(self, step: Callable[..., tuple[Any, Any]], *arguments: Any) -> list[Any]:
        """`step(part, *arguments)` gives a part's successor, and a small answer."""
        self.parts, answers = map(list, zip(*(step(part, *arguments) for part in self.parts), strict=True))
        return answers

    def total(self, step: Callable[..., tuple[Any, Any]], *arguments: Any) -> Any:
        return _total(self.each(step, *arguments))


def _total(answers: list[Any]) -> Any:
    known = [answer for answer in answers if answer is not None]
    return jax.tree.map(lambda *rows: sum(rows), *known) if known else None


class _Cohort(NamedTuple):
    """The series of a slab, each at its own maximum for the last trial."""

    slab: Slab
    search: Search
    groups: np.ndarray
    active: np.ndarray
    z: np.ndarray
    #: Added to the information of own coordinates. One that a single row decides has none at its maximum.
    ridge: np.ndarray

    def under(self, prior: Prior) -> "_Cohort":
        """With each series' row of `prior`, but for the coordinates that the series holds."""
        driver, (mean, spread) = self.search.driver, take(prior, self.groups)
        spread = np.where(driver.base.prior.spread == np.inf, np.inf, spread)  # type: ignore[union-attr]
        z, driver = (
            np.where(spread == 0, mean, self.z),
            replace(driver, base=driver.base._replace(prior=Prior(mean, spread))),
        )
        return self._replace(
            search=replace(self.search, driver=driver, box=self.search.box.holding(spread == 0, z)), z=z
        )


@dataclass(frozen=True)
class Part:
    panel: Panel
    presets: Values
    #: Each series' group, among so many, and each row's time.
    groups: np.ndarray
    count: int
    ticks: np.ndarray
    cohorts: tuple[_Cohort, ...] = ()

    def each_slab(self, problem: Problem, prior: Prior | None, work: Callable[..., Any]) -> list[Any]:
        """`work(slab, starts, search)`."""

        def one(slab: Slab) -> Any:
            block, own = block_of(problem.model, self.panel, slab), take(prior, self.groups[slab.members])
            first = starts.of_slab(
                slab.light, problem.parametrisation, take(self.presets, slab.members), own, block
            )
            if prior is None:  # so that its passes are those of the search
                free = 0 * first.as_vectors(problem.objective)[2].linear + np.inf
                first = first._replace(base=first.base._replace(prior=Prior(np.zeros_like(free), free)))
            return work(slab, first, estimator.search_of(problem.objective, slab, block, first))

        every = estimator.search_slabs(problem.model, self.panel, np.flatnonzero(self.panel.nobs))
        return [found for _, found in hardware.each(one, every)]


class _Guesses(NamedTuple):
    """Sums over each group's series: [group, start, coordinate], or without one of those axes."""

    value: Any
    weight: Any
    z: Any
    squares: Any
    information: Any
    #: Of the series that search a coordinate.
    searching: Any
    box: Box
    #: Zeros in the shape of each parameter's coordinates.
    by_name: Values


def _guessed(part: Part, problem: Problem) -> tuple[Part, Any]:
    def tally(slab: Slab, first: starts.Starts, search: Search) -> _Guesses:
        z, box, driver = search.starts, search.box, search.driver
        values = driver.values_at(z, ~first.is_constant & first.in_range)
        values = np.nan_to_num(np.maximum(values - values.max(axis=1, keepdims=True), -1e3))
        is_searched = box.low < box.high
        # A constant series' guesses are on a bound, and count only if there are no others.
        weight = (np.isfinite(z) & is_searched[:, None]) * np.where(first.is_constant, 1e-9, 1.0)[
            :, None, None
        ]
        information = np.einsum("nii->ni", driver.totals_at(z[:, 0]).information)  # type: ignore[attr-defined]
        is_known = np.isfinite(information) & ~first.is_constant[:, None]
        z, box = np.where(weight > 0, z, 0.0), Box(*(np.where(is_searched, side, 0.0) for side in box))
        rows = _Guesses(
            values,
            weight,
            weight * z,
            weight * z**2,
            np.where(is_known, information, 0),
            1.0 * is_searched,
            box,
            {name: np.zeros(own.low.shape) for name, own in first.box.items()},
        )
        return summed(rows, part.groups[slab.members], part.count)

    return part, _total(part.each_slab(problem, None, tally))


def _begun(part: Part, problem: Problem, prior: Prior) -> tuple[Part, None]:
    def begin(slab: Slab, first: starts.Starts, search: Search) -> _Cohort:
        active, ends = first.status == CODE[Status.converged], part.panel.ends[slab.members]
        if not problem.model.support.discrete:  # equal values say nothing of a spread
            is_tied = (ends[:, 0] == ends[:, 1]).reshape(len(ends), -1).all(axis=1)
            active &= ~(is_tied & (part.panel.nobs[slab.members] > 1) & problem.parametrisation.is_pooled)
        best = search.highest(active, thorough=not problem.parametrisation.is_pooled)
        driver: Any = search.driver
        ridge = _RIDGE * np.einsum("nii->ni", driver.totals_at(search.starts[:, 0]).information)
        ridge = np.where((driver.base.prior.spread == np.inf) & np.isfinite(ridge), ridge, 0.0)
        return _Cohort(
            slab, search, part.groups[slab.members], active & np.isfinite(best.value), best.z, ridge
        )

    return replace(part, cohorts=tuple(part.each_slab(problem, prior, begin))), None


def _in_group(cohort: _Cohort, totals: Totals) -> Totals:
    """Each series' objective in its group's coordinates, once its own have followed them."""
    (value, gradient, information), box, z = totals, cohort.search.box, cohort.z
    prior: Any = cohort.search.driver.base.prior
    coupling, curvature = dependence.in_group_terms(information, prior)
    columns = np.concatenate([gradient[..., None], coupling], axis=-1)
    information = information + cohort.ridge[..., None] * np.eye(z.shape[1])
    moves = coupling.mT @ eliminated(information, (box.low < z) & (z < box.high), columns)
    slope = np.where(prior.spread == 0, gradient, prior.precision * (z - prior.mean))
    return Totals(value, slope - moves[..., 0], curvature - moves[..., 1:])


def _tried(part: Part, prior: Prior, wanted: np.ndarray, tolerance: float) -> tuple[Part, Any]:
    def solve(cohort: _Cohort) -> tuple[_Cohort, Totals]:
        cohort, active = cohort.under(prior), cohort.active & wanted[cohort.groups]
        driver: Any = cohort.search.driver
        optimiser = replace(
            driver.objective.optimiser, tolerance=np.float64(tolerance), last_step=np.float64(0.1)
        )
        best = cohort.search.from_point(cohort.z, cohort.search.box, active, optimiser)
        z = select(active & np.isfinite(best.value), best.z, cohort.z)
        totals = driver.totals_at(z)
        # The last step is taken unseen, and is wild where the information has vanished.
        if (is_wild := active & best.converged & ~(totals.value > best.value - 10 * tolerance)).any():
            totals = driver.totals_at(z := select(is_wild, np.clip(z - best.step, *cohort.search.box[:2]), z))
        rows = _in_group(cohort := cohort._replace(z=z), totals)
        return cohort, summed(take(rows, active), cohort.groups[active], part.count)

    found = [result for _, result in hardware.each(solve, part.cohorts)]
    return replace(part, cohorts=tuple(cohort for cohort, _ in found)), _total([sums for _, sums in found])


class _Evidence(NamedTuple):
    """By group and coordinate, about the marginal likelihood."""

    #: Its score and information in the square of the spread.
    score: Any
    information: Any
    #: The slope of Laplace's log determinant in the mean. Without it, a short series' own level would take up
    #: the movement and the noise that its group shows.
    tilt: Any


def _concave(hessian: np.ndarray, prior: Prior, scale: np.ndarray) -> np.ndarray:
    """With what the likelihood adds to the prior made positive semidefinite."""
    precision, scale = prior.precision[..., None] * np.eye(len(scale.T)), scale[..., None] * scale[:, None]
    values, vectors = np.linalg.eigh(
        np.nan_to_num(((hessian + hessian.mT) / 2 - precision) * scale, posinf=0, neginf=0)
    )
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT / scale + precision


def _examined(part: Part, prior: Prior, tilted: np.ndarray) -> tuple[Part, Any]:
    def examine(cohort: _Cohort) -> _Evidence:
        slab, search, groups, active, z, _ = cohort = cohort.under(prior)
        driver: Any = search.driver
        own, box, totals = driver.base.prior, search.box, driver.totals_at(z)
        diagonal, is_own = np.einsum("nii->ni", totals.information), box.low < box.high
        inverse, scale = (
            eliminated(totals.information, is_own, np.eye(z.shape[1])),
            np.fmax(diagonal, 1e-100) ** -0.5,
        )
        steps = _DIFFERENCE_STEP * np.where(box.linear, scale, np.minimum(scale, 1))
        steps *= np.where(is_own & (z + steps > box.high), -1, 1)
        # The outer product of a few scores is so noisy that it would double the spreads.
        is_short = driver.objective.sums_scores & (
            part.panel.nobs[slab.members] < _ROWS_PER_PARAMETER * z.shape[1]
        )
        hessian, tilt = np.zeros_like(inverse), np.zeros_like(z)
        for i in np.flatnonzero(tilted | is_short.any()):
            _, gradient, information = driver.totals_at(z + steps * (np.arange(len(tilted)) == i))
            hessian[:, i] = (totals.gradient - gradient) / steps[:, [i]]
            tilt[:, i] = (
                tilted[i]
                * (inverse * (totals.information - information)).sum(axis=(1, 2))
                / (2 * steps[:, i])
            )
        if is_short.any():
            totals = totals._replace(
                information=select(is_short, _concave(hessian, own, scale), totals.information)
            )
        _, slope, curvature = _in_group(cohort, totals)
        curvature, share = (
            np.einsum("nii->ni", curvature),
            np.where(own.spread == 0, 1.0, own.precision / diagonal),
        )
        rows = np.nan_to_num([(slope**2 - curvature) / 2, curvature**2 / 2, share * tilt], posinf=0, neginf=0)
        return summed(_Evidence(*rows[:, active]), groups[active], part.count)

    return part, _total([found for _, found in hardware.each(examine, part.cohorts)])


def _scored(part: Part, prior: Prior) -> tuple[Part, list[dependence.Scores]]:
    def scores(cohort: _Cohort) -> dependence.Scores:
        slab, search, groups, active, z, _ = cohort.under(prior)
        return dependence.scores(
            search,
            z,
            active,
            part.panel.take(slab.members),
            part.ticks[part.panel.rows_of(slab.members)[0]],
            groups,
            part.count,
        )

    return part, [found for _, found in hardware.each(scores, part.cohorts)]


def _first_prior(problem: Problem, guesses: _Guesses, owners: np.ndarray) -> tuple[Prior, Box, np.ndarray]:
    """From the start that suits each group best; the box of the means; and the widest spreads."""
    own, searching = problem.parametrisation, np.maximum(guesses.searching, 1)
    skipped = int(bool(own.dynamics) and guesses.value.shape[1] > 1)
    best = np.arange(len(searching)), skipped + guesses.value[:, skipped:].argmax(axis=1)
    mean, squares = (
        np.nan_to_num(sums[best] / guesses.weight[best]) for sums in (guesses.z, guesses.squares)
    )
    scatter, error = np.sqrt(np.maximum(squares - mean**2, 0)), np.sqrt(searching / guesses.information)
    box = Box(guesses.box.low / searching, guesses.box.high / searching, guesses.box.linear > 0)
    spread = np.maximum(scatter, np.where(box.linear, np.nan_to_num(error, posinf=1.0), np.fmin(error, 0.5)))
    widest = np.where(box.linear, 10 * spread, np.maximum(_WIDEST, 3 * spread))
    spread = np.where(np.isin(owners, own.shared), 0.0, np.where(own.is_pooled, spread, np.inf))
    mean = np.clip(mean, box.low, box.high)
    return Prior(mean, spread), box.holding(spread == np.inf, mean), widest


def _maximised(
    parts: Parts,
    prior: Prior,
    box: Box,
    optimiser: Scoring,
    tolerance: float,
    tilt: Any = 0.0,
    is_done: Any = False,
) -> Optimum:
    """The means and shared values, for these spreads."""
    start = Start(prior.mean, box, Optimum.unseen(prior.mean))
    state = optimiser.init(start)
    state = state._replace(done=state.done | is_done)
    while not state.done.all():
        value, gradient, information = parts.total(
            _tried, prior._replace(mean=state.trial), ~state.done, tolerance
        )
        # The tilt is a slope at the start, and must not carry a flat coordinate far.
        moved = np.tanh(state.trial - prior.mean)
        seen = Totals(value + (tilt * moved).sum(axis=1), gradient + tilt * (1 - moved**2), information)
        state = select(state.done, state, jax.tree.map(np.asarray, _stepped(optimiser, start, state, seen)))
    return state.best


def _spreads(prior: Prior, evidence: _Evidence, widest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A step of scoring, and whether it was small.

    A boundary-avoiding prior, of log(spread), keeps it from 0 in a group of few series.
    """
    variance = prior.spread**2
    information = evidence.information + 1 / (2 * variance**2)
    step = (evidence.score + 1 / (2 * variance)) / information
    new = np.minimum(
        np.sqrt(np.clip(variance + step, variance / _MOST_CHANGE**2, variance * _MOST_CHANGE**2)), widest
    )
    new = np.where((variance > 0) & np.isfinite(new), new, prior.spread)
    change = np.nan_to_num(abs(new**2 - variance))
    return new, ~((change > 0.1 * variance) & (change**2 * information > 0.25)).any(axis=1)


def _pooled(
    parts: Parts, prior: Prior, box: Box, widest: np.ndarray, tilted: np.ndarray, sizes: np.ndarray
) -> tuple[Prior, np.ndarray]:
    """Means and spreads in turn, until each group's have settled. With them comes the last tilt."""
    # A mean need only be known well beside its spread.
    rough = replace(
        _EXACT,
        tolerance=np.maximum(0.05, 1e-3 * sizes),
        last_step=np.float64(0.1),
        max_rounds=_TRIALS_IN_CYCLE - 1,
    )
    tilt = np.zeros_like(prior.mean)
    is_done: Any = np.zeros(len(sizes), bool)
    for cycle in range(_CYCLES):
        prior = prior._replace(mean=_maximised(parts, prior, box, rough, 1e-2, tilt, is_done).z)
        evidence = parts.total(_examined, prior, tilted)
        spread, is_settled = _spreads(prior, evidence, widest)
        prior, tilt = select(is_done, (prior, tilt), (prior._replace(spread=spread), evidence.tilt))
        if (is_done := is_done | (is_settled & (cycle > 0))).all():
            break
    return prior, tilt


def learn(problem: Problem, parts: Parts) -> Learnt:
    """From `Part`s, of which some series has an observation."""
    own, guesses, tilt = problem.parametrisation, parts.total(_guessed, problem), np.zeros(())
    owners = problem.objective.shaped(guesses.by_name).parametrisation.owners
    prior, box, widest = _first_prior(problem, guesses, owners)
    parts.each(_begun, problem, prior)
    if own.is_pooled:
        tilted = np.isin(owners, own.dynamics + unset(problem.model._family))
        prior, tilt = _pooled(parts, prior, box, widest, tilted, guesses.searching.max(axis=1))
    elif own.shared != own.searched:
        # Each series' highest maximum may be another once the shared values are near theirs.
        prior = prior._replace(mean=_maximised(parts, prior, box, replace(_EXACT, max_rounds=10), 1e-4).z)
        parts.each(_begun, problem, prior)
    is_shared, converged = prior.spread == 0, np.ones(len(prior.mean), bool)
    covariance = np.zeros((*prior.mean.shape, len(owners)))
    if own.shared:
        best = _maximised(parts, prior, box.holding(~is_shared, prior.mean), _EXACT, 1e-7, tilt)
        tilt = tilt * (1 - np.tanh(best.z - prior.mean) ** 2)
        prior, converged = prior._replace(mean=best.z), best.converged
        _, slope, curvature = parts.total(_tried, prior, np.ones_like(converged), 1e-7)
        # Along a ridge the series' own searches leave more noise than there is left to gain.
        slope = np.where(
            np.where(slope + tilt > 0, best.z < box.high, best.z > box.low), is_shared * (slope + tilt), 0.0
        )
        converged = converged | ((slope**2 / (np.einsum("nii->ni", curvature) + 1)).sum(axis=1) < _SETTLED)
        every = [one for found in parts.each(_scored, prior) for one in found]
        covariance = dependence.covariance(every, (box.low < best.z) & (best.z < box.high))
        covariance *= is_shared[:, None] & is_shared[..., None]
    sides, edges = (prior.mean >= box.high).astype(np.int8) - (prior.mean <= box.low), {}
    for name in own.shared:
        edges[name] = sides[np.arange(len(sides)), (abs(sides) + (owners == name) * 2).argmax(axis=1)]
    return Learnt(prior, edges, converged, guesses.searching.any(axis=1), covariance, {})
