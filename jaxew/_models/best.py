"""`Best`: the choice among any models, by their forecasts of each series' last rows."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.gaussian import GaussianMean
from jaxew._distributions.law import Law
from jaxew._models.abilities import ReadsCategories
from jaxew._models.arguments import flag, whole_number
from jaxew._models.built_in import BuiltIn
from jaxew._models.model import Model
from jaxew._models.selector import Forms, Separate, taken_by
from jaxew._models.steps import GIVEN_NAMES, Inputs


class AnyNumbers(BuiltIn, ReadsCategories):
    """Stands for several models at once where data are read, checked and drawn. It is never fitted."""

    name: str = eqx.field(static=True)
    taken: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def dist(self) -> GaussianMean:
        return GaussianMean(1.0)

    @property
    def inputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.taken

    @property
    def _title(self) -> str:
        return self.name

    def init(self, u: Inputs) -> Array:
        return jnp.zeros(())

    def law(self, state: Array, u: Inputs) -> Law:
        return Law(self.dist, state)

    def absorb(self, state: Array, y: Array, u: Inputs) -> Array:
        return state


def _checked_models(models: Any) -> tuple[tuple[str, Any], ...]:
    if not isinstance(models, Mapping) or not models or not all(isinstance(name, str) for name in models):
        raise TypeError(f"models must be a dict of models by their names, but it is {models!r}")
    for name, model in models.items():
        if not isinstance(model, Model | Forms):
            raise TypeError(f"{name!r} must be a model, such as EW(Poisson()), but it is {model!r}")
        own = model._implementation()
        own._family._require_law("Best")
        if own.support.event_ndim:
            raise ValueError(f"Best compares quantiles of single numbers, which {model._title} does not have")
    return tuple(models.items())


class Best(Separate):
    """For each series, the model whose forecasts of its last rows have the least pinball loss.

    A model that a series' values rule out is left out for that series. Each gets the inputs that it has
    a use for. `fit.candidates` has every loss, and `to_frame()` the winner and its margin.

    Args:
        models: A dict of models by name. The first that suits a series takes one that is too short to test.
        horizon: How many steps each held-out window has. By default, the shortest season of the dates if
            that is at most 24 steps, and otherwise 6.
        windows: How many windows, end to end.
        combine: Forecast with a mixture of the models, in which a lower loss has more weight.
    """

    models: Any = eqx.field(converter=_checked_models)  # type: ignore[misc]
    horizon: int | None = eqx.field(
        static=True,
        default=None,
        converter=lambda steps: None if steps is None else whole_number("horizon", steps),
    )
    windows: int = eqx.field(static=True, default=2, converter=partial(whole_number, "windows"))
    combine: bool = eqx.field(static=True, default=False, converter=partial(flag, "combine"))

    _label, _columns = "model", ("status", "loss", "weight")

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.models)

    @property
    def _candidates(self) -> tuple[Any, ...]:
        return tuple(model for _, model in self.models)

    @property
    def _title(self) -> str:
        return f"Best({', '.join(self._names)})"

    def _implementation(self) -> Model:
        every = Inputs(**dict.fromkeys(GIVEN_NAMES, True))
        each = [taken_by(model._implementation(), every) for model in self._candidates]
        return AnyNumbers(self._title, tuple(n for n in GIVEN_NAMES if any(getattr(own, n) for own in each)))
