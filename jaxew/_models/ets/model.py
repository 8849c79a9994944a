"""`ETS`: exponential smoothing as a state-space model with one source of error."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.base import as_float
from jaxew._distributions.gaussian import GaussianMean
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import (
    Param,
    assign,
    check_range,
    constant,
    hidden,
    note,
    param,
    replace,
    values_of,
)
from jaxew._models.arguments import whole_number
from jaxew._models.contract import State, Values
from jaxew._models.ets import bounds, moments, recursion, starting
from jaxew._models.ets.bounds import WEIGHTS
from jaxew._models.ets.forms import FORMS, Switches, code_of, names_of
from jaxew._models.ets.recursion import Components, Rule
from jaxew._models.ets.simulation import Paths
from jaxew._models.innovations import Innovations
from jaxew._models.outlook import Moments, Outlook
from jaxew._models.steps import Inputs, Steps
from jaxew._numerics.sets import Capped, Constraint, FixedSum

MAX_PERIOD = 10_000
# A search costs the square of the period at each step, so past this the decomposition gives `season0`.
_LONGEST_SEARCHED = 400
# Up to this period, a form without a season carries an idle one, so as to share the others' programs.
_LONGEST_IDLE = 24


def checked_period(period: Any) -> int:
    period = whole_number("period", period)
    if period > MAX_PERIOD:
        raise ValueError(
            f"period is {period:,}, and the limit is {MAX_PERIOD:,}: aggregate to a coarser step"
        )
    return period


class ETS(Innovations, Outlook):
    """Exponential smoothing of a level, a trend and a season.

    Estimates keep to beta ≤ alpha ≤ 1 − gamma and 0.8 ≤ phi ≤ 0.98. Given values need only be in [0, 1].

    Args:
        form: The error (A or M), the trend (N, A, Ad, M or Md) and the season (N, A or M), as in "MAdM".
            A adds, M multiplies, d damps and N is none. A form with an M needs positive data.
        period: The steps in a season.
        alpha: The share of an error that goes to the level.
        beta: The share that goes to the trend.
        gamma: The share that goes to the season.
        phi: What damping leaves of the trend at each step.
        level0: The level before the first observation.
        trend0: The trend then: an increment, or a factor.
        season0: A period of seasonal values, starting with that of the first observation.
        scale: The errors' standard deviation; for multiplicative errors, as a share of the mean.
        widening: What forecasts multiply `scale` by. Where `fit` estimates that, it allows for the fitted
            errors being smaller than those to come. Otherwise it is 1.
    """

    form: Any = eqx.field(static=True)
    period: int = eqx.field(static=True, default=1, converter=checked_period)
    alpha: Param = param(constraints.unit_interval)
    beta: Param = param(constraints.unit_interval)
    gamma: Param = param(constraints.unit_interval)
    phi: Param = param(constraints.unit_interval)
    level0: Param = param(constraints.real)
    trend0: Param = param(constraints.real)
    season0: Param = param(constraints.vector(constraints.real))
    scale: Param = param(constraints.positive)
    widening: Param = constant(constraints.positive, None, kw_only=True)
    #: In the general model this takes the place of `form`, and may differ from series to series.
    _form: Param = hidden(constraints.vector(constraints.real))
    #: From `AutoETS`: the most that an estimate of beta may be, as a share of alpha.
    _beta_cap: Param = hidden(constraints.unit_interval)
    #: For a profile likelihood: the position of the weight whose range does not follow from the others.
    _lead: Param = hidden(constraints.real)

    #: False if no series has a trend that multiplies. That spares a power at each step.
    _may_grow: bool = note(True)

    _traded_names = WEIGHTS
    _advice = "check the data for outliers, or try a form that adds where this one multiplies"

    def __check_init__(self) -> None:
        if not isinstance(self.form, str) or self.form not in FORMS:
            raise ValueError(
                "form must be an error (A or M), a trend (N, A, Ad, M or Md) and a season (N, A or M), "
                f"such as 'MAdM', but it is {self.form!r}"
            )
        form = self._switches
        if form.has_season and self.period == 1:
            raise ValueError(f"{self._title} has a season, so period must be at least 2, but it is 1")
        for name, idle in form.idle.items():
            if idle and getattr(self, name) is not None:
                raise ValueError(f"{self._title} has no use for {name}")
        self._check_shapes((), Inputs())
        for name, multiplies in (("trend0", form.growth), ("season0", form.seasonal_factor)):
            if multiplies:
                check_range(f"{name}, which multiplies,", getattr(self, name), constraints.positive)
        if self.alpha is None and not any(isinstance(v, jax.core.Tracer) for v in (self.beta, self.gamma)):
            low, high = bounds.ends("alpha", values_of(self))
            if low > high:
                raise ValueError(
                    f"alpha is estimated from beta to 1 - gamma, but beta is {low:g} and gamma is "
                    f"{1 - high:g}: give alpha too"
                )

    # The form.

    @property  # type: ignore[misc]
    def dist(self) -> GaussianMean:  # type: ignore[override]
        """The family of a step's law, which has its own scale."""
        return GaussianMean(1.0)

    @property
    def _switches(self) -> Switches:
        if isinstance(self.form, tuple):
            raise ValueError("each series of this model has its own form: use the `.model` of one `Fit`")
        return Switches.of(self._form if self.form is None else code_of(self.form))

    @property
    def _is_open(self) -> bool:
        """Whether the form is yet to be chosen."""
        return self.form is None and self._form is None

    @property
    def _title(self) -> str:
        form = names_of(self._form)[()] if isinstance(self._form, np.ndarray) else self.form
        return f"ETS({form[0]},{form[1:-1]},{form[-1]})" if form and isinstance(form, str) else "ETS"

    @classmethod
    def _blank(cls, period: int) -> Self:
        return replace(cls(form="ANN", period=period), form=None, _may_grow=False)  # type: ignore[call-arg]

    @classmethod
    def _of_stable_form(cls, period: int) -> Self:
        model = cls._blank(period)
        return model._without(("gamma", "season0")) if period == 1 else model

    def _without(self, names: tuple[str, ...]) -> Self:
        """The model with values, which have no effect, for parameters that are not to be searched."""
        return replace(self, **{name: np.zeros(self._shape(name, ()) or ())[()] for name in names})

    def _general(self) -> Self:
        if self.form is None:
            return self
        idle = self._unused(Inputs())
        if self._open(Inputs()):
            keeps_season = 1 < self.period <= _LONGEST_IDLE
            idle = tuple(name for name in idle if name in ("gamma", "season0") and not keeps_season)
        return replace(self._without(idle), form=None, _form=code_of(self.form))

    def _stated(self, values: Values) -> Self:
        if self._form is None:
            forms = names_of(values["_form"])
            form = tuple(forms.tolist()) if forms.ndim else forms[()] or "ANN"
        else:
            form = names_of(self._form)[()]
        model = replace(self, form=form, _form=None, _beta_cap=None, _may_grow=True)
        if isinstance(form, tuple):
            return replace(model, gamma=None, season0=None) if self.period == 1 else model
        return replace(model, **{name: None for name, idle in model._idle.items() if idle})

    @property
    def _idle(self) -> dict[str, Any]:
        if self._is_open:
            return dict.fromkeys(("gamma", "season0") if self.period == 1 else (), np.True_)
        return self._switches.idle

    def _unused(self, inputs: Inputs) -> tuple[str, ...]:
        if self.form is None:
            return self._plugged_in
        return tuple(name for name, idle in self._idle.items() if idle)

    @property
    def _plugged_in(self) -> tuple[str, ...]:
        return ("season0",) if self.season0 is None and self.period > _LONGEST_SEARCHED else ()

    @property
    def _needs_positive(self) -> Any:
        return not self._is_open and self._switches.multiplies

    @property
    def _seasons(self) -> Any:
        return self.period * self._switches.has_season

    @property
    def _least_nobs(self) -> Any:
        return 2 * self._seasons

    @property
    def _breadth(self) -> int:
        return self.period + 5

    @property
    def _components(self) -> tuple[str, ...]:
        form = self._switches
        return ("level", *["trend"] * int(form.has_trend), *["season"] * int(form.has_season))

    @property
    def _is_relative(self) -> Any:
        return self._switches.relative_error

    def _shape(self, name: str, event: tuple[int, ...]) -> tuple[int, ...] | None:
        return (self.period,) if name == "season0" else super()._shape(name, event)

    def _range(self, name: str) -> Constraint:
        if name == "season0":
            return FixedSum(self.period * self._switches.seasonal_factor)
        return Capped(0.0, 1.0) if name in WEIGHTS else super()._range(name)

    # The recursion.

    @property
    def _rule(self) -> Rule:
        form = self._switches
        beta, gamma = jnp.where(form.has_trend, self.beta, 0.0), jnp.where(form.has_season, self.gamma, 0.0)
        phi = jnp.where(form.damped, self.phi, 1.0)
        growth, factor = (
            form.growth if self._may_grow else None,
            form.seasonal_factor if self.period > 1 else None,
        )
        return Rule(as_float(self.alpha), beta, gamma, phi, growth, factor)

    @property
    def _start(self) -> Components:
        form = self._switches
        season = jnp.where(jnp.expand_dims(form.has_season, -1), self.season0, 0.0)
        return Components(as_float(self.level0), jnp.where(form.has_trend, self.trend0, 0.0), season)

    # In a state, the seasonal value of the step that it has reached is the first.
    def _init(self, u: Inputs) -> Components:
        return _turned(self._start, -1)

    def _advance(self, state: Components, u: Inputs) -> Components:
        return _turned(self._rule.advanced(state), 1)

    def _absorb(self, state: Components, y: Array, u: Inputs) -> Components:
        rule, now = self._rule, _current(state)
        after = rule.corrected(now, y - rule.mean(now))
        return after._replace(season=jnp.where(jnp.arange(self.period) == 0, after.season, state.season))

    def _law(self, state: Components, u: Inputs) -> Law:
        now = _current(state)
        mean = self._rule.mean(now)
        sd = self.scale * jnp.where(self._is_relative, jnp.abs(mean), 1.0)
        dist = replace(self.dist, scale=sd)
        return Law(dist, dist.theta(mean), None, mean, named={"mean": mean, "scale": sd} | now._asdict())

    def _smoothed_states(self, steps: Steps) -> State:
        raise NotImplementedError(
            "ETS has no smoother: each state follows exactly from the observations up to it, so use filter"
        )

    def _side_by_side(self, count: int) -> tuple[Rule, Components]:
        """The equations and the initial states of `count` series, which are on the last axis."""
        level, trend, season = self._start
        level, trend = jnp.broadcast_to(level, count), jnp.broadcast_to(trend, count)
        season = jnp.broadcast_to(season, (count, self.period)).T if self.period > 1 else None
        return jax.tree.map(lambda field: jnp.broadcast_to(field, count), self._rule), Components(
            level, trend, season
        )

    def _means(self, y: Array, observed: Array) -> Array:
        rule, start = self._side_by_side(y.shape[1])
        return rule.mean(rule.advanced(recursion.states_before(rule, start, y, observed)))

    def _means_and_slopes(self, y: Array, observed: Array, directions: Values) -> tuple[Array, Array]:
        def pushed(direction: Values) -> tuple[Rule, Components]:
            def parts(values: Values) -> tuple[Rule, Components]:
                rule, start = assign(self, values)._side_by_side(y.shape[1])
                return rule._replace(growth=None, seasonal_factor=None), start

            return jax.jvp(parts, ({name: getattr(self, name) for name in direction},), (direction,))[1]

        rule, start = self._side_by_side(y.shape[1])
        before = recursion.states_before(rule, start, y, observed)
        d_rule, d_start = jax.vmap(pushed, out_axes=(0, Components._make((0, 0, 1))))(directions)
        return recursion.means_and_slopes(rule, before, y, observed, d_rule, d_start)

    # Forecasts.

    def _widened(self) -> Self:
        return self if self.widening is None else replace(self, scale=self.scale * self.widening)

    @property
    def _path_size(self) -> int:
        return self.period + 2

    def _forecast_moments(self, state: Components, horizon: int, cumulative: bool) -> Moments:
        start, variance = _turned(state, 1), self.scale**2
        return moments.forecast_moments(self._switches, self._rule, start, variance, horizon, cumulative)

    def _path_start(self, state: Components) -> Paths:
        """What one series' simulated paths start from."""
        return Paths(self._rule, _turned(state, 1), as_float(self.scale), jnp.asarray(self._is_relative))

    def _sampler(self, state: Components, draws: int) -> Paths:
        return self._path_start(state).spread(lambda leaf: leaf[..., None], draws)

    # The search.

    def _to_search(self, values: Values) -> Values:
        return bounds.searched(values, values_of(self), to_shares=True)

    def _from_search(self, values: Values) -> Values:
        return bounds.searched(values, values_of(self), to_shares=False)

    def _charts(self) -> list[tuple[Self, dict[str, dict[int, int]]]]:
        charts = enumerate(bounds.charts(self.period))
        return [(replace(self, _lead=np.float64(lead)), chart) for lead, chart in charts]

    def _guess(self, steps: Steps) -> list[Self]:
        return [assign(self, guess) for guess in starting.guesses(self, steps)]

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        if not {"level0", "trend0", "season0"} & set(estimated):
            return {}, []
        return {}, [
            "the initial states may rest on the first few observations alone, and then their standard "
            "errors are too small. conf_int(method='profile') does not have this fault."
        ]


def _turned(state: Components, steps: int) -> Components:
    return state._replace(season=jnp.roll(state.season, -steps))


def _current(state: Components) -> Components:
    return state._replace(season=state.season[0])
