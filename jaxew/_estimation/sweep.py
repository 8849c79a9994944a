"""One pass over a block of series: the log-likelihood, and its score at every step.

Arrays are laid out [time, series], so that each operation runs along the series. Time goes in chunks that
fit the cache. Derivatives of the state go forward through the scan, for those parameters alone that reach
it; derivatives of the density go backward, which gives all of them for the price of one.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal
from jax.flatten_util import ravel_pytree

from jaxew._distributions.parameters import Values, assign
from jaxew._estimation import hardware, loops
from jaxew._estimation.compiling import kernel
from jaxew._estimation.panel import Block
from jaxew._estimation.scoring import Totals
from jaxew._models import scan
from jaxew._models.abilities import StaticEffects
from jaxew._models.model import Model
from jaxew._models.steps import Inputs, State, Steps, masked

# Up to this many parameters, products written out one by one beat a matrix product for each series.
_UNROLLED = 4


def initial_state(model: Model, values: Values, block: Block) -> State:
    def one(values: Values, row: Block) -> State:
        return assign(model, values).init(jax.tree.map(lambda rows: rows[row.start], row.inputs))

    return jax.vmap(one)(values, block.by_series())


def _everywhere(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function of (values, state, step) over time and series."""
    return jax.vmap(jax.vmap(function), (None, 0, 0))


def _by_chunk(
    model: Model,
    values: Values,
    block: Block,
    visit: Callable[[Any, Steps], tuple[Any, Any]],
    carry: Any,
    copies: int = 1,
) -> tuple[Any, Any]:
    """Like `lax.scan` over time, except that `visit` takes a chunk of steps."""
    size = length = len(block.y)
    # A pass without gaps holds fewer arrays.
    cells = hardware.sizes().chunk_cells * (2 if block.is_gapless else 1)
    per_step = copies * model._family._breadth * block.y[0].size
    while size % 2 == 0 and size > 16 and size * per_step > cells:
        size //= 2

    def mask(values: Values, y: Array, u: Inputs, live: Array) -> Steps:
        return masked(assign(model, values)._support_given(u.n), y, u, live)

    def one_chunk(carry: Any, chunk: tuple[Array, Inputs, Array]) -> tuple[Any, Any]:
        y, inputs, time = chunk
        live = time[:, None] >= block.start.astype(time.dtype)
        steps = jax.vmap(jax.vmap(mask), (None, 0, 0, 0))(values, y, inputs, live)
        if isinstance(model, StaticEffects):
            effect = jax.vmap(lambda v, u: assign(model, v)._effect(u), (0, 1), 1)(values, inputs)
            steps = steps._replace(inputs=inputs._replace(effect=effect))
        return visit(carry, steps._replace(observed=live) if block.is_gapless else steps)

    rows = (block.y, block.inputs, jnp.arange(length, dtype=float))
    carry, each = lax.scan(one_chunk, carry, jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), rows))
    return carry, jax.tree.map(lambda a: a.reshape(length, *a.shape[2:]), each)


def log_likelihood(
    model: Model, values: Values, state: State, block: Block, constant: bool
) -> tuple[State, Array, Array]:
    """The last state, the log-likelihood and its highest term, with or without the parts that lack theta."""
    density = _everywhere(lambda v, s, step: scan.log_density(assign(model, v), s, step, constant=constant))

    def visit(carry: tuple[State, Array, Array], steps: Steps) -> tuple[tuple[State, Array, Array], None]:
        state, predicted = loops.run(model, values, block, carry[0], steps)
        terms = density(values, predicted, steps)
        max_log_density = jnp.where(steps.observed, terms, -jnp.inf).max(axis=0)
        return (state, carry[1] + terms.sum(axis=0), jnp.maximum(carry[2], max_log_density)), None

    zeros = jnp.zeros(len(block.start))
    return _by_chunk(model, values, block, visit, (state, zeros, zeros - jnp.inf))[0]


@kernel
def run(model: Model, values: Values, state: State | None, block: Block) -> tuple[State, Array, Array]:
    """`log_likelihood` in full, from the start of the series or going on from `state`."""
    state = initial_state(model, values, block) if state is None else state
    return log_likelihood(model, values, state, block.by_time(), constant=True)


