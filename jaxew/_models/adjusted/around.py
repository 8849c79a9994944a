"""The implementation of `Adjusted`. Its state is the inner model's."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxew import constraints
from jaxew._distributions.base import as_float, units
from jaxew._distributions.law import Law
from jaxew._distributions.moves import Move
from jaxew._distributions.parameters import Param, Values, finding, param, replace
from jaxew._models import scan
from jaxew._models.abilities import (
    Described,
    Effect,
    LinearMean,
    MissingAware,
    NonSmooth,
    Periodic,
    PositiveData,
    StaticEffects,
    Widening,
    description,
    has_kinks,
    is_linear_in_y,
    is_multimodal,
    needs_positive,
    widened,
)
from jaxew._models.adjusted import closures, starting
from jaxew._models.adjusted.effects import Effects
from jaxew._models.adjusted.findings import EffectFindings
from jaxew._models.adjusted.seasons import Seasons, seasons_of
from jaxew._models.built_in import BuiltIn
from jaxew._models.nested import Names, names_within
from jaxew._models.steps import Inputs, State, Steps, select, steps_of
from jaxew._numerics.sets import is_unbounded_count
from jaxew._options import option
from jaxew.constraints import Constraint

#: How the effect acts, besides the modes: as `u.offset`, or as the inner model's errors do in each series.
OFFSET, AS_ERRORS = "offset", "as errors"
# The offset of a closed step, which gives it next to no weight.
_CLOSED_OFFSET = -30.0


class Fields(BuiltIn, Periodic):
    model: Any
    periods: Any = eqx.field(static=True, default=())
    coef: Param = param(constraints.real)
    season: Param = param(constraints.real)
    mode: str | None = eqx.field(static=True, default=None, kw_only=True)
    harmonics: Any = eqx.field(static=True, default=None, kw_only=True)
    #: For each phase of each season: `OPEN`, `CLOSED` or `UNSEEN`.
    _phase_kinds: Param = finding(constraints.real)
    #: That of the first observation, so that the fitted model has its phases without the dates.
    _first_time: Param = finding(constraints.real)
    #: For each entry of `coef` and of `season`, its role in `regression`.
    _coef_roles: Param = finding(constraints.real)
    _season_roles: Param = finding(constraints.real)
    #: What each regressor is measured from.
    _x_origin: Param = finding(constraints.real)
    #: The value of each that closes the series, or −1; and about how many rows its coefficient rests on.
    _closing_x: Param = finding(constraints.real)
    _coef_rows: Param = finding(constraints.real)
    #: 1 if the counts are too sparse for finite estimates, so that the effects have a prior.
    _is_sparse: Param = finding(constraints.real)

    @property
    def _periods(self) -> tuple[float, ...]:
        return self.periods

    @property
    def _seasons(self) -> Seasons:
        return seasons_of(self.periods, self.harmonics)

    @property
    def _title(self) -> str:
        return f"Adjusted({self.model._title})"


class Around(Fields, StaticEffects, LinearMean, MissingAware, NonSmooth, PositiveData, Widening, Described):
    """`model` is an implementation, and `mode` is never None."""

    @property
    def inputs(self) -> tuple[str, ...]:  # type: ignore[override]
        passed = tuple(name for name in ("n", "anchor", "dt") if name in self.model.inputs)
        return ("x", *passed) + ("time",) * bool(self.periods)

    @property
    def support(self) -> Constraint:
        return self.model.support

    def _support_given(self, n: Any) -> Constraint:
        return self.model._support_given(n)

    @property
    def _support_owner(self) -> str:
        return self.model._support_owner

    @property
    def _family(self) -> Any:
        return self.model._family

    @property
    def _parametrisation(self) -> Effects:
        return Effects(self)

    @property
    def _names(self) -> Names:
        return names_within(self, ("model",), self.model)

    @property
    def _breadth(self) -> int:
        return self.model._breadth + len(self._seasons.labels) // 4

    @property
    def _is_offset(self) -> bool:
        return self.mode == OFFSET

    @property
    def _multiplies(self) -> Any:
        """Whether y is divided by exp(effect). It may differ by series."""
        return self.model._is_relative if self.mode == AS_ERRORS else self.mode == "multiply"

    def _check_inputs(self, inputs: Inputs) -> None:
        super()._check_inputs(inputs)
        self.model._check_inputs(Inputs(n=inputs.n, anchor=inputs.anchor, dt=inputs.dt))
        if inputs.x is None and self.coef is not None:
            raise ValueError(f"coef is given, so {option('x')} is needed too")
        if inputs.x is None and not self.periods:
            raise ValueError(f"{self._title} has nothing to adjust for: give it periods, or {option('x')}")

    def _columns(self, u: Inputs) -> Values:
        found = {} if u.x is None else {"coef": u.x if self._x_origin is None else u.x - self._x_origin}
        if self.periods and u.time is None:
            raise ValueError(
                f"{self._title} needs u.time: add 'time' to the `inputs` of the model that holds it"
            )
        return found | ({"season": self._seasons.columns(jnp.asarray(u.time))} if self.periods else {})

    def _terms(self, u: Inputs) -> Values:
        return {name: getattr(self, name) * columns for name, columns in self._columns(u).items()}

    def _total(self, u: Inputs) -> Array:
        return as_float(sum(terms.sum(axis=-1) for terms in self._terms(u).values()))

    def _is_open(self, u: Inputs) -> Array | None:
        if self._phase_kinds is None and self._closing_x is None:
            return None
        return ~jnp.asarray(self._findings.closures(None, u)[0])

    def _effect(self, u: Inputs) -> Effect:
        return Effect(self._total(u), self._is_open(u)) if u.effect is None else u.effect

    def _move(self, u: Inputs) -> Move:
        (value, is_open), multiplies = self._effect(u), self._multiplies
        if self._is_offset:
            return Move(None, None, is_open)
        shift = None if multiplies is True else jnp.where(multiplies, 0.0, value * units(u.n))
        return Move(shift, None if multiplies is False else jnp.where(multiplies, value, 0.0), is_open)

    def _inner(self, u: Inputs) -> Inputs:
        time = u.time if "time" in self.model.inputs else None
        if not self._is_offset:
            return Inputs(n=u.n, anchor=u.anchor, dt=u.dt, time=time)
        value, is_open = self._effect(u)
        offset = value if is_open is None else jnp.where(is_open, value, _CLOSED_OFFSET)
        return Inputs(n=u.n, anchor=u.anchor, dt=u.dt, time=time, offset=offset)

    def _inner_steps(self, steps: Steps) -> Steps:
        """One step, or all of a series. A closed one is missing."""
        move = self._move(steps.inputs)
        observed = steps.observed if move.is_open is None else steps.observed & move.is_open
        y = steps.y if move.is_open is None else jnp.where(move.is_open, steps.y, self.support.example(()))
        return Steps(move.back(y), observed, steps.live, self._inner(steps.inputs))

    @property
    def _findings(self) -> EffectFindings:
        return EffectFindings(self)

    def _surveyed(self, y: Array, inputs: Inputs) -> Values:
        is_seen = ~jnp.isnan(y)
        time = jnp.maximum(jnp.arange(len(y), dtype=float) - jnp.argmax(is_seen), 0)
        inputs = inputs._replace(time=time + self._findings.start_time)
        rows = closures.Rows(y, is_seen, inputs, jnp.zeros(len(y), int), 1)
        found = closures.survey(self, rows, (time * is_seen).max(keepdims=True) + 1)
        return {name: own[0] for name, own in found.items()}

    def _settled(self, y: Array, inputs: Inputs) -> tuple[Array, Inputs]:
        if inputs.time is not None:
            inputs = inputs._replace(time=inputs.time + self._findings.start_time)
        is_open = self._is_open(inputs)
        return y if is_open is None else jnp.where(is_open | (y != 0), y, jnp.nan), inputs

    def init(self, u: Inputs) -> State:
        return self.model.init(self._inner(u))

    def advance(self, state: State, u: Inputs) -> State:
        return self.model.advance(state, self._inner(u))

    def _absorb_step(self, state: State, step: Steps) -> State:
        return scan.after(self.model, state, self._inner_steps(step))

    def absorb(self, state: State, y: Array, u: Inputs) -> State:
        return self._absorb_step(state, Steps(y, jnp.array(True), jnp.array(True), u))

    def _parts(self, u: Inputs) -> Values:
        """Each season's part in the effect, and each regressor's."""
        terms = self._terms(u)
        found = {"effect": self._total(u)} | ({"regressors": terms["coef"]} if "coef" in terms else {})
        for season, own in zip(self._seasons.each, self._seasons.column_slices, strict=True):
            found[f"season_{season.period:g}"] = terms["season"][own].sum()
        return found

    def law(self, state: State, u: Inputs) -> Law:
        inner = self._inner(u)
        law = self.model.law(state, inner)
        plain = self.model.law(state, inner._replace(offset=jnp.zeros(()))) if self._is_offset else law
        return replace(law, _move=self._move(u), _plain=plain, _named=(law._named or {}) | self._parts(u))

    def guess(self, y: Array, u: Any = None) -> list[Values]:
        return starting.guesses(self, steps_of(self, as_float(y), Inputs() if u is None else u))

    def _expected(self, state: State, u: Inputs) -> State | None:
        found = self.model._expected(state, self._inner(u)) if isinstance(self.model, LinearMean) else None
        is_open = self._effect(u).is_open
        return found if found is None or is_open is None else select(is_open, found, state)

    @property
    def _is_linear_in_y(self) -> bool:
        return is_linear_in_y(self.model)

    @property
    def _is_linear_gaussian(self) -> bool:
        return isinstance(self.model, LinearMean) and self.model._is_linear_gaussian

    @property
    def _has_kinks(self) -> bool:
        return has_kinks(self.model)

    @property
    def _is_multimodal(self) -> bool:  # type: ignore[override]
        return is_multimodal(self.model)

    @property
    def _needs_positive(self) -> Any:
        return needs_positive(self.model)

    def _widened(self) -> Self:
        return replace(self, model=widened(self.model))

    @property
    def _overflow_advice(self) -> str:  # type: ignore[override]
        return description(self.model)._overflow_advice

    @property
    def _runaway_advice(self) -> str:  # type: ignore[override]
        return description(self.model)._runaway_advice

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        own = tuple(name for name, outer in self._names.items() if outer in estimated)
        figures, warnings = description(self.model)._remarks(nobs, own)
        acts = (
            "multiply"
            if self._multiplies or (self._is_offset and is_unbounded_count(self.support))
            else "add"
        )
        return {
            "Effects": "add, on the logit" if self._is_offset and acts == "add" else acts
        } | figures, warnings

    @property
    def _components(self) -> tuple[str, ...]:
        seasons = tuple(f"season_{season.period:g}" for season in self._seasons.each)
        inner = description(self.model)._components or ("level",)
        return inner + seasons + ("regressors",) * (self.coef is not None)

    def _labels(self, name: str, usual: Any, regressors: Any) -> tuple[Any, Any]:
        if name in ("coef", "regressors", "season"):
            return None, self._seasons.labels if name == "season" else regressors
        return description(self.model)._labels(name, usual, None)
