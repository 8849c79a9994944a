"""The bases of jaxew's own models."""

import abc
from typing import Any, Self

from jax import Array

from jaxew._distributions.base import as_float
from jaxew._distributions.law import Law
from jaxew._distributions.methods import is_built_in
from jaxew._distributions.parameters import Values, values_of
from jaxew._models.model import Model
from jaxew._models.steps import Inputs, State, Steps, steps_of


class BuiltIn(Model):
    """A model that runs as it is, without the checks around a user's."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Its formulas for forecasts, smoothing and speed would silently stay those of the parent.
        changed = sorted(
            vars(cls).keys() & {"init", "advance", "law", "absorb", "guess", "support", "inputs"}
        )
        if changed and not is_built_in(cls):
            raise TypeError(
                f"{cls.__name__} cannot replace `{changed[0]}` of a built-in model: subclass jaxew.Model, "
                "and hold the built-in one as a field"
            )

    def _implementation(self) -> Model:
        return self

    def _starts(self, steps: Steps) -> list[Self]:
        """Complete models to start from, with the given parameters kept. The first is the static fit."""
        return [self]

    def guess(self, y: Array, u: Any = None) -> list[Values]:
        """Starting values for whatever is left None. The first are those of the static fit."""
        model: Any = self._implementation()
        steps, given = steps_of(model, as_float(y), Inputs() if u is None else u), values_of(model)
        given |= dict.fromkeys(
            model._parametrisation.unused(steps.inputs) if steps.inputs.anchor is not None else ()
        )
        return [
            {name: as_float(value) for name, value in values_of(start).items() if name not in given}
            for start in model._starts(steps)
        ]


class Facade(BuiltIn):
    """A public class whose arguments choose among implementations."""

    @abc.abstractmethod
    def _implementation(self) -> Model: ...

    def init(self, u: Any) -> State:
        return self._implementation().init(u)

    def advance(self, state: State, u: Any) -> State:
        return self._implementation().advance(state, u)

    def law(self, state: State, u: Any) -> Law:
        return self._implementation().law(state, u)

    def absorb(self, state: State, y: Array, u: Any) -> State:
        return self._implementation().absorb(state, y, u)
