"""The estimator: any model, on every series of a panel."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxew._distributions.parameters import Values
from jaxew._estimation import hardware, starts, sweep, ties
from jaxew._estimation.blocks import Slab, blank, block_of, collected, put, slabs, take
from jaxew._estimation.hardware import float64
from jaxew._estimation.objective import Objective
from jaxew._estimation.panel import Block, Panel
from jaxew._estimation.problem import Problem
from jaxew._estimation.search import Found, Search
from jaxew._estimation.slab_drivers import driver_of
from jaxew._estimation.starts import Starts
from jaxew._estimation.status import CODE, Status, has_converged
from jaxew._models import origin
from jaxew._models.abilities import Diagnosed, RowWindow, is_mostly_unsolved, sized, window_of
from jaxew._models.model import Model
from jaxew._models.parametrisation import Prior
from jaxew._models.steps import State

_LONG_RUN = 2**20


class Estimates(NamedTuple):
    """Arrays with a row for each series."""

    #: Whatever the caller's model left open.
    values: Values
    status: np.ndarray
    #: For each estimated parameter: −1 at the low end of its range, 1 at the high end, and otherwise 0.
    edges: dict[str, np.ndarray]
    #: The one value of a series whose fitted distribution has no spread, per unit of n, and otherwise NaN.
    point: np.ndarray
    #: How many rows the estimates were made from, and how many of those were observed.
    fitted_length: np.ndarray
    fitted_nobs: np.ndarray
    #: Whether an update made them unasked, and so makes them again as the data grow.
    is_provisional: np.ndarray
    state: State
    log_likelihood: np.ndarray
    #: From a selector: columns [series, candidate] by name.
    candidates: Any = None


class Plan(NamedTuple):
    """What is known of the series before their fit, and how a selector has its candidates fitted."""

    #: Values that are neither given nor estimated, with a row for each series.
    presets: Values
    #: How many series a kernel takes, however many there are.
    width: int | None = None
    #: False to search from the best start alone, and roughly.
    thorough: bool = True
    #: Shorter series are padded as if they had this length.
    least_length: int = 0
    #: That of each series' group.
    prior: Prior | None = None
    #: Earlier estimates, which are one more start.
    start: Values | None = None

    def of(self, members: np.ndarray) -> "Plan":
        presets, prior, start = take((self.presets, self.prior, self.start), members)
        return self._replace(presets=presets, prior=prior, start=start)


def estimate(
    problem: Problem, panel: Panel, plan: Plan, report: Callable[[int], Any]
) -> tuple[Problem, Estimates]:
    """Fit each series that has an observation; the rest are invalid. `report` hears how many are done.

    The problem comes back with its model sized for the estimates' states.
    """
    length, event = int(panel.lengths.max()), panel.y.shape[1:]
    with float64():
        problem = problem.with_model(sized(problem.model, length, event, None))
        estimates = fit_panel(problem, panel, report, plan)
        # A window that was too short for the estimates may have swayed them.
        while window_of(wider := sized(problem.model, length, event, estimates.values)) > window_of(
            problem.model
        ):
            problem = problem.with_model(wider)
            estimates = fit_panel(problem, panel, plan=plan)
    return resized(problem, estimates, length)


def search_slabs(model: Model, panel: Panel, members: np.ndarray, **options: Any) -> Iterator[Slab]:
    return slabs(panel, members, model._breadth, kept=3 * model._breadth**2, **options)


def fit_panel(
    problem: Problem,
    panel: Panel,
    report: Callable[[int], Any] = lambda count: None,
    plan: Plan | None = None,
) -> Estimates:
    """The estimates with the model as it is sized."""
    members = np.flatnonzero(panel.nobs)
    report(len(panel) - len(members))
    plan = plan or Plan({})

    def fit_slab(slab: Slab) -> Estimates:
        part = _fit_slab(problem, panel, slab, plan.of(slab.members))
        return part._replace(values=origin.filled(problem.model, part.values, len(slab.members)))

    def reported() -> Iterator[tuple[Slab, Estimates]]:
        every = search_slabs(problem.model, panel, members, width=plan.width, least_length=plan.least_length)
        for slab, part in hardware.each(fit_slab, every):
            yield slab, part
            report(len(slab.members))

    if not len(members):
        return invalid(fit_panel(problem, stand_in(problem, panel), plan=plan), len(panel))
    estimates: Estimates = collected(reported(), len(panel))
    estimates.status[panel.nobs == 0] = CODE[Status.invalid_data]
    return estimates._replace(values=origin.lean(problem.model, estimates.values))


def resized(problem: Problem, estimates: Estimates, length: int) -> tuple[Problem, Estimates]:
    """Both, with the window that these estimates need for series of up to `length` rows."""
    model = sized(problem.model, length, estimates.point.shape[1:], estimates.values)
    if window_of(model) == window_of(problem.model):
        return problem, estimates
    return problem.with_model(model), estimates._replace(state=model._resized(estimates.state))


def merged(
    problem: Problem, estimates: Estimates, members: np.ndarray, fresh: Estimates, length: int
) -> tuple[Problem, Estimates]:
    """`estimates`, which it overwrites, with `fresh` ones for the series `members`."""
    estimates, fresh = (
        own._replace(values=origin.filled(problem.model, own.values, len(own.status)))
        for own in (estimates, fresh)
    )
    put(estimates._replace(state=None), members, fresh._replace(state=None))
    estimates = estimates._replace(values=origin.lean(problem.model, estimates.values))
    problem, estimates = resized(problem, estimates, length)
    model = problem.model
    put(
        estimates.state, members, model._resized(fresh.state) if isinstance(model, RowWindow) else fresh.state
    )
    return problem, estimates


def invalid(like: Estimates, count: int) -> Estimates:
    """The estimates of `count` series that could not be fitted."""
    return blank(like, count)._replace(status=np.full(count, CODE[Status.invalid_data], np.int8))


def stand_in(problem: Problem, panel: Panel) -> Panel:
    """One harmless observation, which shows the shapes of results when no series is valid."""
    y = np.asarray(problem.model.support.example(panel.y.shape[1:]))[None]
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
        fitted_nobs=panel.nobs[members],
        is_provisional=np.zeros(count, bool),
        state=None,
        log_likelihood=np.full(count, np.nan),
    )


def deferred(problem: Problem, panel: Panel) -> Estimates | None:
    """For a long run with nothing to estimate: what paths need, without a pass over the data."""
    if problem.has_estimates or len(panel.y) < _LONG_RUN or isinstance(problem.model, RowWindow):
        return None
    return _outline(problem, panel, np.arange(len(panel)))


def _fit_slab(problem: Problem, panel: Panel, slab: Slab, plan: Plan) -> Estimates:
    block = block_of(problem.model, panel, slab)
    estimates = _outline(problem, panel, slab.members)._replace(values=plan.presets)
    if problem.estimated or problem.parametrisation.plugged_in:
        estimates = _estimated(problem, slab, block, plan, estimates)
    state, log_likelihood, max_log_density = slab.map(sweep.run, problem.model, estimates.values, None, block)
    if problem.searched or isinstance(problem.model, Diagnosed):
        failed = has_converged(estimates.status) & ~np.isfinite(log_likelihood)
        estimates.status[failed] = CODE[Status.not_converged]
    if problem.searched:
        _mark_false_maxima(
            problem.model, panel, slab.members, estimates._replace(state=state), max_log_density
        )
    # A point mass has no density among continuous values. Among counts it has probability 1, and a fit on
    # the boundary that has less, such as a hurdle with no zeros, still has a spread.
    is_discrete = problem.model.support.discrete
    estimates.point[is_discrete & np.isfinite(log_likelihood) & (log_likelihood < -1e-3)] = np.nan
    log_likelihood[has_point(estimates)] = 0.0 if is_discrete else np.nan
    return estimates._replace(state=state, log_likelihood=log_likelihood)


def _mark_false_maxima(
    model: Model, panel: Panel, members: np.ndarray, estimates: Estimates, max_log_density: np.ndarray
) -> None:
    """Change the status of a search that has ended on ties, or where most steps have no answer."""
    status, ended = estimates.status, has_converged(estimates.status)
    is_lost = is_mostly_unsolved(model, estimates.state, panel.lengths[members])
    status[ended & is_lost] = CODE[Status.not_converged]
    if not ties.can_collapse(model):
        return
    suspect = ended & (
        ties.is_sharp(max_log_density, panel.ends[members]) | ties.is_spiked(model, estimates.values)
    )
    if suspect.any():
        found = ties.find(model, estimates.values, panel.take(members), np.flatnonzero(suspect))
        # A series that has come to rest is forecast well by a distribution that has too.
        status[found.is_last] = CODE[Status.boundary]
        status[found.is_early] = CODE[Status.not_converged]


def _runs(model: Model, values: Values, panel: Panel) -> tuple[State, np.ndarray]:
    def run(slab: Slab) -> tuple[State, np.ndarray]:
        return slab.map(sweep.run, model, take(values, slab.members), None, block_of(model, panel, slab))[:2]

    return collected(hardware.each(run, slabs(panel, np.arange(len(panel)), model._breadth)), len(panel))


def last_states(model: Model, values: Values, panel: Panel) -> State:
    """Each series' state after its last row."""
    return _runs(model, values, panel)[0]


