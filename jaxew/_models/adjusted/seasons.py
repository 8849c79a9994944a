"""Seasons as columns of a regression, and the phases in which a series is closed."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxew._numerics.sets import namespace

#: What a series has shown in a phase.
OPEN, CLOSED, UNSEEN = range(3)
# A whole period up to this long has a value for each phase.
LONGEST_BY_PHASE = 24
# A week of hours has a shape for each day, which takes more pairs than a year's slow swing.
_HARMONICS, _HARMONICS_OF_WEEK = 10, 30
# Zeros are a closure only if some phase would have so many by chance less often than this.
_CHANCE = 0.01


def is_beyond_chance(seen: Any, nonzero: Any, trials: float, least: int = 2) -> Any:
    """For counts of values [..., phase]: whether all of a phase's being 0 would be more than bad luck."""
    xp, is_used = namespace(seen), nonzero > 0
    zeros, total = ((counts * is_used).sum(axis=-1, keepdims=True) for counts in (seen - nonzero, seen))
    is_rare = seen * xp.log((zeros + 1) / (total + 2)) < np.log(_CHANCE / trials)
    return (seen >= least) & (total > 0) & (is_rare | ((zeros == 0) & (total >= 2 * seen) & (seen > 1)))


@dataclass(frozen=True)
class Season:
    period: float
    #: How many cycles each Fourier pair makes in a period, or None if there is a value for each phase.
    harmonics: tuple[int, ...] | None

    @property
    def phases(self) -> int:
        return math.ceil(self.period)

    @property
    def _waves(self) -> list[tuple[str, int]]:
        # At half the period the sine is 0 at every step.
        pairs = itertools.product(self.harmonics or (), ("cos", "sin"))
        return [(wave, cycles) for cycles, wave in pairs if wave == "cos" or 2 * cycles != self.period]

    @property
    def labels(self) -> list[str]:
        if self.harmonics is None:
            return [str(phase) for phase in range(self.phases)]
        return [f"{wave}{cycles}" for wave, cycles in self._waves]

    def phase(self, time: Any) -> Any:
        return namespace(time).nan_to_num(time % self.period).astype(np.int32)

    def _fourier(self, time: Any) -> Any:
        cycles, lags = np.reshape([(cycles, wave == "sin") for wave, cycles in self._waves], (-1, 2)).T
        turns = (time % self.period / self.period)[..., None] * cycles - lags / 4
        return namespace(time).cos(2 * np.pi * turns)

    def columns(self, time: Any) -> Any:
        """[..., column], in NumPy or JAX."""
        xp = namespace(time)
        if self.harmonics is None:
            return (self.phase(time)[..., None] == np.arange(self.phases)).astype(time.dtype)
        if self.period != self.phases:
            return self._fourier(time)
        table = xp.asarray(self._fourier(np.arange(self.period)), time.dtype)
        return xp.take(table, self.phase(time), axis=0, mode="clip")

    def kinds(self, seen: Any, nonzero: Any, span: Any) -> Any:
        """What each phase is, from its counts of values [..., phase] in a series that spans so many steps."""
        xp, is_closed = namespace(seen), (nonzero == 0) & is_beyond_chance(seen, nonzero, self.period)
        if self.harmonics is None:
            return xp.where(is_closed, CLOSED, xp.where(seen > 0, OPEN, UNSEEN))
        is_closed &= self.period == self.phases  # or else a phase is not the same day each time
        # Waves bridge a few phases.
        reach = math.ceil(self.period / (4 * max(self.harmonics, default=1)))
        running = xp.cumsum(seen[..., np.arange(-reach - 1, self.phases + reach) % self.phases], axis=-1)
        is_far = running[..., 2 * reach + 1 :] == running[..., : self.phases]
        return xp.where(is_closed, CLOSED, xp.where(is_far & (span[..., None] >= self.period), UNSEEN, OPEN))


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


@dataclass(frozen=True)
class Seasons:
    """The shortest comes first. Their columns lie end to end, and so do their phases."""

    each: tuple[Season, ...]

    @functools.cached_property
    def column_slices(self) -> list[slice]:
        return _slices([len(season.labels) for season in self.each])

    @functools.cached_property
    def phase_slices(self) -> list[slice]:
        return _slices([season.phases for season in self.each])

    @functools.cached_property
    def labels(self) -> list[str]:
        is_plain = len(self.each) == 1
        return [f"{s.period:g}:" * (not is_plain) + label for s in self.each for label in s.labels]

    @property
    def by_phase(self) -> list[slice]:
        """The columns of each season that has a value for each phase."""
        return [own for s, own in zip(self.each, self.column_slices, strict=True) if s.harmonics is None]

    def columns(self, time: Any) -> Any:
        return namespace(time).concatenate([season.columns(time) for season in self.each], axis=-1)

    def places(self, time: Any) -> list[Any]:
        """For each season, where among all the phases that of `time` is."""
        return [own.start + s.phase(time) for s, own in zip(self.each, self.phase_slices, strict=True)]

    def kinds(self, seen: Any, nonzero: Any, span: Any) -> Any:
        """`Season.kinds`, for all the phases."""
        pairs = zip(self.each, self.phase_slices, strict=True)
        kinds = [season.kinds(seen[..., own], nonzero[..., own], span) for season, own in pairs]
        return namespace(seen).concatenate(kinds, axis=-1).astype(float)


def _has_frequency(season: Season, cycles: int, period: float) -> bool:
    own = cycles * season.period / period
    return abs(own - round(own)) < 1e-9 and (season.harmonics is None or round(own) in season.harmonics)


def _is_long(period: float) -> bool:
    return period > LONGEST_BY_PHASE or period % 1 > 0


def _usual_harmonics(period: float, shorter: list[Season]) -> int:
    is_week = period % 168 == 0 or any(period % s.period == 0 and period <= 7 * s.period for s in shorter)
    return _HARMONICS_OF_WEEK if is_week else _HARMONICS


@functools.cache
def seasons_of(periods: tuple[float, ...], harmonics: int | tuple[int | None, ...] | None) -> Seasons:
    if not isinstance(harmonics, tuple):  # one number is for the long periods, if there are any
        harmonics = tuple(
            harmonics if _is_long(p) or not any(map(_is_long, periods)) else None for p in periods
        )
    found: list[Season] = []
    for period, count in sorted(zip(periods, harmonics, strict=True)):
        every = range(1, int(period // 2) + 1)
        new = [j for j in every if not any(_has_frequency(shorter, j, period) for shorter in found)]
        if count is None and not _is_long(period) and len(new) == len(every):
            found.append(Season(period, None))
        else:
            count = count or (_usual_harmonics(period, found) if _is_long(period) else len(every))
            found.append(Season(period, tuple(j for j in new if j <= count)))
    return Seasons(tuple(found))
