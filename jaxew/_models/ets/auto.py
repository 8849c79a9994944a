"""`AutoETS`: the choice among the stable forms."""

import equinox as eqx
import numpy as np

from jaxew._models.contract import Contract
from jaxew._models.ets.combination import ETSCombination
from jaxew._models.ets.forms import STABLE_FORMS, code_of
from jaxew._models.ets.model import ETS, checked_period
from jaxew._models.selector import Group, Selector


def _checked_flag(combine: bool) -> bool:
    if not isinstance(combine, bool | np.bool_):
        raise ValueError(f"combine must be True or False, but it is {combine!r}")
    return bool(combine)


class AutoETS(Selector):
    """Fits the fifteen stable forms of `ETS`, and keeps the one with the least AICc.

    It leaves out the forms that multiply unless the data are positive, those with a season unless two
    periods are observed, and those with too many parameters for the data. `fit.candidates` lists them all.

    Args:
        period: The steps in a season. At 1 there is none, which leaves six forms.
        combine: Average the forms by their Akaike weights. Intervals are then those of the mixture.
    """

    period: int = eqx.field(static=True, default=1, converter=checked_period)
    combine: bool = eqx.field(static=True, default=False, converter=_checked_flag)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(form for form in STABLE_FORMS if self.period > 1 or form[-1] == "N")

    def _groups(self) -> list[Group]:
        # Forms without a season are several times quicker in a program that has none.
        groups = []
        for period in sorted({self.period, 1}, reverse=True):
            positions = np.flatnonzero([(form[-1] == "N") == (period == 1) for form in self._names])
            codes = np.array([code_of(self._names[position]) for position in positions])
            groups.append(Group(ETS._of_any_form(period), positions, {"_form": codes}))
        return groups

    def _general(self) -> Contract:
        return ETSCombination._of(self._names, self.period) if self.combine else ETS._of_any_form(self.period)
