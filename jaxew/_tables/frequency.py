"""Inferring each series' frequency from its latest times, and the times of its forecasts."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxew._options import option
from jaxew._tables.clock import MISSING, Clock, Usual
from jaxew._tables.dataset import Dataset
from jaxew._tables.gaps import calendar, fixed_ticks

_RECENT, _WINDOWS = 32, 10_000
# A series with fewer times than this takes its panel's usual step, if they agree with it.
_MIN_TIMES = 6
_DAY, _MONDAY = np.timedelta64(1, "D"), np.datetime64("1970-01-05")


class _Rule(NamedTuple):
    """A calendar of numbered periods, with one day in each."""

    number: Callable[[np.ndarray], np.ndarray]
    #: The day of each period, given a row of the series' own days.
    day: Callable[[np.ndarray, np.ndarray], np.ndarray]
    #: The pandas offset for a number of periods after a date.
    offset: Callable[[int, pd.Timestamp], Any]
    #: Evenly spaced days may fit some rules by chance, so those need single steps of unequal length.
    needs_uneven_gaps: bool = False


def _month(days: np.ndarray) -> np.ndarray:
    return days.astype("M8[M]").astype(np.int64)


def _first_day(months: np.ndarray) -> np.ndarray:
    return months.astype("M8[M]").astype("M8[D]")


def _last_day(months: np.ndarray) -> np.ndarray:
    return _first_day(months + 1) - _DAY


def _into_month(days: np.ndarray) -> np.ndarray:
    return (days - _first_day(_month(days))) // _DAY


def _same_day(months: np.ndarray, own: np.ndarray) -> np.ndarray:
    # The latest day seen, as February cuts a 30th short.
    return np.minimum(
        _first_day(months) + _into_month(own).max(axis=1, keepdims=True) * _DAY, _last_day(months)
    )


def _same_weekday(months: np.ndarray, own: np.ndarray) -> np.ndarray:
    first, last = _first_day(months), own[:, -1:]
    return first + ((last - first) // _DAY % 7 + _into_month(last) // 7 * 7) * _DAY


# The first that fits all of a series' recent dates is taken.
_RULES = (
    _Rule(_month, lambda months, _: _last_day(months), lambda k, _: pd.offsets.MonthEnd(k)),
    _Rule(_month, _same_day, lambda k, _: pd.DateOffset(months=k)),
    _Rule(
        _month,
        lambda months, _: np.busday_offset(_last_day(months), 0, "backward"),
        lambda k, _: pd.offsets.BMonthEnd(k),
    ),
    _Rule(
        _month,
        lambda months, _: np.busday_offset(_first_day(months), 0, "forward"),
        lambda k, _: pd.offsets.BMonthBegin(k),
    ),
    _Rule(
        _month,
        _same_weekday,
        lambda k, date: pd.offsets.WeekOfMonth(k, week=min((date.day - 1) // 7, 3), weekday=date.weekday()),
        needs_uneven_gaps=True,
    ),
    _Rule(
        lambda days: 2 * _month(days) + (_into_month(days) >= 14),
        lambda halves, _: _first_day(halves // 2) + halves % 2 * 14 * _DAY,
        lambda k, _: pd.offsets.SemiMonthBegin(k),
        needs_uneven_gaps=True,
    ),
    _Rule(
        lambda days: 2 * _month(days) + (_into_month(days) > 14),
        lambda halves, _: np.where(halves % 2, _last_day(halves // 2), _first_day(halves // 2) + 14 * _DAY),
        lambda k, _: pd.offsets.SemiMonthEnd(k),
        needs_uneven_gaps=True,
    ),
    _Rule(
        lambda days: np.busday_count(_MONDAY, days),
        lambda count, _: np.busday_offset(_MONDAY, count),
        lambda k, _: pd.offsets.BDay(k),
        needs_uneven_gaps=True,
    ),
    _Rule(
        lambda days: days.astype(np.int64),
        lambda days, _: days.astype("M8[D]"),
        lambda k, _: pd.offsets.Day(k),
    ),
)
# What follows no calendar steps by a number of ticks.
_TICKS = len(_RULES)


def _step(gaps: np.ndarray) -> np.ndarray:
    """The least gap in each row if the others are multiples of it, else the median; 0 if there is none."""
    gaps = np.sort(gaps, axis=1)
    rows, zeros = np.arange(len(gaps)), np.minimum((gaps == 0).sum(axis=1), gaps.shape[1] - 1)
    least, median = gaps[rows, zeros], gaps[rows, (zeros + gaps.shape[1] - 1) // 2]
    return np.where((gaps % np.maximum(least, 1)[:, None] == 0).all(axis=1), least, median)


def _own_steps(clock: Clock, recent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[int, Any]]:
    """For rows of recent ticks: the rule, the step in its periods, the count of times, and their divisors."""
    ticks = np.diff(recent)
    rules, steps = np.full(len(recent), _TICKS), _step(ticks)
    divisors = {_TICKS: np.gcd.reduce(ticks, axis=1)}  # of each row's gaps, or −1 if it does not fit the rule
    if clock.kind == "dates":
        wall = clock.wall(recent)
        days = wall.astype("M8[D]")
        daily, day_gaps = (wall - days == (wall - days)[:, -1:]).all(axis=1), np.diff(days) // _DAY
        for index, rule in reversed(list(enumerate(_RULES))):
            numbers = rule.number(days)
            gaps, fits = np.diff(numbers), daily & (rule.day(numbers, days) == days).all(axis=1)
            divisors[index], step = np.where(fits, np.gcd.reduce(gaps, axis=1), -1), _step(gaps)
            if rule.needs_uneven_gaps:
                single = np.ma.masked_array(day_gaps, gaps != 1)
                fits &= (step == 1) & (single.max(axis=1) > single.min(axis=1)).filled(False)
            rules[fits], steps[fits] = index, step[fits]
    return rules, steps, (ticks > 0).sum(axis=1) + 1, divisors


def _count_steps(
    rules: np.ndarray, steps: np.ndarray, counts: np.ndarray, weights: np.ndarray
) -> Counter[Usual]:
    kinds, owners = np.unique(
        np.c_[counts >= _MIN_TIMES, rules, steps][counts > 1], axis=0, return_inverse=True
    )
    totals = np.bincount(owners.ravel(), weights[counts > 1]).astype(int)
    return Counter(dict(zip(map(tuple, kinds.tolist()), totals.tolist(), strict=True)))


def step_counts(data: Dataset) -> Counter[Usual]:
    """How many series show each step. The counts of the parts of a panel add up to those of the whole."""
    if data.clock.step is not None or not data.panel.lengths.any():
        return Counter()
    recent, _, weights = _recent_ticks(data, _RECENT)
    return _count_steps(*_own_steps(data.clock, recent)[:3], weights)


def modal_step(counted: Counter[Usual]) -> Usual | None:
    """The commonest step among the series that have enough times or, if none has, among all."""
    return max(sorted(counted), key=lambda kind: (kind[0], counted[kind]), default=None)


def needs_panel_step(data: Dataset) -> np.ndarray:
    """Which series' step may depend on the others. An invalid one may have few distinct times."""
    is_unsure = (data.panel.lengths < _MIN_TIMES) | np.isin(np.arange(len(data)), list(data.errors))
    return is_unsure & (data.clock.step is None)


