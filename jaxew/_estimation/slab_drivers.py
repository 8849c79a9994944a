"""The drivers for a slab of series. One loops on the host, and the other leaves that to the device."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxew._distributions.parameters import Values
from jaxew._estimation import hardware
from jaxew._estimation.blocks import Slab, gathered, put, slabs_of_length, take
from jaxew._estimation.compiling import SMALL, kernel, repeated_kernel
from jaxew._estimation.drivers import POPULATION, Driver, TracedDriver, finite
from jaxew._estimation.objective import Evaluation, Objective
from jaxew._estimation.optimiser import Optimiser, Optimum
from jaxew._estimation.packing import Layout, Packed, table_of
from jaxew._estimation.panel import Block
from jaxew._estimation.scoring import Totals
from jaxew._models.abilities import window_of
from jaxew._models.parametrisation import Base


@repeated_kernel
def _pass(shared: tuple[Objective, Layout, bool, bool], table: Array, data: Block) -> Packed:
    """From a table of points and their bases. The flags ask for the derivatives, and for the parameters."""
    objective, layout, derivatives, values = shared
    z, base = layout.unpacked(table)
    found = objective.posterior(z, base, data, derivatives=derivatives)
    return Packed.of(found if values else Evaluation(found.totals, None, None))


@kernel
def _values(objective: Objective, point: tuple[Array, Base], data: Block) -> Values:
    return objective.values(*point, data)


@repeated_kernel
def _step(shared: tuple[Optimiser, Layout], columns: Any) -> Array:
    """From columns of the state, the start and what was seen, to columns of the next state."""
    optimiser, layout = shared
    state, start, seen = layout.unpacked(columns, transposed=True)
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

    @cached_property
    def _is_small(self) -> bool:
        """Where compiling is most of the cost, one program serves every purpose."""
        return self.slab.width * self.slab.length <= SMALL // 2 and not window_of(self.objective.model)

    @cached_property
    def _base_table(self) -> np.ndarray:
        return table_of(self.base)

    def _passes(self, *, derivatives: bool) -> Callable[..., Packed]:
        """A function of points, their lanes, and how to gather data. It gives derivatives or parameters."""
        slab, flags = (self.slab, (True, False)) if derivatives else (self.slab.light, (False, True))
        if self._is_small:
            slab, flags = self.slab, (True, True)
        no_points = np.empty((0, len(self.objective.parametrisation.owners)))
        shared = self.objective, Layout.of((no_points, self.base)), *flags

        def run(z: np.ndarray, lanes: np.ndarray, gather: Any = self._gather) -> Packed:
            table = np.concatenate([z, self._base_table[lanes]], axis=1)
            return slab.map(_pass, shared, table, self.data, lanes=lanes, gather=gather)

        return run

    def evaluated(self, z: np.ndarray) -> Evaluation:
        if self._is_small or self.objective.parametrisation.concentrated:
            return self._passes(derivatives=False)(z, self.lanes).tree
        values = self.map(_values, self.objective, (z, take(self.base, self.lanes)))
        return Evaluation(Totals(None), values, {})

    def totals_at(self, z: np.ndarray) -> Totals:
        """The objective and its derivatives at a point for each series."""
        return self._passes(derivatives=True)(z, self.lanes).tree.totals

    def _values_at(self, points: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        count, driver = points.shape[1], self
        if count >= POPULATION:
            wide = next(slabs_of_length(lanes.repeat(count), self.slab.length, self.data.y[:, 0].size))
            driver = replace(self, slab=replace(wide, tail_width=wide.width))
        # A point at a time, as series that lie side by side need no gathering.
        found = driver._passes(derivatives=False)(
            np.concatenate(points.swapaxes(0, 1)), np.tile(lanes, count)
        )
        return finite(found.tree.totals.value.reshape(count, -1).T)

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
        passes = self._passes(derivatives=True)

        def ask(trial: np.ndarray, lanes: np.ndarray) -> Packed:
            if optimiser.uses_derivatives:
                return passes(trial, lanes, refilled.next_round() if self.slab.width > 1 else self._gather)
            return Packed.of(self._values_at(trial, lanes))

        # A search's column begins with its trial and whether it is done, and ends with what it has seen.
        # Every model with as many parameters shares the program of a step.
        every = table_of((state, start))
        width, kept = hardware.step_width(len(lanes), self.slab.width, every.shape[1]), every.shape[1]
        running = np.arange(min(len(lanes), max(width, self.slab.width)))
        seen, begun = ask(state.trial[running], lanes[running]).tree, len(running)
        seen = seen.totals if optimiser.uses_derivatives else seen
        shared = optimiser, Layout.of((state, start, seen))
        live = hardware.aligned_copy(table_of((every[running], seen)).T)
        while True:
            for first in range(0, len(running), width):
                part = live[:, first : min(first + width, len(running))]
                full = part if part.shape[1] == width else part.take(range(width), 1, mode="wrap")
                stepped = np.asarray(_step(shared, full))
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
            live[kept:, : len(running)] = ask(trial, lanes[running]).table.T[: len(live) - kept]
        return Layout.of(state).unpacked(every).best


@repeated_kernel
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


@kernel
def _prepared(objective: Objective, block: Block) -> Block:
    return objective.prepared(block)


def driver_of(objective: Objective, base: Base, slab: Slab, block: Block) -> HostDriver:
    """The driver of every series of a slab, for the device at hand."""
    lanes = np.arange(len(slab.members))
    if hardware.sizes().is_accelerator:
        return DeviceDriver(objective, base, _prepared(objective, block), slab, lanes)
    return HostDriver(objective, base, objective.prepared(block), slab, lanes)
