"""Likelihoods that grow without bound, as a continuous distribution closes in on values that are tied."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxew._distributions.parameters import Values, assign
from jaxew._estimation.blocks import put, slabs, take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Block, Panel
from jaxew._models import scan
from jaxew._models.abilities import GaussianErrors
from jaxew._models.model import Model
from jaxew._models.steps import Steps

# A density has collapsed once its height, times the usual space between distinct values, is above this.
_COLLAPSED = 100.0
# Values are tied if they are closer than this share of that space, as rounding may leave them.
_TIED = 1e-6
# A lower spike counts too, if it stands on a value that this share of the observations have.
_COMMON = 0.1


class Collapse(NamedTuple):
    #: Whether a tied value has a collapsed density: before the series' last run of equal values, and in it.
    is_early: Any
    is_last: Any
    #: The value with the highest such density, and how many observations have it.
    value: Any
    count: Any


def can_collapse(model: Model) -> bool:
    """Gaussian errors have one scale, which only an exact fit takes to 0."""
    is_continuous = model._family._has_law and not (model.support.discrete or model.support.event_ndim)
    return is_continuous and not isinstance(model, GaussianErrors)


def is_spiked(model: Model, values: Values) -> Any:
    """Whether the estimates `values` give the distribution a spike and very fat tails."""
    name, limit = model._family._spike or (None, None)
    return name in values and values[name] < limit


def is_sharp(max_log_density: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """What a collapse needs of a series' highest log density, and of its least and greatest value."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(max_log_density + np.log(ends[:, 1] - ends[:, 0]) > np.log(_COLLAPSED))


def collapse(model: Model, values: Values, steps: Steps) -> Collapse:
    """For one series. A model that predicts every observation exactly is right, and has none."""
    model = assign(model, values)
    log_density, y = scan.log_densities(model, steps), jnp.where(steps.observed, steps.y, jnp.nan)
    ordered = jnp.sort(y)
    gaps = jnp.diff(ordered)
    space = jnp.nanmedian(jnp.where(gaps > 64 * jnp.finfo(y.dtype).eps * jnp.nanmean(abs(y)), gaps, jnp.nan))
    reach = _TIED * space
    counts = jnp.searchsorted(ordered, y + reach, "right") - jnp.searchsorted(ordered, y - reach)
    is_high = steps.observed & (log_density + jnp.log(space) > np.log(_COLLAPSED))
    flagged = is_high & (counts > 1) & (steps.observed & ~is_high).any()
    flagged |= is_spiked(model, values) & steps.observed & (counts > 2 + _COMMON * steps.observed.sum())
    last = y[len(y) - 1 - jnp.argmax(steps.observed[::-1])]
    is_early = jnp.cumsum((abs(y - last) > reach)[::-1])[::-1] > 0
    worst = jnp.argmax(jnp.where(flagged, log_density, -jnp.inf))
    return Collapse((flagged & is_early).any(), (flagged & ~is_early).any(), y[worst], counts[worst])


@kernel
def _collapses(model: Model, values: Values, block: Block) -> Collapse:
    def one(values: Values, row: Block) -> Collapse:
        return collapse(model, values, row.steps(assign(model, values)))

    return jax.vmap(one)(values, block)


def find(model: Model, values: Values, panel: Panel, members: np.ndarray) -> Collapse:
    """A row for each series of `values`, of which only `members` are looked at."""
    found = Collapse(*(np.zeros(len(panel), kind) for kind in (bool, bool, float, int)))
    with float64():
        for slab in slabs(panel, members):
            block = panel.block(slab.members, slab.length)
            put(found, slab.members, slab.map(_collapses, model, take(values, slab.members), block))
    return found
