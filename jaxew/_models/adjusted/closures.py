"""The steps at which a series is closed: phases, and values of a flag, that are always 0 beyond chance.

It is written once, for a panel in NumPy and for one series in JAX.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxew._distributions.parameters import Values
from jaxew._models.adjusted.seasons import CLOSED, UNSEEN, is_beyond_chance
from jaxew._models.steps import Inputs
from jaxew._numerics.sets import namespace


class Rows(NamedTuple):
    """Those of so many `series`, end to end."""

    y: Any
    observed: Any
    inputs: Inputs
    members: Any
    series: int

    def tallies(self, counted: Any, places: Any, size: int) -> tuple[Any, Any]:
        """[series, place]: how many of the `counted` rows there are, and how many of those are not 0."""
        cells, length = self.members * size + places, self.series * size

        def total(flags: Any) -> Any:
            if namespace(cells, flags) is np:
                return np.bincount(cells, flags, length).reshape(-1, size)
            return jnp.bincount(cells, 1.0 * flags, length=length).reshape(-1, size)

        return total(counted), total(counted & (self.y != 0))

    def by_phase(self, seasons: Any) -> tuple[Any, Any]:
        size = seasons.phase_slices[-1].stop
        each = [self.tallies(self.observed, places, size) for places in seasons.places(self.inputs.time)]
        return sum(seen for seen, _ in each), sum(nonzero for _, nonzero in each)


def closing_values(rows: Rows, is_open: Any) -> Any:
    """[series, column]: the value of a flag, 1 or 0, at which the `is_open` rows are all 0; or −1."""
    xp, found = namespace(rows.y), []
    for x in rows.inputs.x.T:
        seen, nonzero = rows.tallies(rows.observed & is_open, xp.where(x == 0, 0, xp.where(x == 1, 1, 2)), 3)
        closes = (nonzero == 0) & is_beyond_chance(seen, nonzero, 2, least=1) & (seen[:, 2:] == 0)
        found.append(xp.where(closes[:, 1], 1.0, xp.where(closes[:, 0], 0.0, -1.0)))
    return xp.stack(found, axis=1)


def flags(values: Values, seasons: Any, members: Any, inputs: Inputs) -> tuple[Any, Any]:
    """Whether each step is closed, and whether its phase was never observed."""
    is_closed = is_unseen = np.False_
    kinds, closing = values.get("_phase_kinds"), values.get("_closing_x")
    if kinds is not None:
        for places in seasons.places(inputs.time):
            kinds = namespace(kinds, places).asarray(kinds)
            own = kinds[places] if kinds.ndim == 1 else kinds[members, places]
            is_closed, is_unseen = is_closed | (own == CLOSED), is_unseen | (own == UNSEEN)
    if closing is not None and inputs.x is not None:
        own = closing if closing.ndim == 1 else closing[members]
        is_closed = is_closed | ((inputs.x == own) & (own >= 0)).any(axis=-1)
    return is_closed, is_unseen & ~is_closed


def survey(model: Any, rows: Rows, span: Any, usual: Any = None) -> Values:
    """What is closed in each series, for the effects that are to be estimated.

    The `usual` kinds of phase, which are its group's, hold where its own rows do not tell against them.
    """
    found = {}
    if model.periods and model.season is None:
        seen, nonzero = rows.by_phase(model._seasons)
        kinds = model._seasons.kinds(seen, nonzero, span)
        if usual is not None:
            kinds = np.where((kinds == CLOSED) | (nonzero > 0), kinds, usual)
        found["_phase_kinds"] = kinds
    if rows.inputs.x is not None and model.coef is None:
        is_closed = flags(found, model._seasons, rows.members, rows.inputs)[0]
        found["_closing_x"] = closing_values(rows, ~is_closed)
    return found
