"""Where the search of `Adjusted` starts: the static regression, and the inner model's starts on the rest."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._distributions.averages import average
from jaxew._distributions.base import units
from jaxew._distributions.parameters import Values, assign, replace
from jaxew._models.adjusted import regression
from jaxew._models.adjusted.regression import BALANCING, FREE, SPREADS, WAITING
from jaxew._models.adjusted.seasons import Seasons
from jaxew._models.nested import outward
from jaxew._models.steps import Steps
from jaxew._numerics.sets import is_unbounded_count

# A regressor whose mean is this many standard deviations, as a year's is, is measured from that mean.
_FAR = 100.0


def far_mean(mean: Any, variance: Any) -> Array:
    return jnp.where((variance > 0) & (mean**2 > _FAR**2 * variance), mean, 0.0)


def _x_origin(steps: Steps) -> Array:
    mean = average(steps.inputs.x, steps.observed)
    return far_mean(mean, average((steps.inputs.x - mean) ** 2, steps.observed))


def _is_spanned(seasons: Seasons, steps: Steps, width: int) -> Array:
    """False for the columns of a smooth season that the series does not cover once."""
    if not seasons.each:
        return jnp.ones(width, bool)
    times = jnp.where(steps.observed, steps.inputs.time, steps.first_inputs.time)
    needed = [0 if s.harmonics is None else s.period for s in seasons.each for _ in s.labels]
    return times.max() - times.min() + 1 >= np.pad(needed, (0, width - len(needed)))


def _target(model: Any, steps: Steps) -> tuple[Array, Any]:
    """What is regressed, and by which link."""
    y = jnp.where(steps.observed, steps.y / units(steps.inputs.n), 0.0)
    if model._is_offset:
        return y, True if is_unbounded_count(model.support) else "logit"
    return jnp.where(model._multiplies, abs(y), y), model._multiplies


def _inner_guesses(model: Any, steps: Steps) -> list[Values]:
    inner = model._inner_steps(steps)
    return model.model.guess(jnp.where(steps.observed, inner.y, jnp.nan), inner.inputs)


def _least_nobs(model: Any, steps: Steps, roles: Array, seasons: Seasons) -> Array:
    """Two more than there are estimates, and two of each phase."""
    example = jax.tree.map(jnp.ones_like, jax.eval_shape(lambda: _inner_guesses(model, steps)[0]))
    inner = model.model._parametrisation
    inner = replace(inner, searched=inner.free(model._inner_steps(steps).inputs))
    least = jnp.maximum((roles == FREE).sum() + inner.count(example, 0) + 2, inner.at(example).least_nobs)
    for own in seasons.by_phase:
        least = jnp.maximum(least, 2 * (roles[own] <= BALANCING).sum())
    return least


def _static_effects(model: Any, steps: Steps) -> Values:
    """The coefficients that are to be estimated, and what a fit finds with them."""
    found = (
        {"_x_origin": _x_origin(steps)}
        if model.coef is model._x_origin is None and steps.inputs.x is not None
        else {}
    )
    every = assign(model, found)._columns(steps.inputs)
    free = {
        name: every[name] for name in ("season", "coef") if name in every and getattr(model, name) is None
    }
    if not free:
        return {}
    # Effects that are learnt from a group have its roles.
    known = {name: roles for name in free if (roles := getattr(model, f"_{name}_roles")) is not None}
    model = assign(model, found | {name: jnp.zeros(columns.shape[1]) for name, columns in free.items()})
    seasons = model._seasons if "season" in free else Seasons(())
    rows, lengths, varies = regression.standardised(jnp.concatenate([*free.values()], axis=1), steps.observed)
    roles = regression.roles_of(rows.T @ rows, varies & _is_spanned(seasons, steps, len(varies)), seasons)

    (y, link), least = _target(model, steps), _least_nobs(model, steps, roles, seasons)
    is_constant = jnp.all((steps.y == steps.y[jnp.argmax(steps.observed)]) | ~steps.observed)
    is_waiting = (steps.observed.sum() < least) | is_constant
    roles = jnp.where(is_waiting, WAITING, roles)
    weights, given = steps.observed * units(steps.inputs.n), model._effect(steps.inputs).value
    arguments = rows * (roles == FREE), y, weights, given * steps.observed, link
    slopes, runs_away = regression.slopes(*arguments)
    places = {"season": slice(len(seasons.labels)), "coef": slice(len(seasons.labels), None)}
    if model._is_offset:
        # Here each column has the length 1.
        is_season = np.arange(len(lengths)) < len(seasons.labels)
        seen = jnp.where(steps.observed[:, None], rows, 0.0)
        spreads = jnp.where(is_season, SPREADS["season"] * lengths, SPREADS["coef"] / jnp.ptp(seen, axis=0))
        runs_away &= ~is_waiting
        slopes = jnp.where(runs_away, regression.slopes(*arguments, 1 / spreads**2)[0], slopes)
        found["_is_sparse"] = 1.0 * runs_away * (len(known) < len(free))
    if "coef" in free and "coef" not in known:
        found["_coef_rows"] = 1 / jnp.maximum((rows[:, places["coef"]] ** 4).sum(axis=0), 1e-9)
    slopes = regression.centred(slopes / lengths, roles, seasons)
    for name in free:
        own = known.get(name, roles[places[name]].astype(float))
        found |= {name: slopes[places[name]] * (own <= BALANCING), f"_{name}_roles": own}
    return found


def guesses(model: Any, steps: Steps) -> list[Values]:
    own = _static_effects(model, steps)
    return [own | outward(guess, model._names) for guess in _inner_guesses(assign(model, own), steps)]
