"""What a model tells the shared scan, estimator, forecaster and update. None of it is public."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Param, check_ranges, slots
from jaxew._models.steps import Inputs, Steps
from jaxew.constraints import Constraint

#: A pytree of float arrays.
State = Any
#: Parameters by name.
Values = dict[str, Param]


class Contract(eqx.Module):
    """Five methods make a model. The rest have defaults, and refine the search or the report."""

    dist: eqx.AbstractVar[Any]
    #: The parameters that the two-step method takes from sample moments.
    _moment_names: ClassVar[tuple[str, ...]] = ()
    #: The parameters that `_to_search` changes.
    _traded_names: ClassVar[tuple[str, ...]] = ()

    #: What to try when the log-likelihood is not finite.
    _advice: ClassVar[str] = "check the data for outliers"

    def __check_init__(self) -> None:
        check_ranges(self)

    @abc.abstractmethod
    def _init(self, u: Inputs) -> State:
        """The state before the first step, whose inputs are `u`."""

    @abc.abstractmethod
    def _advance(self, state: State, u: Inputs) -> State:
        """Let one step of time pass."""

    @abc.abstractmethod
    def _absorb(self, state: State, y: Array, u: Inputs) -> State:
        """Take in the step's observation."""

    @abc.abstractmethod
    def _law(self, state: State, u: Inputs) -> Law:
        """The law of the step's observation."""

    @abc.abstractmethod
    def _guess(self, steps: Steps) -> list[Self]:
        """Complete models to start a search from, with the given parameters kept.

        The first is the static fit, as far as those allow. The second, if any, differs from it in just
        those parameters that make the model move.
        """

    def _check_inputs(self, inputs: Inputs) -> None:
        """Refuse inputs that the model has no use for."""
        if inputs.n is not None:
            self.dist._check_takes_n()
        if inputs.x is not None:
            raise ValueError(f"{type(self).__name__}({type(self.dist).__name__}) has no use for x")

    def _check_shapes(self, event: tuple[int, ...], inputs: Inputs) -> None:
        """Refuse parameters and inputs that do not suit observations of the shape `event`."""
        self._check_inputs(inputs)
        self.dist._check_event(event)
        for name, slot in slots(self).items():
            shape = None if slot.value is None else self._shape(name, event)
            if shape is not None and np.shape(slot.value) != shape:
                raise ValueError(f"{name} must have the shape {shape}, but it has {np.shape(slot.value)}")

    def _shape(self, name: str, event: tuple[int, ...]) -> tuple[int, ...] | None:
        """The shape that a parameter must have, or None if it is free to choose."""
        constraint, start, _ = slots(self)[name].declaration
        return None if constraint.event_ndim else np.shape(start)

    def _range(self, name: str) -> Constraint:
        """Where a parameter lies. This may depend on the distribution's parameters."""
        return slots(self)[name].declaration.constraint

    def _smoothed_states(self, steps: Steps) -> State:
        raise NotImplementedError(f"{type(self).__name__} has no smoother")

    def _expect(self, state: State, u: Inputs) -> State | None:
        """The mean of `_absorb` under the step's law, if the law's `mu` is linear in the state."""
        return None

    @property
    def _is_linear_gaussian(self) -> bool:
        """Whether y is a linear function of Gaussian surprises, so that forecasts are Gaussian too."""
        return False

    def _to_search(self, values: Values) -> Values:
        """The free parameters, traded for others of the same names and ranges that are easier to search."""
        return values

    def _from_search(self, values: Values) -> Values:
        """The inverse of `_to_search`."""
        return values

    def _unidentified(self, low: Mapping[str, Any], high: Mapping[str, Any]) -> dict[str, Any]:
        """Which parameters the data cannot tell, given which are at the low or high end of their range."""
        return {}

    def _moments(self, steps: Steps) -> Values:
        """The first step of the two-step method."""
        return {}

    def _moment_errors(self, predicted: State, steps: Steps) -> Values:
        """Martingale differences, a row a step, whose sum is the sampling error of `_moments`."""
        return {}

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        """For a summary: derived figures by label, and warnings."""
        return {}, []
