"""What `ProPar` and `GAS` share: all but the update."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew import constraints
from jaxew._distributions.base import Distribution, as_float, average
from jaxew._distributions.frames import Regression
from jaxew._distributions.gaussian import GaussianMean
from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Param, assign, check_range, hidden, param, replace, slots
from jaxew._distributions.quantiles import Quantiles
from jaxew._models import static_fit
from jaxew._models.base import Model
from jaxew._models.contract import Values
from jaxew._models.half_life import half_life
from jaxew._models.steps import Inputs, Steps
from jaxew._numerics.precision import floats
from jaxew._numerics.sets import Capped
from jaxew.constraints import Constraint

# Starting values, as (the share of a surprise that an update takes up, phi).
_STARTS = ((0.08, 0.97), (0.01, 0.99), (0.25, 0.9), (0.15, 0.4), (0.7, 0.98))
# The same for quantiles, whose rate is a multiple of the data's spread. The search goes on between these.
_RUGGED_STARTS = ((0.5, 0.9), (2.0, 0.0), (20.0, 1.0))
_GIVEN_PHI = constraints.interval(-1.0, 1.0)


class Moving(NamedTuple):
    #: The prediction, or after an observation the update.
    level: Array
    #: What leverage adds to the next prediction, or None if the distribution has no use for that.
    kick: Array | None


def times(matrix: Any, vector: Array) -> Array:
    """The product with a matrix, or with the number or diagonal that stands for one."""
    return (matrix * vector).sum(axis=-1) if jnp.ndim(matrix) == 2 else matrix * vector


class ScoreDriven(Model):
    dist: Distribution
    rate: Param = param(constraints.real)
    phi: Param = param(constraints.real)
    center: Param = param(constraints.real)
    coef: Param = param(constraints.real)
    leverage: Param = param(constraints.real, default=0.0)
    #: The rate at which an update takes up a whole surprise, and the size of each regressor.
    _rate_unit: Param = hidden(constraints.positive)
    _x_unit: Param = hidden(constraints.positive)

    #: Where a search stops, in the rate's unit. A memory of one step sends phi to 0 and the rate to infinity.
    _highest_rate: ClassVar[float]
    _advice = "check the data for outliers, and try a lower rate, a fatter-tailed distribution, or ProPar"

    def __check_init__(self) -> None:
        if not isinstance(self.dist, Distribution):
            name = type(self).__name__
            raise TypeError(f"{name} needs a distribution, such as Poisson(), but dist is {self.dist!r}")
        if np.ndim(self.rate) < 2:
            check_range("rate", self.rate, constraints.nonnegative)
        else:
            check_range("rate", self.rate, constraints.positive_definite)
        if np.ndim(self.phi) < 2:
            check_range("phi", self.phi, constraints.unit_interval if self._is_rugged else _GIVEN_PHI)
        has_leverage = not isinstance(self.leverage, jax.core.Tracer) and np.any(self.leverage != 0)
        if has_leverage and not self._takes_leverage:
            raise ValueError(f"leverage is for a scale that moves about a loc, unlike {self.dist._title}")
        if self.dist._needs_x and self.coef is not None:
            raise ValueError(f"x goes to {self.dist._title}, so coef has no use")
        is_known = not isinstance(self.center, jax.core.Tracer | None)
        if self._is_rugged and is_known and (np.diff(np.atleast_1d(self.center)) < 0).any():
            raise ValueError(f"center must increase as q does, but it is {self.center.tolist()}")

    @abc.abstractmethod
    def _update(self, prediction: Array, y: Array, u: Inputs) -> tuple[Array, Array]:
        """The update, and the score that it used."""

    @abc.abstractmethod
    def _rate_for(self, gain: float) -> float:
        """The rate, in its unit, at which an update takes up that share of a surprise."""

    @property
    def _scaling(self) -> float:
        return 0.0

    @property
    def _takes_leverage(self) -> bool:
        return "loc" in slots(self.dist) and not (self.dist._needs_x or self.dist.support.event_ndim)

    def _center(self, u: Inputs) -> Array:
        """`center`, where one number may stand for a vector of one."""
        center = as_float(self.center)
        return jnp.atleast_1d(center) if self.dist._needs_x or self._is_rugged else center

    def _bounded(self, state: Array) -> Array:
        """A logarithm or a logit stops where floats would overflow, so that the filter can recover."""
        if self.dist._needs_x:
            return state
        is_log = ~self.dist.domain.linear(state.shape) | self.dist.support.discrete
        bound = np.where(is_log, np.log(float(floats().max)) / 4.2, np.inf)
        return jnp.clip(state, -bound, bound) if is_log.any() else state

    def _init(self, u: Inputs) -> Moving:
        return Moving(self._center(u), jnp.zeros(()) if self._takes_leverage else None)

    def _advance(self, state: Moving, u: Inputs) -> Moving:
        center = self._center(u)
        level = center + times(self.phi, state.level - center)
        if u.x is not None and not self.dist._needs_x:
            level += jnp.sum(self.coef * u.x, axis=-1)
        if state.kick is None:
            return Moving(self._bounded(level), None)
        return Moving(self._bounded(level + state.kick), jnp.zeros_like(state.kick))

    def _absorb(self, state: Moving, y: Array, u: Inputs) -> Moving:
        level, score = self._update(state.level, y, u)
        if state.kick is None:
            return Moving(level, None)
        side = jnp.sign(y - self.dist.loc)  # type: ignore[attr-defined]
        return Moving(level, self.leverage * side * jnp.sum(score + 1))

    def _law(self, state: Moving, u: Inputs) -> Law:
        law = Law.of(self.dist, self.dist.link(self._bounded(state.level)), u.n, u.x)
        if not self._is_linear_gaussian:
            return law
        dist = self.dist
        return replace(
            law, unit_mu=dist._predictor(state.level, u.x) if isinstance(dist, Regression) else state.level
        )

    @property
    def _is_linear_gaussian(self) -> bool:
        return type(self.dist.dist if isinstance(self.dist, Regression) else self.dist) is GaussianMean

    def _expect(self, state: Moving, u: Inputs) -> Moving | None:
        return state if self._is_linear_gaussian else None

    @property
    def _takes(self) -> tuple[str, ...]:
        return "n", "x"

    @property
    def _is_rugged(self) -> bool:
        return isinstance(self.dist, Quantiles)

    @property
    def _moment_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("center",) if self._is_rugged else ()

    def _moments(self, steps: Steps) -> Values:
        return {"center": static_fit.static_state(self.dist, steps)} if self._is_rugged else {}

    def _unused(self, inputs: Inputs) -> tuple[str, ...]:
        return ("coef",) if inputs.x is None or self.dist._needs_x else ()

    def _check_inputs(self, inputs: Inputs) -> None:
        super()._check_inputs(inputs)
        if inputs.x is None and self.coef is not None:
            raise ValueError("coef is given, so x= is needed too")

    def _allowed_shapes(self, event: tuple[int, ...], inputs: Inputs) -> dict[str, list[tuple[int, ...]]]:
        """For each parameter its shapes, of which an estimate has the first."""
        row = None if inputs.x is None else np.zeros(inputs.x.shape[1:])
        state = self.dist._shapely(event)._state_shape(event, row)
        if len(state) > 1:
            raise ValueError(f"the state must be a number or a vector, but its shape is {state}")
        shared = () if self._is_rugged else state
        weights = [()] if self._is_rugged else [state, (), state * 2]
        shapes: dict[str, Any] = {"rate": weights, "phi": weights, "center": [state], "leverage": [()]}
        if state == (1,) and (self.dist._needs_x or self._is_rugged):
            shapes["center"].append(())
        if row is not None:
            shapes["coef"] = [shared + row.shape] + [()] * (row.size == 1)
        return shapes

    def _check_shapes(self, event: tuple[int, ...], inputs: Inputs) -> None:
        super()._check_shapes(event, inputs)
        for name, shapes in self._allowed_shapes(event, inputs).items():
            if (value := getattr(self, name)) is not None and np.shape(value) not in shapes:
                wanted = " or ".join(map(str, dict.fromkeys(shapes)))
                raise ValueError(f"{name} must have the shape {wanted}, but it has {np.shape(value)}")

    def _shape(self, name: str, event: tuple[int, ...]) -> tuple[int, ...] | None:
        return None if len(slots(self)[name].path) == 1 else super()._shape(name, event)

    def _range(self, name: str) -> Constraint:
        rates = constraints.nonnegative if self._is_rugged else Capped(0.0, self._highest_rate)
        searched = {"rate": rates, "phi": constraints.unit_interval}
        return searched.get(name) or super()._range(name)

    def _in_range(self, inputs: Inputs) -> Array:
        sound = jnp.all(jnp.abs(self.phi) <= 1 if jnp.ndim(self.phi) < 2 else jnp.isfinite(self.phi))
        rate = jnp.diagonal(self.rate) if jnp.ndim(self.rate) == 2 else self.rate
        sound &= jnp.all(constraints.nonnegative.check(rate))
        return sound & Model._in_range(replace(self, phi=None, rate=None), inputs)

    def _labels(self, name: str, components: Any, regressors: Any) -> tuple[Any, Any]:
        return self.dist._labels(components, regressors), regressors if name == "coef" else None

    def _unit_of_rate(self, dist: Any, state: Array, steps: Steps) -> Array:
        if self._is_rugged:
            unit = average(jnp.abs(steps.y - average(steps.y, steps.observed)), steps.observed)
        else:
            curvature = -jax.hessian(static_fit.mean_kernel, 1)(dist, state, steps)
            information = jnp.diagonal(curvature) if state.ndim else curvature
            whole = information.sum() if isinstance(dist, Regression) else information
            unit = (
                whole**self._scaling
                / (information * state.size)
                / dist._state_variance ** (1 - self._scaling)
            )
        return jnp.where(constraints.positive.check(unit), unit, 1.0)

    def _search_units(self) -> Values:
        if self._rate_unit is None:
            return {}
        if not self._is_rugged:
            return {"rate": self._rate_unit * self.dist._state_variance ** (1 - self._scaling)}
        units = {"rate": self._rate_unit, "center": self._rate_unit}
        return units if self._x_unit is None else units | {"coef": self._rate_unit / self._x_unit}

    def _from_search(self, values: Values) -> Values:
        return (
            values | {"center": jnp.sort(values["center"])}
            if self._is_rugged and "center" in values
            else values
        )

    def _guess(self, steps: Steps) -> list[Self]:
        x, free = steps.inputs.x, self._open(steps.inputs)
        given = None if self.center is None else self._center(steps.inputs)
        dist, sound, center = static_fit.started(self.dist, given, steps)
        unit = self._unit_of_rate(sound, center, steps)
        model = replace(self, dist=dist, _rate_unit=unit)
        if "coef" in free:
            size = jnp.sqrt(average(x**2, steps.observed))
            model = replace(model, _x_unit=jnp.where(size > 0, size, 1.0))
        shapes = self._allowed_shapes(steps.y.shape[1:], steps.inputs)

        def guess(rate: float, phi: float, nudge: float) -> Any:
            values = {"rate": rate * model._search_units()["rate"], "phi": phi, "center": center}
            values |= {"coef": nudge, "leverage": nudge}
            return assign(
                model, {n: jnp.full(shapes[n][0], v, float) for n, v in values.items() if n in free}
            )

        static = guess(0.0, 0.5 if self.rate is None else 0.0, 0.0)
        if not {"rate", "phi", "coef", "leverage"} & set(free):
            return [static]
        starts = _RUGGED_STARTS if self._is_rugged else [(self._rate_for(gain), phi) for gain, phi in _STARTS]
        # A nudge marks coef and leverage as moving, so that the static fit holds them at 0.
        return [static, *(guess(rate, phi, 1e-100) for rate, phi in starts)]

    def _unidentified(self, low: Mapping[str, Any], high: Mapping[str, Any]) -> dict[str, Any]:
        is_driven = "coef" in low or np.any(self.leverage != 0)
        return {} if is_driven else {"phi": low["rate"] | np.all(self.rate == 0)}

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        phi = np.asarray(self.phi)
        slowest = np.abs(np.linalg.eigvals(phi) if phi.ndim == 2 else phi).max()
        return {"Half-life of phi": half_life(1 - float(slowest))}, []
