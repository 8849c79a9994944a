"""The drivers for a slab of series. One loops on the host, and the other leaves that to the device."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._estimation import hardware
from jaxew._estimation.blocks import Slab, gathered, put, slabs_of_length, take
from jaxew._estimation.compiling import SMALL, kernel
from jaxew._estimation.drivers import POPULATION, Driver, TracedDriver, finite
from jaxew._estimation.objective import Evaluation, Objective, evaluate
from jaxew._estimation.optimiser import Optimiser, Optimum
from jaxew._estimation.panel import Block
from jaxew._models.abilities import window_of
from jaxew._models.parametrisation import Base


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
def _step(shared: tuple[Optimiser, _Layout], columns: Any) -> Array:
    """From columns of the state, the start and what was seen, to columns of the next state."""
    optimiser, layout = shared
    state, start, seen = layout.unpacked(columns)
    leaves = jax.tree.leaves(optimiser.step(start, state, seen))
    return jnp.concatenate([leaf.reshape(-1, columns.shape[1]) for leaf in leaves])


class _Refilled:
    """Gathers blocks of time-major data by rewriting only the series that have changed since the last round.

    Each call of a round has a block of its own, since the call before it may still be reading.
    """

    def __init__(self) -> None:
        self._blocks: dict[int, tuple[np.ndarray, Block]] = {}

    def next_round(self) -> Callable[[Block, Any], Block]:
        places = itertools.count()
        return lambda data, series: self._refill(next(places), data, series)

    def _refill(self, place: int, data: Block, series: Any) -> Block:
        wanted = np.arange(series.start, series.stop) if isinstance(series, slice) else series
        if len(wanted) == 1:
            return gathered(data, series)
        held, block = self._blocks.get(place, (wanted[:0], data))
        if len(held) != len(wanted) or 2 * len(changed := np.flatnonzero(wanted != held)) > len(wanted):
            block = gathered(data, wanted)
        else:
            for own, every in zip(jax.tree.leaves(block), jax.tree.leaves(data), strict=True):
                axis = int(every.ndim > 1)
                own[(slice(None),) * axis + (changed,)] = every.take(wanted[changed], axis)
        self._blocks[place] = wanted, block
        return block


@dataclass(frozen=True)
class HostDriver(Driver):
    """Each round is a compiled pass and a compiled step. A finished search gives its place to another."""

    slab: Slab
    #: The position in the slab of each series. They may repeat.
    lanes: np.ndarray
    #: Blocks of neighbouring series, which the screening of every start reads.
    _blocks: dict[tuple[int, int], Block] = field(default_factory=dict)

    def of_lanes(self, rows: np.ndarray) -> "HostDriver":
        return replace(self, lanes=self.lanes[rows])

    def narrowed(self) -> "HostDriver":
        width = min(self.slab.tail_width, 256 if hardware.sizes().is_accelerator else 8)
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

    def _evaluate(
        self, z: np.ndarray, lanes: np.ndarray, derivatives: bool, values: bool, gather: Any = None
    ) -> Evaluation:
        slab = self.slab if derivatives else self.slab.light
        # Where compiling is most of the cost, one program serves every purpose.
        if self.slab.width * self.slab.length <= SMALL // 2 and not window_of(self.objective.model):
            slab, derivatives, values = self.slab, True, True
        shared = self.objective, derivatives, values
        return slab.map(
            evaluate, shared, z, take(self.base, lanes), self.data, lanes=lanes, gather=gather or self._gather
        )

    def evaluated(self, z: np.ndarray) -> Evaluation:
        return self._evaluate(z, self.lanes, False, True)

    def _values_at(self, points: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        count, driver = points.shape[1], self
        if count >= POPULATION:
            wide = next(slabs_of_length(lanes.repeat(count), self.slab.length, self.data.y[:, 0].size))
            driver = replace(self, slab=replace(wide, tail_width=wide.width))
        # A point at a time, as series that lie side by side need no gathering.
        found = driver._evaluate(np.concatenate(points.swapaxes(0, 1)), np.tile(lanes, count), False, True)
        return finite(found.totals.value.reshape(count, -1).T)

    def values_at(self, points: np.ndarray, active: np.ndarray) -> np.ndarray:
        values = np.full(points.shape[:2], -np.inf)
        if active.any():
            values[active] = self._values_at(points[active], self.lanes[active])
        return values

    def maximise(self, optimiser: Optimiser, start: Any, active: np.ndarray) -> Optimum:
        cells = np.nonzero(active)
        start, lanes = take(start, cells), self.lanes[cells[0]]
        state = optimiser.init(start)
        result = jax.tree.map(lambda a: np.zeros(active.shape + a.shape[1:], a.dtype), state.best)
        if len(lanes):
            put(result, cells, self._rounds(optimiser, start, state, lanes))
        return result

    def _rounds(self, optimiser: Optimiser, start: Any, state: Any, lanes: np.ndarray) -> Optimum:
        shape, size, refilled = state.trial.shape[1:], state.trial[0].size, _Refilled()

        def ask(trial: np.ndarray, lanes: np.ndarray) -> Any:
            if optimiser.uses_derivatives:
                return self._evaluate(trial, lanes, True, False, refilled.next_round()).totals
            return self._values_at(trial, lanes)

        # A search's column begins with its trial and whether it is done. Every model with as many parameters
        # shares the program of a step.
        every = _packed((state, start))
        width, kept = hardware.step_width(len(lanes), self.slab.width, every.shape[1]), every.shape[1]
        running = np.arange(min(len(lanes), max(width, self.slab.width)))
        seen, begun = ask(state.trial[running], lanes[running]), len(running)
        layout, live = _Layout.of((state, start, seen)), _packed((every[running], seen)).T.copy()
        while True:
            for first in range(0, len(running), width):
                part = live[:, first : min(first + width, len(running))]
                full = part if part.shape[1] == width else part.take(range(width), 1, mode="wrap")
                stepped = np.asarray(_step((optimiser, layout), full))
                part[: len(stepped)] = stepped[:, : part.shape[1]]
            done = np.flatnonzero(live[size, : len(running)])
            every[running[done]] = live[:kept, done].T
            # The places go to searches that are waiting, and failing those to the last that are running.
            new = np.arange(begun, begun := min(begun + len(done), len(lanes)))
            running[done[: len(new)]], live[:kept, done[: len(new)]] = new, every[new].T
            if len(empty := done[len(new) :]):
                if not (left := len(running) - len(empty)):
                    break
                last = left + np.flatnonzero(live[size, left : len(running)] == 0)
                running[empty[: len(last)]], live[:, empty[: len(last)]] = running[last], live[:, last]
                running = running[:left]
            trial = live[:size, : len(running)].T.reshape(-1, *shape)
            live[kept:, : len(running)] = _packed(ask(trial, lanes[running])).T
        return jax.tree.map(lambda a: np.moveaxis(a, -1, 0), _Layout.of(state).unpacked(every.T).best)


@kernel
def _maximised(
    shared: tuple[Objective, Optimiser], start: Any, active: Array, base: Base, data: Block
) -> Optimum:
    objective, optimiser = shared
    return TracedDriver(objective, base, data).maximise(optimiser, start, active)


class DeviceDriver(HostDriver):
    """For an accelerator. All the rounds of a block are one call, on the series that have a search to run."""

    def maximise(self, optimiser: Optimiser, start: Any, active: np.ndarray) -> Optimum:
        rows = np.flatnonzero(active.reshape(len(active), -1).any(axis=1))
        result, lanes = super().maximise(optimiser, start, np.zeros_like(active)), self.lanes[rows]
        if len(rows):
            own = *take((start, active), rows), take(self.base, lanes), self.data
            put(result, rows, self.slab.map(_maximised, (self.objective, optimiser), *own, lanes=lanes))
        return result
