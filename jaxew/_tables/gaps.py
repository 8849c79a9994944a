"""`freq=`: a row for each absent period, of missing values or, in a log, of zeros."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxew._estimation.blocks import put, take
from jaxew._estimation.panel import Panel, offsets_of, ranges
from jaxew._options import option
from jaxew._tables.calendars import MIN_TIMES, Calendars
from jaxew._tables.clock import AUTO, Clock
from jaxew._tables.dataset import Dataset
from jaxew._tables.errors import check_size
from jaxew._tables.frequency import own_calendars
from jaxew._tables.rules import DAY, DAYS, TICKS
from jaxew._tables.validation import filled_inputs


def steps_to_rows(calendars: Calendars, times: Panel) -> np.ndarray:
    """The steps from the row before to each row: over 1 after a gap, 0 for an extra row, and 1 at a start."""
    who = np.arange(len(times)).repeat(times.lengths)
    earlier = np.append(times.y[:1], times.y[:-1])
    earlier[times.offsets[:-1]] = times.y[times.offsets[:-1]]
    steps = calendars.steps_between(who, earlier, times.y)
    steps[times.offsets[:-1]] = 1
    return steps


def not_on_freq(clock: Clock, tick: int) -> str:
    freq = option("freq", f"{clock.months}mo" if clock.months else getattr(clock.step, "freqstr", clock.step))
    return (
        f"the time {clock.show(tick)} is not on {freq}; {option('freq', AUTO)} follows each series' own times"
    )


def _off_freq(data: Dataset, is_off: np.ndarray) -> Dataset:
    first = data.panel.first(is_off)
    members = np.flatnonzero(first < data.panel.lengths)
    ticks = data.ticks_at(members, first[members])
    return data.with_errors(
        {int(i): not_on_freq(data.clock, tick) for i, tick in zip(members, ticks, strict=True)}
    )


def spread_out(
    data: Dataset, places: np.ndarray, times: Callable[[np.ndarray], np.ndarray], last: int | None = None
) -> Dataset:
    """Each row at its place, counted from its series' first. `times` gives the ticks for the new lengths.

    Every valid series goes on to the `last` place, if there is one.
    """
    panel, owners = data.panel, data.owners()
    firsts, is_valid = panel.offsets[owners], ~np.isin(np.arange(len(data)), list(data.errors))
    positions = np.where(is_valid[owners], places - places[firsts], np.arange(len(places)) - firsts)
    lengths = panel.reduce(np.maximum, positions, -1) + 1
    if last is not None:
        lengths = np.where(is_valid, last + 1 - panel.reduce(np.minimum, places, last + 1), lengths)
    check_size(len(data), lengths.max(), lengths.sum())
    if lengths.sum() == len(places):
        return data
    rows = offsets_of(lengths)[owners] + positions

    def spread(array: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        filled = np.full((lengths.sum(), *array.shape[1:]), fill)
        filled[rows] = array
        return filled

    ticks = times(lengths)
    ticks[rows] = data.all_ticks()
    if not data.clock.fills_zeros:
        return replace(data, panel=panel.rearranged(spread, lengths), ticks=ticks)
    # A zero is an observation, so it needs inputs.
    before = spread(np.ones(len(rows), bool), False).cumsum() - 1
    inputs = take(filled_inputs(panel), before)
    put(inputs, rows, panel.inputs)
    return replace(data, panel=Panel(spread(panel.y, 0.0), offsets_of(lengths), inputs), ticks=ticks)


def _on_grids(data: Dataset, ticks: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place on a grid that holds its series' first time, or −1, and the grids end to end."""
    places, waiting = np.full(len(ticks), -1), np.arange(len(ticks))
    grids, size = [], 0
    # One grid serves all the series, unless some are out of phase, as every second week may be.
    while len(waiting):
        first = origins[waiting].min()
        grid = pd.Index(data.clock.grid(first, last=ticks[waiting].max()))
        mine = (origins[waiting] == first) | (grid.get_indexer(origins[waiting]) >= 0)
        found = grid.get_indexer(ticks[waiting[mine]])
        places[waiting[mine]] = np.where(found < 0, -1, found + size)
        grids.append(grid.to_numpy(np.int64))
        waiting, size = waiting[~mine], size + len(grid)
    return places, np.concatenate(grids)


def _places_on_grid(data: Dataset, ticks: np.ndarray) -> tuple[np.ndarray, Callable[..., np.ndarray]]:
    """Each row's place, or −1, and the ticks of series of some lengths."""
    origins, step = ticks[data.panel.offsets[data.owners()]], data.clock.fixed_ticks
    starts = np.minimum(data.panel.offsets[:-1], len(ticks) - 1)
    if step is None:
        places, grid = _on_grids(data, ticks, origins)
        return places, lambda lengths: grid.take(ranges(places[starts], lengths), mode="clip")
    places, rest = np.divmod(ticks - origins, step)
    places[rest != 0] = -1
    return places, lambda lengths: ticks[starts].repeat(lengths) + step * ranges(0 * starts, lengths)


