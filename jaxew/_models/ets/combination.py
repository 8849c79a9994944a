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
from jaxew._distributions.parameters import Param, assign, constant, recast, replace, slots, unset, values_of
from jaxew._models.abilities import (
    Described,
    ForecastFormulas,
    GapUncertainty,
    Moments,
    PositiveData,
    Seasonal,
)
from jaxew._models.ets.forms import names_of
from jaxew._models.ets.general import Fields, GeneralETS, State
from jaxew._models.ets.model import ETS, stated
from jaxew._models.ets.simulation import Paths
from jaxew._models.parametrisation import Parametrisation, Shape
from jaxew._models.steps import Inputs, along_time


class _Weights(Parametrisation):
    """Nothing is searched: the candidates are fitted one by one."""

    @property
    def hidden(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(slots(self.model._members))

    def unused(self, inputs: Inputs) -> tuple[str, ...]:
        return unset(self.model)

    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        return [(len(self.model.forms),)] if name == "weight" else []

    def is_feasible(self, inputs: Inputs) -> Array:
        inside = self.model._each(lambda member: member._parametrisation.is_feasible(inputs)).all()
        return inside & self.constraint("weight").check(self.model.weight)


class ETSCombination(Fields, ForecastFormulas, GapUncertainty, PositiveData, Seasonal, Described):
    """The `.model` of `AutoETS(combine=True)`. Each candidate runs alone, and their predictions are mixed.

    `candidates` and `weights` hold them by form. In a path, `level` and `trend` are weighted means, and
    `season` is what they add to the level, also for forms in which it multiplies.
    """

    # An axis of candidates comes first in each parameter. One that was left out is a copy of the best.
    form: Param = constant(constraints.vector(constraints.real), None)
    beta_cap: Param = constant(constraints.unit_interval, None)
    forms: tuple[str, ...] = eqx.field(static=True, default=())
    weight: Param = constant(constraints.vector(constraints.unit_interval), None)

    _season_name, _uncertainty_name = "season0", "uncertainty"

    @property
    def weights(self) -> dict[str, Any]:
        """The Akaike weight of each form that was fitted."""
        return {form: self.weight[..., self.forms.index(form)][()] for form in self.candidates}

    @property
    def candidates(self) -> dict[str, ETS]:
        """The model of each form that was fitted. Among many series, it is NaN for those that left it out."""
        models, axis = {}, np.ndim(self.weight) - 1
        fitted = names_of(np.asarray(self.form)) == np.array(self.forms, object)
        for position, form in enumerate(self.forms):
            if (used := fitted[..., position]).any():
                own = {name: np.take(rows, position, axis) for name, rows in values_of(self._members).items()}
                own = {name: np.where(along_time(used, v), v, np.nan)[()] for name, v in own.items()}
                models[form] = stated(assign(self._members, own), form)
        return models

    @property
    def dist(self) -> GaussianMixture:
        return GaussianMixture()

    @property
    def _title(self) -> str:
        return "a combination of ETS models"

    def __repr__(self) -> str:
        return f"ETSCombination(forms={self.forms!r}, weight={self.weight!r})"

    @property
    def _members(self) -> GeneralETS:
        return recast(self, GeneralETS)

    @property
    def _parametrisation(self) -> Parametrisation:
        return _Weights(self)

    def _labels(self, name: str, usual: Any, regressors: Any) -> tuple[Any, Any]:
        return self.forms, None

    @property
    def _needs_positive(self) -> Any:
        return self.weight is not None and (self._members._needs_positive & (self.weight > 0)).any(axis=-1)

    @property
    def _period(self) -> int:
        return self.period

    @property
    def _phases(self) -> Any:
        return (self._members._phases * (self.weight > 0)).max(axis=-1)

    def _each(self, method: Callable[..., Any], *rows: Any) -> Any:
        # Without a period, no candidate has a season.
        members = self._members
        idle = ("gamma", "season0") if members.period == 1 else ()
        return jax.vmap(lambda member, *own: method(member._without(*idle), *own))(members, *rows)

    def _mixed(self, rows: Array) -> Array:
        weight = along_time(self.weight, rows)
        return jnp.where(weight == 0, 0.0, weight * rows).sum(axis=0)

    def init(self, u: Inputs) -> State:
        return self._each(lambda member: member.init(u))

    def advance(self, state: State, u: Inputs) -> State:
        return self._each(lambda member, own: member.advance(own, u), state)

    def absorb(self, state: State, y: Array, u: Inputs) -> State:
        return self._each(lambda member, own: member.absorb(own, y, u), state)

    def law(self, state: State, u: Inputs) -> Law:
        each = self._each(lambda member, own: member.law(own, u)._named, state)
        named = {name: self._mixed(each[name]) for name in ("level", "trend")}
        named["season"] = self._mixed(each["mean"] - each["level"])
        return replace(Law(self.dist, jnp.stack([self.weight, each["mean"], each["scale"]])), _named=named)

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
        return replace(self, scale=self._members._widened().scale)

    def _forecast_moments(self, state: State, inputs: Inputs, horizon: int, summed_from: Any) -> Moments:
        each = self._each(
            lambda member, own: member._forecast_moments(own, inputs, horizon, summed_from), state
        )
        mean = self._mixed(each.mean)
        apart = each.mean - mean
        if summed_from is not None:
            apart = jnp.where(jnp.arange(horizon) >= summed_from, apart, 0.0).cumsum(axis=1)
        return Moments(mean, self._mixed(each.variance + apart**2), jnp.array(False))

    def _sampler(self, state: State, noise: Array) -> Paths:
        """Each path follows one candidate throughout, and each candidate gets its share of the paths."""
        shares = (jnp.arange(noise.shape[1]) + 0.5) / noise.shape[1]
        chosen = (shares[:, None] > jnp.cumsum(self.weight)[:-1]).sum(axis=1)
        starts = self._each(GeneralETS._path_start, state)
        paths, roots = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1)[..., chosen], starts)
        return paths.drawn(roots, noise)