def carry_on(model: Model, estimates: Estimates, panel: Panel, members: np.ndarray, done: np.ndarray) -> None:
    """Run fitted members on from their `done` rows, in place. Those with none start over."""
    if len(over := members[done[members] == 0]):
        found = _runs(model, take(estimates.values, over), panel.take(over))
        put((estimates.state, estimates.log_likelihood), over, found)
    members = members[done[members] > 0]
    new = panel.take(members, done[members])

    def run(slab: Slab) -> tuple[State, np.ndarray, np.ndarray]:
        before = take((estimates.values, estimates.state), members[slab.members])
        return slab.map(sweep.run, model, *before, new.block(slab.members, slab.length, start=0))

    for slab, (state, log_likelihood, _) in hardware.each(run, slabs(new, np.flatnonzero(new.lengths))):
        put(estimates.state, members[slab.members], state)
        estimates.log_likelihood[members[slab.members]] += log_likelihood


def has_point(estimates: Estimates) -> np.ndarray:
    return ~np.isnan(estimates.point).all(axis=tuple(range(1, estimates.point.ndim)))


def search_of(objective: Objective, slab: Slab, block: Block, first: Starts) -> Search:
    """The search of every series of a slab."""
    objective, z, box = first.as_vectors(objective)
    return Search(driver_of(objective, first.base, slab, block), z, box)


def _estimated(problem: Problem, slab: Slab, block: Block, plan: Plan, outline: Estimates) -> Estimates:
    objective = problem.objective.concentrated()
    first = starts.of_slab(slab.light, objective.parametrisation, plan.presets, plan.prior, block)
    found = Found(first.base.values, first.status, {}, ~first.in_range)
    if problem.searched:
        if plan.start is not None:
            first = starts.with_start(slab.light, objective.parametrisation, first, plan.start)
        search = search_of(objective, slab, block, first)
        found = search.found(first, *search.optimum(first, thorough=plan.thorough))
    status, edges = found.status.astype(np.int8), outline.edges
    put({name: edges[name] for name in found.edges}, slice(None), found.edges)
    for name, on_bound in first.moved_inside.items():
        edges[name][on_bound & (first.status == CODE[Status.converged])] = -1
        status[on_bound & (status == CODE[Status.converged])] = CODE[Status.boundary]
    collapsed = found.collapsed & first.is_constant
    outline.point[collapsed] = first.level[collapsed]
    return outline._replace(values=found.values, status=status)
