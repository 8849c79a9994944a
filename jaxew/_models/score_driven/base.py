"""What `ProPar` and `GAS` share: all but the update."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.base import Distribution, as_float
from jaxew._distributions.frames import Regression
from jaxew._distributions.gaussian import GaussianMean
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Param, Values, assign, check_range, param, replace, slots
from jaxew._models import static_fit
from jaxew._models.abilities import Described, LinearMean
from jaxew._models.built_in import BuiltIn
from jaxew._models.half_life import half_life
from jaxew._models.parametrisation import Parametrisation, Shape
from jaxew._models.steps import Inputs, Steps, discounted
from jaxew._numerics.precision import floats
from jaxew._numerics.sets import Capped
from jaxew._options import option
from jaxew.constraints import Constraint

# Starting values, as (the share of a prediction error that an update takes up, phi).
_STARTS = ((0.08, 0.97), (0.01, 0.99), (0.25, 0.9), (0.15, 0.4), (0.7, 0.98))


class Moving(NamedTuple):
    #: The prediction, or after an observation the update.
    level: Array
    #: What leverage adds to the next prediction, or None if the distribution has no use for that.
    kick: Array | None


def _with_offset(state: Moving, u: Inputs) -> Array:
    return state.level if u.offset is None else state.level + u.offset


def times(matrix: Any, vector: Array) -> Array:
    """The product with a matrix, or with the number or diagonal that stands for one."""
    return (matrix * vector).sum(axis=-1) if jnp.ndim(matrix) == 2 else matrix * vector


class Rates(Parametrisation):
    """The rate is searched as a multiple of the one at which an update takes up a whole prediction error."""

    dynamics = ("rate", "phi", "coef", "leverage")
    has_units = True

    def constraint(self, name: str) -> Constraint:
        searched = {"rate": Capped(0.0, self.model._highest_rate), "phi": constraints.unit_interval}
        return searched.get(name) or super().constraint(name)

    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        if name not in ("rate", "phi", "center", "coef"):
            return super().allowed_shapes(name, event, inputs)
        dist, row = self.model.dist, None if inputs.x is None else np.zeros(inputs.x.shape[1:])
        state = dist._with_placeholders(event)._state_shape(event, row)
        if len(state) > 1:
            raise ValueError(f"the state must be a number or a vector, but its shape is {state}")
        if name == "coef":
            return [] if row is None else [state + row.shape] + [()] * (row.size == 1)
        return (
            [state] + [()] * (state == (1,) and dist._needs_x) if name == "center" else [state, (), state * 2]
        )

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

    def unidentified(self, low: Mapping[str, Any], high: Mapping[str, Any]) -> dict[str, Any]:
        is_driven = "coef" in low or np.any(self.model.leverage != 0)
        return {} if is_driven else {"phi": low["rate"] | np.all(self.model.rate == 0)}


class ScoreDriven(BuiltIn, LinearMean, Described):
    dist: Distribution
    rate: Param = param(constraints.real)
    phi: Param = param(constraints.real)
    center: Param = param(constraints.real)
    coef: Param = param(constraints.real)
    leverage: Param = param(constraints.real, default=0.0)

    inputs = ("n", "x", "offset", "dt")
    #: Where a search stops, in the rate's unit. A memory of one step sends phi to 0 and the rate to infinity.
    _highest_rate: ClassVar[float]
    _advice = "check the data for outliers, and try a lower rate or a fatter-tailed distribution"

    def __check_init__(self) -> None:
        if not isinstance(self.dist, Distribution):
            name = type(self).__name__
            raise TypeError(f"{name} needs a distribution, such as Poisson(), but dist is {self.dist!r}")
        if np.ndim(self.rate) < 2:
            check_range("rate", self.rate, constraints.nonnegative)
        else:
            check_range("rate", self.rate, constraints.positive_definite)
        has_leverage = not isinstance(self.leverage, jax.core.Tracer) and np.any(self.leverage != 0)
        if has_leverage and not self._takes_leverage:
            raise ValueError(f"leverage is for a scale that moves about a loc, unlike {self.dist._title}")
        if self.dist._needs_x and self.coef is not None:
            raise ValueError(f"x goes to {self.dist._title}, so coef has no use")
        self._implementation()._check_values()

    def _implementation(self) -> "ScoreDriven":
        return self

    def _check_values(self) -> None:
        if np.ndim(self.phi) < 2:
            check_range("phi", self.phi, constraints.interval(-1.0, 1.0))

    @abc.abstractmethod
    def _update(self, prediction: Array, y: Array, u: Inputs) -> tuple[Array, Array]:
        """The update, and the score that it used."""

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
    def _center(self) -> Array:
        """`center`, where one number may stand for a vector of one."""
        center = as_float(self.center)
        return jnp.atleast_1d(center) if self.dist._needs_x or self.dist.domain.event_ndim else center

    def _bounded(self, state: Array) -> Array:
        """A logarithm or a logit stops where floats would overflow, so that the filter can recover."""
        if self.dist._needs_x:
            return state
        is_log = ~self.dist.domain.linear(state.shape) | self.dist.support.discrete
        bound = np.where(is_log, np.log(float(floats().max)) / 4.2, np.inf)
        return jnp.clip(state, -bound, bound) if is_log.any() else state

    def init(self, u: Inputs) -> Moving:
        return Moving(self._center, jnp.zeros(()) if self._takes_leverage else None)

    def advance(self, state: Moving, u: Inputs) -> Moving:
        """The prediction (4), with regressors as in (30)."""
        center = self._center
        level = center + times(discounted(self.phi, u.dt), state.level - center)
        if u.x is not None and not self.dist._needs_x:
            level += jnp.sum(self.coef * u.x, axis=-1)
        if state.kick is None:
            return Moving(self._bounded(level), None)
        kick = state.kick if u.dt is None else state.kick * discounted(self.phi, jnp.maximum(u.dt - 1, 0))
        return Moving(self._bounded(level + kick), jnp.zeros_like(state.kick))

    def absorb(self, state: Moving, y: Array, u: Inputs) -> Moving:
        level, score = self._implementation()._update(_with_offset(state, u), y, u._replace(offset=None))
        level = level if u.offset is None else level - u.offset
        if state.kick is None:
            return Moving(level, None)
        side = jnp.sign(y - self.dist.loc)  # type: ignore[attr-defined]
        return Moving(level, self.leverage * side * jnp.sum(score + 1))

    def law(self, state: Moving, u: Inputs) -> Law:
        law = Law._given_x(self.dist, self.dist.link(self._bounded(_with_offset(state, u))), u.n, u.x)
        if not self._is_linear_gaussian:
            return law
        dist, level = self.dist, _with_offset(state, u)
        return replace(law, _unit_mu=dist._predictor(level, u.x) if isinstance(dist, Regression) else level)

    @property
    def _is_linear_gaussian(self) -> bool:
        return type(self.dist.dist if isinstance(self.dist, Regression) else self.dist) is GaussianMean

    def _expected(self, state: Moving, u: Inputs) -> Moving | None:
        return state if self._is_linear_gaussian else None

    @property
    def _parametrisation(self) -> Rates:
        return Rates(self)

    def _check_inputs(self, inputs: Inputs) -> None:
        super()._check_inputs(inputs)
        if inputs.x is None and self.coef is not None:
            raise ValueError(f"coef is given, so {option('x')} is needed too")
        if inputs.dt is not None and self.phi is not None:
            is_known = not isinstance(self.phi, jax.core.Tracer)
            if np.ndim(self.phi) == 2 or (is_known and (np.asarray(self.phi) < 0).any()):
                raise ValueError("with dt, phi must be a number or a vector, and at least 0")
        if inputs.offset is not None and self.dist._with_placeholders()._state_shape((), None):
            raise ValueError(f"{self._title} takes no offset, as more than one of its parameters moves")

    def _check_shapes(self, event: Shape, inputs: Inputs) -> None:
        super()._check_shapes(event, inputs)
        self._parametrisation.allowed_shapes("center", event, inputs)  # which refuses a matrix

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
        dist, _, center = static_fit.started(self.dist, given, steps)
        model = replace(self, dist=dist)
        static = model._parametrisation.at({"center": center})
        unit = static.units(static.data_scales(steps))["rate"]

        def start(rate: float, phi: float) -> Any:
            values = {"rate": rate * unit, "phi": phi, "center": center}
            return assign(model, {name: jnp.full(shapes[name], values.get(name, 0), float) for name in free})

        moving = self._start_pairs if set(free) - {"center"} else []
        return [start(0.0, 0.5 if self.rate is None else 0.0), *(start(*pair) for pair in moving)]

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        phi = np.asarray(self.phi)
        slowest = np.abs(np.linalg.eigvals(phi) if phi.ndim == 2 else phi).max()
        return {"Half-life of phi": half_life(1 - float(slowest))}, []
