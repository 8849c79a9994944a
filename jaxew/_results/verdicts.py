"""Whether each fit can be believed, in words: its message, and one warning for a batch."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxew._distributions.averages import average
from jaxew._distributions.report import show
from jaxew._estimation import covariance, starts, ties
from jaxew._estimation.estimator import has_point
from jaxew._estimation.hardware import float64
from jaxew._estimation.status import CODE, STATUSES, Status, has_converged
from jaxew._models.abilities import Seasonal, TwoStep, description, is_mostly_unsolved, periods_of
from jaxew._options import ON_COMMAND_LINE, option
from jaxew._results import effects, runaways
from jaxew._results.batch import Batch
from jaxew._tables.errors import WARN
from jaxew._tables.seasonality import Seasonality

CONVERGED, NOT_SEARCHED = "the search converged", "no search was needed"
_DOUBTED = "in doubt"
# With fewer observations than this beyond one for each phase, no season can be afforded yet.
_SPARE_ROWS = 10


def _of_statuses(batch: Batch) -> np.ndarray:
    problem, estimates = batch.problem, batch.estimates
    least = starts.least_nobs(problem.parametrisation, estimates.values)
    if problem.selector is not None:
        least = estimates.candidates["parameters"][:, 0] + 2
    is_static = set(problem.parametrisation.dynamics) & set(problem.searched) or batch.is_combined
    outcome = "the fit is static" if is_static else "the estimates are only a guess"
    texts = {
        Status.converged: CONVERGED if problem.searched or batch.is_combined else NOT_SEARCHED,
        Status.degenerate: f"all observations are equal, so {outcome}",
        Status.too_short: f"fewer than {np.max(least):.0f} observations, so {outcome}",
        Status.not_converged: "the search did not converge; fix some parameters, or try another family",
    }
    found = np.array([texts.get(s, "") for s in STATUSES], object)[estimates.status]
    on_edge = estimates.status == CODE[Status.boundary]
    for name, sides in estimates.edges.items():
        found[on_edge & (sides < 0)] += f"; {name} is at the low end of its range"
        found[on_edge & (sides > 0)] += f"; {name} is at the high end of its range"
    for name, unknown in covariance.unidentified(problem, estimates).items():
        found[on_edge & unknown] += f"; the data do not identify {name}"
    return found


def _of_ties(batch: Batch) -> dict[int, str]:
    problem, status, panel = batch.problem, batch.estimates.status, batch.sample
    if not (problem.searched and ties.can_collapse(problem.model)):
        return {}
    ends_tied = status == CODE[Status.boundary]
    last = (panel.offsets[1:] - 1 - panel.trailing_gaps)[ends_tied]
    ends_tied[ends_tied] = panel.y[last - 1] == panel.y[last]
    members = np.flatnonzero(ends_tied | (status == CODE[Status.not_converged]))
    found = ties.find(problem.model, batch.estimates.values, panel, members)
    advice = np.where(
        found.is_early, ": take them as missing, or fit counts or a family with fixed tails", ""
    )
    return {
        i: f"the likelihood has no maximum, as the distribution collapses on the {found.count[i]:,} "
        f"values tied at {found.value[i] + 0:.10g}{advice[i]}"
        for i in np.flatnonzero(found.is_early | found.is_last).tolist()
    }


def _not_finite(batch: Batch) -> str:
    return f"the log-likelihood is not finite: {description(batch.problem.model)._overflow_advice}"


def _beyond_means(batch: Batch, members: np.ndarray) -> dict[int, str]:
    """Of the series whose average of h is one that their family cannot have."""
    family, panel, found = batch.problem.model._family, batch.sample, {}
    with float64():
        for member in (
            members.tolist() if getattr(family, "_may_lack_means", False) and not family._needs_x else ()
        ):
            own, dist = panel.take(np.array([member])), batch.model_of(member)._family
            mu = average(jax.vmap(dist.h)(own.y), own.observed, own.inputs.n)
            if np.isfinite(mu).all() and np.isnan(dist.theta(mu)).any():
                found[member] = (
                    f"no theta of {dist._title} has the data's mean of h(y), {show(mu)}, as its means do not "
                    "fill the hull of h: use another family"
                )
    return found


def _unsolved(count: int) -> str:
    return f"theta is NaN at {count:,} of the steps, where there is no unique answer or the solver failed"


def _of_winners(batch: Batch, members: np.ndarray, ask: Callable[[Batch], dict[int, str]]) -> dict[int, str]:
    """By position, what is said of the candidate with the most weight."""
    winners, found = batch.estimates.candidates["weight"][members].argmax(axis=1), dict[int, str]()
    for i, part in enumerate(batch.parts):
        if len(own := members[winners == i]):
            found |= {int(own[place]): text for place, text in ask(part.take(own)).items()}
    return found


def _dropped_seasons(batch: Batch, members: np.ndarray) -> dict[int, str]:
    model = batch.problem.model
    if batch.problem.selector is None or not isinstance(model, Seasonal) or model._period == 1:
        return {}
    has_none = np.broadcast_to(batch.bound._phases, len(batch)) == 0
    members = members[(has_none & (batch.fitted_nobs >= model._period + _SPARE_ROWS))[members]]
    panel, period = batch.sample.take(members), model._period
    # Static seasons may have taken it on.
    if not len(members) or any(abs(other / period - 1) < 0.01 for other in periods_of(model)):
        return {}
    is_plain = Seasonality.of(panel, np.arange(len(panel.y)), period).is_plain
    way = (
        f"--model 'adjusted(auto-ets, {period})'"
        if ON_COMMAND_LINE.get()
        else f"Adjusted(AutoETS(), {period})"
    )
    text = f"the data plainly have a season of {period} steps, but AICc chose a form with none: try {way}"
    return dict.fromkeys(members[is_plain].tolist(), text)


def _doubts(batch: Batch, members: np.ndarray) -> dict[int, str]:
    """By position, what is wrong with fits that have a usable status all the same."""
    if batch.parts:
        return _of_winners(batch, members, lambda part: _doubts(part, np.arange(len(part))))
    problem, estimates, panel = batch.problem, batch.estimates, batch.data.panel
    status, found = estimates.status[members], {}
    if isinstance(problem.model, TwoStep) and set(problem.model._moment_names) & set(problem.searched):
        # A family of vectors has a centre of many numbers, and long series are then too short for a search.
        is_long = panel.nobs[members] > 10 + 2 * math.prod(panel.y.shape[1:])
        text = f"{option('method', 'two_step')} needs far fewer"
        found = dict.fromkeys(members[(status == CODE[Status.too_short]) & is_long].tolist(), text)
    ran = members[has_converged(status)]
    is_finite = np.isfinite(estimates.log_likelihood[ran]) | has_point(estimates)[ran]
    found |= dict.fromkeys(ran[~is_finite].tolist(), _not_finite(batch))
    unsolved, is_lost = batch.unsolved, is_mostly_unsolved(problem.model, estimates.state, panel.lengths)
    found |= {i: _unsolved(unsolved[i]) for i in ran[is_lost[ran]].tolist()}
    found |= _dropped_seasons(batch, ran)
    advice = description(problem.model)._runaway_advice
    return found | {i: f"{text}: {advice}" for i, text in runaways.find(batch, ran[is_finite]).items()}


def messages(batch: Batch) -> np.ndarray:
    """What each series' status means for it."""
    if batch.parts:
        texts = _of_winners(batch, np.arange(len(batch)), lambda part: dict(enumerate(messages(part))))
        return np.array([texts[member] for member in range(len(batch))], object)
    found, status = _of_statuses(batch), batch.estimates.status
    failed = status == CODE[Status.not_converged]
    found[failed & ~np.isfinite(batch.estimates.log_likelihood)] = _not_finite(batch)
    for member, text in _of_ties(batch).items():
        found[member] = text if failed[member] else f"{found[member]}; {text}"
    for member, text in _beyond_means(batch, np.flatnonzero(failed)).items():
        found[member] = text
    for member, fault in batch.faults.items():
        found[member] = fault
    unsolved = batch.unsolved
    notes = {i: _unsolved(unsolved[i]) for i in np.flatnonzero(unsolved).tolist()}
    for member, text in (notes | _doubts(batch, np.arange(len(batch)))).items():
        found[member] = text if text == _not_finite(batch) else f"{found[member]}; {text}"
    found[batch.unscored] += "; the log-likelihood leaves out the steps that have no prediction"
    members, unseen = batch.unseen_seasons
    for member, count in zip(members, unseen.sum(axis=1), strict=True):
        found[member] += (
            f"; {count:,} of the seasons {'was' if count == 1 else 'were'} never observed in the rows that "
            "were fitted, so forecasts for those are NaN until a new fit has them"
        )
    found += effects.notes(batch.bound, batch.data)
    on_edge = status == CODE[Status.boundary]
    found[on_edge] = [message.removeprefix("; ") for message in found[on_edge]]
    for member, error in batch.data.errors.items():
        found[member] = error
    return found


