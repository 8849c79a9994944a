"""The two loops that run an optimiser: one for a slab of series, and one inside a JAX trace."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxew._estimation import hardware
from jaxew._estimation.blocks import Slab, gathered, put, slabs_of_length, take
from jaxew._estimation.compiling import SMALL, kernel
from jaxew._estimation.objective import Evaluation, Objective, evaluate
from jaxew._estimation.optimiser import Optimiser, Optimum
from jaxew._estimation.panel import Block
from jaxew._models.abilities import window_of
from jaxew._models.parametrisation import Base
from jaxew._numerics.sets import namespace

# From this many points for each series, they fill blocks by themselves.
_POPULATION = 32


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
        """The objective and the parameters at a point for each series."""

    @abc.abstractmethod
    def values_at(self, points: Any, active: Any) -> Any:
        """The objective at points [series, point, coordinate], or −inf where it is not finite."""

    @abc.abstractmethod
    def maximise(self, optimiser: Optimiser, start: Any, active: Any) -> Optimum:
        """A search from each start. The result of one that is not active means nothing."""


def _finite(values: Any) -> Any:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, -np.inf)


class TracedDriver(Driver):
    """For one series. Each search is a `lax.while_loop`."""

    def any(self, active: Any) -> bool:
        return True

    def map(self, kernel: Callable[..., Any], shared: Any, rows: Any) -> Any:
        return kernel(shared, rows, self.data)

    def evaluated(self, z: Array) -> Evaluation:
        return evaluate((self.objective, False, True), z, self.base, self.data)

    def values_at(self, points: Array, active: Any) -> Array:
        def value(z: Array) -> Array:
            return self.evaluated(z[None]).totals.value

        is_population = points.shape[1] >= _POPULATION
        return _finite(jax.vmap(value)(points[0]) if is_population else lax.map(value, points[0])).T

    def maximise(self, optimiser: Optimiser, start: Any, active: Array) -> Optimum:
        def one_round(start: Any, state: Any) -> Any:
            seen: Any
            if optimiser.uses_derivatives:
                seen = evaluate((self.objective, True, False), state.trial, self.base, self.data).totals
            else:
                seen = self.values_at(state.trial, True)
            searches_last = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), (start, state, seen))
            return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), optimiser.step(*searches_last))

        def search(start: Any, is_active: Array) -> Optimum:
            state = optimiser.init(start)._replace(done=~is_active)
            return lax.while_loop(lambda state: ~state.done[0], partial(one_round, start), state).best

        # One start at a time, so that under `vmap` memory does not grow with their number.
        each = jax.tree.map(lambda a: a.reshape(-1, 1, *a.shape[active.ndim :]), (start, active))
        best = lax.map(lambda one: search(*one), each)
        return jax.tree.map(lambda a: a.reshape(active.shape + a.shape[2:]), best)


@dataclass(frozen=True)
class _Layout:
    """A pytree of arrays as the columns of one. Each array of a call costs more than a step's arithmetic."""

    structure: Any
    #: For each leaf, its shape without the leading axis, and whether it holds flags.
    leaves: tuple[tuple[tuple[int, ...], bool], ...]

    @classmethod
    def of(cls, tree: Any) -> "_Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape[1:], leaf.dtype == bool) for leaf in leaves))

    def unpacked(self, columns: Any) -> Any:
        """From [number, search] to leaves that end in the axis of searches."""
        leaves, end = [], 0
        for shape, is_flag in self.leaves:
            leaf = columns[end : (end := end + math.prod(shape))].reshape(*shape, -1)
            leaves.append(leaf > 0 if is_flag else leaf)
        return self.structure.unflatten(leaves)


def _packed(tree: Any) -> np.ndarray:
    return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)], axis=1)


@kernel
def _step(shared: tuple[Optimiser, _Layout], rows: Any) -> Array:
    """From rows of the state, the start and what was seen, to rows of the next state."""
    optimiser, layout = shared
    state, start, seen = layout.unpacked(lax.optimization_barrier(rows.T))
    leaves = jax.tree.leaves(optimiser.step(start, state, seen))
    return lax.optimization_barrier(jnp.concatenate([leaf.reshape(-1, len(rows)) for leaf in leaves])).T


