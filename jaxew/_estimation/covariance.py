"""The sandwich covariance of the estimates.

The estimating equations are the scores in the search's coordinates and, in the two-step method, the errors
of the sample moments. A coordinate on a bound is held still. The delta method then gives the parameters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._distributions.parameters import Values, assign, slots
from jaxew._estimation import hardware, starts
from jaxew._estimation.blocks import Slab, block_of, joined, slabs, take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.estimator import Estimates
from jaxew._estimation.objective import Objective, flatten
from jaxew._estimation.panel import Block, Panel
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import has_converged
from jaxew._models import scan
from jaxew._models.coordinates import Box
from jaxew._models.parametrisation import Base
from jaxew._numerics.sets import Interval

# A unitless coordinate whose squared scores sum to less than this has no effect on the likelihood.
_NO_INFORMATION = 1e-12


class _Parts(NamedTuple):
    #: Minus the derivative of the scores with respect to the coordinates, and then the moments.
    hessian: Any
    #: The outer product of the estimating equations.
    outer: Any
    #: The derivative of the searched and then the moment parameters with respect to the coordinates.
    jacobian: Any
    #: Which coordinates carry units, by parameter.
    linear: dict[str, Any]
    #: Which coordinates are on a bound.
    on_bound: Any


@kernel
def _parts(objective: Objective, base: Base, block: Block) -> _Parts:
    own, data = objective.parametrisation, objective.prepared(block)
    coordinates = jax.vmap(own.encode)(*base)
    boxes, nothing = jax.vmap(own.box)(base.values, coordinates), jnp.zeros((len(block.y), 0))
    objective, z = objective.shaped(coordinates), joined([nothing, *map(coordinates.get, own.searched)], 1)
    box = Box(*(joined([nothing, *(boxes[name][i] for name in own.searched)], 1) for i in range(3)))
    slopes, equations = objective.curvature(z, base, data, box)

    def moment_errors(values: Values, row: Block) -> Array:
        bound = assign(own.model, values)
        steps = row.steps(bound)
        errors = bound._moment_errors(scan.predicted_states(bound, steps), steps)
        return jax.vmap(lambda row: flatten(row, own.moments))(errors)

    if own.moments:
        equations = jnp.concatenate([equations, jax.vmap(moment_errors)(base.values, block)], axis=-1)
    jacobian = objective.jacobian(own.searched + own.moments, z, base, data)[0]
    linear = {name: boxes[name].linear for name in boxes}
    on_bound = (z < box.low + 1e-9) | (z > box.high - 1e-9)
    return _Parts(-slopes.mT, equations.mT @ equations, jacobian, linear, on_bound)


def _data_scales(problem: Problem, slab: Slab, block: Block) -> Values:
    """Those that the search used. They follow from the data, so a fit does not keep them."""
    if not problem.parametrisation.has_units:
        return {}
    return slab.light.map(
        starts.starts, problem.objective.concentrated().parametrisation, {}, block
    ).base.scales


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


def _sandwich(parts: _Parts, held: np.ndarray) -> np.ndarray:
    """The parameters' covariance, with the `held` equations and their unknowns left out."""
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
    response = parts.jacobian @ np.concatenate([inverse, -inverse @ parts.hessian[:, :, size:]], axis=-1)
    response[:, response.shape[1] - (total - size) :, size:] += np.eye(total - size)
    covariance = response @ outer @ response.mT
    return np.where(is_maximum[:, None, None], (covariance + covariance.mT) / 2, np.nan)


def _held(
    problem: Problem, parts: _Parts, values: Values, edges: Values, unknown: Values, sizes: dict[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Which estimating equations are left out, and which entries of the parameters have no error."""
    held, blank, start = [], [], 0
    first, idle = problem.parametrisation.at(take(values, 0)), problem.parametrisation.at(values).idle
    squares = np.einsum("nii->ni", parts.outer)
    for name in problem.searched:
        linear = parts.linear[name].reshape(len(squares), -1)
        own = slice(start, start := start + linear.shape[1])
        # Where each entry is a coordinate, those that are not on a bound keep their errors.
        by_entry = isinstance(first.constraint(name), Interval)
        on_bound = parts.on_bound[:, own]
        at_edge = on_bound | ~on_bound.any(axis=1, keepdims=True) if by_entry else True
        still = squares[:, own] <= np.where(linear, 0.0, _NO_INFORMATION)
        still |= (edges[name][:, None] != 0) & at_edge
        # A parameter that the series has no use for may still move the range of one that it has.
        still |= np.reshape(idle.get(name, False), (-1, 1))
        lost = unknown[name][:, None] & (sizes[name] == 1 or not by_entry)
        held.append(still | (lost & (name not in first.traded)))
        gone = lost | (still if by_entry else still.any(axis=1, keepdims=True))
        blank.append(np.broadcast_to(gone, (len(squares), sizes[name])))
    for name in problem.moments:
        held.append(np.repeat((unknown[name] | (edges[name] != 0))[:, None], sizes[name], axis=1))
        blank.append(held[-1])
    return np.hstack(held), np.hstack(blank)


def covariance(problem: Problem, panel: Panel, estimates: Estimates) -> np.ndarray:
    """[series, p, p] over the entries of the estimated parameters, in the order of their declaration."""
    names = problem.searched + problem.moments
    sizes = {name: estimates.values[name][0].size for name in names}
    owners = np.repeat(np.array(names, str), list(sizes.values()))
    result = np.full((len(panel), len(owners), len(owners)), np.nan)
    members = np.flatnonzero(has_converged(estimates.status))
    if not names or not problem.model._family._has_law:
        return result
    unknown = unidentified(problem, estimates)

    def sandwiches(slab: Slab) -> np.ndarray:
        values, edges, lost = take((estimates.values, estimates.edges, unknown), slab.members)
        block = block_of(problem.model, panel, slab)
        parts = slab.map(_parts, problem.objective, Base(values, _data_scales(problem, slab, block)), block)
        held, blank = _held(problem, parts, values, edges, lost, sizes)
        return np.where(blank[:, :, None] | blank[:, None], np.nan, _sandwich(parts, held))

    for slab, part in hardware.each(sandwiches, slabs(panel, members, cost=len(owners))):
        result[slab.members] = part
    order = np.concatenate([np.flatnonzero(owners == name) for name in problem.estimated])
    return result[:, order][:, :, order]
