"""Series that end early, brought up to one time: a forecast's origin, or the end of a sales log."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxew._estimation.blocks import take
from jaxew._estimation.panel import Panel, offsets_of, ranges
from jaxew._models.steps import Inputs
from jaxew._options import option
from jaxew._tables import frequency
from jaxew._tables.calendars import MIN_TIMES
from jaxew._tables.clock import AUTO, MISSING, to_ticks
from jaxew._tables.dataset import Dataset
from jaxew._tables.durations import clock_with_freq
from jaxew._tables.errors import DataError, check_size
from jaxew._tables.gaps import spread_out, with_gaps_filled
from jaxew._tables.overview import overview
from jaxew._tables.validation import filled_inputs


class Log(NamedTuple):
    """`absent="zero"` for a part of a table: the distinct times of the whole."""

    times: pd.Index


def is_log(absent: Any) -> bool:
    if not isinstance(absent, Log) and not (isinstance(absent, str) and absent in ("missing", "zero")):
        raise ValueError(f"{option('absent').rstrip('=')} must be 'missing' or 'zero', but it is {absent!r}")
    return absent != "missing"


def carried_x(count: int) -> str:
    return f"{count:,} absent rows are zeros with the x of the row before them; if it differed, add them"


def _steps_until(data: Dataset, members: np.ndarray, end: int) -> tuple[np.ndarray, np.ndarray]:
    """The series and the tick of each step after the members' last rows, up to the `end`."""
    data, count, owners, ticks = replace(data, clock=frequency.clock_of_part(data)), 4, [], []
    while len(members):
        # A grid needs only the last row, but a calendar is learnt from them all.
        start = (data.panel.lengths[members] - 1) * data.clock.has_grid
        future = frequency.following(data.take(members, start), count)
        is_there, last = future[:, -1] >= end, data.last_ticks[members].astype(float)
        needed = count * (end - last) / (future[:, -1] - last)
        check_size(len(members), int(needed.max()), int(needed.sum()))
        series, steps = np.nonzero(is_there[:, None] & (future <= end))
        owners.append(members[series])
        ticks.append(future[series, steps])
        members, count = members[~is_there], 4 * count
    order = np.concatenate(owners).argsort(kind="stable")
    return np.concatenate(owners)[order], np.concatenate(ticks)[order]


def brought_to(data: Dataset, end: int, y: float = np.nan) -> Dataset:
    """With a row of `y` at each step up to the `end`. Its inputs are those of the row before."""
    members = np.flatnonzero((data.last_ticks < end) & (data.panel.lengths > 0))
    if not len(members):
        return data
    owners, ticks = _steps_until(data, members, end)
    inputs = take(filled_inputs(data.panel), data.panel.offsets[owners + 1] - 1)
    rows = np.full((len(ticks), *data.panel.y.shape[1:]), y)
    panel = Panel(rows, offsets_of(np.bincount(owners, minlength=len(data))), inputs)
    new = replace(data, panel=panel, ticks=None if data.ticks is None else ticks, groups=None)
    return data.with_rows(new, np.arange(len(data)))


def _whole_log(data: Dataset, absent: Any) -> Dataset:
    """One series with every time. An item that seldom sells shows no calendar, but the whole log does."""
    times = data.all_ticks()
    if isinstance(absent, Log) and (found := to_ticks(absent.times)):
        times = np.append(times, data.clock.converted(found[0][found[0] != MISSING], found[1]))
    times = np.sort(pd.unique(times))
    return Dataset(
        Panel(np.zeros(len(times)), np.array([0, len(times)]), Inputs()), pd.RangeIndex(1), times, data.clock
    )


def with_log_step(data: Dataset, absent: Any) -> Dataset:
    """With the step that a log's times show, unless it has one or is closed at some times."""
    if data.clock.step is not None or not len(data.panel.y):
        return data
    whole = _whole_log(data, absent)
    if len(whole.panel.y) < MIN_TIMES or (calendar := overview(whole)) is None:
        raise DataError(f"the log's times do not show which steps are absent: give {option('freq')}")
    if calendar.grid == AUTO or calendar.is_ever_closed or calendar.extras:
        return data
    freq = int(calendar.grid) if calendar.grid.isdecimal() else calendar.grid
    return replace(data, clock=clock_with_freq(data, freq))


def completed(data: Dataset, absent: Any = None) -> Dataset:
    """With a row for each absent step that its clock fills."""
    if not data.clock.fills_zeros or not len(data.panel.y):
        return with_gaps_filled(data)
    whole = _whole_log(data, absent)
    if data.clock.step is not None:
        return brought_to(with_gaps_filled(data), whole.last_ticks[0], 0.0)
    times = with_gaps_filled(whole).all_ticks()
    places = np.searchsorted(times, data.all_ticks())
    firsts = data.panel.reduce(np.minimum, places, 0)
    return spread_out(
        data, places, lambda lengths: times.take(ranges(firsts, lengths), mode="clip"), len(times) - 1
    )
