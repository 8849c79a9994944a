"""The parametrisation of `Adjusted`: its coefficients, and then the inner model's own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._distributions.parameters import Values, replace
from jaxew._models.adjusted import regression
from jaxew._models.adjusted.regression import FREE, IDLE, SPREADS
from jaxew._models.nested import Composite, Names, inward, outward
from jaxew._models.parametrisation import Entries, Parametrisation, Shape
from jaxew._models.steps import Inputs, Steps
from jaxew._numerics.sets import Constraint, Interval

OWN = ("coef", "season")


@dataclass(frozen=True, eq=False, repr=False)
class _Coefficients(Interval):
    """Each entry is a coordinate, but `balanced` sets some from the others."""

    is_offset: bool = False
    balanced: Callable[[Array], Array] = jnp.asarray

    def forward(self, z: Array) -> Array:
        return self.balanced(z)

    def linear(self, shape: Shape) -> np.ndarray:
        return np.full(shape, not self.is_offset)


class Effects(Composite):
    #: For a profile likelihood: the inner model's chart, and whether other entries balance the seasons.
    chart: Any = None
    is_mirrored: bool = eqx.field(static=True, default=False)

    @property
    def _parts(self) -> list[tuple[Parametrisation, Names]]:
        inner = self.model.model
        part = inner._parametrisation if self.chart is None else replace(self.chart, model=inner)
        return [(part, self.model._names)]

    def _taken(self, part: Parametrisation, inputs: Inputs) -> Inputs:
        return Inputs(n=inputs.n, anchor=inputs.anchor, dt=inputs.dt)

    def _steps_of(self, part: Parametrisation, steps: Steps) -> Steps:
        return self.model._inner_steps(steps)

    @property
    def _roles(self) -> Values:
        """By parameter, once a fit has found them."""
        found = {"coef": self.model._coef_roles, "season": self.model._season_roles}
        if self.is_mirrored and found["season"] is not None:
            found["season"] = regression.mirrored(jnp.asarray(found["season"]), self.model._seasons)
        return {name: roles for name, roles in found.items() if roles is not None}

    def constraint(self, name: str) -> Constraint:
        if name not in OWN:
            return super().constraint(name)
        found = _Coefficients(is_offset=self.model._is_offset)
        if name == "coef" or "season" not in self._roles:
            return found
        balanced = partial(regression.balanced, roles=self._roles[name], seasons=self.model._seasons)
        return replace(found, balanced=balanced)

    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        if owner := self._owner(name):
            return owner[0].allowed_shapes(owner[1], event, self._taken(owner[0], inputs))
        if name == "coef" and inputs.x is not None:
            return [inputs.x.shape[1:]] + [()] * (inputs.x.shape[1:] == (1,))
        return [(len(self.model._seasons.labels),)] if name == "season" else []

    def unused(self, inputs: Inputs) -> tuple[str, ...]:
        inner = self._gathered(lambda part, _: dict.fromkeys(part.unused(self._taken(part, inputs))))
        return ("coef",) * (inputs.x is None) + ("season",) * (not self.model.periods) + tuple(inner)

    @property
    def idle(self) -> dict[str, Any]:
        return self._gathered(lambda part, _: part.idle)

    @property
    def held(self) -> dict[str, Any]:
        return {name: roles != FREE for name, roles in self._roles.items()}

    @property
    def lacking(self) -> dict[str, Any]:
        return {name: roles >= IDLE for name, roles in self._roles.items()}

    @property
    def spreads(self) -> dict[str, Any]:
        if (is_sparse := self.model._is_sparse) is None:
            return {}
        return {name: jnp.where(is_sparse > 0, SPREADS[name], jnp.inf) for name in self._roles}

    @property
    def hidden(self) -> tuple[str, ...]:  # type: ignore[override]
        return (
            *self.presets,
            "_coef_roles",
            "_season_roles",
            "_x_origin",
            "_coef_rows",
            "_is_sparse",
            *super().hidden,
        )

    presets = ("_phase_kinds", "_first_time", "_closing_x")

    @property
    def dynamics(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._gathered(lambda part, _: dict.fromkeys(part.dynamics)))

    @property
    def has_units(self) -> bool:  # type: ignore[override]
        return self.model._is_offset or super().has_units

    def data_scales(self, steps: Steps) -> Values:
        found, x = super().data_scales(steps), steps.inputs.x
        if x is None or self.is_pooled or not self.model._is_offset:
            return found
        seen = jnp.where(steps.observed[:, None], x, x[jnp.argmax(steps.observed)])
        width = seen.max(axis=0) - seen.min(axis=0)
        return found | {"coef": 1 / jnp.where(width > 0, width, 1.0)}

    def units(self, scales: Values) -> Values:
        return super().units(scales) | {name: scales[name] for name in OWN if name in scales}

    def unidentified(self, low: Mapping[str, Any], high: Mapping[str, Any]) -> dict[str, Any]:
        return self._gathered(lambda part, names: part.unidentified(inward(low, names), inward(high, names)))

    def charts(self, values: Values) -> list[tuple[Self, Entries]]:
        ((part, names),) = self._parts
        part = replace(part, searched=tuple(inward(dict.fromkeys(self.searched), names)))
        found = [
            (
                replace(self, chart=replace(chart, model=None), plain=tuple(names[n] for n in chart.plain)),
                pairs,
            )
            for chart, pairs in part.charts(inward(values, names))
        ]
        own = {name: dict(enumerate(range(values[name][0].size))) for name in OWN if name in self.searched}
        balancing = {"season": own["season"]} if "season" in own and self.model._seasons.by_phase else {}
        inner = [(chart, outward(pairs, names)) for chart, pairs in found]
        return [*inner, (self, own), (replace(self, is_mirrored=True), balancing)]
