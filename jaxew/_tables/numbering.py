"""Each step's number, from its time. Phase 0 of a season is a Monday, a January or a local midnight."""

from typing import NamedTuple

import numpy as np

from jaxew._estimation.panel import Panel, offsets_of
from jaxew._models.steps import Inputs
from jaxew._options import option
from jaxew._tables import frequency, learning, rules
from jaxew._tables.calendars import Calendars, natural_periods, seconds_in_step
from jaxew._tables.clock import Usual
from jaxew._tables.codes import Coding, coding
from jaxew._tables.dataset import Dataset
from jaxew._tables.rules import DAY, DAYS, MONDAY, OPENING_HOURS, RETAIL, RULES, TICKS, WEEK, YEAR

# So many times of a given frequency show its calendar.
_GRID_STEPS = 256
# A time this share of a step early is on time.
_EARLY = 0.1
_PARTS_OF_DAY = np.flatnonzero(DAY % np.arange(1, DAY + 1) == 0) + 1


class _Scale(NamedTuple):
    """How the times of one kind of calendar are counted."""

    #: "own" for the calendar's own steps, or "days" or "ticks" for all time, closed or not.
    counts: str
    step: float


def _is_near(period: float, others: tuple[float, ...]) -> bool:
    return any(abs(period - other) < 0.005 * other for other in others)


def _scale_of_days(step: int, is_regular: bool, periods: tuple[float, ...]) -> _Scale:
    if not is_regular and (step < 7 or 7 in periods):  # a log that leaves out most days
        return _Scale("days", 1)
    for count in (12, 4, 1):
        if step % 7 and abs(count * step / YEAR - 1) < 0.06:
            return _Scale("days", YEAR / count)
    return _Scale("days", max(step, 1))


def _scale_of_ticks(step: int, per_second: int, is_exact: bool) -> _Scale:
    """A clock that wavers is taken to mean the whole part of a day that it is near."""
    nearest = per_second * _PARTS_OF_DAY[abs(np.log(_PARTS_OF_DAY * per_second / step)).argmin()]
    return _Scale("ticks", nearest if not is_exact and abs(nearest / step - 1) < 0.02 else step)


def _scale_with_closures(found: Calendars, kind: Usual, periods: tuple[float, ...]) -> _Scale | str:
    """A period that is a day, a week or a year of all the steps counts the closed ones too."""
    seconds, own = seconds_in_step(found.clock, kind), natural_periods(found.clock, kind)
    spans = tuple(span / seconds for span in (DAY, WEEK, YEAR * DAY))
    of_all = [period for period in periods if _is_near(period, spans)]
    if not of_all:
        return _Scale("own", 1)
    if of_open := [period for period in periods if period not in of_all and _is_near(period, own)]:
        return (
            f"the period {of_open[0]:g} counts open steps alone, but {of_all[0]:g} counts closed ones too: "
            f"write a week as {spans[1]:g}"
        )
    return (
        _Scale("ticks", seconds * found.clock.per_second) if kind[1] == OPENING_HOURS else _Scale("days", 1)
    )


def _scale(found: Calendars, member: int, is_exact: bool, periods: tuple[float, ...]) -> _Scale | str:
    """Or why there is none."""
    _, index, step, _ = kind = found.kind(member)
    is_regular = bool(found.is_regular[member]) or found.count[member] < 3
    if index in (rules.WORKING_DAYS, OPENING_HOURS):
        return _scale_with_closures(found, kind, periods)
    if index in (RETAIL, DAYS):
        return _scale_of_days(30 if index == RETAIL else step, is_regular, periods)
    if index != TICKS:
        return _Scale("own", max(step, 1))
    if found.clock.kind != "dates" or not step:
        return _Scale("ticks", max(step, 1) if is_regular or is_exact else 1)
    if not (is_regular or is_exact):
        return f"the times keep to no step, so they have no seasons: round them, and give {option('freq')}"
    return _scale_of_ticks(step, found.clock.per_second, is_exact)


def _numbers(found: Calendars, scale: _Scale, index: int, who: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    if scale.counts == "own":
        zero = RULES[index].number(np.array(197001), found.detail[who]) if index > TICKS else 0
        return (found.numbers(who, ticks) - zero) // scale.step
    clock, origin, step = found.clock, found.origin, scale.step
    if clock.kind == "dates":
        day = DAY * clock.per_second
        zero = MONDAY * day * (step % 1 == 0)
        ticks, origin = clock.local(ticks) - zero, clock.local(origin) - zero
        if scale.counts == "days":
            origin, ticks = (
                (t - found.time_of_day[i] + day // 2) // day for t, i in ((origin, ...), (ticks, who))
            )
    return np.floor((ticks - origin[who]) / step + 0.5) + np.floor(origin[who] / step + _EARLY)


def _calendars(data: Dataset) -> tuple[Coding, Panel, Calendars, np.ndarray]:
    """With the times that they were learnt from, and which of them each series has."""
    if not data.clock.has_grid:
        coded, times, _, which, _ = frequency.own_calendars(data)
        return coded, times, frequency.calendars(data), which
    last, which = np.unique(data.all_ticks()[data.panel.offsets[1:] - 1], return_inverse=True)
    ticks = frequency.following_on_grid(data.clock, last, _GRID_STEPS).ravel()
    coded = coding(data.clock, ticks)
    times = Panel(coded.decode(ticks), offsets_of(np.full(len(last), _GRID_STEPS)), Inputs())
    return coded, times, learning.learnt(coded.clock, times), which


def numbered(
    data: Dataset, periods: tuple[float, ...], members: np.ndarray, ticks: np.ndarray
) -> tuple[np.ndarray, dict[int, str]]:
    """The number of each tick in its member's calendar, and why some series have none. All have rows."""
    coded, times, found, which = _calendars(data)
    gaps = np.diff(learning.recent_ticks(times))
    is_exact = (gaps % np.maximum(found.step, 1)[:, None] == 0).all(axis=1)
    sorts = np.c_[found.sorts()[1], found.is_regular, found.count < 3, is_exact]
    _, examples, sort = np.unique(sorts, axis=0, return_index=True, return_inverse=True)
    sort, who, ticks = sort.ravel(), which[members], coded.decode(ticks)
    result, errors = np.zeros(len(ticks)), dict[int, str]()
    for i, example in enumerate(examples.tolist()):
        scale, rows = _scale(found, example, is_exact[example], periods), sort[who] == i
        if isinstance(scale, str):
            errors |= dict.fromkeys(np.unique(members[rows]).tolist(), scale)
        else:
            result[rows] = _numbers(found, scale, int(found.rule[example]), who[rows], ticks[rows])
    return result, errors
