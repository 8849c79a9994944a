"""How the parameters of `ProPar` and `GAS` are searched."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.frames import Regression
from jaxew._distributions.parameters import Values
from jaxew._models import static_fit
from jaxew._models.parametrisation import Parametrisation, Shape
from jaxew._models.steps import Inputs, Steps
from jaxew._numerics.sets import Capped
from jaxew.constraints import Constraint

#: The parameters that are values of the state.
STATES = ("center", "state0")


class Rates(Parametrisation):
    """The rate is searched as a multiple of the one at which an update takes up a whole prediction error."""

    dynamics = ("rate", "phi", "coef", "leverage", "state0")
    has_units = True

    @property
    def levels(self) -> tuple[str, ...]:  # type: ignore[override]
        """A state that the caller has given or bounded must keep its meaning, and so gets no origin."""
        model = self.model
        return STATES if model.center is model.state0 is model.within is None else ()

    def constraint(self, name: str) -> Constraint:
        if name in STATES and self.model._region is not None:
            return self.model._region.searched
        searched = {"rate": Capped(0.0, self.model._highest_rate), "phi": constraints.unit_interval}
        return searched.get(name) or super().constraint(name)

    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        if name not in ("rate", "phi", "coef", *STATES):
            return super().allowed_shapes(name, event, inputs)
        dist, row = self.model.dist, None if inputs.x is None else np.zeros(inputs.x.shape[1:])
        state = dist._with_placeholders(event)._state_shape(event, row)
        if len(state) > 1:
            raise ValueError(f"the state must be a number or a vector, but its shape is {state}")
        if name == "coef":
            return [] if row is None else [state + row.shape] + [()] * (row.size == 1)
        if name in STATES:
            return [state] + [()] * (state == (1,) and dist._needs_x)
        return [state, (), state * 2]

    def is_feasible(self, inputs: Inputs) -> Array:
        """Given values may lie beyond what is searched."""
        phi, rate = self.model.phi, self.model.rate
        feasible = jnp.all(jnp.abs(phi) <= 1 if jnp.ndim(phi) < 2 else jnp.isfinite(phi))
        feasible &= jnp.all(
            constraints.nonnegative.check(jnp.diagonal(rate) if jnp.ndim(rate) == 2 else rate)
        )
        return feasible & Parametrisation.is_feasible(self.at({"phi": None, "rate": None}), inputs)

    def unused(self, inputs: Inputs) -> tuple[str, ...]:
        return ("coef",) if inputs.x is None or self.model.dist._needs_x else ()

    def data_scales(self, steps: Steps) -> Values:
        dist, state, power = self.model.dist, self.model._center, self.model._scaling
        curvature = -jax.hessian(static_fit.mean_kernel, 1)(dist, state, steps)
        information = jnp.diagonal(curvature) if state.ndim else curvature
        whole = information.sum() if isinstance(dist, Regression) else information
        unit = whole**power / (information * state.size) / dist._state_variance ** (1 - power)
        return {"rate": jnp.where(constraints.positive.check(unit), unit, 1.0)}

    def units(self, scales: Values) -> Values:
        return {"rate": scales["rate"] * self.model.dist._state_variance ** (1 - self.model._scaling)}

    def from_search(self, values: Values) -> Values:
        region = self.model._region
        return values | {name: region.project(values[name]) for name in STATES if region and name in values}

    def unidentified(self, low: Mapping[str, Any], high: Mapping[str, Any]) -> dict[str, Any]:
        if "state0" in low:
            return {"state0": low["phi"]}
        is_driven = "coef" in low or np.any(self.model.leverage != 0)
        return {} if is_driven else {"phi": low["rate"] | np.all(self.model.rate == 0)}
