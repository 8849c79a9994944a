"""The times that follow each series' last, at the step that its latest rows show."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxew._tables.clock import MISSING, Clock
from jaxew._tables.dataset import Dataset
from jaxew._tables.gaps import calendar, fixed_ticks

_RECENT = 32


class _Rule(NamedTuple):
    """A calendar: the number of the period that a day is in, and the day of a period, given another's."""

    number: Callable[[np.ndarray], np.ndarray]
    day: Callable[[np.ndarray, np.ndarray], np.ndarray]


def _month(days: np.ndarray) -> np.ndarray:
    return days.astype("M8[M]").astype(np.int64)


def _first_day(months: np.ndarray) -> np.ndarray:
    return months.astype("M8[M]").astype("M8[D]")


def _same_day(months: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.minimum(_first_day(months) + (like - _first_day(_month(like))), _first_day(months + 1) - 1)


_MONDAY = np.datetime64("1970-01-05")
_WEEKDAYS = _Rule(lambda d: np.busday_count(_MONDAY, d), lambda k, _: np.busday_offset(_MONDAY, k))
# The first that fits all of a series' recent dates is taken.
_RULES = (
    _Rule(_month, lambda months, _: _first_day(months + 1) - 1),
    _Rule(_month, _same_day),
    _Rule(_month, lambda months, _: np.busday_offset(_first_day(months + 1) - 1, 0, "backward")),
    _Rule(_month, lambda months, _: np.busday_offset(_first_day(months), 0, "forward")),
    _WEEKDAYS,
    _Rule(lambda days: days.astype(np.int64), lambda days, _: days.astype("M8[D]")),
)


def _step(numbers: np.ndarray) -> np.ndarray:
    """The least gap in each row if the others are multiples of it, else the median; 0 if there is none."""
    gaps = np.sort(np.diff(numbers, axis=1), axis=1)
    rows, zeros = np.arange(len(gaps)), np.minimum((gaps == 0).sum(axis=1), gaps.shape[1] - 1)
    least, median = gaps[rows, zeros], gaps[rows, (zeros + gaps.shape[1] - 1) // 2]
    return np.where((gaps % np.maximum(least, 1)[:, None] == 0).all(axis=1), least, median)


def _inferred(clock: Clock, recent: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Future ticks for rows of recent ones. A series with one time borrows the commonest step."""
    rules, steps = np.full(len(recent), -1), _step(recent)
    if clock.kind == "dates":
        wall = clock.wall(recent)
        days = wall.astype("M8[D]")
        time_of_day = wall - days
        open_rows = np.flatnonzero((time_of_day == time_of_day[:, -1:]).all(axis=1) & (steps > 0))
        for index, rule in enumerate(_RULES):
            own = days[open_rows]
            numbers = rule.number(own)
            fits, step = (rule.day(numbers, own[:, -1:]) == own).all(axis=1), _step(numbers)
            if rule is _WEEKDAYS:  # only a weekend that was skipped tells weekdays from days
                fits &= (step == 1) & ((np.diff(numbers) == 1) & (np.diff(own).astype(int) == 3)).any(axis=1)
            rules[open_rows[fits]], steps[open_rows[fits]] = index, step[fits]
            open_rows = open_rows[~fits]
    if len(steps) and (steps == 0).all() and clock.kind == "dates":
        raise ValueError("one date does not show the step of a series: give freq= when fitting")
    if (steps == 0).any():
        kinds, counts = np.unique(np.c_[rules, steps][steps > 0], axis=0, return_counts=True)
        rules[steps == 0], steps[steps == 0] = kinds[counts.argmax()] if len(kinds) else (-1, 1)
    future = recent[:, -1:] + steps[:, None] * ahead
    for index in np.unique(rules[rules >= 0]):
        rule, rows = _RULES[index], rules == index
        last = days[rows, -1:]
        dates = rule.day(rule.number(last) + steps[rows, None] * ahead, last)
        if (dates.astype(wall.dtype).astype(dates.dtype) != dates).any():
            raise ValueError(f"the forecast runs past the last date that {clock.dtype} can hold")
        future[rows] = clock.from_wall(dates + time_of_day[rows, -1:])
    return future


def following(data: Dataset, count: int) -> np.ndarray:
    """The next `count` ticks of each series, a row each."""
    ahead, clock, lengths = np.arange(1, count + 1), data.clock, data.panel.lengths
    if data.ticks is None:
        return lengths[:, None] - 1 + ahead
    future, members = np.full((len(data), count), MISSING), np.flatnonzero(lengths)
    recent = data.ticks[data.panel.padded_rows(members, _RECENT if clock.step is None else 1)]
    # The series of a panel mostly end alike, so each ending is worked out once.
    endings = np.ascontiguousarray(recent).view(f"V{recent.shape[1] * 8}")[:, 0]
    _, examples, kinds = np.unique(endings, return_index=True, return_inverse=True)
    recent = recent[examples]
    if clock.step is None:
        distinct = _inferred(clock, recent, ahead)
    elif (step := fixed_ticks(clock)) is not None:
        distinct = recent + step * ahead
    else:
        grids = [calendar(clock, last, count=count + 1) for last in recent[:, 0]]
        distinct = np.array(
            [grid[grid > last][:count] for grid, last in zip(grids, recent[:, 0], strict=True)]
        )
    future[members] = distinct[kinds]
    return future
