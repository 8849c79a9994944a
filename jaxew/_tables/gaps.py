"""`freq=`: a row of missing values for each absent period."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxew._estimation.panel import offsets_of, ranges
from jaxew._options import option
from jaxew._tables.clock import Clock
from jaxew._tables.dataset import Dataset
from jaxew._tables.errors import check_size


def fixed_ticks(clock: Clock) -> int | None:
    """The clock's step in ticks, unless it follows the calendar. A day may have 23 or 25 hours."""
    if clock.kind != "dates":
        return clock.step
    is_day = isinstance(clock.step, pd.offsets.Day)
    if (is_day and clock.zone is not None) or not (is_day or isinstance(clock.step, pd.offsets.Tick)):
        return None
    ticks, rest = divmod(clock.step.nanos, pd.Timedelta(1, clock.unit).value)
    if rest:
        raise ValueError(f"freq is {clock.step.freqstr}, which times of the type {clock.dtype} cannot hold")
    return ticks


def calendar(clock: Clock, first: int, *, last: int | None = None, count: int | None = None) -> np.ndarray:
    """The ticks of the clock's calendar step from `first`, up to `last` or `count` of them."""
    start, end = clock.wall(np.array([first, first if last is None else last]))
    dates = pd.date_range(start, None if last is None else end, count, clock.step, unit=clock.unit)
    return clock.from_wall(dates.to_numpy())


def _on_calendar(data: Dataset, ticks: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place on a grid that holds its series' first time, or −1, and the grids end to end."""
    places, waiting = np.full(len(ticks), -1), np.arange(len(ticks))
    grids, size = [], 0
    # One grid serves all the series, unless some are out of phase, as every second week may be.
    while len(waiting):
        first = origins[waiting].min()
        grid = pd.Index(calendar(data.clock, first, last=ticks[waiting].max()))
        mine = (origins[waiting] == first) | (grid.get_indexer(origins[waiting]) >= 0)
        found = grid.get_indexer(ticks[waiting[mine]])
        places[waiting[mine]] = np.where(found < 0, -1, found + size)
        grids.append(grid.to_numpy(np.int64))
        waiting, size = waiting[~mine], size + len(grid)
    return places, np.concatenate(grids)


def with_gaps_filled(data: Dataset) -> Dataset:
    """A series with a time that is off the frequency is invalid, and is left as it is."""
    if not data.clock.fills_gaps or data.ticks is None or not len(data.ticks):
        return data
    panel, ticks, owners = data.panel, data.ticks, data.owners()
    firsts, step = panel.offsets[owners], fixed_ticks(data.clock)
    if step is None:
        places, grid = _on_calendar(data, ticks, ticks[firsts])
    else:
        places, rest = np.divmod(ticks - ticks[firsts], step)
        places[rest != 0] = -1
    off_grid = panel.first(places < 0)
    freq = option("freq", getattr(data.clock.step, "freqstr", data.clock.step))
    data = data.with_errors(
        {
            i: f"the time {data.clock.show(ticks[panel.offsets[i] + off_grid[i]])} is not on {freq}"
            for i in np.flatnonzero(off_grid < panel.lengths).tolist()
        }
    )
    regular = ~np.isin(np.arange(len(data)), list(data.errors))
    positions = np.where(regular[owners], places - places[firsts], np.arange(len(ticks)) - firsts)
    lengths = panel.reduce(np.maximum, positions, -1) + 1
    check_size(len(data), lengths.max(), lengths.sum())
    if lengths.sum() == len(ticks):
        return data
    rows = offsets_of(lengths)[owners] + positions

    def spread(array: np.ndarray) -> np.ndarray:
        filled = np.full((lengths.sum(), *array.shape[1:]), np.nan)
        filled[rows] = array
        return filled

    starts = np.minimum(panel.offsets[:-1], len(ticks) - 1)
    if step is None:
        filled = grid.take(ranges(places[starts], lengths), mode="clip")
    else:
        filled = np.repeat(ticks[starts], lengths) + step * ranges(0 * starts, lengths)
    filled[rows] = ticks
    return replace(data, panel=panel.rearranged(spread, lengths), ticks=filled)
