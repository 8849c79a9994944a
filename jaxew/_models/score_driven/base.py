"""What `ProPar` and `GAS` share: all but the update."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.base import Distribution, as_float
from jaxew._distributions.frames import Regression
from jaxew._distributions.gaussian import GaussianMean
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import (
    Param,
    assign,
    check_range,
    optional,
    param,
    rare_option,
    replace,
    slots,
)
from jaxew._models import static_fit
from jaxew._models.abilities import Described, LinearMean, NonSmooth
from jaxew._models.built_in import BuiltIn
from jaxew._models.half_life import half_life
from jaxew._models.parametrisation import Shape
from jaxew._models.score_driven import checks
from jaxew._models.score_driven.matrices import FullMatrices
from jaxew._models.score_driven.rates import Rates
from jaxew._models.score_driven.region import Region, as_within, region_of
from jaxew._models.steps import Inputs, Steps, discounted
from jaxew._numerics.linalg import times
from jaxew._numerics.precision import floats
from jaxew._options import option

# Starting values, as (the share of a prediction error that an update takes up, phi).
_STARTS = ((0.08, 0.97), (0.01, 0.99), (0.25, 0.9), (0.15, 0.4), (0.7, 0.98))


class Moving(NamedTuple):
    #: The prediction, or after an observation the update.
    level: Array
    #: What leverage adds to the next prediction, or None if the distribution has no use for that.
    kick: Array | None


def _with_offset(level: Array, u: Inputs) -> Array:
    return level if u.offset is None else level + u.offset


class ScoreDriven(BuiltIn, LinearMean, NonSmooth, Described):
    dist: Distribution
    rate: Param = param(constraints.real)
    phi: Param = param(constraints.real)
    center: Param = param(constraints.real)
    coef: Param = param(constraints.real)
    leverage: Param = param(constraints.real, default=0.0)
    state0: Param = optional(constraints.real, asked_by="estimate_state0")
    estimate_state0: bool = rare_option(False)
    full: bool | str = rare_option(False)
    within: Any = rare_option(None, converter=as_within)

    inputs = ("n", "x", "offset", "dt")
    #: Where a search stops, in the rate's unit. A memory of one step sends phi to 0 and the rate to infinity.
    _highest_rate: ClassVar[float]
    _overflow_advice = "check the data for outliers, and try a lower rate or a fatter-tailed distribution"

    def __check_init__(self) -> None:
        if not isinstance(self.dist, Distribution):
            name = type(self).__name__
            raise TypeError(f"{name} needs a distribution, such as Poisson(), but dist is {self.dist!r}")
        checks.check_arguments(self)
        self._implementation()._check_values()

    def _implementation(self) -> "ScoreDriven":
        return self

    def _check_values(self) -> None:
        if np.ndim(self.phi) < 2:
            check_range("phi", self.phi, constraints.interval(-1.0, 1.0))

    @abc.abstractmethod
    def _update(self, prediction: Array, y: Array, u: Inputs) -> tuple[Array, Array]:
        """The update, and the score that it used."""

    def _kernel(self, prediction: Array, y: Array, u: Inputs) -> Callable[[Array], Array] | None:
        """What the update of a vector maximises, less its penalty. None if its entries do not interact."""
        return None

    def _score_within(self, level: Array, score: Array, y: Array, u: Inputs) -> Array:
        """The score that leverage uses, where the update has been stopped at `level`."""
        return score

    def _updated(self, prediction: Array, y: Array, u: Inputs) -> tuple[Array, Array]:
        """`_update` within the region, with the offset taken out again."""
        region = self._region
        if region is not None and prediction.size > 1 and (kernel := self._kernel(prediction, y, u)):
            return region.update(kernel, prediction, as_float(self.rate)), jnp.zeros_like(prediction)
        level, score = self._update(_with_offset(prediction, u), y, u._replace(offset=None))
        level = self._projected(level if u.offset is None else level - u.offset)
        return level, score if region is None else self._score_within(level, score, y, u)

    def _rate_for(self, gain: float) -> float:
        """The rate, in its unit, at which an update takes up that share of a prediction error."""
        return gain

    @property
    def _scaling(self) -> float:
        return 0.0

    @property
    def _takes_leverage(self) -> bool:
        return "loc" in slots(self.dist) and not (self.dist._needs_x or self.dist.support.event_ndim)

    @property
    def _matrices(self) -> tuple[str, ...]:
        return checks.MATRICES[self.full]

    @property
    def _region(self) -> Region | None:
        return region_of(self.within)

    @property
    def _has_kinks(self) -> bool:
        return self.within is not None

    def _as_state(self, value: Param) -> Array:
        """One number may stand for a vector of one."""
        state = as_float(value)
        return jnp.atleast_1d(state) if self.dist._needs_x or self.dist.domain.event_ndim else state

    @property
    def _center(self) -> Array:
        return self._as_state(self.center)

    def _projected(self, state: Array) -> Array:
        return state if (region := self._region) is None else region.project(state)

    def _bounded(self, state: Array) -> Array:
        """A logarithm or a logit stops where floats would overflow, so that the filter can recover."""
        if self.dist._needs_x:
            return state
        is_log = ~self.dist.domain.linear(state.shape) | self.dist.support.discrete
        bound = np.where(is_log, np.log(float(floats().max)) / 4.2, np.inf)
        return jnp.clip(state, -bound, bound) if is_log.any() else state

    def init(self, u: Inputs) -> Moving:
        level = self._as_state(self.center if self.state0 is None else self.state0)
        return Moving(level, jnp.zeros(()) if self._takes_leverage else None)

    def advance(self, state: Moving, u: Inputs) -> Moving:
        """The prediction (4), with regressors as in (30)."""
        center = self._center
        level = center + times(discounted(self.phi, u.dt), state.level - center)
        if u.x is not None and not self.dist._needs_x:
            level += jnp.sum(self.coef * u.x, axis=-1)
        if state.kick is None:
            return Moving(self._projected(self._bounded(level)), None)
        kick = state.kick if u.dt is None else state.kick * discounted(self.phi, jnp.maximum(u.dt - 1, 0))
        return Moving(self._projected(self._bounded(level + kick)), jnp.zeros_like(state.kick))

    def absorb(self, state: Moving, y: Array, u: Inputs) -> Moving:
        level, score = self._implementation()._updated(state.level, y, u)
        if state.kick is None:
            return Moving(level, None)
        side = jnp.sign(y - self.dist.loc)  # type: ignore[attr-defined]
        return Moving(level, self.leverage * side * jnp.sum(score + 1))

    def law(self, state: Moving, u: Inputs) -> Law:
        law = Law._given_x(self.dist, self.dist.link(self._bounded(_with_offset(state.level, u))), u.n, u.x)
        if not self._is_linear_gaussian:
            return law
        dist, level = self.dist, _with_offset(state.level, u)
        return replace(law, _unit_mu=dist._predictor(level, u.x) if isinstance(dist, Regression) else level)

    @property
    def _is_linear_gaussian(self) -> bool:
        dist = self.dist.dist if isinstance(self.dist, Regression) else self.dist
        return type(dist) is GaussianMean and self.within is None

    def _expected(self, state: Moving, u: Inputs) -> Moving | None:
        return state if self._is_linear_gaussian else None

    @property
    def _parametrisation(self) -> Rates:
        return (FullMatrices if self.full else Rates)(self)

    def _check_inputs(self, inputs: Inputs) -> None:
        super()._check_inputs(inputs)
        if inputs.x is None and self.coef is not None:
            raise ValueError(f"coef is given, so {option('x')} is needed too")
        if inputs.dt is not None:
            checks.check_takes_dt(self)
        if inputs.offset is not None and self.dist._with_placeholders()._state_shape((), None):
            raise ValueError(f"{self._title} takes no offset, as more than one of its parameters moves")

    def _check_shapes(self, event: Shape, inputs: Inputs) -> None:
        super()._check_shapes(event, inputs)
        for name in ("center", *self._matrices):  # which refuses a state of the wrong kind
            self._parametrisation.allowed_shapes(name, event, inputs)

    def _labels(self, name: str, usual: Any, regressors: Any) -> tuple[Any, Any]:
        return usual, regressors if name == "coef" else None

    @property
    def _start_pairs(self) -> list[tuple[float, float]]:
        """The rate, in its unit, and phi."""
        return [(self._rate_for(gain), phi) for gain, phi in _STARTS]

    def _starts(self, steps: Steps) -> list[Self]:
        parametrisation, given = self._parametrisation, None if self.center is None else self._center
        free = [name for name in parametrisation.free(steps.inputs) if len(slots(self)[name].path) == 1]
        shapes = {
            name: parametrisation.allowed_shapes(name, steps.y.shape[1:], steps.inputs)[0] for name in free
        }
        dist, center = static_fit.started(self.dist, given, steps, with_origin=bool(parametrisation.levels))
        model, center = replace(self, dist=dist), self._projected(center)
        static = model._parametrisation.at({"center": center})
        unit = static.units(static.data_scales(steps))["rate"]

        def start(rate: float, phi: float) -> Any:
            values = {"rate": rate * unit, "phi": phi, "center": center, "state0": center}
            values = {name: jnp.full(shapes[name], values.get(name, 0), float) for name in free}
            if matrices := [name for name in self._matrices if name in free]:
                values |= {name: values[name] * jnp.eye(len(center)) for name in matrices}
                values = model._parametrisation.from_search(values)
            return assign(model, values)

        moving = self._start_pairs if set(free) - {"center"} else []
        return [start(0.0, 0.5 if self.rate is None else 0.0), *(start(*pair) for pair in moving)]

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        return {"Half-life of phi": half_life(1 - checks.spectral_radius(np.asarray(self.phi)))}, []
