"""The forecaster's compiled programs, for any model: formulas where they exist, and simulation."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxew._distributions.base import units
from jaxew._distributions.moves import Move
from jaxew._distributions.parameters import Values, assign
from jaxew._estimation import hardware
from jaxew._estimation.blocks import Slab, slabs_of_length, take
from jaxew._estimation.compiling import kernel, repeated_kernel
from jaxew._models import scan
from jaxew._models.abilities import ForecastFormulas, Moments, Sampler, StaticEffects, is_linear_in_y, widened
from jaxew._models.model import Model
from jaxew._models.path import of_law
from jaxew._models.steps import Inputs, State, select
from jaxew._numerics.sets import Circle, namespace
from jaxew._results.origins import Group, Origin

# Simulated values held at once: few enough for the cache, and enough to share the cost of the random numbers.
_SIMULATED_CELLS = 2**18
# The steps that a model's own sampler takes in one call.
_STRIDE = 6
_NOISE_CELLS = 2**23
# The time, which no step has, of the noise that draws the paths' first states.
_BEFORE = 2**32 - 1


def _bound(model: Model, values: Values) -> Any:
    return widened(assign(model, values))


def _exposed(u: Inputs) -> Array:
    return units(u.n) > 0


@kernel
def expectations(shared: tuple[Any, int, Any], origin: Origin) -> dict[str, Array | None]:
    """E[h(Y)], E[Y] and the variance at each step, or None for one that has no formula.

    Where the recursion is linear in h(y), running it on expected values gives the exact conditional mean.
    """
    model, horizon, _ = shared

    def one(origin: Origin) -> dict[str, Array | None]:
        bound = assign(model, origin.values)

        def step(state: State, u: Inputs) -> tuple[State, dict[str, Array | None]]:
            predicted = bound.advance(state, u)
            expected, law = bound._expected(predicted, u), bound.law(predicted, u)
            if expected is None:
                return state, {"mu": None, "mean": None}
            if is_linear_in_y(bound):
                # A mean that the state moves has a variance of its own, which this leaves out.
                slopes = jax.grad(lambda state: bound.law(state, u).mean().sum())(predicted)
                variance = jnp.where(ravel_pytree(slopes)[0].any(), jnp.nan, law.variance())
                return expected, {"mu": None, "mean": law.mean(), "variance": variance}
            # A mean direction is that of E[h], for a mixture too.
            exact = isinstance(law.dist.support, Circle) or law.dist._mean_from_mu(law._unit_mu) is not None
            return expected, {"mu": law.mu(), "mean": law.mean() if exact else None}

        return lax.scan(step, origin.state, origin.inputs, length=horizon)[1]

    return jax.vmap(one)(origin)


@kernel
def gaussian_spreads(shared: tuple[Model, int, Any], origin: Origin) -> Array:
    """The standard deviation at each step, or that of the running sum, for a linear Gaussian model."""
    model, horizon, summed_from = shared
    is_added = jnp.arange(horizon) > (horizon if summed_from is None else summed_from)

    def one(origin: Origin) -> Array:
        bound = assign(model, origin.values)
        start, rebuild = ravel_pytree((jnp.zeros(()), origin.state))

        def move(point: Array, innovation: Array, u: Inputs, is_added: Array) -> Array:
            total, state = rebuild(point)
            predicted = bound.advance(state, u)
            law = bound.law(predicted, u)
            y = law.mean() + jnp.sqrt(law.cov()) * innovation
            state = select(_exposed(u), bound.absorb(predicted, y, u), predicted)
            return ravel_pytree((y + is_added * total, state))[0]

        def step(carry: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], Array]:
            point, covariance = carry
            transition, loading = jax.jacfwd(move, (0, 1))(point, 0.0, *row)
            covariance = transition @ covariance @ transition.T + jnp.outer(loading, loading)
            return (move(point, jnp.zeros(()), *row), covariance), jnp.sqrt(covariance[0, 0])

        return lax.scan(step, (start, jnp.zeros((len(start),) * 2)), (origin.inputs, is_added))[1]

    return jax.vmap(one)(origin)


@kernel
def own_moments(shared: tuple[Model, int, Any], origin: Origin) -> Moments:
    """The means and variances of a model that has its own formulas."""
    model, horizon, summed_from = shared

    def one(origin: Origin) -> Moments:
        found = _bound(model, origin.values)._forecast_moments(
            origin.state, origin.inputs, horizon, summed_from
        )
        return found._replace(is_gaussian=jnp.broadcast_to(found.is_gaussian, horizon).astype(float))

    return jax.vmap(one)(origin)


@kernel
def first_step(shared: tuple[Model, Callable[..., Any], tuple[Any, ...]], origin: Origin) -> Array:
    """A quantity of the next step's distribution, which is known exactly."""
    model, quantity, arguments = shared

    def one(origin: Origin) -> Array:
        bound, u = _bound(model, origin.values), take(origin.inputs, 0)
        return of_law(bound, bound.advance(origin.state, u), u, quantity=quantity, shared=arguments)

    return jax.vmap(one)(origin)


