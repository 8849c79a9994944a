"""The implementation of `ProPar` and `GAS` for `Quantiles`. The check loss has no curvature, and jumps."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.averages import average
from jaxew._distributions.parameters import Values, check_range
from jaxew._models import static_fit
from jaxew._models.abilities import TwoStep
from jaxew._models.parametrisation import Shape
from jaxew._models.score_driven import invertibility
from jaxew._models.score_driven.base import ScoreDriven
from jaxew._models.score_driven.checks import known
from jaxew._models.score_driven.rates import STATES, Rates
from jaxew._models.steps import Inputs, Steps
from jaxew.constraints import Constraint


def _or_one(size: Array) -> Array:
    return jnp.where(constraints.positive.check(size), size, 1.0)


class _InSpreads(Rates):
    """All the quantiles share the rate, phi and coef, which are searched in units of the data's spread."""

    def constraint(self, name: str) -> Constraint:
        return constraints.nonnegative if name == "rate" else super().constraint(name)

    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        if name not in ("coef", *STATES):
            return [()]
        size = len(self.model.dist.q) if name in STATES else inputs.x.shape[1]
        return [(size,)] + [()] * (size == 1)

    def data_scales(self, steps: Steps) -> Values:
        y, observed, x = steps.y, steps.observed, steps.inputs.x
        spread = _or_one(average(jnp.abs(y - average(y, observed)), observed))
        # Bounds on the state are in the data's units.
        scales = dict.fromkeys(["rate", *(STATES if self.model.within is None else ())], spread)
        return scales if x is None else scales | {"coef": spread / _or_one(jnp.sqrt(average(x**2, observed)))}

    def units(self, scales: Values) -> Values:
        return scales

    def from_search(self, values: Values) -> Values:
        return values | {name: jnp.sort(values[name]) for name in STATES if name in values}


class MovingQuantiles(ScoreDriven, TwoStep):
    is_implicit: bool = eqx.field(static=True, default=True)

    _moment_names = ("center",)
    _highest_rate = np.inf
    _is_multimodal = True

    @property
    def _has_kinks(self) -> bool:
        return True

    def _check_values(self) -> None:
        check_range("phi", self.phi, constraints.unit_interval)
        for name in STATES:
            if (np.diff(np.atleast_1d(value := known(getattr(self, name)))) < 0).any():
                raise ValueError(f"{name} must increase as q does, but it is {value.tolist()}")

    def _update(self, prediction: Array, y: Array, u: Inputs) -> tuple[Array, Array]:
        """The implicit update (28) is the explicit one (29), stopped at y."""
        q = jnp.array(self.dist.q)  # type: ignore[attr-defined]
        low, high = prediction - (1 - q) * self.rate, prediction + q * self.rate
        update = jnp.clip(y, low, high) if self.is_implicit else jnp.where(y > prediction, high, low)
        return update, jnp.zeros_like(q)

    @property
    def _title(self) -> str:
        return f"{'ProPar' if self.is_implicit else 'GAS'}({self.dist._title})"

    @property
    def _parametrisation(self) -> Rates:
        return _InSpreads(self)

    @property
    def _start_pairs(self) -> list[tuple[float, float]]:
        """The search goes on between these."""
        return [(0.5, 0.9), (2.0, 0.0), (20.0, 1.0)]

    def _moments(self, steps: Steps) -> Values:
        return {"center": self._projected(static_fit.static_state(self.dist, steps))}

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        figures, _ = super()._remarks(nobs, estimated)
        return invertibility.with_remarks(self, figures) if self.is_implicit else (figures, [])
