"""The recursions that every model shares.

A scan carries the state and nothing else. Densities are worked out afterwards for all steps at once, which
XLA runs several times faster than the same work inside the loop.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._models.contract import Contract, State
from jaxew._models.steps import Inputs, Steps, select


def after(model: Contract, predicted: State, step: Steps) -> State:
    """The state once the step's observation, if it has one, is taken in."""
    return select(step.observed, model._absorb_step(predicted, step), predicted)


def stepped(model: Contract, state: State, step: Steps) -> tuple[State, State]:
    """The state after one step, and the step's predicted state."""
    predicted = model._advance(state, step.inputs)
    return select(step.live, after(model, predicted, step), state), model._visible(predicted)


def predicted_states(model: Contract, steps: Steps, ahead: int = 1) -> State:
    """Each step's state, from the observations up to `ahead` steps before it."""
    start = model._init(steps.first_inputs)
    states = lax.scan(lambda state, step: stepped(model, state, step), start, steps)[1]
    was_live = jnp.concatenate([jnp.array([False]), steps.live[:-1]])

    def skip_one(_: Any, states: State) -> State:
        previous = select(
            was_live, jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), states), model._visible(start)
        )
        return jax.vmap(model._advance)(previous, steps.inputs)

    return lax.fori_loop(0, min(ahead - 1, len(steps.y)), skip_one, states) if ahead > 1 else states


def filtered_states(model: Contract, steps: Steps) -> State:
    """Each step's state, from the observations up to and including its own."""
    if not model._window:
        return jax.vmap(lambda state, step: after(model, state, step))(predicted_states(model, steps), steps)

    def one_step(state: State, step: Steps) -> tuple[State, State]:
        filtered = after(model, model._advance(state, step.inputs), step)
        return select(step.live, filtered, state), model._visible(filtered)

    return lax.scan(one_step, model._init(steps.first_inputs), steps)[1]


def log_density(model: Contract, predicted: State, step: Steps, *, constant: bool = True) -> Array:
    """One step's share of the log-likelihood. The terms without theta can be left out."""
    law = model._law(predicted, step.inputs)
    n = None if law.n is None else jnp.where(step.observed, law.n, 1.0)
    density = law.dist._log_density if constant else law.dist._log_kernel
    counted = step.observed if law.known is None else step.observed & law.known
    return jnp.where(counted, density(step.y, law.theta, n), 0.0)


def log_likelihood(model: Contract, steps: Steps) -> Array:
    densities = jax.vmap(lambda state, step: log_density(model, state, step))
    return densities(predicted_states(model, steps), steps).sum()


def draw(model: Contract, state: State, key: Array, inputs: Inputs) -> tuple[State, Array]:
    """Simulate one step: the state after it, and its observation."""
    predicted = model._advance(state, inputs)
    y = model._law(predicted, inputs).sample(key)
    exposed = jnp.array(True) if inputs.n is None else inputs.n > 0
    step = Steps(jnp.where(exposed, y, 0.0), exposed, jnp.array(True), inputs)
    return after(model, predicted, step), step.y
