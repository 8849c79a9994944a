"""Choosing among candidate models, or weighing them. Each pair of a series and a candidate is one search."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxew._distributions.parameters import assign
from jaxew._estimation import estimator, kernels
from jaxew._estimation.blocks import float64, put, slabs, take
from jaxew._estimation.estimator import Estimates
from jaxew._estimation.panel import Panel
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, Status
from jaxew._models.selector import Selector
from jaxew._models.steps import Inputs

# Each candidate has its own copy of the data, so only this much is taken at a time.
_SERIES, _ROWS = 2**11, 2**20
#: Those of the table of candidates.
COLUMNS = ("status", "parameters", "log_likelihood", "aicc", "weight")


def _parts(panel: Panel, members: np.ndarray) -> Iterator[np.ndarray]:
    """Series of like lengths, which share a search."""
    members = members[np.argsort(panel.lengths[members], kind="stable")]
    while len(members):
        count = max(1, int(np.searchsorted(panel.lengths[members[:_SERIES]].cumsum(), _ROWS)))
        part, members = members[:count], members[count:]
        yield part


def _fit_candidates(selector: Selector, panel: Panel) -> tuple[Estimates, np.ndarray]:
    """Estimates with the axes [series, candidate], and each candidate's number of parameters."""
    shape, every, counts = (len(panel), len(selector._names)), None, np.empty(len(selector._names), int)
    is_positive = panel.reduce(np.fmin, panel.y, np.nan) > 0
    for model, positions, presets in selector._groups():
        problem = Problem.of(model, "mle", Inputs())
        series, own = np.nonzero(is_positive[:, None] | ~assign(model, presets)._needs_positive)
        found = estimator.fit_panel(problem, panel.take(series), presets=take(presets, own))
        if every is None:
            every = jax.tree.map(lambda rows: np.zeros(shape + rows.shape[1:], rows.dtype), found)
            every.status[:], every.log_likelihood[:] = CODE[Status.invalid_data], np.nan
        shared = every._replace(
            values={name: every.values[name] for name in found.values},
            edges={name: every.edges[name] for name in found.edges},
        )
        put(shared, (series, positions[own]), found)
        counts[positions] = estimator.parameter_count(problem, take(found.values, 0 * positions) | presets)
    assert every is not None
    return every, counts


def _table(every: Estimates, counts: np.ndarray, nobs: np.ndarray) -> dict[str, np.ndarray]:
    searched = np.isin(every.status, [CODE[Status.converged], CODE[Status.boundary]])
    log_likelihood = np.where(searched, every.log_likelihood, np.nan)
    aicc = -2 * log_likelihood + 2 * counts * nobs[:, None] / (nobs[:, None] - counts - 1)
    weight = np.nan_to_num(np.exp((np.fmin.reduce(aicc, axis=1, keepdims=True) - aicc) / 2))
    weight[~searched.any(axis=1), 0] = 1.0
    weight /= weight.sum(axis=1, keepdims=True)
    columns = every.status, np.broadcast_to(counts, aicc.shape), log_likelihood, aicc, weight
    return dict(zip(COLUMNS, columns, strict=True))


def _combined(problem: Problem, panel: Panel, every: Estimates, best: Estimates) -> Estimates:
    weight, series = best.candidates["weight"], np.arange(len(panel))
    stand_ins = np.where(
        np.isnan(best.candidates["aicc"]), weight.argmax(axis=1)[:, None], range(weight.shape[1])
    )
    values, state = take((every.values, every.state), (series[:, None], stand_ins))
    values["weight"], log_likelihood = weight, np.empty(len(panel))
    for slab in slabs(panel, series, problem.model._breadth):
        rows = take(values, slab.members), None, panel.block(slab.members, slab.length)
        log_likelihood[slab.members] = slab.map(kernels.run, problem.model, *rows)[1]
    log_likelihood[estimator.has_point(best)] = np.nan
    status = np.where(best.status == CODE[Status.boundary], np.int8(CODE[Status.converged]), best.status)
    return best._replace(values=values, state=state, status=status, edges={}, log_likelihood=log_likelihood)


def _selected(problem: Problem, selector: Selector, panel: Panel) -> Estimates:
    every, counts = _fit_candidates(selector, panel)
    table = _table(every, counts, panel.nobs)
    best = take(every, (np.arange(len(panel)), table["weight"].argmax(axis=1)))._replace(candidates=table)
    return _combined(problem, panel, every, best) if selector.combine else best


def select(problem: Problem, selector: Selector, panel: Panel, report: Callable[[int], Any]) -> Estimates:
    """As `estimator.estimate`, with the table of candidates."""
    members = np.flatnonzero(panel.nobs)
    report(len(panel) - len(members))
    with float64():
        estimates = None
        for part in _parts(panel, members):
            found = _selected(problem, selector, panel.take(part))
            estimates = estimates or estimator.invalid(found, len(panel))
            put(estimates, part, found)
            report(len(part))
        return estimates or estimator.invalid(
            _selected(problem, selector, estimator.stand_in(problem, panel)), len(panel)
        )
