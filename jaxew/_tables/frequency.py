"""A dataset's calendars: the times of its forecasts, and what a short series takes from its panel."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxew._estimation.panel import Panel
from jaxew._models.steps import Inputs
from jaxew._options import option
from jaxew._tables import learning
from jaxew._tables.calendars import MIN_TIMES, Calendars, add_steps, check_overflow, modal_kind
from jaxew._tables.clock import MISSING, Clock, Usual
from jaxew._tables.codes import Coding, coding
from jaxew._tables.dataset import Dataset
from jaxew._tables.rules import DAYS, RULES, TICKS


class Learnt(NamedTuple):
    """The distinct lists of times in a dataset, on the clock of their `coding`, and a calendar for each."""

    coding: Coding
    times: Panel
    calendars: Calendars
    #: Which list each series has, or −1 if it has no rows, and how many have each.
    which: np.ndarray
    weights: np.ndarray


def own_calendars(data: Dataset) -> Learnt:
    """Each from its own series alone. The dataset must have some rows."""
    if "calendars" not in data.memo:
        times = Panel(data.all_ticks(), data.panel.offsets, Inputs(None, None))
        members, which = np.flatnonzero(times.lengths), np.full(len(data), -1)
        sums = times.reduce(np.add, pd.util.hash_array(times.y), np.uint64(0)) + times.lengths.astype(
            np.uint64
        )
        _, examples, which[members], weights = np.unique(sums[members], True, True, True)
        times = times.take(members[examples])
        coded = coding(data.clock, times.y)
        times = replace(times, y=coded.decode(times.y))
        if months := data.clock.months:
            found = learning.by_months(coded.clock, times, months)
        else:
            found = learning.learnt(coded.clock, times)
        data.memo["calendars"] = Learnt(coded, times, found, which, weights)
    return data.memo["calendars"]


def calendars(data: Dataset) -> Calendars:
    """`own_calendars`, with the panel's usual one for series that are too short to show theirs."""
    coded, times, found, _, weights = own_calendars(data)
    if data.clock.step is not None or (found.count >= MIN_TIMES).all():
        return found
    if "borrowed" not in data.memo:
        if usual := data.clock.usual or modal_kind(found.tally(weights)):
            found = learning.with_usual(found, times, usual)
        if coded.least_step:
            is_unknown = found.step == 0
            rule, step = np.where(is_unknown, TICKS, found.rule), found.step + coded.least_step * is_unknown
            found = replace(found, rule=rule, step=step)
        data.memo["borrowed"] = found
    return data.memo["borrowed"]


def step_counts(data: Dataset) -> Counter[Usual]:
    """How many series show each calendar. The counts of the parts of a panel add up to those of the whole."""
    if data.clock.step is not None or not data.panel.lengths.any():
        return Counter()
    learnt = own_calendars(data)
    return learnt.calendars.tally(learnt.weights)


def needs_panel_step(data: Dataset) -> np.ndarray:
    """Which series' step may depend on the others. An invalid one may have few distinct times."""
    is_unsure = (data.panel.lengths < MIN_TIMES) | np.isin(np.arange(len(data)), list(data.errors))
    return is_unsure & (data.clock.step is None)


def following_on_grid(clock: Clock, last: np.ndarray, count: int) -> np.ndarray:
    if (step := clock.fixed_ticks) is not None:
        return add_steps(clock, last[:, None], step, np.arange(1, count + 1))
    distinct, which = np.unique(last, return_inverse=True)
    future = np.empty((len(distinct), count), np.int64)
    for row, tick in zip(future, distinct, strict=True):
        try:
            grid = clock.grid(tick, count=count + 1)
        except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            check_overflow(clock, True)
        row[:] = grid[grid > tick][:count]
    return future[which]


def following(data: Dataset, count: int) -> np.ndarray:
    """The next `count` ticks of each series, a row each."""
    clock, lengths = data.clock, data.panel.lengths
    if data.ticks is None:
        return lengths[:, None] + np.arange(count)
    future, has_rows = np.full((len(data), count), MISSING), lengths > 0
    if clock.has_grid:
        future[has_rows] = following_on_grid(clock, data.ticks[data.panel.offsets[1:][has_rows] - 1], count)
    elif has_rows.any():
        (coded, times, _, which, _), found = own_calendars(data), calendars(data)
        if (found.step == 0).any():
            raise ValueError(
                f"one date does not show the step of a series: give {option('freq')} when fitting"
            )
        future[has_rows] = coded.encode(found.following(times.y[times.offsets[1:] - 1], count))[
            which[has_rows]
        ]
    return future


def clock_of_part(data: Dataset) -> Clock:
    """The clock for some of the series, of which the short ones keep the calendar of the whole."""
    if data.ticks is None or data.clock.usual is not None:
        return data.clock
    return replace(data.clock, usual=modal_kind(step_counts(data)))


def clock_apart(data: Dataset, member: int) -> Clock:
    """The clock for a series that is taken out of its panel. A short one keeps the step that it had there."""
    clock = data.clock
    if data.ticks is None or clock.step is not None or not 0 < data.panel.lengths[member] < MIN_TIMES:
        return clock
    (coded, _, _, which, _), found = own_calendars(data), calendars(data)
    _, index, step, _ = kind = found.kind(which[member])
    if not step:
        return clock
    # A `step` is saved with the fit, but not every calendar makes one.
    if not clock.fills_gaps and coded.clock is clock:
        if index == TICKS:
            nanoseconds = clock.kind == "dates" and 10**9 // clock.per_second
            return replace(clock, step=pd.offsets.Nano(step * nanoseconds) if nanoseconds else step)
        if offset := RULES[index].offset:
            return replace(clock, step=offset(step, int(found.detail[which[member]])))
    if not clock.fills_gaps and clock.kind == "periods" and index in (DAYS, TICKS):
        return replace(clock, step=step * (86_400 if index == DAYS else 1) // coded.least_step)
    return replace(clock, usual=(True, *kind[1:]))
