"""The recursions that every model shares.

A scan carries the state and nothing else. Densities are worked out afterwards for all steps at once, which
XLA runs several times faster than the same work inside the loop.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxew._models.abilities import DirectPaths, MissingAware, RowWindow, Smoother
from jaxew._models.steps import Inputs, State, Steps, select

if TYPE_CHECKING:
    from jaxew._models.model import Model


def _visible(model: Model, state: State) -> State:
    return model._visible(state) if isinstance(model, RowWindow) else state


def after(model: Model, predicted: State, step: Steps) -> State:
    """The state once the step's observation, if it has one, is taken in."""
    if isinstance(model, MissingAware):
        return select(step.observed, model._absorb_step(predicted, step), predicted)
    return select(step.observed, model.absorb(predicted, step.y, step.inputs), predicted)


def stepped(model: Model, state: State, step: Steps) -> tuple[State, State]:
    """The state after one step, and the step's predicted state."""
    predicted = model.advance(state, step.inputs)
    return select(step.live, after(model, predicted, step), state), _visible(model, predicted)


def predicted_states(model: Model, steps: Steps, ahead: int = 1) -> State:
    """Each step's state, from the observations up to `ahead` steps before it."""
    start = model.init(steps.first_inputs)
    states = lax.scan(lambda state, step: stepped(model, state, step), start, steps)[1]
    was_live = jnp.concatenate([jnp.array([False]), steps.live[:-1]])

    def skip_one(_: Any, states: State) -> State:
        previous = select(
            was_live, jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), states), _visible(model, start)
        )
        return jax.vmap(model.advance)(previous, steps.inputs)

    return lax.fori_loop(0, min(ahead - 1, len(steps.y)), skip_one, states) if ahead > 1 else states


def filtered_states(model: Model, steps: Steps) -> State:
    """Each step's state, from the observations up to and including its own."""
    if not isinstance(model, RowWindow):
        return jax.vmap(lambda state, step: after(model, state, step))(predicted_states(model, steps), steps)

    def one_step(state: State, step: Steps) -> tuple[State, State]:
        filtered = after(model, model.advance(state, step.inputs), step)
        return select(step.live, filtered, state), model._visible(filtered)

    return lax.scan(one_step, model.init(steps.first_inputs), steps)[1]


def path_states(model: Model, steps: Steps, kind: str | int) -> State:
    """The states of a path: "filter", "smooth", or how many steps ahead to predict."""
    if isinstance(model, DirectPaths):
        return model._path_states(steps, kind)
    if isinstance(kind, int):
        return predicted_states(model, steps, kind)
    if kind == "filter":
        return filtered_states(model, steps)
    if not isinstance(model, Smoother):
        raise NotImplementedError(
            f"{model._title.partition('(')[0]} has no smoother: each state follows exactly from the "
            "observations up to it, so use filter"
        )
    return model._smoothed_states(steps)


def log_density(model: Model, predicted: State, step: Steps, *, constant: bool = True) -> Array:
    """One step's share of the log-likelihood. The terms that no parameter moves can be left out."""
    law = model.law(predicted, step.inputs)
    n = None if law.n is None else jnp.where(step.observed, law.n, 1.0)
    # A distribution or an n that the model has made for this step may move those without theta.
    family = model._family
    is_fixed = law.n is step.inputs.n and (law.dist is family or law.dist is getattr(family, "dist", None))
    is_fixed &= not law._move.changes_values
    density = law.dist._log_kernel if is_fixed and not constant else law.dist._log_density
    value = law._move.log_density(density(law._move.back(step.y), law.theta, n), step.y, law.dist._atom)
    counted = step.observed if law._known is None else step.observed & law._known
    return jnp.where(counted, value, 0.0)


def log_densities(model: Model, steps: Steps) -> Array:
    return jax.vmap(lambda state, step: log_density(model, state, step))(
        predicted_states(model, steps), steps
    )


def log_likelihood(model: Model, steps: Steps) -> Array:
    return log_densities(model, steps).sum()


def draw(model: Model, state: State, key: Array, inputs: Inputs) -> tuple[State, Array]:
    """Simulate one step: the state after it, and its observation."""
    predicted = model.advance(state, inputs)
    y = model.law(predicted, inputs).sample(key)
    exposed = jnp.array(True) if inputs.n is None else inputs.n > 0
    step = Steps(jnp.where(exposed, y, 0.0), exposed, jnp.array(True), inputs)
    return after(model, predicted, step), step.y
