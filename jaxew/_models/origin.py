"""The origin, or the unit, that a fit finds in each series where rounding calls for one.

It gives the centre its meaning, so estimates can be compared or shared only if they have the same.
"""

from collections.abc import Iterable
from functools import partial
from itertools import accumulate
from typing import Any

import jax
import numpy as np

from jaxew._distributions.base import Distribution
from jaxew._distributions.parameters import Values, assign, slots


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


def from_zero(model: Any, levels: Iterable[str]) -> Any:
    """The model with none left to find for these `levels`."""
    names = (name for name, family in families(model, levels).items() if family._origin_field == "origin")
    return assign(model, dict.fromkeys(names, np.float64(0)))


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


def of_groups(found: dict[str, Any], ends: np.ndarray) -> Values:
    """For these `families`, one for each group, from its least and its greatest value: [group, 2, ...]."""

    def one(family: Any, y: Any) -> Any:
        both = np.ones(2, bool)
        return getattr(family._started(y, both, None)._with_origin(y, both), family._origin_field)

    return {name: np.asarray(jax.vmap(partial(one, family))(ends)) for name, family in found.items()}
