"""Quantiles corrected by held-out PIT values. Levels are worked with as normal scores throughout."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxew._results.drawn import Drawn

#: The scores whose corrections are estimated: the median, and the ends of the 50, 80, 95 and 99% intervals.
_TAILS = np.array([0.5, 0.25, 0.1, 0.025, 0.005])
_HALF = -special.ndtri(_TAILS)
_KNOTS = np.r_[-_HALF[:0:-1], _HALF]
# Simulated quantiles are of no use past this score. Beyond it they keep the slope of the last unit.
_EDGE = 2.75
_MARKS = np.array([-_EDGE, 1 - _EDGE, _EDGE - 1, _EDGE])
#: A forecast's quantiles at these scores give its PIT values.
GRID = np.linspace(-_EDGE, _EDGE, 111)
_BINS = np.linspace(-20, 20, 2001)
# A tail is estimated if this many values are expected in it.
_FEWEST = 3
# What one window's own luck, which all its series share, may do to the centre and to the relative width.
_COMMON_SHIFT, _COMMON_WIDTH = 0.6, 0.1


def scores(quantiles: np.ndarray, y: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Those of the outcomes `y`, from quantiles [..., GRID]. A count's is at random within its jump."""
    y, step, unit = y[..., None], GRID[1] - GRID[0], np.searchsorted(GRID, 1 - _EDGE - 1e-9)
    below, within = (quantiles < y).sum(axis=-1, keepdims=True), (quantiles <= y).sum(axis=-1, keepdims=True)
    low = np.where(below == len(GRID), len(GRID) - 1 - unit, np.maximum(below - 1, 0))
    high = np.where(below == 0, unit, np.minimum(below, len(GRID) - 1))
    start, end = (np.take_along_axis(quantiles, place, -1) for place in (low, high))
    with np.errstate(all="ignore"):
        between = GRID[low] + (y - start) / (end - start) * (high - low) * step
    between = np.where(np.isinf(between), np.sign(between) * (_EDGE + 0.5), between)
    masses = np.r_[0, special.ndtr(GRID[1:] - step / 2), 1]
    tied = special.ndtri(masses[below] + uniform[..., None] * (masses[within] - masses[below]))
    is_known = np.isfinite(y + quantiles[..., -1:] + quantiles[..., :1])
    return np.where(is_known, np.where(within > below, tied, between), np.nan)[..., 0]


def histogram(found: np.ndarray) -> np.ndarray:
    """[step, bin], from scores [window, step]."""
    return np.array(
        [np.histogram(np.clip(own[~np.isnan(own)], _BINS[0], _BINS[-1]), _BINS)[0] for own in found.T]
    )


def _shrunk(change: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """None of a change whose square is within `chance`, and nearly all of one far beyond it."""
    return change * (1 - chance / np.maximum(change**2, chance))


def _corrected(counts: np.ndarray, cutoffs: int) -> np.ndarray:
    """What stands in for each knot, from one step's histogram over windows with so many distinct cutoffs."""
    total = counts.sum()
    if (usable := int(np.sum(total * _TAILS >= _FEWEST))) < 2:
        return _KNOTS
    tails, half, shares = _TAILS[:usable], _HALF[:usable], np.r_[0, counts.cumsum()] / total
    low, high = np.interp(tails, shares, _BINS), np.interp(1 - tails, shares, _BINS)
    # Twice the standard errors of the middle and the half-width of a pair of sample quantiles, squared.
    chance = 4 * tails / 2 / total / (np.exp(-(half**2)) / (2 * np.pi))
    middle = _shrunk((high + low) / 2, chance + _COMMON_SHIFT**2 / cutoffs)
    # A shift that is not believed to last is taken for noise.
    width = np.hypot((high - low) / 2, half * (low[0] - middle[0]))
    width = half + _shrunk(
        width - half, chance * (1 - 2 * tails) + (_COMMON_WIDTH * half) ** 2 / cutoffs + 1e-12
    )
    middle, width = (
        np.pad(middle, (0, len(_HALF) - usable), "edge"),
        np.r_[width, _HALF[usable:] * width[-1] / half[-1]],
    )
    upper, lower = np.maximum.accumulate(middle + width), np.minimum.accumulate(middle - width)
    return np.r_[lower[:0:-1], upper]


class Calibration(NamedTuple):
    """[step, knot]: the score that stands in for each knot, for single steps and for running sums."""

    steps: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, histograms: np.ndarray, cutoffs: int, share: float) -> "Calibration":
        """The held-out fits had that `share` of the rows, and so larger errors in their estimates."""
        tables = np.array([[_corrected(counts, cutoffs) for counts in own] for own in histograms])
        return cls(*_KNOTS + np.sqrt(share) * (tables - _KNOTS))