def path(model: Model, values: Values, block: Block, read: Callable[..., Any], *, filtered: bool) -> Any:
    """`read(model, state, inputs)` of each step's predicted or filtered state, as [series, time]."""

    def one(values: Values, state: State, step: Steps) -> Any:
        bound = assign(model, values)
        return read(bound, scan.after(bound, state, step) if filtered else state, step.inputs)

    def visit(state: State, steps: Steps) -> tuple[State, Any]:
        state, predicted = loops.run(model, values, block, state, steps)
        return state, _everywhere(one)(values, predicted, steps)

    block = block.by_time()
    rows = _by_chunk(model, values, block, visit, initial_state(model, values, block))[1]
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), lax.optimization_barrier(rows))


def _sources(jaxpr: Any, given: list[set[str]]) -> list[set[str]]:
    """The names that each result may depend on, from those of the first arguments."""
    known = dict(zip(jaxpr.invars, given, strict=False))

    def of(*variables: Any) -> set[str]:
        return set().union(*(known.get(var, ()) for var in variables if not isinstance(var, Literal)))

    for equation in jaxpr.eqns:
        known |= dict.fromkeys(equation.outvars, of(*equation.invars))
    return [of(var) for var in jaxpr.outvars]


def _state_sources(model: Model, values: Values, block: Block) -> Any:
    """For each array of the state, the parameters that can reach it."""

    def first(values: Values, row: Block) -> State:
        return assign(model, values).init(jax.tree.map(lambda a: a[0], row.inputs))

    def following(values: Values, state: State, row: Block) -> State:
        bound = assign(model, values)
        return scan.stepped(bound, state, jax.tree.map(lambda a: a[0], row.steps(bound)))[0]

    own, row = jax.tree.map(lambda a: a[0], (values, block.by_series()))
    start, state = jax.make_jaxpr(first, return_shape=True)(own, row)
    step, names = jax.make_jaxpr(following)(own, state, row), [{name} for name in sorted(values)]
    before, sources = None, _sources(start.jaxpr, names)
    while sources != before:
        before, sources = sources, list(map(set.union, sources, _sources(step.jaxpr, names + sources)))
    return jax.tree.unflatten(jax.tree.structure(state), sources)


def _add_products(totals: Any, value: Array, parts: list[Array]) -> Any:
    """`parts` has each parameter's scores, [entry, time, series]."""
    gradient: Any
    products: Any
    if sum(map(len, parts)) <= _UNROLLED:
        rows = [row for part in parts for row in part]
        gradient = [row.sum(axis=0) for row in rows]
        products = [[(a * b).sum(axis=0) for b in rows[: i + 1]] for i, a in enumerate(rows)]
    else:
        stacked = jnp.concatenate(parts)
        gradient = jnp.concatenate([part.sum(axis=1) for part in parts]).T
        products = jnp.einsum("itb,jtb->bij", stacked, stacked)
    sums = value.sum(axis=0), gradient, products
    return sums if totals is None else jax.tree.map(jnp.add, totals, sums)


def _with_effect(steps: Steps, value: Array | None) -> Steps:
    if value is None:
        return steps
    return steps._replace(inputs=steps.inputs._replace(effect=steps.inputs.effect._replace(value=value)))


def _effect_of(steps: Steps) -> Array | None:
    return None if steps.inputs.effect is None else steps.inputs.effect.value


def _columns(model: Model, values: Values, names: tuple[str, ...], steps: Steps) -> Values:
    """The slopes [entry, time, series] of a static effect, in those of the names that it has."""
    if not isinstance(model, StaticEffects):
        return {}
    found = jax.vmap(lambda v, u: assign(model, v)._columns(u), (0, 1), 1)(values, steps.inputs)
    return {name: jnp.moveaxis(found[name], -1, 0) for name in names if name in found}


