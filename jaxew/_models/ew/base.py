"""What the implementations of `EW` share: its parameters, their search, and the two-step method."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxew import constraints
from jaxew._distributions.frames import Regression
from jaxew._distributions.parameters import Param, Values, assign, param
from jaxew._models.abilities import Described, OwnGapRule, TwoStep
from jaxew._models.built_in import BuiltIn
from jaxew._models.half_life import half_life
from jaxew._models.parametrisation import Parametrisation, Shape
from jaxew._models.steps import Inputs, State, Steps
from jaxew._numerics import programs
from jaxew._numerics.precision import floats
from jaxew.constraints import Constraint

# Starting values, as (the data's share of a prediction, lam). Short and long memory can each hold a maximum.
_STARTS = ((0.3, 0.05), (0.95, 0.25), (0.5, 0.6), (0.75, 0.82), (0.7, 0.94), (0.7, 0.99))
# With fewer than this many e-foldings of a shock in the sample, the centre's interval is too narrow.
_ENOUGH_MEMORIES = 30


class Fields(BuiltIn):
    dist: Any
    alpha: Param = param(constraints.unit_interval)
    lam: Param = param(constraints.unit_interval)
    center: Param = param(constraints.real)
    start: str = eqx.field(static=True, default="exact")
    prior: Callable[[Array], Array] | None = eqx.field(static=True, default=None)

    @property
    def inputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("n", "anchor", "x" if self.dist._needs_x else "offset", "dt")


def _statistic_shape(shapes: tuple[Shape, ...], rest: Any, event: Shape, row: Shape | None) -> Shape:
    def statistic() -> Array:
        y = jnp.zeros(event)
        dist = programs.joined(map(jnp.ones, shapes), rest)._started(y[None], jnp.ones(1, bool), None)
        return jnp.asarray(dist._at(y, None if row is None else jnp.zeros(row))[0].h(y))

    return jax.eval_shape(statistic).shape


def _least_lam() -> float:
    """The search keeps lam above this, or alpha would round to 1 as the data's share nears 1."""
    return max(1e-6, float(floats().eps) ** 0.5)


class Shares(Parametrisation):
    """In place of alpha, the search moves the data's share of a steady-state prediction, αλ/(1 − α + αλ).

    Pure ARCH is then the plain bound lam = 0, instead of a ridge that runs into the corner alpha = 1.
    """

    dynamics = traded = ("alpha", "lam")
    levels = ("center",)

    def constraint(self, name: str) -> Constraint:
        dist = self.model.dist
        if name != "center" or isinstance(dist, Regression):
            return super().constraint(name)
        return dist.domain if dist._needs_x else dist.mean_domain

    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        dist, row = self.model.dist, None if inputs.x is None else inputs.x.shape[1:]
        if name != "center":
            return super().allowed_shapes(name, event, inputs)
        if isinstance(dist, Regression):
            return [inputs.x.shape[1:]] + [()] * (row == (1,))
        return [programs.kept(_statistic_shape, *programs.split(dist)[1:], event, row)]

    def is_feasible(self, inputs: Inputs) -> Array:
        anchored = inputs.anchor is None or jnp.all(self.constraint("center").closure().check(inputs.anchor))
        return super().is_feasible(inputs) & anchored

    def unused(self, inputs: Inputs) -> tuple[str, ...]:
        return () if inputs.anchor is None else ("center",)

    def to_search(self, values: Values) -> Values:
        if "alpha" not in values or "lam" not in values:
            return values
        alpha, lam, least = values["alpha"], values["lam"], _least_lam()
        return values | {"alpha": alpha * lam / (1 - alpha + alpha * lam), "lam": (lam - least) / (1 - least)}

    def from_search(self, values: Values) -> Values:
        if "alpha" not in values or "lam" not in values:
            return values
        share, lam = values["alpha"], _least_lam() + (1 - _least_lam()) * values["lam"]
        return values | {"alpha": share / (share + lam * (1 - share)), "lam": lam}

    def unidentified(self, low: Mapping[str, Any], high: Mapping[str, Any]) -> dict[str, Any]:
        return {"lam": low["alpha"], "alpha": low["lam"], "center": high["alpha"]}


