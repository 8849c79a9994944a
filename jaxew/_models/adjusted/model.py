"""`Adjusted`, the public class."""

import numbers
from typing import Any

import equinox as eqx
import numpy as np

from jaxew._distributions.parameters import Values, assign, recast, replace, slots
from jaxew._models.abilities import GaussianErrors, RowWindow, StaticEffects
from jaxew._models.adjusted.around import AS_ERRORS, OFFSET, Around, Fields
from jaxew._models.adjusted.variants import variant_for
from jaxew._models.arguments import MAX_PERIOD, whole_number
from jaxew._models.built_in import Facade
from jaxew._models.model import Model
from jaxew._models.selector import Forms, Group, Selector, Wrapper
from jaxew._models.steps import Inputs
from jaxew._numerics.sets import Circle, Interval, is_unbounded_count
from jaxew.constraints import Constraint

_MAX_COLUMNS = 1000


def _checked_periods(periods: Any) -> tuple[float, ...]:
    found = tuple(periods) if np.ndim(periods) == 1 else (periods,)
    for period in found:
        if (
            isinstance(period, bool)
            or not isinstance(period, numbers.Real)
            or not 2 <= float(period) <= MAX_PERIOD
        ):
            raise ValueError(
                f"each of periods must be a number from 2 to {MAX_PERIOD:,}, but one is {period!r}"
            )
    if len(set(found)) < len(found):
        raise ValueError(f"periods must differ, but they are {found}")
    return tuple(int(period) if period % 1 == 0 else float(period) for period in found)


def _checked_harmonics(harmonics: Any) -> Any:
    if isinstance(harmonics, list | tuple | np.ndarray):
        return tuple(None if count is None else whole_number("harmonics", count) for count in harmonics)
    return None if harmonics is None else whole_number("harmonics", harmonics)


def _modes(inner: Model) -> dict[str | None, str]:
    """How the effect acts under each mode that suits an implementation. None is the default."""
    support: Any = inner.support
    if is_unbounded_count(support):
        return dict.fromkeys((None, "multiply"), OFFSET)
    is_plain = isinstance(support, Interval) and not isinstance(support, Circle)
    if is_plain and not (support.has_low or support.has_high):
        usual = (
            AS_ERRORS
            if isinstance(inner, GaussianErrors)
            else "multiply"
            if inner._family._is_scale
            else "add"
        )
        return {None: usual, "add": "add", "multiply": "multiply"}
    if is_plain and not support.has_high and np.all(support.low == 0):
        return dict.fromkeys((None, "multiply"), "multiply")
    is_probability = not support.event_ndim and np.all(support.low == 0) and np.all(support.high == 1)
    return dict.fromkeys((None, "add"), OFFSET) if is_probability else {}


