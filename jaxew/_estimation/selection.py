"""Choosing among candidate models, or weighing them. Each pair of a series and a candidate is one search."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxew._distributions.parameters import Values, assign
from jaxew._estimation import estimator, sweep
from jaxew._estimation.blocks import put, slabs, take
from jaxew._estimation.estimator import Estimates, Plan
from jaxew._estimation.hardware import float64, side_by_side
from jaxew._estimation.panel import Panel
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, Status, has_converged
from jaxew._models.abilities import needs_positive
from jaxew._models.selector import Forms, Group, weights_of

# Each candidate has its own copy of the data, so only this much is taken at a time.
_SERIES, _ROWS = 2**11, 2**20
# One width for one series or many: a second would take longer to compile than it saves.
_WIDTH = 64
# A candidate drops a preset's bound if that raises the log-likelihood by more than this.
_DECISIVE = 8.0


def _parts(panel: Panel, members: np.ndarray) -> Iterator[np.ndarray]:
    """Series of like lengths, which share a search."""
    members = members[np.argsort(panel.lengths[members], kind="stable")]
    while len(members):
        count = max(1, int(np.searchsorted(panel.lengths[members[:_SERIES]].cumsum(), _ROWS)))
        part, members = members[:count], members[count:]
        yield part


class _Comparison:
    """Every candidate's estimates for some series, with the axes [series, candidate]."""

    def __init__(self, selector: Forms, panel: Panel, plan: Plan) -> None:
        self.selector, self.panel, self.plan = selector, panel, plan
        # Padding the shorter half at most doubles the work, and spares it programs of its own.
        self.least_length = int(np.sort(panel.lengths)[(len(panel) - 1) // 2])
        self.every: Any = None
        self.counts = np.empty((len(panel), len(selector._names)), int)

    def _fit(self, group: Group, series: np.ndarray, presets: Values, *, thorough: bool = False) -> Estimates:
        own = self.plan.of(series)
        # Earlier estimates belong to one form, so only the leader tries them.
        start = own.start if thorough else None
        plan = Plan(presets | own.presets, _WIDTH, thorough, self.least_length, start=start)
        return estimator.fit_panel(self._problem(group), self.panel.take(series), plan=plan)

    def _problem(self, group: Group) -> Problem:
        return Problem.of(group.model, "mle", self.panel.inputs)

    def _keep(self, cells: tuple[np.ndarray, ...], found: Estimates) -> None:
        if self.every is None:
            shape = self.counts.shape
            self.every = jax.tree.map(lambda rows: np.zeros(shape + rows.shape[1:], rows.dtype), found)
            self.every.status[:], self.every.log_likelihood[:] = CODE[Status.invalid_data], np.nan
        values = {name: self.every.values[name] for name in found.values}
        edges = {name: self.every.edges[name] for name in found.edges}
        put(self.every._replace(values=values, edges=edges), cells, found)

    def fit_all(self, groups: list[Group]) -> None:
        """Search once for each candidate that the data allow."""
        is_positive = self.panel.reduce(np.fmin, self.panel.y, np.nan) > 0

        def fitted(group: Group) -> tuple[tuple[np.ndarray, ...], Estimates]:
            allows_any = np.logical_not(needs_positive(assign(group.model, group.presets)))
            series, own = np.nonzero(is_positive[:, None] | allows_any)
            return (series, group.positions[own]), self._fit(group, series, take(group.presets, own))

        results = side_by_side([partial(fitted, group) for group in groups], len(self.panel))
        for group, (cells, found) in zip(groups, results, strict=True):
            self._keep(cells, found)
            # A candidate that a series does not allow is counted as if it did.
            some = take(found.values, np.searchsorted(cells[0], np.arange(len(self.panel))) % len(cells[0]))
            for i, position in enumerate(group.positions):
                self.counts[:, position] = self._problem(group).parametrisation.count(
                    some | take(group.presets, [i])
                )

    def _aicc(self, counted: np.ndarray) -> np.ndarray:
        nobs = self.panel.nobs[:, None]
        aicc = 2 * self.counts * nobs / (nobs - self.counts - 1) - 2 * self.every.log_likelihood
        return np.where(counted & np.isfinite(aicc), aicc, np.nan)

    def release(self, groups: list[Group]) -> None:
        """Fit the leading candidates again without a preset's bound, where that binds."""
        aicc = self._aicc(has_converged(self.every.status))
        held, freed = self.selector._released(self.every.values)
        held &= aicc < np.fmin.reduce(aicc, axis=1, keepdims=True) + 2 * _DECISIVE
        for group in groups:
            cells = np.nonzero(held & np.isin(np.arange(self.counts.shape[1]), group.positions))
            if len(cells[0]):
                free = self._fit(group, cells[0], take(freed, cells))
                gain = free.log_likelihood - self.every.log_likelihood[cells]
                wins = has_converged(free.status) & (gain > _DECISIVE)
                self._keep(take(cells, wins), take(free, wins))

    def refine(self, groups: list[Group]) -> None:
        """Search each series' leading candidate in full, as if it were fitted alone."""
        searched = has_converged(self.every.status) | (self.every.status == CODE[Status.not_converged])
        leaders = np.nan_to_num(self._aicc(searched), nan=np.inf).argmin(axis=1)
        for group in groups:
            series = np.flatnonzero(np.isin(leaders, group.positions) & searched.any(axis=1))
            if len(series):
                cells = series, leaders[series]
                presets = {name: self.every.values[name][cells] for name in group.presets}
                self._keep(cells, self._fit(group, series, presets, thorough=True))

    def table(self) -> dict[str, np.ndarray]:
        aicc = self._aicc(has_converged(self.every.status))
        weight = np.nan_to_num(weights_of(aicc))
        weight[np.isnan(aicc).all(axis=1), 0] = 1.0
        columns = (
            self.every.status,
            self.counts,
            np.where(np.isnan(aicc), np.nan, self.every.log_likelihood),
            aicc,
            weight,
        )
        return dict(zip(Forms._columns, columns, strict=True))


def _combined(problem: Problem, panel: Panel, every: Estimates, best: Estimates) -> Estimates:
    weight, series = best.candidates["weight"], np.arange(len(panel))
    stand_ins = np.where(
        np.isnan(best.candidates["aicc"]), weight.argmax(axis=1)[:, None], range(weight.shape[1])
    )
    values, state = take((every.values, every.state), (series[:, None], stand_ins))
    values["weight"], log_likelihood = weight, np.empty(len(panel))
    for slab in slabs(panel, series, problem.model._breadth):
        rows = take(values, slab.members), None, panel.block(slab.members, slab.length)
        log_likelihood[slab.members] = slab.map(sweep.run, problem.model, *rows)[1]
    log_likelihood[estimator.has_point(best)] = np.nan
    status = np.where(best.status == CODE[Status.boundary], np.int8(CODE[Status.converged]), best.status)
    return best._replace(values=values, state=state, status=status, edges={}, log_likelihood=log_likelihood)


def _selected(problem: Problem, selector: Forms, panel: Panel, plan: Plan) -> Estimates:
    comparison, groups = _Comparison(selector, panel, plan), selector._groups()
    comparison.fit_all(groups)
    comparison.release(groups)
    comparison.refine(groups)
    every, table = comparison.every, comparison.table()
    best = take(every, (np.arange(len(panel)), table["weight"].argmax(axis=1)))._replace(candidates=table)
    return _combined(problem, panel, every, best) if selector.combine else best


def select(
    problem: Problem, selector: Forms, panel: Panel, plan: Plan, report: Callable[[int], Any]
) -> Estimates:
    """As `estimator.estimate`, with the table of candidates."""
    members = np.flatnonzero(panel.nobs)
    report(len(panel) - len(members))
    with float64():
        estimates = None
        for part in _parts(panel, members):
            found = _selected(problem, selector, panel.take(part), plan.of(part))
            estimates = estimates or estimator.invalid(found, len(panel))
            put(estimates, part, found)
            report(len(part))
        return estimates or estimator.invalid(
            _selected(problem, selector, estimator.stand_in(problem, panel), plan.of(np.zeros(1, int))),
            len(panel),
        )
