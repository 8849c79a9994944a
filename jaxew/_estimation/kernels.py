"""The estimator's compiled programs. Each takes a block of series, and returns a row for each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.base import units
from jaxew._distributions.parameters import assign, values_of
from jaxew._estimation import gauss_newton, sweep
from jaxew._estimation.blocks import steps_of
from jaxew._estimation.compiling import kernel
from jaxew._estimation.panel import Block
from jaxew._estimation.problem import Box, Problem
from jaxew._estimation.sweep import Totals
from jaxew._models.contract import Contract, State, Values
from jaxew._models.innovations import Innovations
from jaxew._models.steps import along_time


class Starts(NamedTuple):
    #: The static fit's values for all that the caller did not give.
    base: Values
    #: Coordinates by name, with an axis of candidates first. Candidate 0 is the static fit.
    candidates: dict[str, Any]
    box: dict[str, Box]
    #: The first observation per unit of n, and whether all the others equal it.
    level: Any
    is_constant: Any
    #: False if the static fit is on the edge of what its distribution allows.
    in_range: Any
    #: For each sample moment, whether it was on an edge, and so is just inside that in `base`.
    moved_inside: dict[str, Any]


@kernel
def starts(problem: Problem, presets: Values, block: Block) -> Starts:
    """`presets` are values, a row a series, that are neither given nor estimated."""
    given = values_of(problem.model)

    def one(presets: Values, row: Block) -> Starts:
        steps = steps_of(problem.model.dist, row)
        guesses = [
            {name: jnp.asarray(value, float) for name, value in values_of(guess).items() if name not in given}
            for guess in assign(problem.model, presets)._guess(steps)
        ]
        candidates = jax.vmap(problem.encode)(jax.tree.map(lambda *values: jnp.stack(values), *guesses))
        box = problem.box(guesses[0], {name: z[0] for name, z in candidates.items()})
        per_unit = steps.y / along_time(units(steps.inputs.n), steps.y)
        level = per_unit[jnp.argmax(steps.observed)]
        is_constant = jnp.all((per_unit == level) | ~along_time(steps.observed, per_unit))
        static = assign(problem.model, guesses[0])
        for name, idle in static._idle.items():
            if name in box:
                low, high = (jnp.where(idle, candidates[name][0], end) for end in box[name][:2])
                box[name] = box[name]._replace(low=low, high=high)
        in_range = [jnp.all(static._range(name).check(value)) for name, value in guesses[0].items()]
        base, moved = dict(guesses[0]), {}
        for name in problem.moments:
            constraint = static._range(name)
            inside = constraint.within_limits(base[name])
            moved[name] = (
                ~is_constant & ~jnp.all(constraint.check(base[name])) & jnp.all(constraint.check(inside))
            )
            base[name] = jnp.where(moved[name], inside, base[name])
        return Starts(base, candidates, box, level, is_constant, jnp.all(jnp.array(in_range)), moved)

    return jax.vmap(one)(presets, block)


@kernel
def moments(model: Contract, values: Values, block: Block) -> Values:
    def one(values: Values, row: Block) -> Values:
        bound = assign(model, values)
        return bound._moments(steps_of(bound.dist, row))

    return jax.vmap(one)(values, block)


@kernel
def encode(problem: Problem, values: Values) -> Array:
    return jax.vmap(lambda one: sweep.flatten(problem.encode(one), problem.searched))(values)


@kernel
def decode(problem: Problem, z: Array, base: Values, block: Block) -> Values:
    return jax.vmap(problem.decode)(z, base, block)


class Assessment(NamedTuple):
    value: Any
    #: For a model with Gaussian errors: their scale, and whether that is at its floor as the fit is exact.
    scale: Any = None
    is_exact: Any = None


@kernel
def assess(problem: Problem, z: Array, base: Values, block: Block) -> Assessment:
    values = decode(problem, z, base, block)
    if isinstance(problem.model, Innovations):
        found = gauss_newton.errors(problem, values, block)
        return Assessment(found.log_likelihood(), jnp.broadcast_to(found.scale, len(z)), found.is_exact)
    state = sweep.initial_state(problem.model, values, block)
    return Assessment(
        sweep.log_likelihood(problem.model, values, state, block, problem.frees_distribution)[1]
    )


def value(problem: Problem, z: Array, base: Values, block: Block) -> Array:
    """The objective at the coordinates `z`."""
    return assess(problem, z, base, block).value


def chart(
    problem: Problem, names: tuple[str, ...], z: Array, base: Values, block: Block
) -> tuple[Array, Values]:
    """The Jacobian of the named values with respect to `z`, and all the values."""

    def one(z: Array, base: Values, row: Block) -> tuple[Array, Values]:
        values = problem.decode(z, base, row)
        return sweep.flatten(values, names), values

    return jax.vmap(jax.jacfwd(one, has_aux=True))(z, base, block)


@kernel
def totals(problem: Problem, z: Array, base: Values, block: Block) -> Totals:
    """The objective, its gradient and the outer product of its scores, in the coordinates `z`."""
    if isinstance(problem.model, Innovations):
        return gauss_newton.totals(problem, z, base, block)
    names = problem.searched + (problem.moments if problem.frees_distribution else ())
    jacobian, values = chart(problem, names, z, base, block)
    natural = sweep.scores(problem.model, values, names, block, problem.frees_distribution)[0]
    gradient = jnp.einsum("bp,bpk->bk", natural.gradient, jacobian)
    return Totals(natural.value, gradient, jacobian.mT @ natural.information @ jacobian)


@kernel
def run(model: Contract, values: Values, state: State | None, block: Block) -> tuple[State, Array]:
    """The last state and the full log-likelihood, from the start of the series or going on from `state`."""
    state = sweep.initial_state(model, values, block) if state is None else state
    return sweep.log_likelihood(model, values, state, block, constant=True)