def _infer(clock: Clock, recent: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rule, and the step in its periods, for rows of recent ticks. A step of 0 is unknown."""
    rules, steps, counts, divisors = _own_steps(clock, recent)
    if found := clock.usual or modal_step(_count_steps(rules, steps, counts, weights)):
        is_sure, rule, step = found
        agrees = (divisors[rule] >= 0) & (divisors[rule] % step == 0)
        borrowers = (counts == 1) | (bool(is_sure) & (counts < _MIN_TIMES) & agrees)
        rules[borrowers], steps[borrowers] = rule, step
    return rules, steps if clock.kind == "dates" else np.maximum(steps, 1)


def _check_overflow(clock: Clock, is_past_the_end: Any) -> None:
    if np.any(is_past_the_end):
        raise ValueError(f"the forecast runs past the last time that {clock.dtype} can hold")


def _add_steps(clock: Clock, last: np.ndarray, steps: Any, ahead: np.ndarray) -> np.ndarray:
    _check_overflow(clock, last + steps * float(ahead[-1]) >= 2.0**63)
    return last + steps * ahead


def _future_by_rule(clock: Clock, recent: np.ndarray, weights: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    rules, steps = _infer(clock, recent, weights)
    if (steps == 0).any():
        raise ValueError(f"one date does not show the step of a series: give {option('freq')} when fitting")
    future = np.empty((len(recent), len(ahead)), np.int64)
    for index in np.unique(rules):
        rows = rules == index
        if index == _TICKS:
            future[rows] = _add_steps(clock, recent[rows, -1:], steps[rows, None], ahead)
            continue
        rule, wall = _RULES[index], clock.wall(recent[rows])
        days = wall.astype("M8[D]")
        dates = rule.day(rule.number(days[:, -1:]) + steps[rows, None] * ahead, days)
        _check_overflow(clock, dates.astype(wall.dtype).astype(dates.dtype) != dates)
        future[rows] = clock.from_wall(dates + (wall - days)[:, -1:])
    return future


def _as_step(clock: Clock, rule: int, step: int, last: np.ndarray) -> Any:
    """A rule and its multiple as a `Clock.step`, for a series whose last tick is `last[0]`."""
    if clock.kind != "dates" or not step:
        return step or None
    if rule == _TICKS:
        return pd.offsets.Nano(step * pd.Timedelta(1, clock.unit).value)
    return _RULES[rule].offset(step, clock.index(last)[0])


def typical_step(clock: Clock, ticks: np.ndarray, owners: np.ndarray) -> Any:
    """The commonest step in short windows from all over some series, which is robust to stray rows."""
    ends = np.unique(np.linspace(0, len(ticks) - 1, _WINDOWS).astype(int))[:, None]
    windows = ticks[np.maximum(ends - np.arange(_MIN_TIMES)[::-1], np.searchsorted(owners, owners[ends]))]
    found = modal_step(_count_steps(*_own_steps(clock, windows)[:3], np.ones(len(windows))))
    return None if found is None else _as_step(clock, *found[1:], ticks[-1:])


def _recent_ticks(data: Dataset, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct rows of latest ticks, which one each series that has rows has, and how many have each."""
    recent = data.panel.padded(data.all_ticks(), np.flatnonzero(data.panel.lengths), length)
    whole = np.ascontiguousarray(recent).view(f"V{length * 8}")[:, 0]
    _, examples, kinds, counts = np.unique(whole, return_index=True, return_inverse=True, return_counts=True)
    return recent[examples], kinds, counts


def following(data: Dataset, count: int) -> np.ndarray:
    """The next `count` ticks of each series, a row each."""
    ahead, clock, lengths = np.arange(1, count + 1), data.clock, data.panel.lengths
    if data.ticks is None:
        return lengths[:, None] - 1 + ahead
    recent, kinds, counts = _recent_ticks(data, _RECENT if clock.step is None else 1)
    if clock.step is None:
        distinct = _future_by_rule(clock, recent, counts, ahead)
    elif (step := fixed_ticks(clock)) is not None:
        distinct = _add_steps(clock, recent, step, ahead)
    else:
        distinct = np.empty((len(recent), count), np.int64)
        for row, (last,) in zip(distinct, recent, strict=True):
            try:
                grid = calendar(clock, last, count=count + 1)
            except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
                _check_overflow(clock, True)
            row[:] = grid[grid > last][:count]
    future = np.full((len(data), count), MISSING)
    future[lengths > 0] = distinct[kinds]
    return future


def clock_apart(data: Dataset, member: int) -> Clock:
    """The clock for a series that is taken out of its panel. A short one keeps the step that it had there."""
    clock, lengths = data.clock, data.panel.lengths
    if data.ticks is None or clock.step is not None or not 0 < lengths[member] < _MIN_TIMES:
        return clock
    if "steps" not in data.memo:
        recent, kinds, counts = _recent_ticks(data, _RECENT)
        data.memo["steps"] = np.stack(_infer(clock, recent, counts), axis=1)[kinds]
    rule, step = data.memo["steps"][np.count_nonzero(lengths[:member])].tolist()
    return replace(clock, step=_as_step(clock, rule, step, data.ticks[data.panel.offsets[[member + 1]] - 1]))
