"""Heuristics for the default model: the seasonal period of the dates, and a distribution for the values."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxew._files.layouts import ParsedTable
from jaxew._tables.clock import Clock, to_ticks

_SERIES_SEEN = 2000
# Above this mean, counts are close to continuous, and a trend and a season matter more.
_SMALL_COUNT = 20
_HOUR, _DAY = 3600, 86_400


class Frequency(NamedTuple):
    adjective: str
    #: The value of --freq that would fill gaps, if there is one.
    alias: str
    #: The steps in a season, or 0 if the times do not show it.
    period: int
    #: The least and the most seconds in a step.
    seconds: tuple[float, float]


_FREQUENCIES = (
    Frequency("quarter-hourly", "15min", 96, (900, 900)),
    Frequency("half-hourly", "30min", 48, (1800, 1800)),
    Frequency("hourly", "h", 24, (_HOUR, _HOUR)),
    Frequency("daily", "D", 7, (23 * _HOUR, 25 * _HOUR)),
    Frequency("weekly", "7D", 52, (167 * _HOUR, 169 * _HOUR)),
    Frequency("monthly", "", 12, (26 * _DAY, 35 * _DAY)),
    Frequency("quarterly", "", 4, (87 * _DAY, 94 * _DAY)),
    Frequency("yearly", "", 1, (363 * _DAY, 372 * _DAY)),
)
_WORKDAYS = Frequency("on working days", "B", 1, (_DAY, 3 * _DAY))


def _named(step: pd.DateOffset, last: pd.Timestamp) -> Frequency | None:
    if last.day == 1 and "months" in step.kwds:
        step = pd.offsets.MonthBegin(step.months)
    start = pd.Timestamp("2001-01-01").as_unit("s") + step
    seconds = (start + step - start).total_seconds()
    found = next((one for one in _FREQUENCIES if one.seconds[0] <= seconds <= one.seconds[1]), None)
    is_anchored = isinstance(step, pd.offsets.MonthBegin | pd.offsets.MonthEnd)
    return found._replace(alias=step.freqstr) if found and is_anchored else found


def frequency_of(times: pd.Index, ids: Any = None) -> tuple[Frequency | None, int]:
    """The frequency of rows that are sorted by id and time, and how many steps between them are longer."""
    from jaxew._tables.frequency import typical_step  # which imports JAX

    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    ticks, clock = to_ticks(times) or (np.arange(len(times)), Clock())
    owners = np.zeros(len(ticks), int) if ids is None else pd.factorize(ids)[0]
    gaps = np.diff(ticks)[np.diff(owners) == 0]
    try:
        step = typical_step(clock, ticks, owners)
        found = _named(step, times[-1]) if isinstance(step, pd.DateOffset) else None
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):  # centuries apart
        return None, 0
    if isinstance(step, int) and not (gaps % step).any():
        return Frequency(f"{step} apart", str(step), 0, (step, step)), int((gaps > step).sum())
    if found is None:
        return None, 0
    if found.alias == "D" and len(gaps) > 7 and (times.day_of_week >= 5).mean() < 0.15:
        return _WORKDAYS, 0  # holidays are not missing values, and they would shift a weekly season
    return found, int((gaps.view(f"m8[{clock.unit}]") / np.timedelta64(1, "s") > found.seconds[1]).sum())


def _sample_series(parsed: ParsedTable) -> list[np.ndarray]:
    """The observed values of series from all over the table."""
    frame = parsed.frame
    if parsed.id is None:
        found = list(frame[parsed.values].to_numpy().T[:: 1 + len(parsed.values) // _SERIES_SEEN])
    else:
        starts = np.flatnonzero(np.diff(pd.factorize(frame[parsed.id])[0], prepend=-1, append=-1))
        y, spans = frame[parsed.values[0]].to_numpy(), np.c_[starts[:-1], starts[1:]]
        found = [y[start:stop] for start, stop in spans[:: 1 + len(spans) // _SERIES_SEEN]]
    return [seen for y in found if len(seen := y[np.isfinite(y)])]


def _autocorrelation(y: np.ndarray, lags: int = 1) -> float:
    """The mean of the first autocorrelations."""
    centred = y - y.mean()
    products = [centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]
    return float(np.mean(products) / max(centred @ centred, 1e-300))


def _is_like_returns(y: np.ndarray) -> bool:
    if len(y) < 250 or not 1e-30 < np.abs(y).max() < 1e30 or abs(y.mean()) > 0.2 * y.std():
        return False
    return abs(_autocorrelation(y)) < 0.2 and _autocorrelation(np.abs(y), 5) > 0.05


def distribution_for(parsed: ParsedTable, has_n: bool) -> tuple[str, str]:
    """A distribution whose support holds every series, and the reason for it."""
    y, series = parsed.frame[parsed.values].to_numpy(), _sample_series(parsed)
    y = y[np.isfinite(y)]
    if len(y) and y.min() >= 0 and not (y % 1).any():
        if y.max() == 1 and not has_n and len(y) >= 30:
            return "bernoulli", "every value is 0 or 1"
        if has_n:
            return "negative-binomial", "the values are counts, with an exposure"
        if series and np.median([one.mean() for one in series]) < _SMALL_COUNT:
            return "negative-binomial", f"the values are small counts, {np.mean(y == 0):.0%} of them 0"
    if not has_n and 2 * sum(map(_is_like_returns, series)) > len(series):
        return "gaussian-variance", "the values scatter about 0 with a spread that moves, as returns do"
    return "gaussian-mean", "the values are amounts with a level to follow"
