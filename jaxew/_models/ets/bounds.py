"""The usual bounds of the estimates: beta ≤ alpha ≤ 1 − gamma, and 0.8 ≤ phi ≤ 0.98.

The smoothing weights are reparametrised to a unit box: each as a share of its range.
"""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxew._distributions.parameters import Values, replace, values_of
from jaxew._models.parametrisation import Entries, Parametrisation, Shape
from jaxew._models.steps import Inputs
from jaxew._numerics.sets import Capped, Constraint, FixedSum

WEIGHTS = ("alpha", "beta", "gamma", "phi")
# A search costs the square of the period at each step, so past this the decomposition gives `season0`.
_LONGEST_SEARCHED = 400


def ends(name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
    """The range of one weight, given those that are known. `beta_cap` is the most that beta/alpha may be."""
    cap: float = known.get("beta_cap", 1.0)
    least_alpha, most_alpha = known.get("beta", 0.0) / cap, 1 - known.get("gamma", 0.0)
    return {
        "alpha": (least_alpha, most_alpha),
        "beta": (0.0, cap * known.get("alpha", most_alpha)),
        "gamma": (0.0, 1 - known.get("alpha", least_alpha)),
        "phi": (0.8, 0.98),
    }[name]


def traded(values: Values, given: Values, first: str, *, to_shares: bool) -> Values:
    """Weights as shares of their ranges, or back. Each range follows from the weights before it."""
    result, known = dict(values), dict(given)
    for name in filter(values.__contains__, dict.fromkeys((first, *WEIGHTS))):
        low, high = ends(name, known)
        if to_shares:
            result[name] = jnp.clip((values[name] - low) / jnp.where(high > low, high - low, 1.0), 0, 1)
        else:
            result[name] = low + (high - low) * values[name]
        known[name] = (values if to_shares else result)[name]
    return result


class UsualBounds(Parametrisation):
    #: For a profile likelihood: the position of the weight whose range does not follow from the others.
    #: It is data, so that the three charts share their programs. By default beta goes first.
    lead: Any = None

    dynamics, traded, hidden = WEIGHTS[:3], WEIGHTS, ("form", "beta_cap")

    def constraint(self, name: str) -> Constraint:
        if name == "season0":
            return FixedSum(self.model.period * self.model._switches.seasonal_factor)
        return Capped(0.0, 1.0) if name in WEIGHTS else super().constraint(name)

    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        return [(self.model.period,)] if name == "season0" else super().allowed_shapes(name, event, inputs)

    @property
    def idle(self) -> dict[str, Any]:
        if self.model.form is None:
            return dict.fromkeys(("gamma", "season0") if self.model.period == 1 else (), np.True_)
        return self.model._switches.idle

    @property
    def plugged_in(self) -> tuple[str, ...]:
        return ("season0",) if self.model.season0 is None and self.model.period > _LONGEST_SEARCHED else ()

    @property
    def least_nobs(self) -> Any:
        return 2 * self.model._phases

    def presets_in_group(self, learnt: tuple[str, ...]) -> Values:
        # A group's scale does not rest on one series' few errors.
        return {"widening": np.ones(())} if "scale" in learnt and self.model.widening is None else {}

    def _reparametrised(self, values: Values, *, to_shares: bool) -> Values:
        def led_by(first: str) -> Values:
            result = traded(values, values_of(self.model), first, to_shares=to_shares)
            if first == "gamma" and "season0" in values:
                # Reverse the season, so that another entry is the dependent one.
                result["season0"] = values["season0"][::-1]
            return result

        if self.lead is None:
            return led_by("beta")
        return jax.tree.map(lambda *each: jnp.stack(each)[self.lead], *map(led_by, WEIGHTS[:3]))

    def to_search(self, values: Values) -> Values:
        return self._reparametrised(values, to_shares=True)

    def from_search(self, values: Values) -> Values:
        return self._reparametrised(values, to_shares=False)

    def charts(self, values: Values) -> list[tuple[Self, Entries]]:
        last, usual = (
            self.model.period - 1,
            {n: {0: 0} for n in ("alpha", "phi", "level0", "trend0", "scale")},
        )
        charts = (
            usual | {"season0": {i: i for i in range(last)}},
            {"beta": {0: 0}},
            {"gamma": {0: 0}, "season0": {0: last}},
        )
        return [
            (
                replace(self, lead=np.int64(lead)),
                {name: chart[name] for name in self.searched if name in chart},
            )
            for lead, chart in enumerate(charts)
        ]
