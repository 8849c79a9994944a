"""An optimiser is a pure `init` and `step` on fixed shapes. The loop around them is in `drivers`."""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxew._numerics.record import Record
from jaxew._numerics.sets import namespace


class Optimum(NamedTuple):
    """The best point so far."""

    z: Any
    value: Any
    information: Any
    converged: Any
    #: The step that would come next.
    step: Any

    @classmethod
    def unseen(cls, z: Any) -> "Optimum":
        """Points, with any leading axes, that have no value yet."""
        xp, leading = namespace(z), z.shape[:-1]
        matrices = xp.zeros((*z.shape, z.shape[-1]))
        return cls(z, xp.full(leading, -np.inf, float), matrices, xp.zeros(leading, bool), xp.zeros_like(z))


class Optimiser(Record):
    """Maximises inside a box. It asks for the objective at `state.trial`, until `state.done`.

    Those are a state's first two fields, and `best` is its `Optimum`. No search depends on its neighbours.
    """

    #: If False, a trial is a population of points, and `step` is told their values alone.
    uses_derivatives: ClassVar[bool]

    @abc.abstractmethod
    def init(self, start: Any) -> Any:
        """The first states of searches along the first axis, in NumPy or JAX."""

    @abc.abstractmethod
    def step(self, start: Any, state: Any, seen: Any) -> Any:
        """The next state, given the objective at the trial.

        Here the axis of searches comes last, as XLA's CPU code is several times faster along that.
        """
