"""A batch with more rows: each series is carried on, filtered again, or estimated again."""

from collections.abc import Iterator
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from jaxew._distributions.parameters import assign
from jaxew._estimation import estimator
from jaxew._estimation.blocks import blank, put, take
from jaxew._estimation.estimator import Estimates, Plan
from jaxew._estimation.group_search import Parts
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, Status, has_converged
from jaxew._models.abilities import StaticEffects, needs_positive
from jaxew._options import option
from jaxew._results import pooled
from jaxew._results.batch import Batch
from jaxew._tables import phases, spacing
from jaxew._tables.dataset import Dataset
from jaxew._tables.errors import check_size
from jaxew._tables.validation import validated, with_withheld, withholding

_FITTED_AFRESH = [CODE[status] for status in (Status.degenerate, Status.too_short, Status.invalid_data)]
# Estimates from fewer observations are not to be kept for long.
_FEW = 30


def checked_refit(refit: Any) -> bool | str:
    if isinstance(refit, bool | np.bool_):
        return bool(refit)
    if not (isinstance(refit, str) and refit == "auto"):
        raise ValueError(f"refit must be True, False or 'auto', but it is {refit!r}")
    return refit


def as_given(data: Dataset) -> Dataset:
    """A batch's data as they were read, those of invalid series too."""
    return with_withheld(phases.as_read(data))


def touched(batch: Batch, data: Dataset, kept: np.ndarray) -> np.ndarray:
    """Whether each series is new, or has a row that is new or changed."""
    return (kept < data.panel.lengths) | (np.arange(len(data)) >= len(batch))


def carried_over(batch: Batch, data: Dataset, kept: np.ndarray) -> Estimates:
    """A copy of the estimates, with those of an invalid series for each new one."""
    estimates, old = estimator.invalid(batch.estimates, len(data)), batch.data
    put(estimates, np.arange(len(old)), batch.estimates)
    if old.ticks is not None and len(moved := np.flatnonzero(kept[: len(old)] == 0)):
        last = old.ticks_at(moved, estimates.fitted_length[moved] - 1)
        estimates.fitted_length[moved] = data.rows_until(moved, last)
    return estimates


def is_due(estimates: Estimates, nobs: np.ndarray, refit: Any) -> np.ndarray:
    """Whether each series is to be estimated again for the sake of its later rows."""
    if refit is None or refit is True:
        return np.full(len(nobs), bool(refit))
    has_doubled = (nobs >= 2 * estimates.fitted_nobs) & (estimates.status != CODE[Status.invalid_data])
    return has_doubled & (estimates.is_provisional | (refit == "auto"))


def remarks(batch: Batch, members: np.ndarray) -> list[str]:
    """What to say of the members' estimates: that they rest on little of the data, or could not be made."""
    estimates, nobs, found = batch.estimates, batch.data.panel.nobs, []

    def some(members: Any, why: str) -> str:
        case = f"series {batch.data.label(members[0])!r}: {why}"
        return f"({why})" if batch.alone else f"in {len(members):,} series ({case})"

    is_outgrown = (estimates.fitted_nobs < _FEW) & is_due(estimates, nobs, "auto")
    members = members[(is_outgrown & ~np.isin(estimates.status, _FITTED_AFRESH))[members]]
    if batch.problem.has_estimates and len(members):
        sizes = f"{estimates.fitted_nobs[members[0]]:,} of {nobs[members[0]]:,} observations"
        found.append(
            f"the estimates rest on few rows {some(members, sizes)}: {option('refit', 'auto')} makes them "
            "again whenever the data have doubled"
        )
    if stuck := sorted(batch.setbacks):
        found.append(
            f"the estimates stay, as no new ones can be made {some(stuck, batch.setbacks[stuck[0]])}"
        )
    return found


def _with_phases(batch: Batch, data: Dataset, kept: np.ndarray) -> tuple[Dataset, np.ndarray, dict[int, str]]:
    """The data with times and closed phases, and whether each series' effects are to be found again.

    Last come the faults of those that have a value at a closed step.
    """
    model, old = batch.problem.model, batch.data
    data = phases.timed(model, data)
    changed, opened = np.zeros(len(data), bool), dict[int, str]()
    if isinstance(model, StaticEffects):
        values = blank(batch.estimates.values, len(data))
        put(values, np.arange(len(old)), batch.estimates.values)
        # A row that made an update open a closed phase may have been taken back.
        revised = np.flatnonzero((kept[: len(old)] == 0) & batch.estimates.is_provisional)
        if len(revised) and batch.problem.pooling is None:
            changed[revised] = phases.has_new_closure(model, take(values, revised), data.take(revised))
        data, opened = phases.without_closed_zeros(model, values, data)
        changed[list(opened)] = True
        changed |= assign(model, values)._findings.is_waiting
    if old.panel.inputs.time is not None:  # more rows may show another calendar
        members = np.flatnonzero((old.panel.lengths > 0) & (data.panel.lengths[: len(old)] > 0))
        for positions in (0 * members, old.panel.lengths[members] - 1):
            now = data.rows_until(members, old.ticks_at(members, positions)) - 1
            times = (
                own.inputs.time[own.offsets[members] + at]
                for own, at in ((old.panel, positions), (data.panel, now))
            )
            changed[members] |= np.not_equal(*times)
    return data, changed, opened


