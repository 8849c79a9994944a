"""The estimator: any model, on every series of a panel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxew._distributions.parameters import assign
from jaxew._estimation import hardware, kernels
from jaxew._estimation.blocks import Slab, blank, block_of, put, slabs, take
from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Block, Panel
from jaxew._estimation.problem import Problem
from jaxew._estimation.search import Found, Search
from jaxew._estimation.status import CODE, Status, is_settled
from jaxew._models.contract import State, Values

_LONG_RUN = 2**20


class Estimates(NamedTuple):
    """Arrays with a row for each series."""

    #: Whatever the caller's model left open.
    values: Values
    status: np.ndarray
    #: For each estimated parameter: −1 at the low end of its range, 1 at the high end, and otherwise 0.
    edges: dict[str, np.ndarray]
    #: The one value of a series whose fitted law has no spread, per unit of n, and otherwise NaN.
    point: np.ndarray
    #: How many rows the estimates were made from.
    fitted_length: np.ndarray
    state: State
    log_likelihood: np.ndarray
    #: From a selector: columns [series, candidate] by name.
    candidates: Any = None


class Plan(NamedTuple):
    """How a selector has its candidates fitted."""

    #: Values that are neither given nor estimated, with a row for each series.
    presets: Values
    #: How many series a kernel takes, however many there are.
    width: int | None = None
    #: False to climb from the best start alone.
    thorough: bool = True
    #: Shorter series are padded as if they had this length.
    least_length: int = 0


def parameter_count(problem: Problem, values: Values) -> Any:
    """How many numbers are estimated, for all series or each. A symmetric matrix counts each pair once."""
    model, idle = assign(problem.model, take(values, 0)), assign(problem.model, values)._idle
    return sum(
        model._range(name).free_count(values[name].shape[1:]) * ~idle.get(name, np.False_)
        for name in problem.estimated + problem.model._plugged_in
    )


def least_nobs(problem: Problem, values: Values) -> Any:
    """With fewer observations than this, a series is too short."""
    return np.maximum(parameter_count(problem, values) + 2, assign(problem.model, values)._least_nobs)


def estimate(
    problem: Problem, panel: Panel, report: Callable[[int], Any] = lambda count: None
) -> tuple[Problem, Estimates]:
    """Fit each series that has an observation; the rest are invalid. `report` hears how many are done.

    The problem comes back with its model sized for the estimates' states.
    """
    length, event = int(panel.lengths.max()), panel.y.shape[1:]
    with float64():
        problem = replace(problem, model=problem.model._sized(length, event, None))
        estimates = fit_panel(problem, panel, report)
        # A window that was too short for the estimates may have swayed them.
        while (
            wider := problem.model._sized(length, event, estimates.values)
        )._window > problem.model._window:
            problem = replace(problem, model=wider)
            estimates = fit_panel(problem, panel)
    return resized(problem, estimates, length)


def fit_panel(
    problem: Problem,
    panel: Panel,
    report: Callable[[int], Any] = lambda count: None,
    plan: Plan | None = None,
) -> Estimates:
    """The estimates with the model as it is sized."""
    members = np.flatnonzero(panel.nobs)
    report(len(panel) - len(members))
    estimates = None
    breadth, plan = problem.model._breadth, plan or Plan({})
    for slab, part in hardware.each(
        lambda slab: _fit_slab(problem, panel, slab, plan._replace(presets=take(plan.presets, slab.members))),
        slabs(panel, members, breadth, kept=3 * breadth**2, width=plan.width, least_length=plan.least_length),
    ):
        estimates = estimates or invalid(part, len(panel))
        put(estimates, slab.members, part)
        report(len(slab.members))
    return estimates or invalid(fit_panel(problem, stand_in(problem, panel)), len(panel))


def resized(problem: Problem, estimates: Estimates, length: int) -> tuple[Problem, Estimates]:
    """Both, with the window that these estimates need for series of up to `length` rows."""
    model = problem.model._sized(int(length), estimates.point.shape[1:], estimates.values)
    if model._window == problem.model._window:
        return problem, estimates
    return replace(problem, model=model), estimates._replace(state=model._rewindowed(estimates.state))


def merged(
    problem: Problem, estimates: Estimates, members: np.ndarray, fresh: Estimates, length: int
) -> tuple[Problem, Estimates]:
    """`estimates`, which it overwrites, with `fresh` ones for the series `members`."""
    put(estimates._replace(state=None), members, fresh._replace(state=None))
    problem, estimates = resized(problem, estimates, length)
    put(estimates.state, members, problem.model._rewindowed(fresh.state))
    return problem, estimates


def invalid(like: Estimates, count: int) -> Estimates:
    """The estimates of `count` series that could not be fitted."""
    return blank(like, count)._replace(status=np.full(count, CODE[Status.invalid_data], np.int8))


def stand_in(problem: Problem, panel: Panel) -> Panel:
    """One harmless observation, which shows the shapes of results when no series is valid."""
    y = np.asarray(problem.model.dist.support.example(panel.y.shape[1:]))[None]
    return Panel(y, np.array([0, 1]), jax.tree.map(lambda rows: np.ones((1, *rows.shape[1:])), panel.inputs))


def _outline(problem: Problem, panel: Panel, members: np.ndarray) -> Estimates:
    count = len(members)
    status = np.where(panel.nobs[members], CODE[Status.converged], CODE[Status.invalid_data])
    return Estimates(
        values={},
        status=status.astype(np.int8),
        edges={name: np.zeros(count, np.int8) for name in problem.estimated},
        point=np.full((count, *panel.y.shape[1:]), np.nan),
        fitted_length=panel.lengths[members],
        state=None,
        log_likelihood=np.full(count, np.nan),
    )


def deferred(problem: Problem, panel: Panel) -> Estimates | None:
    """For a long run with nothing to estimate: what paths need, without a pass over the data."""
    is_given = not (problem.estimated or problem.selector or problem.model._plugged_in)
    if not is_given or len(panel.y) < _LONG_RUN or problem.model._sized(1, panel.y.shape[1:], None)._window:
        return None
    return _outline(problem, panel, np.arange(len(panel)))


def _fit_slab(problem: Problem, panel: Panel, slab: Slab, plan: Plan) -> Estimates:
    block = block_of(problem.model, panel, slab)
    estimates = _outline(problem, panel, slab.members)._replace(values=plan.presets)
    if problem.estimated or problem.model._plugged_in:
        starts = slab.light.map(kernels.starts, problem.concentrated(), plan.presets, block)
        estimates = _estimated(
            problem, slab, block, starts, panel.nobs[slab.members], estimates, plan.thorough
        )
    state, log_likelihood = slab.map(kernels.run, problem.model, estimates.values, None, block)
    settled = is_settled(estimates.status)
    estimates.status[settled & bool(problem.searched) & ~np.isfinite(log_likelihood)] = CODE[
        Status.not_converged
    ]
    # A point mass has no density among continuous values. Among counts it has probability 1, and a law on
    # an edge that has less, such as a hurdle with no zeros, still has a spread.
    is_discrete = problem.model.dist.support.discrete
    estimates.point[is_discrete & np.isfinite(log_likelihood) & (log_likelihood < -1e-3)] = np.nan
    log_likelihood[has_point(estimates)] = 0.0 if is_discrete else np.nan
    return estimates._replace(state=state, log_likelihood=log_likelihood)


def carry_on(problem: Problem, estimates: Estimates, members: np.ndarray, new: Panel) -> None:
    """Run the fitted series `members` on through their new rows, which are the series of `new`, in place."""

    def run(slab: Slab) -> tuple[State, np.ndarray]:
        before = take((estimates.values, estimates.state), members[slab.members])
        return slab.map(kernels.run, problem.model, *before, new.block(slab.members, slab.length, start=0))

    for slab, (state, log_likelihood) in hardware.each(run, slabs(new, np.flatnonzero(new.lengths))):
        put(estimates.state, members[slab.members], state)
        estimates.log_likelihood[members[slab.members]] += log_likelihood


def has_point(estimates: Estimates) -> np.ndarray:
    return ~np.isnan(estimates.point).all(axis=tuple(range(1, estimates.point.ndim)))


def _estimated(
    problem: Problem,
    slab: Slab,
    block: Block,
    starts: kernels.Starts,
    nobs: np.ndarray,
    estimates: Estimates,
    thorough: bool,
) -> Estimates:
    """`estimates` with the values, and what the search has to say of them."""
    concentrated = problem.concentrated()
    values, status = jax.tree.map(np.copy, starts.base), estimates.status
    status[starts.is_constant] = CODE[Status.degenerate]
    status[nobs < least_nobs(problem, values)] = CODE[Status.too_short]
    is_static, collapsed = status != CODE[Status.converged], ~starts.in_range

    if problem.searched:
        search = replace(Search.of(concentrated, slab, block, starts), thorough=thorough)
        owners = search.problem.owners
        if len(lanes := np.flatnonzero(~is_static)):
            found = search.best(lanes)
            put(values, lanes, found.values)
            status[lanes] = _status_of(found)
            for name in concentrated.searched:
                own = found.edges[:, owners == name]
                estimates.edges[name][lanes] = own[np.arange(len(lanes)), np.abs(own).argmax(axis=1)]
            if concentrated.solved:
                _, scale, exact = search.assessed(found.z, lanes)
                values["scale"][lanes], estimates.edges["scale"][lanes[exact]] = scale, -1
                status[lanes[exact]] = CODE[Status.boundary]
        if problem.frees_distribution and len(lanes := np.flatnonzero(is_static & starts.in_range)):
            found = search.static(lanes, starts.is_constant[lanes])
            # A static parameter that runs off is shrinking the law to a point.
            collapsed[lanes] = found.ran_off
            exact = slab.map(kernels.moments, problem.model, found.values, block, lanes=lanes)
            put(values, lanes, found.values | {name: exact[name] for name in exact if name in values})

    for name, on_edge in starts.moved_inside.items():
        estimates.edges[name][on_edge & ~is_static] = -1
        status[on_edge & (status == CODE[Status.converged])] = CODE[Status.boundary]
    collapsed &= starts.is_constant
    estimates.point[collapsed] = starts.level[collapsed]
    return estimates._replace(values=values)


def _status_of(found: Found) -> np.ndarray:
    usable = np.where(found.edges.any(axis=1), CODE[Status.boundary], CODE[Status.converged])
    return np.where(found.settled, usable, CODE[Status.not_converged])
