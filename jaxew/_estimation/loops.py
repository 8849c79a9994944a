"""The recursion over a chunk of steps [time, series], in whichever form is fastest for the block's shape."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._distributions.parameters import Values, assign
from jaxew._estimation import hardware
from jaxew._estimation.panel import Block
from jaxew._models import scan
from jaxew._models.abilities import AffineRecursion
from jaxew._models.model import Model
from jaxew._models.steps import State, Steps

Step = Callable[[State, Steps], tuple[State, State]]
# Up to this many series, each array of a step costs more than its arithmetic.
_NARROW = 64


def run(model: Model, values: Values, block: Block, state: State, steps: Steps) -> tuple[State, State]:
    """The state after the last of some of the block's steps, and the predicted state of each."""

    def step(state: State, now: Steps) -> tuple[State, State]:
        return jax.vmap(lambda v, *rest: scan.stepped(assign(model, v), *rest))(values, state, now)

    leaves, (length, width) = jax.tree.leaves(state), block.y.shape[:2]
    if isinstance(model, AffineRecursion) and width == 1 and length >= hardware.sizes().tree_length:
        return _as_tree(step, state, steps)
    if 1 < width <= _NARROW and len(leaves) > 1 and all(leaf.ndim == 1 for leaf in leaves):
        return _stacked(step, state, steps)
    if block.is_gapless and steps.inputs.dt is None and isinstance(model, AffineRecursion):
        return _without_gaps(model, values, state, steps)
    return lax.scan(step, state, steps)


def _without_gaps(model: Any, values: Values, state: State, steps: Steps) -> tuple[State, State]:
    """`lax.scan` of the numbers that differ. The predictions follow afterwards, for all steps at once."""

    @jax.vmap
    def step(values: Values, reduced: State, now: Steps) -> tuple[State, State]:
        state, predicted = scan.stepped(assign(model, values), model._restored(reduced), now)
        return model._without_gaps(state), predicted

    last, before = lax.scan(
        lambda reduced, now: (step(values, reduced, now)[0], reduced), model._without_gaps(state), steps
    )
    return model._restored(last), jax.vmap(partial(step, values))(before, steps)[1]


def _stacked(step: Step, state: State, steps: Steps) -> tuple[State, State]:
    """`lax.scan`, with the state's numbers as the rows of one array."""
    structure, shown = jax.tree.structure(state), []

    def one_step(rows: Array, now: Steps) -> tuple[Array, Array]:
        state, predicted = step(jax.tree.unflatten(structure, rows), now)
        shown.append(jax.tree.structure(predicted))
        return jnp.stack(jax.tree.leaves(state)), jnp.stack(jax.tree.leaves(predicted))

    last, each = lax.scan(one_step, jnp.stack(jax.tree.leaves(state)), steps)
    return jax.tree.unflatten(structure, last), jax.tree.unflatten(shown[-1], each.swapaxes(0, 1))


def _composed(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
    return late[0] * early[0], late[0] * early[1] + late[1]


def _as_tree(step: Step, state: State, steps: Steps) -> tuple[State, State]:
    """For a step that takes each number x of the state to a·x + b: such maps compose in any order.

    A guard against underflow breaks that form. A chunk in which one acts is run a step at a time.
    """

    def filled(value: float) -> State:
        return jax.tree.map(lambda leaf: jnp.full((len(steps.live), *leaf.shape), value), state)

    def following(states: State) -> State:
        return jax.vmap(step)(states, steps)[0]

    def slopes(states: State) -> State:
        return jax.jvp(following, (states,), (filled(1.0),))[1]

    def before_each(first: Array, a: Array, b: Array) -> Array:
        a, b = lax.associative_scan(_composed, (a, b))
        return jnp.concatenate([first[None], (a * first + b)[:-1]])

    assumed = slopes(filled(1.0))
    before = jax.tree.map(before_each, state, assumed, following(filled(0.0)))
    after, predicted = jax.vmap(step)(before, steps)
    held: Any = jax.tree.map(lambda a, b: jnp.all(a == b), assumed, slopes(before))
    return lax.cond(
        jnp.all(jnp.array(jax.tree.leaves(held))),
        lambda: (jax.tree.map(lambda rows: rows[-1], after), predicted),
        lambda: lax.scan(step, state, steps),
    )