class Adjusted(Fields, Facade, Wrapper):
    """Static regressors and seasons around a model, which follows what they leave.

    A step's effect is coef·x plus the seasons. It acts on that step alone, and is estimated jointly with the
    inner model. `x` needs no intercept. A phase that is always 0, such as a closed day, forecasts 0.

    Args:
        model: `EW`, `GAS`, `ProPar`, `ETS`, `AutoETS` or your own, for observations that are single numbers.
        periods: The steps in each season: a number or several, whole or not.
        coef: One coefficient for each column of `x`.
        season: For each period, the shortest first: a value for each phase if it is whole and at most 24,
            and otherwise the weights of cos and sin for each harmonic.
        mode: "add": y − effect follows the inner model, or the effect adds to a probability's logit.
            "multiply": y / exp(effect) follows it, or exp(effect) multiplies a count's mean. By default
            locations and probabilities add, counts, scales and positive amounts multiply, and `ETS` does as
            its errors do.
        harmonics: The Fourier pairs of each long period, less those that a shorter one has; or a number or
            None for each period. By default 10, or 30 for a week of hours.
    """

    periods: Any = eqx.field(static=True, default=(), converter=_checked_periods)
    harmonics: Any = eqx.field(static=True, default=None, kw_only=True, converter=_checked_harmonics)

    def __check_init__(self) -> None:
        if not isinstance(self.model, Model | Forms):
            raise TypeError(f"model must be a model, such as EW(Poisson()), but it is {self.model!r}")
        if isinstance(self.harmonics, tuple) and len(self.harmonics) != len(self.periods):
            raise ValueError(f"harmonics must be one number, or one for each of the periods {self.periods}")
        if (size := len(self._seasons.labels)) > _MAX_COLUMNS:
            raise ValueError(
                f"the seasons have {size:,} values, and the limit is {_MAX_COLUMNS:,}: use fewer harmonics"
            )
        if empty := [season.period for season in self._seasons.each if not season.labels]:
            raise ValueError(f"shorter periods have all the harmonics of {empty[0]:g}: give it more")
        if self.season is not None and np.shape(self.season) != (size,):
            raise ValueError(f"season must have the shape ({size},), but it has {np.shape(self.season)}")
        if np.ndim(self.coef) > 1:
            raise ValueError(
                f"coef must have one number for each column of x, but its shape is {self.coef.shape}"
            )
        self._check_inner(self.model._implementation())

    def _check_inner(self, inner: Model) -> None:
        title, modes = self.model._title, _modes(inner)
        if isinstance(self.model, Selector) and self.model.combine:
            raise ValueError(
                f"each candidate of {title} would have effects of its own: leave out combine=True"
            )
        if isinstance(inner, StaticEffects) or inner._family._needs_x:
            raise ValueError(f"x belongs to Adjusted, so its model cannot be {title}, which needs x too")
        if isinstance(inner, RowWindow) or not inner._family._has_law or not modes:
            raise ValueError(
                "Adjusted needs a distribution of counts, probabilities, positive or real numbers, and a "
                f"model whose state stands for the past, unlike {title}"
            )
        if self.mode not in [*modes]:
            allowed = " or ".join(repr(mode) for mode in modes if mode)
            raise ValueError(f"mode must be {allowed} for {title}, but it is {self.mode!r}")
        if modes[self.mode] == OFFSET:
            if "offset" not in inner.inputs:
                raise ValueError(
                    f"an effect cannot be taken out of the values of {title}: add 'offset' to its `inputs`, "
                    "and add u.offset to the log of its mean, or to its logit"
                )
            inner._check_inputs(Inputs(offset=0.0))

    def _around(self, inner: Model) -> Around:
        return recast(self, variant_for(inner), model=inner, mode=_modes(inner)[self.mode])

    def _implementation(self) -> Around:
        return self._around(self.model._implementation())

    @property
    def inputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._implementation().inputs

    @property
    def support(self) -> Constraint:
        return self._implementation().support

    def guess(self, y: Any, u: Any = None) -> list[Values]:
        return self._implementation().guess(y, u)

    @property
    def _selector(self) -> Selector | None:
        return _Choice(stated=self) if isinstance(self.model, Selector) else None


class _Choice(Forms):
    """The inner selector's candidates, each with effects of its own."""

    stated: Adjusted = eqx.field(kw_only=True)
    combine: bool = eqx.field(static=True, default=False)

    @property
    def _label(self) -> str:  # type: ignore[override]
        return self.stated.model._label

    @property
    def _title(self) -> str:
        return self.stated._title

    @property
    def _names(self) -> tuple[str, ...]:
        return self.stated.model._names

    def _groups(self) -> list[Group]:
        return [
            group._replace(model=self.stated._around(group.model)) for group in self.stated.model._groups()
        ]

    def _implementation(self) -> Model:
        return self.stated._implementation()

    def _chosen(self, values: Values) -> Model:
        own = {name: values[name] for name in slots(self.stated).keys() & values.keys()}
        inner = self.stated.model._chosen({name: values[name] for name in values.keys() - own.keys()})
        return replace(assign(self.stated, own), model=inner)

    def _released(self, values: Values) -> tuple[np.ndarray, Values]:
        return self.stated.model._released(values)
