"""The fits whose forecasts are absurd beside their data. A few densities pick those worth simulating."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._distributions.parameters import assign
from jaxew._estimation import hardware
from jaxew._estimation.blocks import Slab, joined, slabs_of_length, take
from jaxew._estimation.compiling import kernel
from jaxew._models import scan
from jaxew._models.abilities import RowWindow
from jaxew._models.model import Model
from jaxew._models.steps import Inputs, State, Steps
from jaxew._numerics.sets import Circle
from jaxew._results.batch import Batch
from jaxew._results.figures import Figures
from jaxew._results.origins import Origin
from jaxew._results.plausibility import Plausibility

# The density is read this many times the data's range beyond each of its ends.
_BEYOND = (0, 3, 10)
# The mass at the furthest point that is suspect: at the next step, and after each value that is shown.
_FAR_MASSES = (1e-3, 0.015, 0.015, 0.015)
# What is simulated: the forecast that a caller is likely to ask for.
_HORIZON, _DRAWS, _LEVELS = 12, 2000, np.array([0.01, 0.99])


@kernel
def _suspects(model: Model, ends: Array, origin: Origin) -> Array:
    def one(ends: Array, origin: Origin) -> Array:
        bound, u, yes = assign(model, origin.values), origin.inputs, jnp.array(True)
        span = ends[1] - ends[0]
        points = jnp.concatenate([ends + beyond * (ends - ends[::-1]) for beyond in _BEYOND])
        inside = jax.vmap(lambda y: jnp.all(bound._support_given(u.n).check(y)))(points).reshape(-1, 2)
        # A filter that overshoots runs away on the extremes. A count may well pass the largest so far.
        excess = jnp.minimum(2 * span, jnp.ceil(2 * jnp.sqrt(abs(ends[1])))) * bound.support.discrete
        shown = jnp.stack([ends[1], ends[1] + excess, ends[0], ends[0]])

        def step(state: State, y: Array) -> tuple[State, tuple[Array, Array]]:
            predicted = bound.advance(state, u)
            densities = jax.vmap(lambda y: scan.log_density(bound, predicted, Steps(y, yes, yes, u)))(points)
            near, beyond, far = densities.reshape(-1, 2)
            lies_beyond = ~(beyond < near - 0.1)
            far_mass = jnp.where(far > near - 7, far + jnp.log(_BEYOND[2] * span).sum(), -jnp.inf)
            step = Steps(y, jnp.all(bound._support_given(u.n).check(y)), yes, u)
            return scan.after(bound, predicted, step), (lies_beyond, far_mass)

        lies_beyond, far_mass = lax.scan(step, origin.state, shown)[1]
        is_wide = far_mass > np.log(_FAR_MASSES)[:, None]
        return (inside[0] & ((lies_beyond & inside[1]) | (is_wide & inside[2]))).any()

    return jax.vmap(one)(ends, origin)


def _last_inputs(batch: Batch, members: np.ndarray) -> Inputs:
    panel = batch.data.panel
    return take(panel.inputs, panel.offsets[members + 1] - 1 - panel.trailing_gaps[members])


def _screened(batch: Batch, members: np.ndarray) -> np.ndarray:
    """Those that are worth simulating."""
    model, estimates, ends = batch.problem.model, batch.estimates, batch.data.panel.ends
    members = members[(ends[members, 0] < ends[members, 1]).all(axis=tuple(range(1, ends.ndim - 1)))]

    def screen(slab: Slab) -> np.ndarray:
        values, state = take((estimates.values, estimates.state), slab.members)
        origin = Origin(values, state, _last_inputs(batch, slab.members))
        return slab.members[slab.map(_suspects, model, ends[slab.members], origin)]

    every = slabs_of_length(
        members, 1, 3 * model._breadth * ends[0].size, width=256 if len(members) > 4 else None
    )
    return np.sort(np.concatenate([members[:0], *(found for _, found in hardware.each(screen, every))]))


def _absurdities(batch: Batch) -> dict[int, str]:
    # A regressor that is held for long may itself drive the state away.
    horizon = _HORIZON if batch.data.panel.inputs.x is None else 1
    last = _last_inputs(batch, np.arange(len(batch)))
    inputs = jax.tree.map(lambda rows: rows[:, None].repeat(horizon, axis=1), last)
    figures = Figures(batch, horizon, inputs, False, _DRAWS, 0)
    checks = Plausibility(batch, horizon, inputs, False)
    mean, quantiles, ends = figures.mean[0], figures.quantiles(_LEVELS), batch.data.panel.ends
    mean = np.where(mean == np.inf, quantiles[..., -1], mean)  # a power tail may have none
    every = joined([mean, quantiles], 1)
    furthest = every[np.arange(len(batch)), abs(every).argmax(axis=1)]
    within = "at the next step" if horizon == 1 else f"within {horizon} steps"
    return {
        int(i): f"the forecast reaches {furthest[i]:.3g} {within}, though the data lie between "
        f"{ends[i].min():.3g} and {ends[i].max():.3g}"
        for i in np.flatnonzero(checks.is_far(mean) | checks.is_far(quantiles, _LEVELS) | np.isnan(furthest))
    }


def _simulated(batch: Batch, members: np.ndarray) -> dict[int, str]:
    model = batch.problem.model
    if not model._family._is_normalized or isinstance(model, RowWindow) or isinstance(model.support, Circle):
        return {}
    if not len(members) or not len(suspects := _screened(batch, members)):
        return {}
    try:
        return {int(suspects[i]): text for i, text in _absurdities(batch.take(suspects)).items()}
    except NotImplementedError:  # a user's family of vectors need have no sampler
        return {}


def find(batch: Batch, members: np.ndarray) -> dict[int, str]:
    """By position, how far a forecast goes. Inputs are held at their last values."""
    known, unchecked = batch.runaways, members[~np.isin(members, list(batch.runaways))]
    known |= dict.fromkeys(unchecked.tolist()) | _simulated(batch, unchecked)
    return {i: text for i in members.tolist() if (text := known[i])}