def warn(
    batch: Batch,
    members: Any = slice(None),
    notes: Iterable[str] = (),
    *,
    single: bool = False,
    depth: int = 1,
) -> None:
    """One warning for the caller `depth` above ours: the `notes`, and the counts with a first case of each.

    It counts every series that is unusable, but looks for doubts only in the `members`.
    """
    members, status = np.arange(len(batch))[members], batch.outline.status
    kinds = {
        f"{failure}": np.flatnonzero(status == CODE[failure])
        for failure in (Status.invalid_data, Status.not_converged)
    }
    doubts = {} if batch.outline.state is None else _doubts(batch, members)
    parts = []
    for kind, flagged in (kinds | {_DOUBTED: np.array(sorted(doubts), int)}).items():
        if len(flagged):
            is_plain = kind == _DOUBTED and has_converged(status[flagged[0]])
            message = doubts[flagged[0]] if is_plain else messages(batch.take(flagged[:1]))[0]
            label = batch.data.label(flagged[0])
            counted = f"{len(flagged):,} of {len(batch):,} series are {kind} (series {label!r}: {message})"
            parts.append(
                counted if not single else message if is_plain else f"{STATUSES[status[0]]}: {message}"
            )
    if parts and not single:
        parts.append("`jaxew fit` lists each status" if ON_COMMAND_LINE.get() else "see .status and .message")
    if parts := [*notes, *parts]:
        WARN.get()("; ".join(parts), stacklevel=2 + depth)
