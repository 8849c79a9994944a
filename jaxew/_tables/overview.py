"""The calendar that is usual in a table: its name, its natural periods, and the rows that break it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxew._estimation.panel import Panel, offsets_of
from jaxew._models.steps import Inputs
from jaxew._tables import learning, rules
from jaxew._tables.calendars import MIN_TIMES, modal_kind, natural_periods, seconds_in_step
from jaxew._tables.clock import AUTO, MISSING, Clock, Usual, to_ticks
from jaxew._tables.dataset import Dataset
from jaxew._tables.durations import clock_with_freq
from jaxew._tables.frequency import own_calendars
from jaxew._tables.gaps import steps_to_rows, with_gaps_filled
from jaxew._tables.rules import DAY, YEAR

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_ADJECTIVES = {900: "quarter-hourly", 1800: "half-hourly", 3600: "hourly", DAY: "daily", 7 * DAY: "weekly"}
_ADJECTIVES |= {
    round(YEAR * DAY / n): name
    for n, name in ((24, "half-monthly"), (12, "monthly"), (4, "quarterly"), (1, "yearly"))
}


class Overview(NamedTuple):
    adjective: str
    #: The steps in each season, shortest first.
    periods: tuple[float, ...]
    #: The same, with closed steps counted too, as `Adjusted` takes them for series of any calendar.
    cycles: tuple[float, ...]
    is_within_day: bool
    #: Whether some weekdays or hours are never open.
    is_ever_closed: bool
    #: A `freq` that fills the gaps. If the calendar is ever closed, it fills those times too.
    grid: str
    #: Runs of absent times, rows beyond the calendar's, and series with a calendar of their own.
    gaps: int
    extras: int
    others: int


def _duration(seconds: float) -> tuple[float, str, str]:
    units = ((DAY, "day", "D"), (3600, "hour", "h"), (60, "minute", "min"))
    size, name, alias = next((unit for unit in units if not seconds % unit[0]), (1, "second", "s"))
    return seconds / size, name, alias


def _adjective(kind: Usual, seconds: float) -> str:
    _, index, step, detail = kind
    if index == rules.WORKING_DAYS and isinstance(detail, int):
        return f"on working days ({' '.join(day for i, day in enumerate(_WEEKDAYS) if detail >> i & 1)})"
    count, unit, _ = _duration(seconds)
    if not seconds:
        return f"{step} apart"
    if rules.RULES[index].per_year:
        count, unit = round(12 * seconds / DAY / YEAR, 1), "month"
    near = (name for length, name in _ADJECTIVES.items() if abs(seconds / length - 1) < 0.05)
    return next(near, f"{count:g} {unit}{'s' * (count != 1)} apart")


def _grid(clock: Clock, kind: Usual, seconds: float, ticks: np.ndarray, is_ever_closed: bool) -> str:
    _, index, step, _ = kind
    if not seconds:
        return str(step)
    if index == rules.MONTH_END or (index == rules.SAME_DAY and (clock.index(ticks).day == 1).all()):
        return f"{step if step > 1 else ''}{'ME' if index == rules.MONTH_END else 'MS'}"
    if DAY % seconds:
        return AUTO
    # Times that no series has may be closed, though there are too few rows to show it.
    days, times = np.divmod(clock.local(ticks), DAY * clock.per_second)
    is_whole = len(pd.unique(days % 7)) == 7 and len(pd.unique(times)) == DAY // seconds
    count, _, alias = _duration(seconds)
    return f"{f'{count:g}' * (count != 1)}{alias}" if is_whole or is_ever_closed else AUTO


def overview(data: Dataset) -> Overview | None:
    """None if most series keep to no step."""
    if not data.panel.lengths.any():
        return None
    if data.clock.kind == "periods":
        dates = data.clock.index(data.all_ticks()).to_timestamp()
        found = overview(replace(data, ticks=dates.asi8, clock=Clock(dates.dtype)))
        return found and found._replace(grid=AUTO)
    coded, times, own, _, weights = own_calendars(data)
    kind = modal_kind(own.tally(weights))
    if kind is None:
        return None
    examples, sorts = own.sorts()
    is_usual = np.array([own.kind(i) == kind for i in examples.tolist()])[sorts]
    if 2 * weights @ (is_usual & own.is_regular) < weights @ is_usual:
        return None
    usual = own.given(kind, np.arange(len(times)), learning.recent_ticks(times))
    steps = steps_to_rows(usual, times)
    gaps, extras = (int(weights @ times.reduce(np.add, rows, 0)) for rows in (steps > 1, steps == 0))
    others = int(weights @ (~is_usual & (own.count >= MIN_TIMES)))
    seconds, periods = seconds_in_step(coded.clock, kind), natural_periods(coded.clock, kind)
    has_hours = isinstance(kind[3], bytes) and len(kind[3]) // 8 * seconds < rules.WEEK
    is_ever_closed = has_hours or kind[1] == rules.WORKING_DAYS
    is_spelt = coded.clock.kind != data.clock.kind or kind[1] > rules.TICKS
    grid = AUTO if is_spelt else _grid(coded.clock, kind, seconds, times.y, is_ever_closed)
    adjective = _adjective(kind, seconds) + " in opening hours" * has_hours
    spans = [
        span / seconds
        for span in ((DAY, rules.WEEK) if has_hours else (rules.WEEK, YEAR * DAY))
        if is_ever_closed
    ]
    cycles = tuple(int(span) if span % 1 == 0 else span for span in spans) or periods
    return Overview(adjective, periods, cycles, 0 < seconds < DAY, is_ever_closed, grid, gaps, extras, others)


def from_times(times: pd.Index, ids: Any = None, y: Any = 0.0) -> Dataset:
    """For rows that are sorted by id and time."""
    ticks, clock = to_ticks(times) or (np.arange(len(times)), Clock())
    owners, is_timed = np.zeros(len(ticks), int) if ids is None else pd.factorize(ids)[0], ticks != MISSING
    offsets = offsets_of(np.bincount(owners[is_timed], minlength=1))
    panel = Panel(np.broadcast_to(y, len(ticks))[is_timed], offsets, Inputs(None, None))
    return Dataset(panel, pd.RangeIndex(len(panel)), ticks[is_timed], replace(clock, step=None))


def of_times(times: pd.Index, ids: Any = None, freq: Any = None) -> Overview | None:
    """With a `freq`, it is that of the rows once they are filled."""
    data = from_times(times, ids)
    if freq is not None:
        filled = replace(data, clock=clock_with_freq(data, freq))
        filled = (
            filled if freq == AUTO else filled.take(data.panel.lengths.argmax(0, keepdims=True))
        )  # one series shows a grid
        data = replace(with_gaps_filled(filled), clock=data.clock)
    return overview(data)
