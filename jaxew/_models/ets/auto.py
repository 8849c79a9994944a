"""`AutoETS`: the choice among the stable forms."""

import numbers
from functools import partial

import equinox as eqx
import numpy as np

from jaxew._distributions.parameters import Values, assign, recast, unchecked
from jaxew._models.arguments import flag
from jaxew._models.ets.combination import ETSCombination
from jaxew._models.ets.forms import STABLE_FORMS, code_of, names_of
from jaxew._models.ets.general import GeneralETS, checked_period
from jaxew._models.ets.model import ETS, stated
from jaxew._models.model import Model
from jaxew._models.selector import Forms, Group


def _checked_cap(cap: float) -> float:
    if isinstance(cap, bool) or not isinstance(cap, numbers.Real) or not 0 < cap <= 1:
        raise ValueError(f"beta_cap must be above 0 and at most 1, but it is {cap!r}")
    return float(cap)


def _of_stable_form(period: int) -> GeneralETS:
    model = unchecked(GeneralETS, period=period)
    return model._without("gamma", "season0") if period == 1 else model


class AutoETS(Forms):
    """Fits the fifteen stable forms of `ETS`, and keeps the one with the least AICc.

    It leaves out the forms that multiply unless the data are positive, those with a season unless two
    periods are observed, and those with too many parameters for the data. `fit.candidates` lists them all.

    Args:
        period: The steps in a season. At 1 there is none, which leaves six forms.
        combine: Average the forms by their Akaike weights. Intervals are then those of the mixture.
        beta_cap: The most that beta may be, as a share of alpha, unless the likelihood rises a great deal
            beyond that. A trend that follows the last few errors forecasts badly. At 1, each candidate is
            just the fit of its `ETS`.
    """

    period: int = eqx.field(static=True, default=1, converter=checked_period)
    combine: bool = eqx.field(static=True, default=False, converter=partial(flag, "combine"))
    beta_cap: float = eqx.field(static=True, default=0.2, converter=_checked_cap, kw_only=True)

    _label = "form"

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(form for form in STABLE_FORMS if self.period > 1 or form[-1] == "N")

    def _groups(self) -> list[Group]:
        # Forms without a season are several times quicker in a program that has none.
        groups = []
        for period in sorted({self.period, 1}, reverse=True):
            positions = np.flatnonzero([(form[-1] == "N") == (period == 1) for form in self._names])
            codes = np.array([code_of(self._names[position]) for position in positions])
            presets = {"form": codes, "beta_cap": np.full(len(codes), self.beta_cap)}
            groups.append(Group(_of_stable_form(period), positions, presets))
        return groups

    def _released(self, values: Values) -> tuple[np.ndarray, Values]:
        cap, beta = values["beta_cap"], values["beta"]
        held = (cap < 1) & (beta > 1e-6) & (beta > 0.999 * cap * values["alpha"])
        return held, {"form": values["form"], "beta_cap": np.ones_like(cap)}

    def _implementation(self) -> Model:
        if self.combine:
            return unchecked(ETSCombination, forms=self._names, period=self.period)
        return _of_stable_form(self.period)

    def _chosen(self, values: Values) -> Model:
        if self.combine:
            return assign(self._implementation(), values)
        forms = names_of(values["form"])
        model = assign(unchecked(GeneralETS, period=self.period), values)
        # Among many series, a parameter that a form lacks is NaN. A series that was not fitted has no form.
        return (
            recast(model, ETS, form=tuple(forms.tolist()))
            if forms.ndim
            else stated(model, forms.item() or "ANN")
        )
