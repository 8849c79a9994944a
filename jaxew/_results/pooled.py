"""Series that learn from their group: what was asked for, the learning, and each series' fit given that."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxew._distributions.parameters import Values, assign
from jaxew._estimation import estimator, group_search, selection
from jaxew._estimation.blocks import put, take
from jaxew._estimation.dependence import summed
from jaxew._estimation.estimator import Estimates, Plan
from jaxew._estimation.group_search import Part, Parts
from jaxew._estimation.hardware import float64
from jaxew._estimation.pooling import Learnt, Pooling
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, Status, has_converged
from jaxew._models import origin
from jaxew._models.abilities import StaticEffects, needs_positive, sized
from jaxew._models.arguments import flag
from jaxew._models.selector import Forms, taken_by
from jaxew._options import option
from jaxew._tables import grouping, phases
from jaxew._tables.dataset import Columns, Dataset
from jaxew._tables.validation import validated


def requested(shared: Any, pool: Any, group: Any) -> Pooling | None:
    names = (shared,) if isinstance(shared, str) else tuple(() if shared is None else shared)
    if not (flag("pool", pool) or names):
        if group is not None:
            raise ValueError(
                f"{option('group').rstrip('=')} has no use without {option('shared')} or {option('pool')}"
            )
        return None
    if grouping.is_mapping(group):
        return Pooling(names, bool(pool), expected=grouping.as_dict(group, "group"))
    return Pooling(names, bool(pool), group)


def with_groups(pooling: Pooling | None, data: Dataset, source: Any, columns: Columns) -> Dataset:
    """With each series' group. They were read from `source`."""
    if pooling is None:
        return data
    if pooling.column is None and pooling.expected is None:
        return replace(data, groups=np.full(len(data), grouping.ALL, object))
    found = (
        pooling.expected if pooling.column is None else grouping.in_column(source, pooling.column, columns)
    )
    return replace(
        data, groups=grouping.of_ids(data.ids, found or {}, f"group: give it one by {option('group')}")
    )


def narrowed(data: Dataset, problem: Problem) -> Dataset:
    """With the inputs that one of several candidates has a use for."""
    inputs = taken_by(problem.model, data.panel.inputs)
    names = data.names if inputs.x is not None else replace(data.names, regressors=None, categories=())
    return replace(data, panel=replace(data.panel, inputs=inputs), names=names)


def _unknown(data: Dataset, problem: Any) -> tuple[Dataset, set[Any]]:
    data, labels = narrowed(data, problem), problem.pooling.known
    data = data.take(np.flatnonzero(grouping.places(labels, data.groups) < 0)) if labels else data
    return data, set(data.groups)


def _tallied(data: Dataset, problem: Any, labels: list[Any]) -> tuple[Dataset, Values]:
    model, timed = problem.model, phases.timed(problem.model, data)
    rows, groups = phases.observed_rows(validated(model, timed)), grouping.places(labels, data.groups)
    return data, model._findings.tally(*rows, groups, len(labels))


def _ranges(data: Dataset, problem: Problem, labels: list[Any]) -> tuple[Dataset, np.ndarray]:
    panel = validated(problem.model, phases.timed(problem.model, data)).panel
    return data, origin.tally(panel.ends, panel.nobs, grouping.places(labels, data.groups), len(labels))


def _origins(problem: Problem, parts: Parts, labels: list[Any]) -> Values:
    """Those of each group, where it learns a centre."""
    own = problem.parametrisation
    if not (found := origin.families(problem.model, set(own.learnt) & set(own.levels))):
        return {}
    tallies = parts.each(_ranges, problem, labels)
    shared = origin.families(problem.model, set(own.shared) & set(own.levels))
    return {name: origin.of_groups(found[name], tallies, is_shared=name in shared) for name in found}


def _alone(problem: Any, data: Dataset) -> Estimates:
    """A selector's fits, with no pooling."""
    data, presets = phases.prepared(problem.model, data, {})
    return selection.select(
        replace(problem, pooling=None), problem.selector, data.panel, Plan(presets), lambda count: None
    )


def _compared(data: Dataset, problem: Problem, labels: list[Any]) -> tuple[Dataset, Values]:
    """Sums of the table of candidates, with each series fitted alone."""
    table = (alone := _alone(problem, data)).candidates
    is_valid, is_fitted = alone.status != CODE[Status.invalid_data], np.isfinite(table["aicc"])
    # A candidate that a series is too short for counts as its worst.
    rows = {
        "aicc": np.where(is_fitted, table["aicc"], np.fmax.reduce(table["aicc"], axis=1, keepdims=True)),
        "log_likelihood": np.where(
            is_fitted, table["log_likelihood"], np.fmin.reduce(table["log_likelihood"], axis=1, keepdims=True)
        ),
        "parameters": table["parameters"],
        "fitted": is_fitted,
        "refused": table["status"] == CODE[Status.invalid_data],
        "series": np.ones_like(is_fitted),
    }
    rows = {name: np.nan_to_num(1.0 * own[is_valid]) for name, own in rows.items()}
    return data, summed(rows, grouping.places(labels, data.groups)[is_valid], len(labels))