def _all_on_grid(data: Dataset) -> Dataset:
    places, times = _places_on_grid(data, data.all_ticks())
    return spread_out(_off_freq(data, places < 0), places, times)


def _filled_on_grid(data: Dataset, ticks: np.ndarray) -> Dataset:
    """After an update few series have a gap, and the others are spared the work."""
    if (step := data.clock.fixed_ticks) is None:
        return _all_on_grid(data)
    jumps, offsets = np.flatnonzero(np.diff(ticks) != step) + 1, data.panel.offsets
    owners = np.searchsorted(offsets, jumps, "right") - 1
    members = np.unique(owners[jumps > offsets[owners]])
    if not len(members) or 4 * len(members) > len(data):
        return _all_on_grid(data) if len(members) else data
    filled = _all_on_grid(data.take(members))
    owners, times = members[filled.owners()], filled.all_ticks()
    before = data.rows_until(owners, times)
    is_new = data.ticks_at(owners, before - 1) != times
    errors = {int(members[i]): error for i, error in filled.errors.items()}
    return data.with_rows(filled.only(is_new), members, before[is_new]).with_errors(errors)


def is_off_freq(data: Dataset) -> np.ndarray:
    """The rows that do not keep to a given step, counted from their series' first."""
    ticks = data.all_ticks()
    if data.clock.has_grid:
        return _places_on_grid(data, ticks)[0] < 0
    _, times, calendars, which, _ = own_calendars(data)
    is_extra = steps_to_rows(calendars, times)[times.rows_of(which[which >= 0])[0]] == 0
    months = data.clock.index(ticks).tz_localize(None).to_numpy().astype("M8[M]").view(np.int64)
    return is_extra | ((months - months[data.panel.offsets[data.owners()]]) % data.clock.months > 0)


def _has_occurred(calendars: Calendars, times: Panel, who: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Whether a series has had each weekday and time of day. If not, it may be closed then."""
    clock, found = calendars.clock, np.ones(len(who), bool)
    if clock.kind != "dates":
        return found
    day, owners = DAY * clock.per_second, np.arange(len(times)).repeat(times.lengths)
    is_hourly = (calendars.rule == TICKS) & (day % np.maximum(calendars.step, 1) == 0)
    is_daily = is_hourly | ((calendars.rule == DAYS) & (calendars.step == 1))
    if not is_daily[who].any():
        return found
    had, new = (clock.local(own) // clock.per_second for own in (times.y, ticks))
    found &= ~is_daily[who] | np.isin(7 * who + new // DAY % 7, 7 * owners + had // DAY % 7)
    is_hourly &= times.y[times.offsets[1:] - 1] - day > times.y[times.offsets[:-1]]
    return found & (~is_hourly[who] | np.isin(DAY * who + new % DAY, DAY * owners + had % DAY))


def _filled_on_calendars(data: Dataset, ticks: np.ndarray) -> Dataset:
    coded, times, calendars, which, _ = own_calendars(data)
    owners, steps = np.arange(len(times)).repeat(times.lengths), steps_to_rows(calendars, times)
    members = which[which >= 0]
    rows = times.rows_of(members)[0]
    if data.clock.months:
        data = _off_freq(data, is_off_freq(data))
    else:
        steps[~(calendars.is_regular & (calendars.count >= MIN_TIMES))[owners]] = 1
    absent = np.maximum(steps - 1, 0)
    if not absent.any():
        return data
    sizes = times.lengths + times.reduce(np.add, absent, 0)
    check_size(len(data), sizes.max(), sizes[members].sum())
    # For each absent time, the row that it comes before.
    later, ahead = np.arange(len(absent)).repeat(absent), ranges(np.ones_like(absent), absent)
    new = calendars.after(owners[later], times.y[later - 1], ahead[:, None])[:, 0]
    kept = (new < times.y[later]) & ((ahead == 1) | (new > np.roll(new, 1)))
    kept &= (new > times.y[later - 1]) & _has_occurred(calendars, times, owners[later], new)
    places = np.arange(len(absent)) + np.bincount(later[kept], minlength=len(absent)).cumsum()
    filled = coded.encode(np.insert(times.y, later[kept], new[kept]))
    starts = places[times.offsets[:-1][which]]
    return spread_out(data, places[rows], lambda lengths: filled[ranges(starts, lengths)])


def with_gaps_filled(data: Dataset) -> Dataset:
    """A series with a time that is off a given frequency is invalid, and is left as it is."""
    if not data.clock.fills_gaps or data.ticks is None or not len(data.ticks):
        return data
    return (_filled_on_grid if data.clock.has_grid else _filled_on_calendars)(data, data.ticks)