class Calibrated(Drawn):
    """Other figures, with their levels corrected. Steps past the table's last take its correction."""

    def __init__(self, plain: Any, table: np.ndarray, ranges: np.ndarray, draws: int) -> None:
        self.plain, self._ranges, self.shape, self.draws = plain, ranges, plain.shape, draws
        self._table = table[np.minimum(np.arange(plain.shape[1]), len(table) - 1)]

    @property
    def mean(self) -> tuple[np.ndarray, np.ndarray]:
        return self.plain.mean  # type: ignore[no-any-return]

    def mu(self) -> np.ndarray:
        return np.asarray(self.plain.mu())

    def take(self, members: np.ndarray) -> "Calibrated":
        return Calibrated(self.plain.take(members), self._table, self._ranges[members], self.draws)

    def _scores(self, q: np.ndarray) -> np.ndarray:
        """[step, level]"""
        plain = special.ndtri(q)
        beyond, slopes = (
            plain - np.clip(plain, _KNOTS[0], _KNOTS[-1]),
            np.ptp(self._table, axis=1) / np.ptp(_KNOTS),
        )
        return np.array([np.interp(plain, _KNOTS, row) for row in self._table]) + slopes[:, None] * beyond

    def _extended(self, found: np.ndarray, marks: np.ndarray, corrected: np.ndarray) -> np.ndarray:
        """`found` at the `corrected` scores, or further out, in line with the quantiles at the `marks`."""
        is_whole, least, most = self._ranges.T[..., None, None]
        low, inner_low, inner_high, high = np.moveaxis(marks, -1, 0)[..., None]
        # An uncorrected tail is left as it is.
        is_moved = np.ptp(self._table, axis=1, keepdims=True) > np.ptp(_KNOTS)
        with np.errstate(invalid="ignore"):
            above, below = (
                high + (high - inner_high) * (corrected - _EDGE),
                low + (inner_low - low) * (corrected + _EDGE),
            )
            above, below = (np.where(is_whole > 0, np.rint(line), line) for line in (above, below))
            found = np.where(is_moved & (corrected > _EDGE) & (most == np.inf), np.fmax(found, above), found)
            return np.where(is_moved & (corrected < -_EDGE), np.fmin(found, np.maximum(below, least)), found)

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        corrected = self._scores(q)
        every = np.c_[corrected, np.tile(_MARKS, (len(corrected), 1))]
        found = self.plain.quantiles(special.ndtr(np.clip(every, -7, 7)))
        return self._extended(found[..., :-4], found[..., -4:], corrected)

    def paths(self) -> np.ndarray:
        return self.corrected(self.plain.paths())

    def corrected(self, paths: np.ndarray) -> np.ndarray:
        """In place. Each draw keeps its rank."""
        order, corrected = (
            np.argsort(paths, axis=-1),
            self._scores((np.arange(self.draws) + 0.5) / self.draws),
        )
        ordered = np.take_along_axis(paths, order, -1)
        ranks, marks = (
            np.minimum(special.ndtr(own) * self.draws, self.draws - 1).astype(int)
            for own in (corrected, _MARKS)
        )
        found = np.take_along_axis(ordered, ranks[None], -1)
        np.put_along_axis(paths, order, self._extended(found, ordered[..., marks], corrected), -1)
        return np.asarray(paths)