class Weighted(Fields, TwoStep, OwnGapRule, Described):
    """The two-step method is Definition 5."""

    _moment_names = ("center",)
    _overflow_advice = (
        "with alpha at 1 the first predictions may have no spread, which start='steady' mends; otherwise "
        "check the data for outliers, and for columns that are constant or repeat others"
    )

    @abc.abstractmethod
    def _static(self, steps: Steps) -> Self:
        """The model with a starting value for the centre and for the distribution's parameters."""

    @abc.abstractmethod
    def _center_errors(self, predicted: State, steps: Steps) -> Array:
        """Each step's share of the static fit's error, were the innovations to have no later effect."""

    @property
    def _title(self) -> str:
        return f"EW({self.dist._title})"

    @property
    def _parametrisation(self) -> Shares:
        return Shares(self)

    def _check_shapes(self, event: Shape, inputs: Inputs) -> None:
        super()._check_shapes(event, inputs)
        if inputs.anchor is not None:
            shape, given = (
                self._parametrisation.allowed_shapes("center", event, inputs)[0],
                inputs.anchor.shape[1:],
            )
            if given != shape:
                raise ValueError(f"each row of anchor must have the shape {shape}, not {given}")

    def _anchor_gain(self, dt: Array) -> Array:
        """The weight that the anchor gains over `dt` steps, (1 − λ^dt)/(1 − λ)."""
        is_inner = (self.lam > 0) & (self.lam < 1)
        log = jnp.log(jnp.where(is_inner, self.lam, 0.5))
        at_end = jnp.where(self.lam > 0, dt, dt > 0)
        return jnp.where(is_inner, jnp.expm1(dt * log) / jnp.expm1(log), at_end)

    @property
    def _idle_lam(self) -> float:
        """That of the static fit, where it has no effect on the likelihood."""
        return 0.5

    def _with_weights(self, model: Self, share: float, lam: float) -> Self:
        weights = self._parametrisation.from_search({"alpha": share, "lam": lam})
        return assign(model, {name: weights[name] for name in weights if getattr(self, name) is None})

    def _starts(self, steps: Steps) -> list[Self]:
        model = self._static(steps)
        static = {"alpha": 0.0, "lam": model._idle_lam if self.alpha is None else 0.0}
        free = {name: value for name, value in static.items() if getattr(self, name) is None}
        return [assign(model, free), *(self._with_weights(model, *start) for start in _STARTS if free)]

    def _moment_errors(self, predicted: State, steps: Steps) -> Values:
        # An innovation in h(y) moves later steps too, and so the sample mean by (1 − λ)/(1 − ρ) times its
        # own share. Gaps reduce that in proportion.
        times = jnp.arange(len(steps.y)) if steps.inputs.dt is None else jnp.cumsum(steps.inputs.dt)
        span = 1 + times[-1 - jnp.argmax(steps.observed[::-1])] - times[jnp.argmax(steps.observed)]
        multiplier = 1 + steps.observed.sum() / span * self.alpha * self.lam / (1 - self.alpha)
        return {"center": multiplier * self._center_errors(predicted, steps)}

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        alpha, lam = float(self.alpha), float(self.lam)
        gap = (1 - alpha) * (1 - lam) / (1 - alpha + alpha * lam) if lam else float(alpha < 1)
        figures = {
            "Half-life of lam": half_life(1 - lam),
            "AR root rho": f"{1 - gap:.4f}",
            "Half-life of rho": half_life(gap),
        }
        if "center" not in estimated or alpha * lam < 1e-8 * (1 - alpha) or nobs * gap >= _ENOUGH_MEMORIES:
            return figures, []
        return figures, [
            f"T(1 - rho) is {nobs * gap:.2g}, below {_ENOUGH_MEMORIES}: the sample is short for so "
            "persistent a series, so do not trust the interval for center. It is likely to be too narrow."
        ]
