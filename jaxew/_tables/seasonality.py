"""How much of a series its phases explain, by an analysis of variance around a moving level."""

from typing import NamedTuple

import numpy as np

from jaxew._estimation.panel import Panel

# A long season's phases are not independent, so a random walk's F passes this about once in a hundred.
_PLAIN_F = 7.0


class Seasonality(NamedTuple):
    """For each series. One that has under two cycles, or never varies, has a `ratio` of 0."""

    nobs: np.ndarray
    phases: np.ndarray
    #: The sum of squares between phases, over that within them.
    ratio: np.ndarray

    @classmethod
    def of(cls, panel: Panel, time: np.ndarray, period: float) -> "Seasonality":
        """`time` numbers each row."""
        size, count, seen = round(period), len(panel), panel.observed
        owners = np.arange(count).repeat(panel.lengths)[seen]
        y, time, nobs = panel.y[seen], time[seen], panel.nobs
        low, high = panel.ends[owners].T
        y = (y - low) / np.where(high > low, high - low, 1.0)

        # The level is the mean of one cycle around each row. The keys put each series after the last.
        first, last = (time[np.cumsum(nobs)[owners] - back] for back in (nobs[owners], 1))
        gap = owners * (np.max(last - first, initial=0) + 2 * size) - first
        start = np.maximum(np.minimum(time - size // 2, last + 1 - size), first)
        left, right = (np.searchsorted(time + gap, start + gap + shift) for shift in (0, size))
        running = np.r_[0, np.cumsum(y)]
        y = y - (running[right] - running[left]) / (right - left)
        y -= np.bincount(owners, y, count)[owners] / nobs[owners]

        cells = owners * (size + 1) + (time % period).astype(int)
        counts, sums = (np.bincount(cells, w, count * (size + 1)).reshape(count, -1) for w in (None, y))
        between, total = (sums**2 / np.maximum(counts, 1)).sum(axis=1), np.bincount(owners, y**2, count)
        phases = np.count_nonzero(counts, axis=1)
        is_long = (np.bincount(owners, last + 1 - first >= 2 * size, count) > 0) & (nobs >= 1.5 * phases)
        return cls(nobs, phases, is_long * between / (total - between + 1e-12 * nobs + 1e-300))

    @property
    def gain(self) -> np.ndarray:
        """Half the fall in AICc that a value for each phase brings, or 0 with no `ratio`."""
        extra = np.maximum(self.phases - 1, 0)
        cost = extra * self.nobs / np.maximum(self.nobs - extra - 2, 1)
        return np.where(self.ratio > 0, self.nobs / 2 * np.log1p(self.ratio) - cost, 0.0)

    @property
    def is_plain(self) -> np.ndarray:
        """Whether the season is most of what moves, and far beyond chance."""
        return (self.ratio > 1) & (self.ratio * (self.nobs - self.phases) > _PLAIN_F * (self.phases - 1))