def scores(
    model: Model, values: Values, names: tuple[str, ...], block: Block, constant: bool, copies: int = 1
) -> tuple[Totals, Array]:
    """Totals with respect to the named parameters, flattened in that order, and the scores [T, series, p].

    XLA drops whichever of the two the caller leaves unused. A caller that differentiates the pass along many
    directions holds that many `copies` of each array, so its chunks are shorter.
    """
    width = len(block.start)
    sources = _state_sources(model, values, block)
    reaching = set().union(*jax.tree.leaves(sources))
    moving = {name: values[name] for name in names if name in reaching}
    # An array that no parameter reaches, such as a window of regressors, has no slopes to carry.
    moves = jax.tree.map(lambda own: not own.isdisjoint(names), sources)
    carried, rebuild = ravel_pytree([moving[name][0] for name in moving])
    basis = jax.vmap(lambda row: dict(zip(moving, rebuild(row), strict=True)))(jnp.eye(len(carried)))

    def pushed(function: Callable[..., Any], state: State, slopes: State, effect: Any) -> tuple[Any, Any]:
        """`function(values, state, effect)`, and its derivative along each carried parameter."""
        varied = None if state is None else eqx.filter(state, moves)

        def along(direction: Values, slope: State, of_effect: Any) -> tuple[Any, Any]:
            direction = jax.tree.map(lambda d, v: jnp.broadcast_to(d, v.shape), direction, moving)
            return jax.jvp(
                lambda m, s, e: function(values | m, eqx.combine(s, state), e),
                (moving, varied, effect[0]),
                (direction, slope, of_effect),
            )

        return jax.vmap(along, out_axes=(None, 0), axis_size=len(carried))(basis, slopes, effect[1])

    def density(values: Values, state: State, step: Steps) -> tuple[Array, tuple[Values, State, Any]]:
        def of(free: Values, state: State, effect: Array | None) -> Array:
            bound = assign(model, values | free)
            return scan.log_density(bound, state, _with_effect(step, effect), constant=constant)

        return jax.value_and_grad(of, (0, 1, 2))(
            {name: values[name] for name in names}, state, _effect_of(step)
        )

    def visit(carry: tuple[State, State, Any], steps: Steps) -> tuple[tuple[State, State, Any], Array]:
        (state, slopes, totals), columns = carry, _columns(model, values, names, steps)
        effect: Any = None, None
        if columns.keys() & moving.keys():
            rows = [columns.get(n, jnp.zeros((moving[n][0].size, *steps.live.shape))) for n in moving]
            effect = _effect_of(steps), jnp.concatenate(rows)
        (state, predicted), (slopes, predicted_slopes) = pushed(
            lambda v, s, e: loops.run(model, v, block, s, _with_effect(steps, e)), state, slopes, effect
        )
        value, (direct, by_state, by_effect) = _everywhere(density)(values, predicted, steps)
        parts = {name: jnp.moveaxis(direct[name].reshape(*value.shape, -1), -1, 0) for name in names}
        parts |= {name: by_effect * columns[name] for name in columns}
        start = 0
        for name in moving:
            own = slice(start, start := start + len(parts[name]))
            for weight, slope in zip(*map(jax.tree.leaves, (by_state, predicted_slopes)), strict=True):
                parts[name] += (weight * slope[own]).sum(axis=tuple(range(3, slope.ndim)))
        listed = list(parts.values())
        each = jnp.moveaxis(jnp.concatenate(listed), 0, -1)
        return (state, eqx.filter(slopes, moves), _add_products(totals, value, listed)), each

    state, slopes = pushed(lambda v, *_: initial_state(model, v, block), None, None, (None, None))
    nothing = [jnp.zeros((values[name][0].size, 1, width)) for name in names]
    zeros = _add_products(None, jnp.zeros((1, width)), nothing)
    first = state, eqx.filter(slopes, moves), zeros
    (_, _, totals), each = _by_chunk(model, values, block, visit, first, copies)
    value, gradient, products = totals
    if isinstance(products, list):
        indices = range(len(products))
        products = jnp.array([[products[max(i, j)][min(i, j)] for j in indices] for i in indices]).T
        gradient = jnp.stack(gradient, axis=-1)
    return Totals(value, gradient, products), each
