"""The estimator: any model, on every series of a panel."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxew._distributions.parameters import assign, unset
from jaxew._estimation import kernels
from jaxew._estimation.blocks import Slab, blank, put, slabs, take
from jaxew._estimation.panel import Block, Panel
from jaxew._estimation.problem import Box, Problem
from jaxew._estimation.search import Found, Search
from jaxew._estimation.status import CODE, Status
from jaxew._models.contract import State, Values


class Estimates(NamedTuple):
    """Arrays with a row for each series."""

    #: Whatever the caller's model left open.
    values: Values
    status: np.ndarray
    #: For each searched parameter: −1 at the low end of its range, 1 at the high end, and otherwise 0.
    edges: dict[str, np.ndarray]
    #: The one value of a series whose fitted law has no spread, per unit of n, and otherwise NaN.
    point: np.ndarray
    #: How many rows the estimates were made from.
    fitted_length: np.ndarray
    state: State
    log_likelihood: np.ndarray


def parameter_count(problem: Problem, values: Values) -> int:
    """How many numbers are estimated. A symmetric matrix counts each pair once."""
    model = assign(problem.model, take(values, 0))
    return sum(model._range(name).free_count(values[name].shape[1:]) for name in unset(problem.model))


def estimate(problem: Problem, panel: Panel, report: Callable[[int], Any] = lambda count: None) -> Estimates:
    """Fit each series that has an observation; the rest are invalid. `report` hears how many are done."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        members = np.flatnonzero(panel.nobs)
        report(len(panel) - len(members))
        estimates = None
        for slab in slabs(panel, members):
            part = _fit_slab(problem, panel, slab)
            estimates = estimates or _invalid(part, len(panel))
            put(estimates, slab.members, part)
            report(len(slab.members))
        return estimates or _invalid(_stand_in(problem, panel), len(panel))


def _invalid(like: Estimates, count: int) -> Estimates:
    return blank(like, count)._replace(status=np.full(count, CODE[Status.invalid_data], np.int8))


def _stand_in(problem: Problem, panel: Panel) -> Estimates:
    """Estimates of the right shapes, for when no series is valid."""
    y = np.asarray(problem.model.dist.support.example(panel.y.shape[1:]))[None]
    inputs = jax.tree.map(lambda rows: np.ones((1, *rows.shape[1:])), panel.inputs)
    single = Panel(y, np.array([0, 1]), inputs)
    return _fit_slab(problem, single, next(slabs(single, np.array([0]))))


def _fit_slab(problem: Problem, panel: Panel, slab: Slab) -> Estimates:
    block, count = panel.block(slab.members, slab.length), len(slab.members)
    estimates = Estimates(
        values={},
        status=np.full(count, CODE[Status.converged], np.int8),
        edges={name: np.zeros(count, np.int8) for name in problem.searched},
        point=np.full((count, *panel.y.shape[1:]), np.nan),
        fitted_length=panel.lengths[slab.members],
        state=None,
        log_likelihood=np.empty(count),
    )
    if unset(problem.model):
        estimates = _estimated(problem, slab, block, panel.nobs[slab.members], estimates)
    state, log_likelihood = slab.map(kernels.run, problem.model, estimates.values, None, block)
    searched = np.isin(estimates.status, [CODE[Status.converged], CODE[Status.boundary]]) & bool(
        unset(problem.model)
    )
    estimates.status[searched & ~np.isfinite(log_likelihood)] = CODE[Status.not_converged]
    # A point mass has probability 1 among counts, and no density among continuous values.
    log_likelihood[has_point(estimates)] = 0.0 if problem.model.dist.support.discrete else np.nan
    return estimates._replace(state=state, log_likelihood=log_likelihood)


def has_point(estimates: Estimates) -> np.ndarray:
    return ~np.isnan(estimates.point).all(axis=tuple(range(1, estimates.point.ndim)))


def _joined(parts: list[np.ndarray], leading: int) -> np.ndarray:
    return np.concatenate(
        [p.reshape(*p.shape[:leading], math.prod(p.shape[leading:])) for p in parts], axis=-1
    )


def _search_from(problem: Problem, slab: Slab, block: Block, starts: kernels.Starts) -> Search:
    names = problem.searched
    problem = dataclasses.replace(problem, shapes=tuple(starts.box[name].low.shape[1:] for name in names))
    box = Box(*(_joined(list(parts), 1) for parts in zip(*(starts.box[name] for name in names), strict=True)))
    candidates = _joined([starts.candidates[name] for name in names], 2)
    candidates = np.clip(candidates, box.low[:, None], box.high[:, None])
    return Search(problem, slab, block, starts.base, candidates, box)


def _estimated(
    problem: Problem, slab: Slab, block: Block, nobs: np.ndarray, estimates: Estimates
) -> Estimates:
    """`estimates` with the values, and what the search has to say of them."""
    starts: kernels.Starts = slab.map(kernels.starts, problem, block)
    values, status = jax.tree.map(np.copy, starts.base), estimates.status
    status[starts.is_constant] = CODE[Status.degenerate]
    status[nobs < parameter_count(problem, values) + 2] = CODE[Status.too_short]
    is_static, collapsed = status != CODE[Status.converged], ~starts.in_range

    if problem.searched:
        search = _search_from(problem, slab, block, starts)
        owners = search.problem.owners
        if len(lanes := np.flatnonzero(~is_static)):
            found = search.best(lanes)
            put(values, lanes, found.values)
            status[lanes] = _status_of(found)
            for name in problem.searched:
                own = found.edges[:, owners == name]
                estimates.edges[name][lanes] = own[np.arange(len(lanes)), np.abs(own).argmax(axis=1)]
        if problem.frees_distribution and len(lanes := np.flatnonzero(is_static & starts.in_range)):
            found = search.static(lanes)
            # A static parameter that runs off is shrinking the law to a point.
            collapsed[lanes] = found.ran_off
            exact = slab.map(kernels.moments, problem.model, found.values, block, lanes=lanes)
            put(values, lanes, found.values | {name: exact[name] for name in exact if name in values})

    collapsed &= starts.is_constant
    estimates.point[collapsed] = starts.level[collapsed]
    return estimates._replace(values=values)


def _status_of(found: Found) -> np.ndarray:
    usable = np.where(found.edges.any(axis=1), CODE[Status.boundary], CODE[Status.converged])
    return np.where(found.settled, usable, CODE[Status.not_converged])
