"""The sandwich covariance of the estimates.

The estimating equations are the scores in the search's coordinates and, in the two-step method, the errors
of the sample moments. A coordinate on an edge is held still. The delta method then gives the parameters.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._distributions.parameters import assign, slots, unset
from jaxew._estimation import kernels, sweep
from jaxew._estimation.blocks import float64, slabs, steps_of, take
from jaxew._estimation.estimator import Estimates
from jaxew._estimation.panel import Block, Panel
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, Status
from jaxew._models import scan
from jaxew._models.contract import Values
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


@eqx.filter_jit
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

    slopes, (each, jacobian) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros(z.shape[1]))
    equations = jnp.einsum("tbp,bpk->btk", each, jacobian)
    if count:
        equations = jnp.concatenate([equations, jax.vmap(moment_errors)(values, block)], axis=-1)
    linear = {name: box.linear for name, box in jax.vmap(problem.box)(values, coordinates).items()}
    return _Parts(-slopes.mT, equations.mT @ equations, jacobian, linear)


def unidentified(problem: Problem, estimates: Estimates) -> dict[str, np.ndarray]:
    """For each estimated parameter, the series in which another's being on an edge leaves it unknown."""
    nowhere = np.zeros(len(estimates.status), bool)
    low, high = {}, {}
    for name, (_, (constraint, *_), given) in slots(problem.model).items():
        low[name], high[name] = (estimates.edges.get(name, nowhere) == side for side in (-1, 1))
        if given is not None and isinstance(constraint, Interval):
            low[name], high[name] = (
                nowhere | np.any(given == end) for end in (constraint.low, constraint.high)
            )
    found = problem.model._unidentified(low, high)
    return {name: found.get(name, nowhere) for name in unset(problem.model)}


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


def covariance(problem: Problem, panel: Panel, estimates: Estimates) -> np.ndarray:
    """[series, p, p] over the entries of the estimated parameters, in the order of their declaration."""
    names = problem.searched + problem.moments
    sizes = {name: estimates.values[name][0].size for name in names}
    owners = np.repeat(np.array(names, str), list(sizes.values()))
    result = np.full((len(panel), len(owners), len(owners)), np.nan)
    members = np.flatnonzero(np.isin(estimates.status, [CODE[Status.converged], CODE[Status.boundary]]))
    if not names:
        return result
    unknown = unidentified(problem, estimates)
    with float64():
        for slab in slabs(panel, members, cost=len(owners)):
            parts = slab.map(
                _parts, problem, take(estimates.values, slab.members), panel.block(slab.members, slab.length)
            )
            held, hidden = [], {name: unknown[name][slab.members] for name in names}
            squares = np.einsum("nii->ni", parts.outer)
            for name in problem.searched:
                linear = parts.linear[name].reshape(len(squares), -1)
                own, squares = np.split(squares, [linear.shape[1]], axis=1)
                still = (own <= np.where(linear, 0.0, _NO_INFORMATION)) | (
                    estimates.edges[name][slab.members, None] != 0
                )
                held.append(still | (hidden[name][:, None] & (name not in problem.model._traded_names)))
                hidden[name] = hidden[name] | still.any(axis=1)
            hidden |= {
                name: hidden[name] | (estimates.edges[name][slab.members] != 0) for name in problem.moments
            }
            held += [np.repeat(hidden[name][:, None], sizes[name], axis=1) for name in problem.moments]
            blank = np.stack([hidden[name] for name in owners], axis=1)
            found = _sandwich(parts, np.hstack(held))
            result[slab.members] = np.where(blank[:, :, None] | blank[:, None], np.nan, found)
    order = np.concatenate([np.flatnonzero(owners == name) for name in unset(problem.model)])
    return result[:, order][:, :, order]
