"""A weighted mixture of fitted `ETS` models."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.law import Law
from jaxew._distributions.mixture import GaussianMixture
from jaxew._distributions.parameters import Param, assign, constant, replace, slots, unset, values_of
from jaxew._models.base import Model
from jaxew._models.contract import State, Values
from jaxew._models.ets.forms import code_of, names_of
from jaxew._models.ets.model import ETS
from jaxew._models.ets.recursion import Components
from jaxew._models.ets.simulation import Paths
from jaxew._models.outlook import Moments, Outlook
from jaxew._models.steps import Inputs, Steps, along_time


class ETSCombination(Model, Outlook):
    """The `.model` of `AutoETS(combine=True)`. Each candidate runs on its own, and their laws are mixed.

    `candidates` and `weights` hold them by form. In a path, `level` and `trend` are weighted means, and
    `season` is what they add to the level, also for forms in which it multiplies.
    """

    forms: tuple[str, ...] = eqx.field(static=True)
    #: An axis of candidates comes first in each parameter. One that was left out is a copy of the best.
    _members: ETS = eqx.field(repr=False)
    weight: Param = constant(constraints.vector(constraints.unit_interval), None)

    @property
    def weights(self) -> dict[str, Any]:
        """The Akaike weight of each form that was fitted."""
        return {form: self.weight[..., self.forms.index(form)][()] for form in self.candidates}

    @property
    def candidates(self) -> dict[str, ETS]:
        """The model of each form that was fitted. Among many series, it is NaN for those that left it out."""
        models, axis = {}, np.ndim(self.weight) - 1
        fitted = names_of(np.asarray(self._members._form)) == np.array(self.forms, object)
        for position, form in enumerate(self.forms):
            if (used := fitted[..., position]).any():
                own = {name: np.take(rows, position, axis) for name, rows in values_of(self._members).items()}
                own = {name: np.where(along_time(used, v), v, np.nan)[()] for name, v in own.items()}
                models[form] = assign(self._members, own | {"_form": code_of(form)})._stated({})
        return models

    @property  # type: ignore[misc]
    def dist(self) -> GaussianMixture:  # type: ignore[override]
        return GaussianMixture()

    @property
    def _title(self) -> str:
        return "a combination of ETS models"

    def _stated(self, values: Values) -> Self:
        return assign(self, values)

    def _unused(self, inputs: Inputs) -> tuple[str, ...]:
        return unset(self)

    def _shape(self, name: str, event: tuple[int, ...]) -> tuple[int, ...] | None:
        return (len(self.forms),) if name == "weight" else None

    def _labels(self, name: str, components: Any, regressors: Any) -> tuple[Any, Any]:
        return self.forms, None

    def _in_range(self, inputs: Inputs) -> Array:
        inside = self._each(lambda member: member._in_range(inputs)).all()
        return inside & slots(self)["weight"].declaration.constraint.check(self.weight)

    @property
    def _needs_positive(self) -> Any:
        return self.weight is not None and (self._members._needs_positive & (self.weight > 0)).any(axis=-1)

    @property
    def _seasons(self) -> Any:
        return np.max(self._members._seasons, axis=-1)

    def _each(self, method: Callable[..., Any], *rows: Any) -> Any:
        # Without a period, no candidate has a season.
        members = self._members
        idle = ("gamma", "season0") if members.period == 1 else ()
        return jax.vmap(lambda member, *own: method(member._without(idle), *own))(members, *rows)

    def _mixed(self, rows: Array) -> Array:
        weight = along_time(self.weight, rows)
        return jnp.where(weight == 0, 0.0, weight * rows).sum(axis=0)

    def _init(self, u: Inputs) -> Components:
        return self._each(lambda member: member._init(u))

    def _advance(self, state: Components, u: Inputs) -> Components:
        return self._each(lambda member, own: member._advance(own, u), state)

    def _absorb(self, state: Components, y: Array, u: Inputs) -> Components:
        return self._each(lambda member, own: member._absorb(own, y, u), state)

    def _law(self, state: Components, u: Inputs) -> Law:
        each = self._each(lambda member, own: member._law(own, u).named, state)
        named = {name: self._mixed(each[name]) for name in ("level", "trend")}
        named["season"] = self._mixed(each["mean"] - each["level"])
        return Law(self.dist, jnp.stack([self.weight, each["mean"], each["scale"]]), named=named)

    def _guess(self, steps: Steps) -> list[Self]:
        return [self]

    def _smoothed_states(self, steps: Steps) -> State:
        return self._members._smoothed_states(steps)

    @property
    def _breadth(self) -> int:
        return len(self.forms) * self._members._breadth

    @property
    def _components(self) -> tuple[str, ...]:
        return ("level", "trend", "season")[: 2 + (self._members.period > 1)]

    @property
    def _path_size(self) -> int:
        return self._members._path_size

    def _widened(self) -> Self:
        return replace(self, _members=self._members._widened())

    def _forecast_moments(self, state: Components, horizon: int, cumulative: bool) -> Moments:
        each = self._each(lambda member, own: member._forecast_moments(own, horizon, cumulative), state)
        mean = self._mixed(each.mean)
        apart = (each.mean - mean).cumsum(axis=1) if cumulative else each.mean - mean
        return Moments(mean, self._mixed(each.variance + apart**2), jnp.array(False))

    def _sampler(self, state: Components, draws: int) -> Paths:
        """Each path follows one candidate throughout, and each candidate gets its share of the paths."""
        shares = (jnp.arange(draws) + 0.5) / draws
        chosen = (shares[:, None] > jnp.cumsum(self.weight)[:-1]).sum(axis=1)
        starts = self._each(ETS._path_start, state)
        return starts.spread(lambda leaf: jnp.moveaxis(leaf, 0, -1)[..., chosen], draws)

    @classmethod
    def _of(cls, forms: tuple[str, ...], period: int) -> Self:
        return cls(forms=forms, _members=ETS._blank(period))  # type: ignore[call-arg]
