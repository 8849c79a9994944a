"""The origin, or the unit, that a fit finds in each series where rounding calls for one.

It gives the centre its meaning, so estimates can be compared or shared only if they have the same.
"""

from typing import Any

import jax
import numpy as np

from jaxew._distributions.parameters import Values, assign, slots


def name_in(model: Any) -> str | None:
    """Its name among the model's parameters, if it is left open."""
    names = [
        name
        for name, (path, declaration, value) in slots(model).items()
        if path[-1] == model._family._origin_field and value is None and not declaration.estimable
    ]
    return names[-1] if names else None


def from_zero(model: Any) -> Any:
    """The model with none left to find."""
    name = name_in(model) if model._family._origin_field == "origin" else None
    return assign(model, {name: np.float64(0)}) if name else model


def filled(model: Any, values: Values, count: int) -> Values:
    """With 0 for each series, if the family may have none and the values name none."""
    name = name_in(model) if model._family._may_lack_origin else None
    return values | {name: np.zeros(count)} if name and name not in values else values


def lean(model: Any, values: Values) -> Values:
    """The inverse of `filled`. Under `vmap`, an origin of 0 would cost both forms of every formula."""
    name = name_in(model) if model._family._may_lack_origin else None
    if name not in values or (values[name] > 0).any():
        return values
    return {other: rows for other, rows in values.items() if other != name}


def kept(model: Any, values: Values) -> Values:
    """That of some estimates, as presets."""
    if not values or (name := name_in(model)) is None:
        return {}
    values = filled(model, values, len(next(iter(values.values()))))
    return {name: values[name]} if name in values else {}


def of_groups(model: Any, ends: np.ndarray) -> Values:
    """One for each group, from the least and the greatest of its values: [group, 2, ...]."""
    family, both = model._family, np.ones(2, bool)

    def one(y: Any) -> Any:
        return getattr(family._started(y, both, None)._with_origin(y, both), family._origin_field)

    return {name: np.asarray(jax.vmap(one)(ends))} if (name := name_in(model)) else {}