def _put_rows(data: Dataset, members: np.ndarray, own: Dataset) -> None:
    old, new = ((d.panel.y, d.panel.inputs, d.closed_zeros) for d in (data, own))
    put(old, data.panel.rows_of(members)[0], new)


def _relearnt(problem: Problem, read: Dataset) -> Problem:
    """With every group learnt anew."""
    if problem.pooling is None:
        return problem
    unlearnt = replace(problem, pooling=replace(problem.pooling, labels=(), learnt=None))
    return pooled.learnt(unlearnt, Parts([read]))


def _cannot_go_on(problem: Problem, estimates: Estimates, data: Dataset) -> np.ndarray:
    """Whether each series has no estimates that later rows can be run through."""
    found = np.isin(estimates.status, _FITTED_AFRESH)
    if problem.selector is not None:  # the new rows may rule out what was chosen
        found |= needs_positive(assign(problem.model, estimates.values)) & (data.panel.ends[:, 0] <= 0)
    return found


def _refits(
    problem: Problem, estimates: Estimates, read: Dataset, afresh: np.ndarray, again: np.ndarray, single: bool
) -> Iterator[tuple[np.ndarray, Batch]]:
    """Some series and their new fits: first those with nothing to start from, and then the others."""
    is_warm = again & ~afresh & has_converged(estimates.status)
    for flags, start in (((afresh | again) & ~is_warm, None), (is_warm, estimates.values)):
        if len(members := np.flatnonzero(flags)):
            fresh = Batch.fitted(
                problem, read.take(members), single=single, plan=Plan({}, start=start).of(members)
            )
            problem = replace(problem, pooling=fresh.problem.pooling)
            yield members, fresh


def _without_setbacks(
    members: np.ndarray, fresh: Batch, is_sound: np.ndarray
) -> tuple[np.ndarray, Batch, dict[int, str]]:
    """Sound data that cannot be fitted now keep the estimates that they have. Last come the reasons."""
    stays = np.isin(np.arange(len(members)), list(fresh.data.errors)) & is_sound[members]
    reasons = {int(members[i]): fresh.data.errors[i] for i in np.flatnonzero(stays).tolist()}
    return members[~stays], fresh.take(np.flatnonzero(~stays)), reasons


@singledispatch
def extended(
    batch: Batch, read: Dataset, kept: np.ndarray, refit: Any = False, *, single: bool = False
) -> Batch:
    """The batch for the data `read`, whose series start with `kept` rows of its own: all of them, or none.

    With `refit` None, no series is estimated again.
    """
    read = spacing.from_times(read) if batch.data.panel.inputs.dt is not None else read
    longest = read.panel.lengths.max()
    check_size(len(read), longest, len(read.panel.y))
    batch = batch.with_room(longest)
    problem = _relearnt(batch.problem, read) if refit is True else batch.problem
    estimates, is_touched = carried_over(batch, read, kept), touched(batch, read, kept)
    data, changed, opened = _with_phases(batch, read, kept)
    data = validated(problem.model, data)

    had_fit = estimates.status != CODE[Status.invalid_data]
    is_valid = ~np.isin(np.arange(len(data)), list(data.errors))
    afresh = (changed | _cannot_go_on(problem, estimates, data)) & is_touched & (refit is not None)
    afresh |= had_fit & ~is_valid
    again = is_due(estimates, data.panel.nobs, refit) & problem.has_estimates

    errors, setbacks, is_done = batch.data.errors | data.errors, dict[int, str](), ~had_fit
    data = replace(data, panel=data.panel.rearranged(np.array, data.panel.lengths))  # a copy, to write to
    for members, fresh in list(_refits(problem, estimates, read, afresh, again, single)):
        members, fresh, failed = _without_setbacks(members, fresh, had_fit & is_valid)
        setbacks |= failed
        fresh.estimates.is_provisional[:] = (estimates.is_provisional | afresh)[members]
        problem = replace(problem, pooling=fresh.problem.pooling)
        problem, estimates = estimator.merged(problem, estimates, members, fresh.estimates, longest)
        _put_rows(data, members, fresh.data)
        is_done[members] = True
        errors = {i: errors[i] for i in errors.keys() - set(members.tolist())}
        errors |= {int(members[i]): error for i, error in fresh.data.errors.items()}

    data = phases.without_closed_values(problem.model, estimates.values, data, setbacks.keys() & opened)
    invalid = np.flatnonzero(estimates.status == CODE[Status.invalid_data])
    data.panel.y[data.panel.rows_of(invalid)[0]] = np.nan
    data = withholding(replace(data, panel=replace(data.panel), errors=errors), read)
    estimator.carry_on(problem.model, estimates, data.panel, np.flatnonzero(is_touched & ~is_done), kept)
    return Batch(problem, data, estimates, calibration=batch.calibration, setbacks=setbacks)
