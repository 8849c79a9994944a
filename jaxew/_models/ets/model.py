"""`ETS`: exponential smoothing as a state-space model with one source of error."""

import jax

from jaxew import constraints
from jaxew._distributions.gaussian import GaussianMean
from jaxew._distributions.parameters import check_range, recast, unset, values_of
from jaxew._models.built_in import Facade
from jaxew._models.ets import bounds
from jaxew._models.ets.forms import FORMS, Switches, code_of, title_of
from jaxew._models.ets.general import Fields, GeneralETS
from jaxew._models.steps import Inputs

# Up to this period, a form without a season carries an idle one, so as to share the others' programs.
_LONGEST_IDLE = 24


class ETS(Fields, Facade):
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

    def __check_init__(self) -> None:
        if not isinstance(self.form, str) or self.form not in FORMS:
            raise ValueError(
                "form must be an error (A or M), a trend (N, A, Ad, M or Md) and a season (N, A or M), "
                f"such as 'MAdM', but it is {self.form!r}"
            )
        form = Switches.of(code_of(self.form))
        if form.has_season and self.period == 1:
            raise ValueError(f"{self._title} has a season, so period must be at least 2, but it is 1")
        for name, idle in form.idle.items():
            if idle and getattr(self, name) is not None:
                raise ValueError(f"{self._title} has no use for {name}")
        self._implementation()._check_shapes((), Inputs())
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

    @property
    def dist(self) -> GaussianMean:
        """The family of a step's distribution, which has its own scale."""
        return GaussianMean(1.0)

    @property
    def _title(self) -> str:
        return title_of(self.form)

    def _implementation(self) -> GeneralETS:
        if isinstance(self.form, tuple):
            raise ValueError("each series of this model has its own form: use the `.model` of one `Fit`")
        general = recast(self, GeneralETS, form=code_of(self.form), may_grow=True)
        idle = {name for name, is_idle in general._switches.idle.items() if is_idle}
        if set(unset(self)) - idle:
            idle &= set() if 1 < self.period <= _LONGEST_IDLE else {"gamma", "season0"}
        return general._without(*idle)


def stated(general: GeneralETS, form: str) -> ETS:
    """The public model of one form, with None for the parameters that it lacks."""
    lacking = [name for name, is_idle in Switches.of(code_of(form)).idle.items() if is_idle]
    return recast(general, ETS, form=form, **dict.fromkeys(lacking))
