"""What a model tells the shared scan, estimator, forecaster and update. None of it is public."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxew._distributions.law import Law
from jaxew._distributions.parameters import Param, check_ranges, slots, unset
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

    #: How many past rows the state keeps. A model that keeps any makes this a static field.
    _window: ClassVar[int] = 0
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

    @property
    def _title(self) -> str:
        return f"{type(self).__name__}({self.dist._title})"

    @property
    def _takes(self) -> tuple[str, ...]:
        """The inputs that it has a use for. The distribution may still refuse `n`."""
        return ()

    @property
    def _frees_distribution(self) -> bool:
        """Whether h and the density's constant depend on what is to be estimated."""
        return bool(unset(self.dist))

    @property
    def _has_kinks(self) -> bool:
        """Whether the log-likelihood's slope jumps, so that Newton's method may stall short of a peak."""
        return self.dist._has_kinks

    @property
    def _is_rugged(self) -> bool:
        """Whether the objective has many local peaks, or jumps. It is then searched without slopes."""
        return False

    @property
    def _needs_positive(self) -> Any:
        """Whether the data must be above 0, though the law's support is wider. It may differ by series."""
        return False

    @property
    def _least_nobs(self) -> Any:
        """The fewest observations that can be fitted, whatever the number of parameters."""
        return 0

    @property
    def _breadth(self) -> int:
        """About how many numbers a pass holds for each number of y."""
        return 1

    def _charts(self) -> list[tuple[Self, dict[str, dict[int, int]]]] | None:
        """For a profile likelihood: variants, and the entry that each of their coordinates alone decides.

        None means that every parameter can be searched as it stands.
        """
        return None

    @property
    def _components(self) -> tuple[str, ...]:
        """The names in a law's `params` that its mean is made of."""
        return ()

    def _general(self) -> Self:
        """The model as it is run: with its options as data, where that lets them share compiled programs."""
        return self

    def _stated(self, values: Values) -> Self:
        """The inverse of `_general`. `values` holds the estimates that are not reported."""
        return self

    @property
    def _idle(self) -> dict[str, Any]:
        """By name, the series that have no use for a parameter which the general model searches."""
        return {}

    @property
    def _plugged_in(self) -> tuple[str, ...]:
        """The parameters that keep their first guess. They are not searched, but count as estimated."""
        return ()

    def _unused(self, inputs: Inputs) -> tuple[str, ...]:
        """The parameters that play no part, given which inputs are None. They stay None."""
        return ()

    def _open(self, inputs: Inputs) -> tuple[str, ...]:
        """The parameters that need a value and have none."""
        return tuple(name for name in unset(self) if name not in self._unused(inputs))

    def _check_inputs(self, inputs: Inputs) -> None:
        """Refuse inputs that the model has no use for, and the lack of one that it needs."""
        for name, rows in inputs._asdict().items():
            if rows is not None and name not in self._takes:
                raise ValueError(f"{self._title} has no use for {name}")
        if inputs.n is not None:
            self.dist._check_takes_n()
        if inputs.x is None and self.dist._needs_x:
            raise ValueError(f"{self._title} needs regressors: give x=")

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

    def _labels(self, name: str, components: Any, regressors: Any) -> tuple[Any, Any]:
        """Names for the entries of a parameter or quantity: along any axis that they fit, and the last."""
        return self.dist._labels(components, regressors), None

    def _sized(self, length: int, event: tuple[int, ...], values: Values | None) -> Self:
        """The model with the `_window` that series of up to `length` rows of the shape `event` need.

        `values` has a row of estimates for each series. It is None before there are any.
        """
        return self

    def _rewindowed(self, states: State) -> State:
        """NumPy states, a row a series, padded or cut to this model's `_window`."""
        return states

    def _absorb_step(self, state: State, step: Steps) -> State:
        """`_absorb`, for a model that can spare its work at a missing step, whose result is unused."""
        return self._absorb(state, step.y, step.inputs)

    def _visible(self, state: State) -> State:
        """The part of a state that `_law` reads, which is all that a path keeps of each step."""
        return state

    def _unsolved(self, state: State) -> Any:
        """How many steps so far have had no answer."""
        return 0

    def _unscored(self, state: State) -> Any:
        """Whether some observed step has had no prediction, and so is left out of the log-likelihood."""
        return self._unsolved(state) > 0

    @property
    def _seasons(self) -> Any:
        """How many seasonal values there are, which may differ by series."""
        return 0

    def _own_states(self, steps: Steps, kind: str | int) -> State | None:
        """The states of a path, from a model that the shared scans do not suit."""
        return None

    def _smoothed_states(self, steps: Steps) -> State:
        raise NotImplementedError(f"{type(self).__name__} has no smoother")

    def _expect(self, state: State, u: Inputs) -> State | None:
        """The mean of `_absorb` under the step's law, if the law's `mu` is linear in the state."""
        return None

    @property
    def _is_affine(self) -> bool:
        """Whether a step takes each number x of the state to a·x + b, with a and b free of the state."""
        return False

    def _thinned(self, state: State) -> State:
        """The state without the numbers that repeat others in a series that has had no gap."""
        return state

    def _restored(self, state: State) -> State:
        """The inverse of `_thinned`."""
        return state

    @property
    def _is_linear_gaussian(self) -> bool:
        """Whether y is a linear function of Gaussian surprises, so that forecasts are Gaussian too."""
        return False

    def _search_units(self) -> Values:
        """What the search divides parameters by, so that it does not depend on the data's units.

        They may depend on those other parameters that are searched as they are.
        """
        return {}

    def _to_search(self, values: Values) -> Values:
        """The free parameters, traded for others of the same names and ranges that are easier to search."""
        return values

    def _from_search(self, values: Values) -> Values:
        """The inverse of `_to_search`."""
        return values

    def _unidentified(self, low: Mapping[str, Any], high: Mapping[str, Any]) -> dict[str, Any]:
        """Which parameters the data cannot tell, given which of those in use are at an end of their range."""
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
