"""The sandwich covariance of the estimates.

The estimating equations are the scores in the search's coordinates and, in the two-step method, the errors
of the sample moments. A coordinate on a bound is held still. The delta method then gives the parameters.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._distributions.parameters import Values, assign, slots
from jaxew._estimation import differences, hardware, starts
from jaxew._estimation.blocks import Slab, block_of, joined, slabs, take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.estimator import Estimates, search_slabs
from jaxew._estimation.objective import Objective, flatten
from jaxew._estimation.panel import Block, Panel
from jaxew._estimation.pooling import Learnt
from jaxew._estimation.problem import Problem
from jaxew._estimation.slab_drivers import driver_of
from jaxew._estimation.status import has_converged
from jaxew._models import scan
from jaxew._models.coordinates import Box
from jaxew._models.parametrisation import Base, Prior
from jaxew._numerics.sets import Interval

# A unitless coordinate whose squared scores sum to less than this has no effect on the likelihood.
_NO_INFORMATION = 1e-12
# With more parameters than this, differences cost more passes than the search did.
_DIFFERENCED = 12


class _Point(NamedTuple):
    """The estimates in the search's coordinates."""

    #: By parameter.
    coordinates: dict[str, Any]
    boxes: dict[str, Box]
    #: The derivative of the searched and then the moment parameters with respect to the coordinates.
    jacobian: Any


class _Parts(NamedTuple):
    point: _Point
    #: The outer product of the estimating equations.
    outer: Any
    #: Minus the derivative of the scores with respect to the coordinates, and then the moments.
    hessian: Any


def _as_vectors(objective: Objective, point: _Point, count: int) -> tuple[Objective, Any, Box]:
    names, nothing = objective.parametrisation.searched, np.zeros((count, 0))
    box = Box(*(joined([nothing, *(point.boxes[name][i] for name in names)], 1) for i in range(3)))
    return objective.shaped(point.coordinates), joined([nothing, *map(point.coordinates.get, names)], 1), box


@kernel
def _point(objective: Objective, base: Base, block: Block) -> _Point:
    own = objective.parametrisation
    coordinates = jax.vmap(own.encode)(base.values, base.scales)
    point = _Point(coordinates, jax.vmap(own.box)(base.values, coordinates), None)
    objective, z, _ = _as_vectors(objective, point, len(block.y))
    names, data = own.searched + own.moments, objective.prepared(block)
    return point._replace(jacobian=objective.jacobian(names, z, base, data)[0])


@kernel
def _exact_parts(objective: Objective, base: Base, block: Block) -> _Parts:
    own, point = objective.parametrisation, _point(objective, base, block)
    objective, z, box = _as_vectors(objective, point, len(block.y))
    slopes, equations = objective.curvature(jnp.asarray(z), base, objective.prepared(block), box)

    def moment_errors(values: Values, row: Block) -> Array:
        bound = assign(own.model, values)
        steps = row.steps(bound)
        errors = bound._moment_errors(scan.predicted_states(bound, steps), steps)
        return jax.vmap(lambda row: flatten(row, own.moments))(errors)

    if own.moments:
        equations = jnp.concatenate([equations, jax.vmap(moment_errors)(base.values, block)], axis=-1)
    # A prior counts as so many more observations. The two-step method has none.
    extra = objective.prior_information(z, base)
    return _Parts(point, equations.mT @ equations + extra, extra - slopes.mT)


def base_of(problem: Problem, slab: Slab, block: Block, values: Values, prior: Prior | None) -> Base:
    """With the units that the search used. They follow from the data, so a fit does not keep them."""
    if not problem.parametrisation.has_units and prior is None:
        return Base(values, {})
    parametrisation = problem.objective.concentrated().parametrisation
    first = starts.of_slab(slab.light, parametrisation, problem.presets(values), prior, block)
    return first.base._replace(values=values)


def unidentified(problem: Problem, estimates: Estimates) -> dict[str, np.ndarray]:
    """For each estimated parameter, the series in which another's being on a bound leaves it unknown."""
    nowhere = np.zeros(len(estimates.status), bool)
    low, high = {}, {}
    for name, (_, (constraint, *_), given) in slots(problem.model).items():
        if given is None and name not in problem.estimated:
            continue
        low[name], high[name] = (estimates.edges.get(name, nowhere) == side for side in (-1, 1))
        if given is not None and isinstance(constraint, Interval):
            low[name], high[name] = (
                nowhere | np.any(given == end) for end in (constraint.low, constraint.high)
            )
    found = problem.parametrisation.unidentified(low, high)
    return {name: found.get(name, nowhere) for name in problem.estimated}


def _sandwich(parts: _Parts, held: np.ndarray, shared: Any) -> np.ndarray:
    """The parameters' covariance, with the `held` equations left out. `shared` is that of a group's."""
    size, total = parts.hessian.shape[1:]
    diagonal = np.einsum("nii->ni", parts.outer)
    # Units cancel, so that data of size 1e12 and of size 1 have the same conditioning.
    scale = np.where(held | ~(diagonal > 0), 0.0, 1 / np.sqrt(diagonal))
    outer = np.where(scale[:, :, None] * scale[:, None] == 0, 0.0, parts.outer)
    own = scale[:, :size]
    hessian = np.where(
        own[:, :, None] * own[:, None] == 0,
        np.eye(size),
        parts.hessian[:, :, :size] * own[:, :, None] * own[:, None],
    )
    is_maximum: Any = np.isfinite(hessian).all(axis=(1, 2))
    is_maximum[is_maximum] = (np.linalg.eigvalsh(hessian[is_maximum]) > 0).all(axis=1)
    hessian[~is_maximum] = np.eye(size)
    inverse = np.linalg.inv(hessian) * own[:, :, None] * own[:, None]
    response = parts.point.jacobian @ np.concatenate(
        [inverse, -inverse @ parts.hessian[:, :, size:]], axis=-1
    )
    response[:, response.shape[1] - (total - size) :, size:] += np.eye(total - size)
    covariance = response @ outer @ response.mT
    if shared is not None:
        response = parts.point.jacobian @ (np.eye(size) - inverse @ np.nan_to_num(parts.hessian))
        covariance += response @ shared @ response.mT
    return np.where(is_maximum[:, None, None], (covariance + covariance.mT) / 2, np.nan)