@repeated_kernel
def _simulated_step(
    model: Model, quantity: Any, key: Array, time: Any, values: Values, states: State, u: Inputs
) -> tuple[State, Array]:
    draws = jax.tree.leaves(states)[0].shape[1]
    # The keys do not depend on the series, so no forecast depends on its batch.
    keys = jax.random.split(jax.random.fold_in(key, time), draws)

    def one(values: Values, state: State, key: Array, u: Inputs) -> tuple[State, Array]:
        bound = _bound(model, values)
        after, y = scan.draw(bound, state, key, u)
        if quantity is None:
            return after, y
        return after, of_law(bound, bound.advance(state, u), u, quantity=quantity, shared=())

    return jax.vmap(jax.vmap(one, (None, 0, 0, None)), (0, 0, None, 0))(values, states, keys, u)


@kernel
def _sampler(model: Model, noise: Array, values: Values, states: State) -> Sampler:
    return jax.vmap(lambda v, state: _bound(model, v)._sampler(state, noise), out_axes=-2)(values, states)


@repeated_kernel
def _noise(key: Array, shape: tuple[int, int], time: Any) -> Array:
    return jax.random.normal(jax.random.fold_in(key, time), shape)


@repeated_kernel
def _sampled_steps(sampler: Sampler, noise: Array) -> tuple[Sampler, Array]:
    return sampler.advanced(noise)


@kernel
def _moves(model: Any, values: Values, inputs: Inputs) -> Move:
    return jax.vmap(lambda values, inputs: assign(model, values)._move(inputs))(values, inputs)


def _moved(steps: Iterator[Any], moves: Move) -> Iterator[Any]:
    """A sampler's draws [series, draw], with each step's static effect."""
    moves = jax.tree.map(hardware.workable, moves)
    return (take(moves, np.s_[:, time, None]).forward(drawn) for time, drawn in enumerate(steps))


def _own_steps(model: Any, origin: Origin, noise: Callable[[int, int], Array]) -> Iterator[np.ndarray]:
    """As `_steps`, by the model's own sampler."""
    sampler = _sampler(model, noise(_BEFORE, model._path_size), origin.values, origin.state)
    for time in itertools.count(0, _STRIDE):
        sampler, drawn = _sampled_steps(sampler, noise(time, _STRIDE))
        yield from hardware.workable(drawn)


def _steps(model: Model, origin: Origin, key: Array, draws: int, quantity: Any) -> Iterator[np.ndarray]:
    """One block's draws [series, draws, ...] at each step in turn."""
    values, states, inputs = origin
    states = jax.tree.map(lambda leaf: leaf[:, None].repeat(draws, axis=1), hardware.resident(states))
    for time in itertools.count():
        u = take(inputs, (slice(None), time))
        states, drawn = _simulated_step(model, quantity, key, np.int64(time), values, states, u)
        yield hardware.workable(drawn)


def _draws_last(steps: Iterator[Any], count: int) -> Iterator[Any]:
    return (namespace(drawn).moveaxis(drawn[:count], 1, -1) for drawn in steps)


def simulate(
    model: Model,
    groups: list[Group],
    wanted: np.ndarray,
    settings: tuple[int, int, int],
    quantity: Any,
    visit: Callable[[np.ndarray, Iterator[np.ndarray]], None],
) -> Iterator[int]:
    """Hand `visit` each block of the `wanted` series, and its draws [series, ..., draws] step by step.

    An accelerator's draws stay on it. Blocks are visited side by side, and the counts of finished series come
    back. `settings` are the horizon, the draws and the seed. With `quantity`, a draw is that quantity of its
    path's law, not an observation.
    """
    horizon, draws, seed = settings

    @functools.cache
    def key() -> Array:
        return jax.random.key(seed, impl="threefry2x32")

    # Every block uses the same noise, which is as slow to make as to use.
    noise = functools.lru_cache(2 + _NOISE_CELLS // (_STRIDE * draws))(
        lambda time, rows: _noise(key(), (rows, draws), np.int64(time))
    )

    def run(group: Group, slab: Slab) -> None:
        for start in range(0, len(slab.members), slab.width):
            own = slab.members[start : start + slab.width]
            padded = own[np.minimum(np.arange(slab.width), len(own) - 1)]
            block = take(group.origin, padded)
            if isinstance(model, ForecastFormulas):
                steps = _own_steps(model, block, noise)
                if isinstance(model, StaticEffects):
                    steps = _moved(steps, _moves(model, block.values, block.inputs))
            else:
                steps = _steps(model, block, key(), draws, quantity)
            # On a device, each count of series would compile the visit again.
            own = padded if hardware.sizes().is_accelerator else own
            visit(
                group.members[own],
                _draws_last(itertools.islice(steps, group.gap, group.gap + horizon), len(own)),
            )

    sizes = [leaf[0].size for leaf in jax.tree.leaves(groups[0].origin.state)]
    cells = draws * (max(model._path_size, _STRIDE) if isinstance(model, ForecastFormulas) else max(sizes))
    for group in groups:
        slabs = slabs_of_length(np.flatnonzero(wanted[group.members]), horizon, cells, _SIMULATED_CELLS)
        for slab, _ in hardware.each(functools.partial(run, group), slabs):
            yield len(slab.members)