def _choice(problem: Any, sums: Values) -> tuple[Values, Values]:
    """The presets of each group's candidate, and its table. That must allow every series, and fit most."""
    is_fit = (sums["refused"] == 0) & (sums["fitted"] > sums["fitted"].max(axis=1, keepdims=True) / 2)
    aicc, count = np.where(is_fit, sums["aicc"], np.nan), np.maximum(sums["series"], 1)
    best = np.nan_to_num(aicc, nan=np.inf).argmin(axis=1)
    status = np.where(is_fit, CODE[Status.converged], CODE[Status.too_short])
    status = np.where(sums["refused"] > 0, CODE[Status.invalid_data], status).astype(np.int8)
    columns = (
        status,
        np.rint(sums["parameters"] / count).astype(int),
        sums["log_likelihood"] + 0 * aicc,
        aicc,
        np.eye(aicc.shape[1])[best],
    )
    groups = problem.selector._groups()
    places = np.argsort(np.concatenate([group.positions for group in groups]))[best]
    presets = {
        name: np.concatenate([group.presets[name] for group in groups])[places] for name in groups[0].presets
    }
    return presets, dict(zip(Forms._columns, columns, strict=True))


def _as_part(
    data: Dataset, problem: Problem, labels: list[Any], known: Values
) -> tuple[Part, tuple[int, Any, int]]:
    """The data as a `Part`; and its greatest length, an observation's shape and their number."""
    groups = grouping.places(labels, data.groups)
    data, presets = phases.prepared(problem.model, data, take(known, groups))
    panel = data.panel
    return Part(panel, presets, groups, len(labels), data.all_ticks()), (
        int(panel.lengths.max(initial=0)),
        panel.y.shape[1:],
        int(panel.nobs.sum()),
    )


def _with_stand_in(part: Part, problem: Problem) -> tuple[Part, None]:
    """Where no series is valid, so that the prior has its shape."""
    first = np.zeros(1, int)
    return Part(
        estimator.stand_in(problem, part.panel), take(part.presets, first), first, part.count, first
    ), None


def learnt(problem: Problem, parts: Parts) -> Problem:
    """The problem, having learnt the groups that are new to it from some `Dataset`s."""
    pooling, model, parts = problem.pooling, problem.model, copy.copy(parts)
    if problem.parts:
        return replace(problem, parts=tuple(learnt(part, parts) for part in problem.parts))
    if pooling is None or not (labels := grouping.in_order(set().union(*parts.each(_unknown, problem)))):
        return problem
    names, candidates = problem.parametrisation.learnt, None
    known = problem.parametrisation.presets_in_group(names)
    known = {name: np.broadcast_to(value, (len(labels), *value.shape)) for name, value in known.items()}
    with float64():
        known |= _origins(problem, parts, labels)
        if isinstance(model, StaticEffects):
            known |= model._findings.of_groups(parts.total(_tallied, problem, labels), names)
        if problem.selector is not None:
            chosen, candidates = _choice(problem, parts.total(_compared, problem, labels))
            known |= chosen
        lengths, events, counts = zip(*parts.each(_as_part, problem, labels, known), strict=True)
        if not any(counts):
            parts.each(_with_stand_in, problem)
        found = group_search.learn(problem.with_model(sized(model, max(lengths), events[0], None)), parts)
    return replace(
        problem, pooling=pooling.with_groups(labels, found._replace(presets=known, candidates=candidates))
    )


def by_series(problem: Problem, data: Dataset) -> tuple[Any, np.ndarray]:
    """Each series' row of what was learnt; and the series that rule out their group's candidate."""
    if problem.pooling is None:
        return None, np.zeros(0, int)
    rows: Learnt = take(problem.pooling.learnt, grouping.places(problem.pooling.labels, data.groups))
    is_alone = np.zeros(len(data), bool)
    if problem.selector is not None:
        is_alone = needs_positive(assign(problem.model, rows.presets)) & (data.panel.ends[:, 0] <= 0)
    rows.prior.spread[is_alone], rows.covariance[is_alone] = np.inf, 0.0
    return rows, np.flatnonzero(is_alone)


def estimate(
    problem: Problem, data: Dataset, plan: Plan, report: Callable[[int], Any]
) -> tuple[Problem, Estimates]:
    """As `estimator.estimate`, once every group is learnt."""
    rows, alone = by_series(problem, data)
    problem, estimates = estimator.estimate(problem, data.panel, plan._replace(prior=rows.prior), report)
    estimates, ended = estimates._replace(candidates=rows.candidates), has_converged(estimates.status)
    for name, sides in rows.edges.items():
        estimates.edges[name][:] = sides
        estimates.status[ended & (sides != 0)] = CODE[Status.boundary]
    estimates.status[ended & ~rows.converged] = CODE[Status.not_converged]
    if len(alone):
        fresh = _alone(problem, data.take(alone))
        put(estimates, alone, fresh._replace(values=take(estimates.values, alone) | fresh.values))
    return problem, estimates