def _held(
    problem: Problem, parts: _Parts, values: Values, edges: Values, unknown: Values, sizes: dict[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Which estimating equations are left out, and which entries of the parameters have no error."""
    held, blank, start = [], [], 0
    first, every = problem.parametrisation.at(take(values, 0)), problem.parametrisation.at(values)
    squares = np.einsum("nii->ni", parts.outer)
    for name in problem.searched:
        z, (low, high, linear) = jax.tree.map(
            lambda a: a.reshape(len(a), -1), (parts.point.coordinates[name], parts.point.boxes[name])
        )
        own = slice(start, start := start + linear.shape[1])
        # Where each entry is a coordinate, those that are not on a bound keep their errors.
        by_entry = isinstance(first.constraint(name), Interval) or name in first.pins
        on_bound = (z < low + 1e-9) | (z > high - 1e-9)
        at_edge = on_bound | ~on_bound.any(axis=1, keepdims=True) if by_entry else True
        still = squares[:, own] <= np.where(linear, 0.0, _NO_INFORMATION)
        still &= name not in first.shared
        still |= (edges[name][:, None] != 0) & at_edge
        # A parameter that the series has no use for may still move the range of one that it has.
        still |= np.reshape(every.idle.get(name, False), (-1, 1))
        lost = unknown[name][:, None] & (sizes[name] == 1 or not by_entry)
        is_held = every.still.get(name, np.False_)
        is_held = is_held.reshape(-1, sizes[name]) if name in first.pins else is_held
        held.append(still | is_held | (name in first.shared) | (lost & (name not in first.traded)))
        gone = lost | (still & ~is_held if by_entry else still.any(axis=1, keepdims=True))
        gone = gone | every.lacking.get(name, False)
        blank.append(np.broadcast_to(gone, (len(squares), sizes[name])))
    for name in problem.moments:
        held.append(np.repeat((unknown[name] | (edges[name] != 0))[:, None], sizes[name], axis=1))
        blank.append(held[-1])
    return np.hstack(held), np.hstack(blank)


def covariance(
    problem: Problem, panel: Panel, estimates: Estimates, learnt: Learnt | None = None
) -> np.ndarray:
    """[series, p, p] over the entries of the estimated parameters, in the order of their declaration.

    `learnt` has a row for each series.
    """
    names = problem.searched + problem.moments
    sizes = {name: estimates.values[name][0].size for name in names}
    owners = np.repeat(np.array(names, str), list(sizes.values()))
    result = np.full((len(panel), len(owners), len(owners)), np.nan)
    if not names or not problem.model._family._has_law:
        return result
    objective, unknown = problem.objective, unidentified(problem, estimates)
    is_open = has_converged(estimates.status)

    def sandwiches(slab: Slab, *, exact: bool) -> tuple[np.ndarray, np.ndarray]:
        """Also which of them are accurate."""
        values, edges, lost = take((estimates.values, estimates.edges, unknown), slab.members)
        block, is_accurate = block_of(problem.model, panel, slab), np.ones(len(slab.members), bool)
        prior, shared = take((learnt.prior, learnt.covariance), slab.members) if learnt else (None, None)
        base = base_of(problem, slab, block, values, prior)
        if exact:
            parts = slab.map(_exact_parts, objective, base, block)
            held, blank = _held(problem, parts, values, edges, lost, sizes)
        else:
            point = slab.map(_point, objective, base, block)
            shaped, z, box = _as_vectors(objective, point, len(slab.members))
            driver = driver_of(shaped, base, slab, block)
            parts = _Parts(point, driver.totals_at(z).information, None)
            held, blank = _held(problem, parts, values, edges, lost, sizes)
            squares = np.einsum("nii->ni", parts.outer)
            slopes, is_accurate = differences.hessian(
                lambda z: driver.totals_at(z).gradient, z, box, squares, held
            )
            parts = parts._replace(hessian=-slopes)
        return np.where(
            blank[:, :, None] | blank[:, None], np.nan, _sandwich(parts, held, shared)
        ), is_accurate

    def fill(every: Iterable[Slab], *, exact: bool) -> None:
        for slab, (part, is_accurate) in hardware.each(partial(sandwiches, exact=exact), every):
            result[slab.members], is_open[slab.members] = part, ~is_accurate

    # Differences take longer to run than the exact Hessian, so they are for series that are fitted alone.
    if (
        objective.sums_scores
        and not (problem.moments or objective.has_kinks or learnt)
        and len(owners) <= _DIFFERENCED
    ):
        searched = search_slabs(problem.model, panel, np.flatnonzero(is_open))
        fill((slab for slab in searched if slab.width == 1), exact=False)
    fill(slabs(panel, np.flatnonzero(is_open), cost=len(owners)), exact=True)
    order = np.concatenate([np.flatnonzero(owners == name) for name in problem.estimated])
    return result[:, order][:, :, order]
