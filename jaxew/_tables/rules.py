"""Rules that number a calendar's periods: months, working days, opening hours, and weeks such as 202453.

A rule maps values to numbers and back. Each takes a `detail` for the series, such as its day of the month.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxew._estimation.panel import offsets_of

DAY, WEEK = 86_400, 7 * 86_400
#: Days are counted from 1970, and this one was a Monday.
MONDAY = 4
YEAR = 365.25


class Rule(NamedTuple):
    #: The number of the period that holds a value, given the detail.
    number: Callable[[Any, Any], Any]
    #: The value of a period, given the detail.
    value: Callable[[Any, Any], Any]
    #: The periods in a year, for a rule of months.
    per_year: int = 0
    #: The detail, from rows of a series' own days. Without this, a series can take another's.
    detail: Callable[[np.ndarray], np.ndarray] | None = None
    #: The pandas offset for a number of periods, given the detail.
    offset: Callable[[int, int], Any] | None = None
    #: Evenly spaced days may fit some rules by chance, so those need single steps of unequal length.
    needs_uneven_gaps: bool = False


def _month(days: np.ndarray, _: Any = None) -> np.ndarray:
    return days.view("M8[D]").astype("M8[M]").view(np.int64)


def _first_day(months: np.ndarray) -> np.ndarray:
    return months.view("M8[M]").astype("M8[D]").view(np.int64)


def _last_day(months: np.ndarray, _: Any = None) -> np.ndarray:
    return _first_day(months + 1) - 1


def _into_month(days: np.ndarray) -> np.ndarray:
    return days - _first_day(_month(days))


def _usual_day(days: np.ndarray) -> np.ndarray:
    # A month's last day may be a later one that was cut short, as February does to a 30th.
    into = _into_month(days)
    into = np.where(days == _last_day(_month(days)), into.max(axis=1, keepdims=True), into)
    return np.sort(into, axis=1)[:, days.shape[1] // 2]


def _business_day(days: np.ndarray, roll: Any) -> np.ndarray:
    return np.busday_offset(days.view("M8[D]"), 0, roll).view(np.int64)


def _same_weekday(months: np.ndarray, detail: np.ndarray) -> np.ndarray:
    """The detail is 7 times the week of the month, plus the weekday."""
    first = _first_day(months)
    return first + (detail + MONDAY - first) % 7 + detail // 7 * 7


def _retail_month(days: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    # By the mean month, which a 53rd week keeps the retail year in step with.
    return np.rint((days - anchor) * 12 / YEAR).astype(np.int64)


def _retail_day(months: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """Months of 4, 4 and 5 weeks from the anchor."""
    return anchor + 91 * (months // 3) + 28 * (months % 3)


def is_retail(days: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """Whether rows of days follow the 4-4-5 calendar, with at most one 53rd week."""
    lag = _retail_day(_retail_month(days, anchor[:, None]), anchor[:, None]) - days
    return np.isin(lag, (0, 7)).all(axis=1) & (np.diff(lag) <= 0).all(axis=1)


def _retail_anchor(days: np.ndarray) -> np.ndarray:
    return days[:, -1] - 28 * np.argmax([is_retail(days, days[:, -1] - 28 * k) for k in range(3)], axis=0)


# For each set of weekdays, as bits from Monday up: how many lie up to each day, and the days in order.
_IS_OPEN = np.arange(128)[:, None] >> np.arange(7) & 1
_OPEN_SO_FAR, _OPEN_DAYS = _IS_OPEN.cumsum(axis=1), np.argsort(-_IS_OPEN, axis=1, kind="stable")


def _working_day_number(days: np.ndarray, mask: np.ndarray) -> np.ndarray:
    weeks, weekdays = np.divmod(days - MONDAY, 7)
    return weeks * _OPEN_SO_FAR[mask, 6] + _OPEN_SO_FAR[mask, weekdays] - 1


def _working_day(numbers: np.ndarray, mask: np.ndarray) -> np.ndarray:
    weeks, ranks = np.divmod(numbers, _OPEN_SO_FAR[mask, 6])
    return MONDAY + 7 * weeks + _OPEN_DAYS[mask, ranks]


def _working_day_offset(count: int, mask: int) -> Any:
    if mask == 0b11111:
        return pd.offsets.BDay(count)
    return pd.offsets.CustomBusinessDay(count, weekmask=f"{mask:07b}"[::-1])


def opening_hours(weeks: Sequence[bytes]) -> Rule:
    """The rule for local seconds. The detail picks a week, which lists its open seconds from Monday."""
    sizes = np.array([len(week) // 8 for week in weeks])
    starts, slots = offsets_of(sizes), np.frombuffer(b"".join(weeks), np.int64)
    keys = slots + WEEK * np.arange(len(weeks)).repeat(sizes)

    def number(seconds: np.ndarray, which: np.ndarray) -> np.ndarray:
        whole, rest = np.divmod(seconds - MONDAY * DAY, WEEK)
        return whole * sizes[which] + np.searchsorted(keys, rest + WEEK * which, "right") - starts[which] - 1

    def value(numbers: np.ndarray, which: np.ndarray) -> np.ndarray:
        whole, ranks = np.divmod(numbers, sizes[which])
        return MONDAY * DAY + WEEK * whole + slots[starts[which] + ranks]

    return Rule(number, value)


_YEARS = 10_000
_NEW_YEARS = _first_day(12 * (np.arange(_YEARS + 1) - 1970))
#: The weeks of each year: by ISO 8601, always 52, and always 53, as in a spreadsheet's WEEKNUM.
WEEKS_IN_YEAR = np.stack([np.diff((_NEW_YEARS + 3 - MONDAY) // 7), *np.full((2, _YEARS), [[52], [53]])])
_WEEKS_BEFORE = offsets_of(WEEKS_IN_YEAR.ravel())


def _week_number(codes: np.ndarray, style: np.ndarray) -> np.ndarray:
    years = style * _YEARS + np.clip(codes // 100, 0, _YEARS - 1)
    return _WEEKS_BEFORE[years] + np.minimum(codes % 100, WEEKS_IN_YEAR.ravel()[years]) - 1


def _week_code(numbers: np.ndarray, _: Any) -> np.ndarray:
    years = np.searchsorted(_WEEKS_BEFORE, numbers, "right") - 1
    return years % _YEARS * 100 + numbers - _WEEKS_BEFORE[years] + 1


def _year_and_period(count: int) -> Rule:
    return Rule(
        lambda codes, _: codes // 100 * count + codes % 100 - 1,
        lambda numbers, _: numbers // count * 100 + numbers % count + 1,
        count,
    )


def _itself(values: np.ndarray, _: Any) -> np.ndarray:
    return values


# Of the rules of months, the first that fits all of a series' recent days is taken.
RULES = (
    Rule(_month, _last_day, 12, offset=lambda k, _: pd.offsets.MonthEnd(k)),
    Rule(
        _month,
        lambda months, day: np.minimum(_first_day(months) + day, _last_day(months)),
        12,
        _usual_day,
        lambda k, day: pd.DateOffset(months=k) if day else pd.offsets.MonthBegin(k),
    ),
    Rule(
        _month,
        lambda months, _: _business_day(_last_day(months), "backward"),
        12,
        offset=lambda k, _: pd.offsets.BMonthEnd(k),
    ),
    Rule(
        _month,
        lambda months, _: _business_day(_first_day(months), "forward"),
        12,
        offset=lambda k, _: pd.offsets.BMonthBegin(k),
    ),
    Rule(
        _month,
        _same_weekday,
        12,
        lambda days: _into_month(days[:, -1]) // 7 * 7 + (days[:, -1] - MONDAY) % 7,
        lambda k, detail: pd.offsets.WeekOfMonth(k, week=min(detail // 7, 3), weekday=detail % 7),
        needs_uneven_gaps=True,
    ),
    Rule(
        lambda days, _: 2 * _month(days) + (_into_month(days) >= 14),
        lambda halves, _: _first_day(halves // 2) + halves % 2 * 14,
        24,
        offset=lambda k, _: pd.offsets.SemiMonthBegin(k),
        needs_uneven_gaps=True,
    ),
    Rule(
        lambda days, _: 2 * _month(days) + (_into_month(days) > 14),
        lambda halves, _: np.where(halves % 2, _last_day(halves // 2), _first_day(halves // 2) + 14),
        24,
        offset=lambda k, _: pd.offsets.SemiMonthEnd(k),
        needs_uneven_gaps=True,
    ),
    Rule(_retail_month, _retail_day, 12, _retail_anchor, needs_uneven_gaps=True),
    Rule(_working_day_number, _working_day, offset=_working_day_offset),
    Rule(_itself, _itself, offset=lambda k, _: pd.offsets.Day(k)),
    Rule(_itself, _itself),  # `opening_hours` stands in for this one
    Rule(_itself, _itself),
    *map(_year_and_period, (12, 4, 13)),
    Rule(_week_number, _week_code),
)
#: Positions in `RULES`. The values are days up to `DAYS`, then local seconds, and from `TICKS` on, ticks.
MONTH_END, SAME_DAY = 0, 1
RETAIL, WORKING_DAYS, DAYS, OPENING_HOURS, TICKS = range(7, 12)
YEAR_MONTH, YEAR_QUARTER, YEAR_THIRTEENTH, YEAR_WEEK = range(12, len(RULES))
