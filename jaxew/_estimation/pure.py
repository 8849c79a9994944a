"""`estimate`: the search of `fit` for one series, as a pure JAX function."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._distributions.parameters import Values, assign, replace
from jaxew._estimation import starts, ties
from jaxew._estimation.blocks import take
from jaxew._estimation.drivers import TracedDriver
from jaxew._estimation.objective import Objective, flatten
from jaxew._estimation.panel import Block
from jaxew._estimation.problem import Problem
from jaxew._estimation.search import PATIENT, Search
from jaxew._estimation.status import CODE, Status, has_converged
from jaxew._models import scan
from jaxew._models.abilities import StaticEffects
from jaxew._models.model import (
    Model,
    PerStep,
    Series,
    checked_log_likelihood,
    checked_series,
    checked_steps,
    in_working_precision,
    settled,
)
from jaxew._models.parametrisation import Base, Parametrisation
from jaxew._models.path import nan_unless
from jaxew._models.selector import selector_of
from jaxew._models.steps import Inputs, along_time, prepare, select
from jaxew._numerics.programs import filter_jit

# The first-order condition must hold more tightly for a derivative than for an estimate.
_POLISH = replace(PATIENT, tolerance=1e-20, memory=8, max_rounds=15, rounding=0.0)
# A unitless coordinate with less curvature than this is not identified.
_FLAT = 1e-6


class Estimate(NamedTuple):
    """What `estimate` returns. It is a pytree."""

    #: The model with every parameter filled in.
    model: Any
    log_likelihood: Array
    #: Whether `fit` would give the status `converged` or `boundary`.
    converged: Array


def estimate(
    model: Model,
    y: Series,
    n: PerStep = None,
    x: PerStep = None,
    *,
    dt: PerStep = None,
    anchor: PerStep = None,
) -> Estimate:
    """Estimate whatever `model` leaves as None from one series, under `jit`, `vmap` and `grad`.

    It is the search of `fit`, in the caller's precision. Derivatives with respect to the data and the given
    parameters go through the first-order condition, with estimates on a bound held there. They are NaN where
    the search has not converged, or the likelihood has kinks. Invalid data make the estimates NaN.

    Args:
        model: Such as `EW(Poisson())`.
        y: `[T]`, or `[T, d]` for vector observations. NaN is a missing value.
        n: How many units each y sums: a number, or a row a step.
        x: Regressors, `[T]` or `[T, k]`.
        dt: The time since the row before, in steps.
        anchor: For `EW`, a centre for each step.
    """
    if selector_of(model) is not None:
        raise TypeError(f"{model._title} chooses among models, which estimate cannot: use fit, or name one")
    problem = Problem.of(model, "mle", Inputs(n, x, anchor, dt=dt))
    sized, y, inputs = checked_series(problem.model, y, Inputs(n, x, anchor, dt=dt))
    values, log_likelihood, converged = _estimate(
        problem.with_model(sized).objective.concentrated(), y, inputs
    )
    return Estimate(problem.filled_in(values, inputs), log_likelihood, converged)


@filter_jit
def _estimate(objective: Objective, y: Array, inputs: Inputs) -> tuple[Values, Array, Array]:
    objective = in_working_precision(objective)
    presets = objective.model._surveyed(y, inputs) if isinstance(objective.model, StaticEffects) else {}
    objective = replace(objective, parametrisation=objective.parametrisation.at(presets))
    values, converged = dict[str, Any](), jnp.array(True)
    if objective.parametrisation.estimated:
        values, converged = _searched(objective, *settled(objective.model, y, inputs))
    values = presets | values
    model = assign(objective.model, values)
    log_likelihood, (steps, valid) = checked_log_likelihood(model, y, inputs), checked_steps(model, y, inputs)
    if objective.parametrisation.searched and ties.can_collapse(model):
        converged &= ~ties.collapse(*_constant((objective.model, values, steps))).is_early
    values = jax.tree.map(lambda value: nan_unless(valid & steps.observed.any(), value), values)
    return values, log_likelihood, converged & jnp.isfinite(log_likelihood)


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def _searched(objective: Objective, y: Array, inputs: Inputs) -> tuple[Values, Array]:
    steps, valid = prepare(*_constant((objective.model, y, inputs)))
    valid &= steps.observed.any()
    row = Block(
        jnp.where(along_time(steps.observed, y), steps.y, jnp.nan), steps.inputs, jnp.argmax(steps.live)
    )
    block = jax.tree.map(lambda leaf: leaf[None], row)
    first = starts.starts(_constant(objective.parametrisation), {}, None, block)
    first = first._replace(status=jnp.where(valid, first.status, CODE[Status.invalid_data]))
    objective, candidates, box = first.as_vectors(objective)
    search = Search(
        TracedDriver(_constant(objective), first.base, objective.prepared(block)), candidates, box
    )
    best, searched = search.optimum(first)
    if not objective.has_kinks:
        is_smooth = best.converged & (first.status == CODE[Status.converged])
        held = search.sides(best)[0] != 0
        polished = search.from_point(best.z, box.holding(held, best.z), is_smooth, _POLISH)
        best = best._replace(z=select(is_smooth, polished.z, best.z))
    found = search.found(first, best, searched)
    values, status, edges, z, sides, box, scales = take(
        (*found[:3], best.z, search.sides(best)[0], box, first.base.scales), 0
    )

    # A concentrated parameter is a coordinate like any other in the first-order condition.
    full, extra = objective.parametrisation, objective.parametrisation.concentrated
    full = replace(
        full, searched=full.searched + extra, shapes=full.shapes + ((),) * len(extra), concentrated=()
    )
    z = jnp.concatenate([z, flatten(_constant(full).encode(values, scales), extra)])
    held = jnp.concatenate([(sides != 0) | (box.low == box.high), flatten(edges, extra) != 0])
    linear = jnp.pad(box.linear, (0, len(extra)))
    exists = has_converged(status) & (not objective.has_kinks)
    arrays, rest = eqx.partition((full, y, inputs), eqx.is_array)
    root = _Root(z, held, linear, exists, Base(values, scales))
    return _with_derivatives(rest, arrays, root), has_converged(status)


class _Root(NamedTuple):
    """A solution of the first-order condition."""

    z: Array
    #: Coordinates that are on a bound, or that the model has no use for.
    held: Array
    linear: Array
    has_derivative: Array
    base: Base


def _with_derivatives(rest: Any, arrays: Any, root: _Root) -> Values:
    """The values at the root, as functions of the arrays by the implicit function theorem."""

    def parts(arrays: Any) -> tuple[Parametrisation, Array, Inputs]:
        return eqx.combine(arrays, rest)

    def decoded(z: Array, arrays: Any, base: Base) -> Values:
        return parts(arrays)[0].decode(z, base)

    @jax.grad
    def gradient(z: Array, arrays: Any, base: Base) -> Array:
        parametrisation, y, inputs = parts(arrays)
        model = assign(parametrisation.model, decoded(z, arrays, base))
        prior = parametrisation.prior(base)
        penalty = 0.0 if prior is None else (prior.precision * (z - prior.mean) ** 2).sum() / 2
        return scan.log_likelihood(model, prepare(model, y, inputs)[0]) - penalty

    @jax.custom_jvp
    def solution(arrays: Any, root: _Root) -> tuple[Array, Values]:
        return root.z, root.base.values

    @solution.defjvp
    def _(primals: tuple[Any, _Root], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        (arrays, root), change = primals, tangents[0]
        z, values = solution(arrays, root)
        hessian = jax.jacfwd(gradient)(z, arrays, root.base)
        sizes = lax.stop_gradient(jnp.abs(jnp.diagonal(hessian)))
        free = ~root.held & (sizes > jnp.where(root.linear, 0.0, _FLAT))
        scale = jnp.where(free, lax.rsqrt(sizes), 0.0)
        scaled = jnp.where(free[:, None] & free, hessian * scale[:, None] * scale, jnp.eye(len(z)))
        push = jax.jvp(lambda arrays: gradient(z, arrays, root.base), (arrays,), (change,))[1]
        move = -scale * jnp.linalg.solve(scaled, scale * jnp.where(free, push, 0.0))
        moves = jax.jvp(lambda z, arrays: decoded(z, arrays, root.base), (z, arrays), (move, change))[1]
        undefined = jnp.where(root.has_derivative & jnp.all(jnp.isfinite(sizes) | root.held), 1.0, jnp.nan)
        return (z, values), (move, jax.tree.map(lambda leaf: leaf * undefined, moves))

    return solution(arrays, root)[1]
