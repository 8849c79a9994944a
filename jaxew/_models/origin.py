"""The origin, or the unit, that a fit finds in each series where rounding calls for one.

It gives the centre its meaning, so estimates can be compared or shared only if they have the same.
"""

from collections.abc import Iterable
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxew._distributions.base import Distribution
from jaxew._distributions.parameters import Values, slots
from jaxew._models.steps import along_time

# A series is narrow if its range is below this share of its level, with enough observations to show it.
_NARROW, _LEAST_NOBS = 1e-4, 5


def families(model: Any, levels: Iterable[str] | None = None) -> dict[str, Any]:
    """Those whose origin is left open, by its name: all, or those of the models that have these `levels`."""
    every, found = slots(model), {}
    places = None if levels is None else {every[name].path[:-1] for name in levels}
    for name, (path, declaration, value) in every.items():
        if value is None and not declaration.estimable and (places is None or path[:-2] in places):
            *outer, family = accumulate(path[:-1], getattr, initial=model)
            is_wrapped = any(isinstance(node, Distribution) for node in outer)
            if getattr(family, "_origin_field", None) == path[-1] and not is_wrapped:
                found[name] = family
    return found


def optional(model: Any) -> list[str]:
    """The names of the origins for which 0 means no origin."""
    return [name for name, family in families(model).items() if family._may_lack_origin]


def zeros(model: Any, levels: Iterable[str], event: tuple[int, ...]) -> Values:
    """One series' presets, so that the given entries of these `levels` keep their meaning."""
    found = families(model, levels)
    return {name: jnp.zeros(event) for name, family in found.items() if family._origin_field == "origin"}


def filled(model: Any, values: Values, count: int) -> Values:
    """With 0 for each series, where a family may have none and the values name none."""
    return values | {name: np.zeros(count) for name in optional(model) if name not in values}


def lean(model: Any, values: Values) -> Values:
    """The inverse of `filled`. Under `vmap`, an origin of 0 would cost both forms of every formula."""
    idle = {name for name in optional(model) if name in values and not (values[name] > 0).any()}
    return {name: rows for name, rows in values.items() if name not in idle}


def kept(model: Any, values: Values) -> Values:
    """The origins among these estimates, as presets for a refit."""
    values = filled(model, values, len(next(iter(values.values())))) if values else {}
    return {name: values[name] for name in families(model) if name in values}


def _from_ends(family: Any, ends: np.ndarray) -> np.ndarray:
    """A row for each least and greatest value, [row, 2, ...]."""

    def one(y: Any) -> Any:
        both = np.ones(2, bool)
        return getattr(family._started(y, both, None)._with_origin(y, both), family._origin_field)

    return np.asarray(jax.vmap(one)(ends))


def tally(ends: np.ndarray, nobs: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Minima by group, [group, 4, ...]: of y and −y, and of the narrow series' midpoints and ranges."""
    middle, width = ends.mean(axis=1), ends[:, 1] - ends[:, 0]
    is_narrow = (width > 0) & (width < _NARROW * abs(middle)) & along_time(nobs >= _LEAST_NOBS, width)
    rows = np.stack([ends[:, 0], -ends[:, 1], *np.where(is_narrow, [middle, width], np.nan)], axis=1)
    found = np.full((count, *rows.shape[1:]), np.nan)
    np.fmin.at(found, groups, rows)
    return found


def of_groups(family: Any, tallies: list[np.ndarray], *, is_shared: bool) -> np.ndarray:
    """One that suits a group's narrow series, if it has any, and otherwise its whole range.

    It is NaN where those lie too far from the rest for any one origin, unless the centre `is_shared`.
    """
    low, negated, middle, width = np.moveaxis(np.fmin.reduce(tallies), 1, 0)
    ends = np.where(width > 0, [middle - width / 2, middle + width / 2], [low, -negated])
    is_apart = (width < _NARROW * (-negated - low)) & (not is_shared)
    return np.where(is_apart, np.nan, _from_ends(family, np.moveaxis(ends, 0, 1)))


def completed(model: Any, presets: Values, ends: np.ndarray) -> Values:
    """With each series' own, where its group has none. A constant series counts as narrow."""
    lacking = {n: f for n, f in families(model).items() if n in presets and np.isnan(presets[n]).any()}
    for name, family in lacking.items():
        own = _from_ends(family, np.stack([ends[:, 0], ends[:, 1] + 4 * np.spacing(abs(ends[:, 1]))], axis=1))
        presets = presets | {name: np.where(np.isnan(presets[name]), own, presets[name])}
    return presets
