"""The implementation of `ETS`. Its form is data, so one compiled program serves series of every form."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.base import as_float
from jaxew._distributions.gaussian import GaussianMean
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Param, Values, assign, constant, param, replace
from jaxew._models.abilities import (
    Described,
    ForecastFormulas,
    GapUncertainty,
    GaussianErrors,
    Moments,
    OneStep,
    PositiveData,
    Rows,
    Seasonal,
)
from jaxew._models.arguments import MAX_PERIOD, whole_number
from jaxew._models.built_in import BuiltIn
from jaxew._models.ets import moments, recursion, starting, uncertainty
from jaxew._models.ets.bounds import UsualBounds
from jaxew._models.ets.forms import Switches, names_of, title_of
from jaxew._models.ets.recursion import Components, Rule, S
from jaxew._models.ets.simulation import Paths
from jaxew._models.ets.uncertainty import Uncertainty
from jaxew._models.steps import Inputs, Steps, select


def checked_period(period: Any) -> int:
    period = whole_number("period", period)
    if period > MAX_PERIOD:
        raise ValueError(
            f"period is {period:,}, and the limit is {MAX_PERIOD:,}: aggregate to a coarser step"
        )
    return period


class State(NamedTuple):
    """The seasonal value of the step that it has reached is the first."""

    level: Array
    trend: Array
    season: Array
    uncertainty: Uncertainty

    @property
    def components(self) -> Components:
        return Components(self.level, self.trend, self.season)


class Fields(BuiltIn):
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


class GeneralETS(Fields, GaussianErrors, GapUncertainty, ForecastFormulas, PositiveData, Seasonal, Described):
    #: As `forms.code_of` gives it. It is None until `AutoETS` has chosen.
    form: Param = constant(constraints.vector(constraints.real), None)
    #: From `AutoETS`: the most that an estimate of beta may be, as a share of alpha.
    beta_cap: Param = constant(constraints.unit_interval, None)
    #: False if no series has a trend that multiplies. That spares a power at each step.
    may_grow: bool = eqx.field(static=True, default=False)

    _scale_name, _season_name, _uncertainty_name = "scale", "season0", "uncertainty"
    _overflow_advice = "check the data for outliers, or try a form that adds where this one multiplies"

    @property
    def dist(self) -> GaussianMean:
        return GaussianMean(1.0)

    @property
    def _switches(self) -> Switches:
        return Switches.of(self.form)

    @property
    def _title(self) -> str:
        return title_of(names_of(self.form)[()] if isinstance(self.form, np.ndarray) else None)

    @property
    def _parametrisation(self) -> UsualBounds:
        return UsualBounds(self)

    def _without(self, *names: str) -> Self:
        """The model with values, which have no effect, for parameters that are not to be searched."""
        return replace(
            self, **{name: np.zeros(self.period if name == "season0" else ())[()] for name in names}
        )

    @property
    def _needs_positive(self) -> Any:
        return self.form is not None and self._switches.multiplies

    @property
    def _period(self) -> int:
        return self.period

    @property
    def _phases(self) -> Any:
        return self.period * self._switches.has_season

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

    @property
    def _rule(self) -> Rule:
        form = self._switches
        beta, gamma = jnp.where(form.has_trend, self.beta, 0.0), jnp.where(form.has_season, self.gamma, 0.0)
        phi = jnp.where(form.damped, self.phi, 1.0)
        growth, factor = (
            form.growth if self.may_grow else None,
            form.seasonal_factor if self.period > 1 else None,
        )
        return Rule(as_float(self.alpha), beta, gamma, phi, growth, factor)

    @property
    def _start(self) -> Components:
        form = self._switches
        season = jnp.where(jnp.expand_dims(form.has_season, -1), self.season0, 0.0)
        return Components(as_float(self.level0), jnp.where(form.has_trend, self.trend0, 0.0), season)

    def init(self, u: Inputs) -> State:
        return State(*_rolled(self._start, -1), Uncertainty.none(self._start))

    def advance(self, state: State, u: Inputs) -> State:
        rule, unknown = self._rule, state.uncertainty
        unknown = select(unknown.age > 0, _put_back(_current(unknown).missed(rule), unknown), unknown)
        components, unknown = rule.advanced(state.components), unknown.advanced(rule, self.period)
        return State(*_rolled(components, 1), _rolled(unknown, 1))

    def absorb(self, state: State, y: Array, u: Inputs) -> State:
        rule, now, unknown = self._rule, _current(state.components), _current(state.uncertainty)
        after = rule.weighted(unknown.weights(rule)).corrected(now, y - rule.mean(now))
        return State(*_put_back(after, state), _put_back(unknown.observed(rule), state.uncertainty))

    def law(self, state: State, u: Inputs) -> Law:
        now = _current(state.components)
        mean = self._rule.mean(now)
        sd = self.scale * jnp.where(self._is_relative, jnp.abs(mean), 1.0)
        sd *= jnp.sqrt(1 + _current(state.uncertainty).of_mean)
        dist = replace(self.dist, scale=sd)
        named = {"mean": mean, "scale": sd} | now._asdict()
        return replace(Law(dist, dist.theta(mean)), _unit_mu=mean, _named=named)

    def _side_by_side(self, count: int) -> tuple[Rule, Components]:
        """The equations and the initial states of `count` series, which are on the last axis."""
        level, trend, season = self._start
        level, trend = jnp.broadcast_to(level, count), jnp.broadcast_to(trend, count)
        season = jnp.broadcast_to(season, (count, self.period)).T if self.period > 1 else None
        return jax.tree.map(lambda field: jnp.broadcast_to(field, count), self._rule), Components(
            level, trend, season
        )

    def _one_step(self, rows: Rows) -> OneStep:
        y, observed, _, is_gapless = rows
        rule, start = self._side_by_side(y.shape[1])
        weights, log_spread = (None, None) if is_gapless else uncertainty.through(rule, start, observed)
        before = recursion.states_before(rule, weights, start, y, observed)
        return OneStep(rule.mean(rule.advanced(before)), log_spread)

    def _one_step_slopes(self, rows: Rows, directions: Values, of_y: Any = None) -> tuple[OneStep, OneStep]:
        y, observed, _, is_gapless = rows

        def pushed(direction: Values) -> tuple[Rule, Components]:
            def parts(values: Values) -> tuple[Rule, Components]:
                rule, start = assign(self, values)._side_by_side(y.shape[1])
                return rule._replace(growth=None, seasonal_factor=None), start

            return jax.jvp(parts, ({name: getattr(self, name) for name in direction},), (direction,))[1]

        rule, start = self._side_by_side(y.shape[1])
        axes, count = (0, Components._make((0, 0, 1))), None if of_y is None else of_y.shape[1]
        d_rule, d_start = jax.vmap(pushed, out_axes=axes, axis_size=count)(directions)

        def through_gaps(direction: Rule) -> Any:
            plain = rule._replace(growth=None, seasonal_factor=None)
            return jax.jvp(lambda rule: uncertainty.through(rule, start, observed), (plain,), (direction,))

        gaps = ((None, None),) * 2 if is_gapless else jax.vmap(through_gaps, out_axes=(None, 1))(d_rule)
        weights, log_spreads = zip(*gaps, strict=True)
        means = recursion.means_and_slopes((rule, d_rule), weights, (start, d_start), (y, of_y), observed)
        return OneStep(means[0], log_spreads[0]), OneStep(means[1], log_spreads[1])

    def _widened(self) -> Self:
        return self if self.widening is None else replace(self, scale=self.scale * self.widening)

    @property
    def _path_size(self) -> int:
        return self.period + 2

    def _origin(self, state: State) -> tuple[Components, Uncertainty]:
        """With the next step's seasonal value first, and the uncertainty in the components' units."""
        start = _rolled(state.components, 1)
        units = self._rule.units(self._rule.advanced(start), self._is_relative)
        return start, _rolled(state.uncertainty, 1).scaled(Components._make(self.scale * u for u in units))

    def _forecast_moments(self, state: State, inputs: Inputs, horizon: int, summed_from: Any) -> Moments:
        origin, variance = self._origin(state), self.scale**2
        return moments.forecast_moments(self._switches, self._rule, *origin, variance, horizon, summed_from)

    def _path_start(self, state: State) -> tuple[Paths, Components]:
        """What one series' simulated paths start from, and the roots of its uncertainty."""
        start, unknown = self._origin(state)
        return Paths(self._rule, start, as_float(self.scale), jnp.asarray(self._is_relative)), unknown.roots()

    def _sampler(self, state: State, noise: Array) -> Paths:
        paths, roots = jax.tree.map(lambda leaf: leaf[..., None], self._path_start(state))
        return paths.drawn(roots, noise)

    def _starts(self, steps: Steps) -> list[Self]:
        return [assign(self, guess) for guess in starting.guesses(self, steps)]

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        if not {"level0", "trend0", "season0"} & set(estimated):
            return {}, []
        return {}, [
            "the initial states may rest on the first few observations alone, and then their standard "
            "errors are too small. conf_int(method='profile') does not have this fault."
        ]


def _rolled(state: S, steps: int) -> S:
    return state._replace(season=jnp.roll(state.season, -steps))


def _current(state: S) -> S:
    return state._replace(season=state.season[0])


def _put_back(current: S, state: Any) -> S:
    """The inverse of `_current`, with the other seasonal values from `state`."""
    is_first = jnp.arange(len(state.season)) == 0
    return current._replace(season=jnp.where(is_first, current.season, state.season))
