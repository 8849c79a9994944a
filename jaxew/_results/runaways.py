"""The fits whose forecasts are absurd beside their data. A few densities pick those worth simulating."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._distributions.parameters import assign
from jaxew._estimation import hardware
from jaxew._estimation.blocks import Slab, slabs_of_length, take
from jaxew._estimation.compiling import kernel
from jaxew._models import scan
from jaxew._models.abilities import RowWindow
from jaxew._models.model import Model
from jaxew._models.steps import State, Steps
from jaxew._numerics.sets import Circle
from jaxew._results.batch import Batch
from jaxew._results.forecast import Forecast
from jaxew._results.origins import Origin

# The density is read this many times the data's range beyond each end of it.
_FAR = 3
# The ends of the range that the model is then shown, as a filter that overshoots will run away on them.
_SHOWN = (1, 0, 1, 1)
# What is simulated: the forecast that a caller is likely to ask for.
_HORIZON, _DRAWS, _LEVELS = 12, 2000, np.array([0.01, 0.99])


@kernel
def _suspects(model: Model, ends: Array, origin: Origin) -> Array:
    def one(ends: Array, origin: Origin) -> Array:
        bound, u, yes = assign(model, origin.values), origin.inputs, jnp.array(True)
        points = jnp.concatenate([ends, ends + _FAR * (ends - ends[::-1])])
        inside = jax.vmap(lambda y: jnp.all(bound._support_given(u.n).check(y)))(points)
        least = jnp.log(1e-3 / (_FAR * (ends[1] - ends[0]))).sum()

        def step(state: State, y: Array) -> tuple[State, Array]:
            predicted = bound.advance(state, u)
            densities = jax.vmap(lambda y: scan.log_density(bound, predicted, Steps(y, yes, yes, u)))(points)
            near, far = densities.reshape(2, 2)
            # Far out there is little mass, or else the distribution is wider than that or lies beyond it.
            is_tame = (far < near - 4) | ((far < near - 0.1) & (far < least))
            return scan.after(bound, predicted, Steps(y, yes, yes, u)), ~is_tame & inside[:2] & inside[2:]

        return lax.scan(step, origin.state, ends[np.array(_SHOWN)])[1].any()

    return jax.vmap(one)(ends, origin)


def find(batch: Batch, members: np.ndarray) -> dict[int, str]:
    """By position, how far a forecast goes. Inputs are held at their last values."""
    model, panel, estimates = batch.problem.model, batch.data.panel, batch.estimates
    if not model._family._is_normalized or isinstance(model, RowWindow) or isinstance(model.support, Circle):
        return {}
    if not len(members):
        return {}
    ends = panel.ends[members]
    members = members[(ends[:, 0] < ends[:, 1]).all(axis=tuple(range(1, ends.ndim - 1)))]

    def inputs_of(members: np.ndarray) -> Any:
        return take(panel.inputs, panel.offsets[members + 1] - 1 - panel.trailing_gaps[members])

    def screened(slab: Slab) -> np.ndarray:
        values, state = take((estimates.values, estimates.state), slab.members)
        origin = Origin(values, state, inputs_of(slab.members))
        return slab.members[slab.map(_suspects, model, panel.ends[slab.members], origin)]

    every = slabs_of_length(
        members, 1, model._breadth * 4 * panel.y[:1].size, width=None if len(members) < 5 else 256
    )
    suspects = np.sort(np.concatenate([members[:0], *(found for _, found in hardware.each(screened, every))]))
    if not len(suspects):
        return {}
    # A regressor that is held for long may itself drive the state away.
    horizon = _HORIZON if panel.inputs.x is None else 1
    inputs = jax.tree.map(lambda rows: rows[:, None].repeat(horizon, axis=1), inputs_of(suspects))
    forecast = Forecast(batch.take(suspects), False, horizon, inputs, False, _DRAWS, 0)
    try:
        return {int(suspects[i]): text for i, text in forecast._absurdities(_LEVELS).items()}
    except NotImplementedError:  # a user's family of vectors need have no sampler
        return {}
