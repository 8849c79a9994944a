"""The sandwich covariance of the estimates.

The estimating equations are the scores in the search's coordinates and, in the two-step method, the errors
of the sample moments. A coordinate on an edge is held still. The delta method then gives the parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._distributions.parameters import assign, slots
from jaxew._estimation import gauss_newton, hardware, kernels, sweep
from jaxew._estimation.blocks import Slab, block_of, slabs, steps_of, take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.estimator import Estimates
from jaxew._estimation.panel import Block, Panel
from jaxew._estimation.problem import Box, Problem
from jaxew._estimation.status import is_settled
from jaxew._models import scan
from jaxew._models.contract import Values
from jaxew._models.innovations import Innovations
from jaxew._numerics.precision import floats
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
    #: Which coordinates are at a wall of their box.
    walled: Any


def _secants(gradient: Callable[[Array], Array], z: Array, box: Box, squares: Array) -> Array:
    """The gradient's slope over a standard error each way. The curvature at a point would miss kinks."""
    reach = lax.rsqrt(jnp.maximum(squares, jnp.where(box.linear != 0, floats().tiny, 100.0)))
    ends = jnp.stack([jnp.maximum(-reach, box.low - z), jnp.minimum(reach, box.high - z)])
    size = z.shape[1]
    shifts = ends[:, None] * jnp.eye(size)[:, None]
    below, above = lax.map(gradient, shifts.reshape(-1, *z.shape)).reshape(2, size, len(z), -1)
    slopes = jnp.moveaxis(above - below, 0, -1) / (ends[1] - ends[0])[:, None]
    return slopes.at[:, :size].set((slopes[:, :size] + slopes[:, :size].mT) / 2)


@kernel
def _parts(problem: Problem, values: Values, block: Block) -> _Parts:
    model, names = problem.model, problem.searched + problem.moments
    coordinates = jax.vmap(problem.encode)(values)
    problem = replace(problem, shapes=tuple(coordinates[name].shape[1:] for name in problem.searched))
    z = kernels.encode(problem, values)
    count = sum(values[name][0].size for name in problem.moments)

    def gradient(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        jacobian, shifted = kernels.chart(problem, names, z + shift, values, block)
        totals, each = sweep.scores(model, shifted, names, block, problem.frees_distribution)
        by_moment = totals.gradient[:, jacobian.shape[1] - count :]
        return jnp.hstack([jnp.einsum("bp,bpk->bk", totals.gradient, jacobian), by_moment]), (each, jacobian)

    def moment_errors(values: Values, row: Block) -> Array:
        bound = assign(model, values)
        steps = steps_of(bound.dist, row)
        errors = bound._moment_errors(scan.predicted_states(bound, steps), steps)
        return jax.vmap(lambda row: sweep.flatten(row, problem.moments))(errors)

    boxes = jax.vmap(problem.box)(values, coordinates)
    box = Box(
        *(
            jnp.hstack([z[:, :0], *(boxes[name][i].reshape(len(z), -1) for name in problem.searched)])
            for i in range(3)
        )
    )
    if isinstance(model, Innovations):
        slopes = gauss_newton.hessian(problem, z, values, block)
        equations = gauss_newton.scores(problem, z, values, block)
        jacobian = kernels.chart(problem, names, z, values, block)[0]
    elif model._has_kinks:
        each, jacobian = gradient(jnp.zeros_like(z))[1]
        equations = jnp.einsum("tbp,bpk->btk", each, jacobian)
        slopes = _secants(lambda shift: gradient(shift)[0], z, box, (equations**2).sum(axis=1))
    else:
        slopes, (each, jacobian) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros(z.shape[1]))
        equations = jnp.einsum("tbp,bpk->btk", each, jacobian)
    if count:
        equations = jnp.concatenate([equations, jax.vmap(moment_errors)(values, block)], axis=-1)
    linear = {name: boxes[name].linear for name in boxes}
    walled = (z < box.low + 1e-9) | (z > box.high - 1e-9)
    return _Parts(-slopes.mT, equations.mT @ equations, jacobian, linear, walled)


def unidentified(problem: Problem, estimates: Estimates) -> dict[str, np.ndarray]:
    """For each estimated parameter, the series in which another's being on an edge leaves it unknown."""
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
    found = problem.model._unidentified(low, high)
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
    is_peak: Any = np.isfinite(hessian).all(axis=(1, 2))
    is_peak[is_peak] = (np.linalg.eigvalsh(hessian[is_peak]) > 0).all(axis=1)
    hessian[~is_peak] = np.eye(size)
    inverse = np.linalg.inv(hessian) * own[:, :, None] * own[:, None]
    response = parts.jacobian @ np.concatenate([inverse, -inverse @ parts.hessian[:, :, size:]], axis=-1)
    response[:, response.shape[1] - (total - size) :, size:] += np.eye(total - size)
    covariance = response @ outer @ response.mT
    return np.where(is_peak[:, None, None], (covariance + covariance.mT) / 2, np.nan)


def _held(
    problem: Problem, parts: _Parts, values: Values, edges: Values, unknown: Values, sizes: dict[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Which estimating equations are left out, and which entries of the parameters have no error."""
    held, blank, start = [], [], 0
    model, idle = assign(problem.model, take(values, 0)), assign(problem.model, values)._idle
    squares = np.einsum("nii->ni", parts.outer)
    for name in problem.searched:
        linear = parts.linear[name].reshape(len(squares), -1)
        own = slice(start, start := start + linear.shape[1])
        # Where each entry is a coordinate, those that are not on the edge keep their errors.
        by_entry = isinstance(model._range(name), Interval)
        walled = parts.walled[:, own]
        at_edge = walled | ~walled.any(axis=1, keepdims=True) if by_entry else True
        still = squares[:, own] <= np.where(linear, 0.0, _NO_INFORMATION)
        still |= (edges[name][:, None] != 0) & at_edge
        # A parameter that the series has no use for may still move the range of one that it has.
        still |= np.reshape(idle.get(name, False), (-1, 1))
        lost = unknown[name][:, None] & (sizes[name] == 1 or not by_entry)
        held.append(still | (lost & (name not in problem.model._traded_names)))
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
    members = np.flatnonzero(is_settled(estimates.status))
    if not names or not problem.model.dist._has_law:
        return result
    unknown = unidentified(problem, estimates)

    def sandwiches(slab: Slab) -> np.ndarray:
        values, edges, lost = take((estimates.values, estimates.edges, unknown), slab.members)
        parts = slab.map(_parts, problem, values, block_of(problem.model, panel, slab))
        held, blank = _held(problem, parts, values, edges, lost, sizes)
        return np.where(blank[:, :, None] | blank[:, None], np.nan, _sandwich(parts, held))

    for slab, part in hardware.each(sandwiches, slabs(panel, members, cost=len(owners))):
        result[slab.members] = part
    order = np.concatenate([np.flatnonzero(owners == name) for name in problem.estimated])
    return result[:, order][:, :, order]
