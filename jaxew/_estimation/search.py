"""Finding the highest peak for each series of a slab: which starts to try, and what to do if one stalls."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxew._estimation import evolution, kernels, lbfgs, scoring
from jaxew._estimation.blocks import Slab, joined, put, slabs_of_length, take
from jaxew._estimation.panel import Block
from jaxew._estimation.problem import Box, Problem
from jaxew._estimation.scoring import Peak
from jaxew._models.contract import Values
from jaxew._models.innovations import Innovations

# Another start is climbed too if its log-likelihood is already this close to the first peak's.
_CLOSE = 6.0
# How many other starts are climbed for a model with Gaussian errors. More find little more.
_RIVALS = 2
# Peaks this close in height are a tie, which goes to the earlier start.
_TIE = 1e-6
# The populations of a search for the highest of many peaks, and of one that only finishes a climb.
_EXPLORERS, _FINISHERS = 128, 32


class Found(NamedTuple):
    z: np.ndarray
    values: Values
    settled: np.ndarray
    #: For each coordinate: −1 at the low end of its range, 1 at the high end, and otherwise 0.
    edges: np.ndarray
    #: Whether a logarithmic coordinate has gone very far from the static fit.
    ran_off: np.ndarray


def _moving(candidates: np.ndarray) -> np.ndarray:
    """For each series, the coordinates that make the model move."""
    return (candidates[:, :2] != candidates[:, :1]).any(axis=1)


@dataclass(frozen=True)
class Search:
    """The searches of one slab. `lanes` are positions in it, and may repeat."""

    problem: Problem
    slab: Slab
    block: Block
    base: Values
    #: [series, candidate, coordinate]. Candidate 0 is the static fit.
    candidates: np.ndarray
    box: Box
    #: False to climb hastily, from the best moving candidate alone.
    thorough: bool = True

    @classmethod
    def of(cls, problem: Problem, slab: Slab, block: Block, starts: kernels.Starts) -> "Search":
        names = problem.searched
        problem = replace(problem, shapes=tuple(starts.box[name].low.shape[1:] for name in names))
        box = Box(*(joined(parts, 1) for parts in zip(*(starts.box[name] for name in names), strict=True)))
        candidates = joined([starts.candidates[name] for name in names], 2)
        return cls(
            problem, slab, block, starts.base, np.clip(candidates, box.low[:, None], box.high[:, None]), box
        )

    def _call(self, kernel: Any, z: np.ndarray, lanes: np.ndarray) -> Any:
        slab = self.slab if kernel is kernels.totals else self.slab.light
        return slab.map(kernel, self.problem, z, take(self.base, lanes), self.block, lanes=lanes)

    def decoded(self, z: np.ndarray, lanes: np.ndarray) -> Values:
        return self._call(kernels.decode, z, lanes)

    def assessed(self, z: np.ndarray, lanes: np.ndarray) -> kernels.Assessment:
        return self._call(kernels.assess, z, lanes)

    def climb(self, z: np.ndarray, box: Box, lanes: np.ndarray, known: Peak | None = None) -> Peak:
        def evaluate(z: np.ndarray, numbers: np.ndarray) -> Any:
            return self._call(kernels.totals, z, lanes[numbers])

        pace = scoring.OUTER_PRODUCT
        if isinstance(self.problem.model, Innovations):
            pace = scoring.FISHER if self.thorough else scoring.HASTY
        return scoring.climb(evaluate, z, box, known, pace)

    def _measure(self, lanes: np.ndarray, size: int) -> evolution.Measure:
        """The objective, in blocks that suit `size` points for each lane."""
        slab = next(slabs_of_length(lanes.repeat(size), self.slab.length, math.prod(self.block.y.shape[1:])))
        wide = replace(self, slab=replace(slab, tail_width=slab.width))
        return lambda z, numbers: wide._call(kernels.value, z, lanes[numbers])

    def _explored(self, lanes: np.ndarray) -> Found:
        """The best point of a rugged objective. Nothing can show that it is the highest there is."""
        box, candidates, measure = (
            take(self.box, lanes),
            self.candidates[lanes],
            self._measure(lanes, _EXPLORERS),
        )
        static = measure(candidates[:, 0], np.arange(len(lanes)))
        # A loss has the data's units.
        unit = np.where(static != 0, np.abs(static), 1.0) / 100
        best = evolution.evolve(measure, evolution.spanning(candidates, box, _EXPLORERS), box, unit, 0.5)
        z = np.where((best.height > static + _TIE * unit)[:, None], best.z, candidates[:, 0])
        return self._found(z, np.isfinite(best.height), np.zeros_like(z), lanes)

    def _settle(self, peak: Peak, box: Box, lanes: np.ndarray) -> Peak:
        """Finish the searches that scoring left unsettled: without slopes at a kink, and else by L-BFGS."""
        rows = np.flatnonzero(~peak.settled & scoring.is_finite(peak.totals))
        if len(rows) and self.problem.model._has_kinks:
            room, measure = take(box, rows), self._measure(lanes[rows], _FINISHERS)
            population = evolution.around(peak.z[rows], peak.totals.information[rows], room, _FINISHERS)
            best = evolution.evolve(measure, population, room, np.full(len(rows), 100.0), 0.8)
            peak.z[rows], peak.settled[rows], peak.step[rows] = best.z, best.gathered, 0.0
        elif len(rows):
            # One by one, so that none waits for another.
            single = replace(self.slab, width=1, tail_width=1)
            inputs = *take((peak.z, peak.totals, box), rows), take(self.base, lanes[rows]), self.block
            z = single.map(lbfgs.refine, self.problem, *inputs, lanes=lanes[rows])
            put(peak, rows, self.climb(z, take(box, rows), lanes[rows]))
        return peak

    def _found(self, z: np.ndarray, settled: np.ndarray, step: np.ndarray, lanes: np.ndarray) -> Found:
        box = take(self.box, lanes)
        edges = (z >= box.high).astype(np.int8) - (z <= box.low)
        # A logarithmic coordinate that is far out and still walking has its supremum at infinity.
        gone = z - self.candidates[lanes, 0]
        far = ~box.linear & (np.abs(gone) > 10)
        edges = np.where(far & (step * np.sign(gone) > 0.05), np.sign(gone), edges).astype(np.int8)
        return Found(z, self.decoded(z, lanes), settled, edges, far.any(axis=1))

    def static(self, lanes: np.ndarray, is_constant: np.ndarray) -> Found:
        """The best model that does not move."""
        z, box, base = self.candidates[lanes, 0], take(self.box, lanes), take(self.base, lanes)
        # A constant series starts at its exact level, where the scores are only rounding.
        held = _moving(self.candidates[lanes]) | (box.linear & is_constant[:, None])
        peak = self.climb(z, box.holding(held, z), lanes)
        found = self._found(peak.z, peak.settled, peak.step, lanes)
        # Coordinates round. Where a parameter has not moved, its value is to be exactly the static one.
        for name in self.problem.searched:
            still = (peak.z == z)[:, self.problem.owners == name].all(axis=1)
            found.values[name][still] = base[name][still]
        return found

    def best(self, lanes: np.ndarray) -> Found:
        if self.problem.model._is_rugged:
            return self._explored(lanes)
        box = take(self.box, lanes)
        if self.thorough:
            peak = self._settle(self.highest(self.candidates[lanes], box, lanes), box, lanes)
        else:
            moving = self.candidates[lanes, 2:]
            peak = self.climb(
                moving[np.arange(len(lanes)), self._heights(moving, lanes).argmax(axis=1)], box, lanes
            )
        return self._found(peak.z, peak.settled, peak.step, lanes)

    def _heights(self, candidates: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        count = candidates.shape[1]
        # A candidate at a time, as rows that lie side by side need no gathering.
        heights = self._call(kernels.value, np.concatenate(candidates.swapaxes(0, 1)), np.tile(lanes, count))
        return np.nan_to_num(heights.reshape(count, -1).T, nan=-np.inf, neginf=-np.inf)

    def highest(self, candidates: np.ndarray, box: Box, lanes: np.ndarray) -> Peak:
        """The highest peak in the box that the candidates lead to."""
        rows, count = np.arange(len(lanes)), candidates.shape[1]
        heights = self._heights(candidates, lanes)
        first = 1 + heights[:, 1:].argmax(axis=1) if count > 1 else 0 * rows
        peak = self.climb(candidates[rows, first], box, lanes)

        top = np.where(peak.settled, peak.totals.value, -np.inf)[:, None]
        on_edge = ((peak.z <= box.low) ^ (peak.z >= box.high)).any(axis=1, keepdims=True)
        worth = (heights > top - _CLOSE) | (heights[:, :1] > top - _CLOSE) | on_edge
        worth[rows, first] = False
        if isinstance(self.problem.model, Innovations):
            # Its peaks are mostly on an edge, so that says little. The second start is the static fit's twin.
            ranks = np.where(worth, -heights, np.inf)[:, 2:].argsort(axis=1, kind="stable").argsort(axis=1)
            worth &= np.c_[heights[:, 0] > top[:, 0] - _CLOSE, np.zeros(len(rows), bool), ranks < _RIVALS]
        owner, other = np.nonzero(worth & np.isfinite(heights))
        if len(owner):
            # The static fit is held static, so that what it leaves unidentified is not left to chance.
            start, is_static, known = candidates[owner, other], other == 0, take(peak, owner)
            room = take(box, owner).holding(_moving(candidates)[owner] & is_static[:, None], start)
            rivals = self.climb(start, room, lanes[owner], known._replace(settled=known.settled & ~is_static))
            for candidate in (*range(1, count), 0):
                mine = np.flatnonzero(other == candidate)
                lead = rivals.totals.value[mine] - np.nan_to_num(peak.totals.value[owner[mine]], nan=-np.inf)
                # A tie goes to the static fit, and to a search that has settled over one that has not.
                favoured = rivals.settled[mine] & ((candidate == 0) | ~peak.settled[owner[mine]])
                wins = mine[lead > np.where(favoured, -_TIE, _TIE)]
                put(peak, owner[wins], take(rivals, wins))
        return peak