@dataclass(frozen=True)
class HostDriver(Driver):
    """For a slab. Between compiled rounds, the searches that have finished leave the batch."""

    slab: Slab
    #: The position in the slab of each series. They may repeat.
    lanes: np.ndarray
    #: Blocks of neighbouring series, which every pass reads until some have finished.
    _blocks: dict[tuple[int, int], Block] = field(default_factory=dict)

    def of_lanes(self, rows: np.ndarray) -> "HostDriver":
        return replace(self, lanes=self.lanes[rows])

    def narrowed(self) -> "HostDriver":
        width = self.slab.width if hardware.sizes().is_accelerator else min(self.slab.tail_width, 8)
        return replace(self, slab=replace(self.slab, width=width, tail_width=width))

    def any(self, active: np.ndarray) -> bool:
        return bool(active.any())

    def map(self, kernel: Callable[..., Any], shared: Any, rows: Any) -> Any:
        return self.slab.map(kernel, shared, rows, self.data, lanes=self.lanes)

    def _gather(self, data: Block, series: Any) -> Block:
        if not isinstance(series, slice) or series.start % (series.stop - series.start):
            return gathered(data, series)
        if (key := (series.start, series.stop)) not in self._blocks:
            self._blocks[key] = gathered(data, series)
        return self._blocks[key]

    def _evaluate(self, z: np.ndarray, lanes: np.ndarray, derivatives: bool, values: bool) -> Evaluation:
        slab = self.slab if derivatives else self.slab.light
        # Where compiling is most of the cost, one program serves every purpose.
        if self.slab.width * self.slab.length <= SMALL // 2 and not window_of(self.objective.model):
            slab, derivatives, values = self.slab, True, True
        shared = self.objective, derivatives, values
        return slab.map(
            evaluate, shared, z, take(self.base, lanes), self.data, lanes=lanes, gather=self._gather
        )

    def evaluated(self, z: np.ndarray) -> Evaluation:
        return self._evaluate(z, self.lanes, False, True)

    def _values_at(self, points: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        count, driver = points.shape[1], self
        if count >= _POPULATION:
            wide = next(slabs_of_length(lanes.repeat(count), self.slab.length, self.data.y[:, 0].size))
            driver = replace(self, slab=replace(wide, tail_width=wide.width))
        # A point at a time, as series that lie side by side need no gathering.
        found = driver._evaluate(np.concatenate(points.swapaxes(0, 1)), np.tile(lanes, count), False, True)
        return _finite(found.totals.value.reshape(count, -1).T)

    def values_at(self, points: np.ndarray, active: np.ndarray) -> np.ndarray:
        values = np.full(points.shape[:2], -np.inf)
        if active.any():
            values[active] = self._values_at(points[active], self.lanes[active])
        return values

    def maximise(self, optimiser: Optimiser, start: Any, active: np.ndarray) -> Optimum:
        cells = np.nonzero(active)
        start, lanes, running = take(start, cells), self.lanes[cells[0]], np.arange(len(cells[0]))
        state = optimiser.init(start)
        result = jax.tree.map(lambda a: np.zeros(active.shape + a.shape[1:], a.dtype), state.best)
        if not len(lanes):
            return result

        def ask(trial: np.ndarray, lanes: np.ndarray) -> Any:
            if optimiser.uses_derivatives:
                return self._evaluate(trial, lanes, True, False).totals
            return self._values_at(trial, lanes)

        first = state, start, ask(state.trial, lanes)
        layout, rows, size = _Layout.of(first), _packed(first), state.trial[0].size
        # Every model with as many parameters shares the program of a step.
        width = hardware.step_width(len(rows), self.slab.width, rows.shape[1])
        while True:  # a row begins with its trial and whether it is done, and ends with what was seen
            for block in (running[i : i + width] for i in range(0, len(running), width)):
                stepped = np.asarray(_step((optimiser, layout), rows[np.resize(block, width)]))
                rows[block, : stepped.shape[1]] = stepped[: len(block)]
            if not len(running := running[rows[running, size] == 0]):
                break
            seen = _packed(ask(rows[running, :size].reshape(-1, *state.trial.shape[1:]), lanes[running]))
            rows[running, -seen.shape[1] :] = seen
        put(result, cells, jax.tree.map(lambda a: np.moveaxis(a, -1, 0), layout.unpacked(rows.T)[0].best))
        return result
