"""What runs an optimiser, and the form of it that works inside a JAX trace."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._estimation import hardware
from jaxew._estimation.blocks import gathered, take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.objective import Evaluation, Objective
from jaxew._estimation.optimiser import Optimiser, Optimum
from jaxew._estimation.panel import Block
from jaxew._models.parametrisation import Base
from jaxew._models.steps import select
from jaxew._numerics.sets import namespace

# From this many points for each series, they fill blocks by themselves.
POPULATION = 32


@dataclass(frozen=True)
class Driver(abc.ABC):
    """Arrays have an axis of series first. `active` says which series, or which of their starts, to run."""

    objective: Objective
    base: Base
    #: As the objective has prepared them.
    data: Block

    def narrowed(self) -> "Driver":
        """The driver for long searches of a few series."""
        return self

    @abc.abstractmethod
    def any(self, active: Any) -> bool:
        """False if it is known that there is nothing to do."""

    @abc.abstractmethod
    def map(self, kernel: Callable[..., Any], shared: Any, rows: Any) -> Any:
        """`kernel(shared, rows, data)` for every series."""

    @abc.abstractmethod
    def evaluated(self, z: Any) -> Evaluation:
        """The parameters at a point for each series. The objective may be left out."""

    @abc.abstractmethod
    def values_at(self, points: Any, active: Any) -> Any:
        """The objective at points [series, point, coordinate], or −inf where it is not finite."""

    @abc.abstractmethod
    def maximise(self, optimiser: Optimiser, start: Any, active: Any) -> Optimum:
        """A search from each start. The result of one that is not active means nothing."""


def finite(values: Any) -> Any:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, -np.inf)


@kernel
def _evaluate(shared: tuple[Objective, bool], z: Array, base: Base, data: Block) -> Evaluation:
    """As a kernel, a pass is traced once for all its uses."""
    return shared[0].posterior(z, base, data, derivatives=shared[1])


def stepped(optimiser: Optimiser, start: Any, state: Any, seen: Any) -> Any:
    """`optimiser.step`, with the axis of searches first."""
    searches_last = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), (start, state, seen))
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), optimiser.step(*searches_last))


class TracedDriver(Driver):
    """Inside a trace. One `lax.while_loop` runs all the searches, as many at a time as there are series."""

    def any(self, active: Any) -> bool:
        return True

    def map(self, kernel: Callable[..., Any], shared: Any, rows: Any) -> Any:
        return kernel(shared, rows, self.data)

    def evaluated(self, z: Array) -> Evaluation:
        return _evaluate((self.objective, False), z, self.base, self.data)

    def values_at(self, points: Array, active: Any) -> Array:
        count, room = points.shape[1], hardware.sizes().block_cells // self.data.y.size
        # A divisor, as a remainder would be compiled apart.
        together = math.gcd(count, 1 << room.bit_length()) if count >= POPULATION else None
        values = lax.map(lambda z: self.evaluated(z).totals.value, points.swapaxes(0, 1), batch_size=together)
        return finite(values).T

    def _stepped(self, optimiser: Optimiser, start: Any, state: Any) -> Any:
        seen: Any
        if optimiser.uses_derivatives:
            seen = _evaluate((self.objective, True), state.trial, self.base, self.data).totals
        else:
            seen = self.values_at(state.trial, True)
        return stepped(optimiser, start, state, seen)

    def maximise(self, optimiser: Optimiser, start: Any, active: Array) -> Optimum:
        width, count = len(active), active.size
        start = jax.tree.map(lambda a: jnp.asarray(a).reshape(count, *a.shape[active.ndim :]), start)

        def one_round(state: Any) -> Any:
            if count == width:
                return select(state.done, state, self._stepped(optimiser, start, state))
            running = jnp.nonzero(~state.done, size=width, fill_value=count)[0]
            searches = jnp.where(running < count, running, running[0])
            series, own = searches // (count // width), self
            if width > 1:
                own = replace(self, base=take(self.base, series), data=gathered(self.data, series))
            new_state = own._stepped(optimiser, *take((start, state), searches))
            return jax.tree.map(lambda rows, new: rows.at[running].set(new, mode="drop"), state, new_state)

        first = optimiser.init(start)._replace(done=~active.ravel())
        best = lax.while_loop(lambda state: ~state.done.all(), one_round, first).best
        return jax.tree.map(lambda a: a.reshape(active.shape + a.shape[1:]), best)
