"""What the data look like, as far as choosing a model needs."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxew._files.arranging import Reading

_SERIES_SEEN = 2000
# Above this mean, counts are close to continuous, and a trend and a season matter more.
_SMALL_COUNT = 20
_HOUR = 3600


class Pace(NamedTuple):
    adjective: str
    freq: str
    #: The steps in a season, or 0 if the times do not show it.
    period: int
    #: The least and the most seconds in a step.
    seconds: tuple[float, float]


_PACES = (
    Pace("quarter-hourly", "15min", 96, (900, 900)),
    Pace("half-hourly", "30min", 48, (1800, 1800)),
    Pace("hourly", "h", 24, (_HOUR, _HOUR)),
    Pace("daily", "D", 7, (23 * _HOUR, 25 * _HOUR)),
    Pace("weekly", "7D", 52, (167 * _HOUR, 169 * _HOUR)),
    Pace("monthly", "MS", 12, (26 * 24 * _HOUR, 35 * 24 * _HOUR)),
    Pace("quarterly", "QS", 4, (87 * 24 * _HOUR, 94 * 24 * _HOUR)),
    Pace("yearly", "", 1, (363 * 24 * _HOUR, 372 * 24 * _HOUR)),
)
_WORKDAYS = Pace("on working days", "B", 1, (23 * _HOUR, 73 * _HOUR))


def times_of(reading: Reading) -> pd.Index:
    return reading.frame.index if reading.id is None else pd.Index(reading.frame[reading.time])


def pace_of(times: pd.Index, ids: Any = None) -> tuple[Pace | None, int]:
    """The usual step of rows that are in order within their ids, and how many steps are longer."""
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    is_dated, steps = isinstance(times, pd.DatetimeIndex), times[1:] - times[:-1]
    gaps = np.asarray(steps.total_seconds() if is_dated else steps)
    gaps = gaps if ids is None else gaps[np.diff(pd.factorize(ids)[0]) == 0]
    usual = np.quantile(gaps, 0.25, method="lower") if len(gaps) else 0
    if not is_dated:
        if usual <= 0 or (gaps % usual).any():
            return None, 0
        return Pace(f"{usual} apart", str(usual), 0, (usual, usual)), int((gaps > usual).sum())
    pace = next((pace for pace in _PACES if pace.seconds[0] <= usual <= pace.seconds[1]), None)
    if pace is None:
        return None, 0
    if pace.freq == "D" and len(gaps) > 7 and (times.day_of_week >= 5).mean() < 0.15:
        return _WORKDAYS, 0  # holidays are not missing values, and they would shift a weekly season
    if pace.freq in ("MS", "QS"):
        unit = "Q" if pace.freq == "QS" and (times.month % 3 == (times[0].day == 1)).all() else "M"
        end = "S" if (times.day == 1).all() else "E" if times.is_month_end.all() else ""
        pace = pace._replace(freq=end and "3" * (pace.period == 4 and unit == "M") + unit + end)
    return pace, int((gaps > pace.seconds[1]).sum())


def _some_series(reading: Reading) -> list[np.ndarray]:
    """The observed values of series from all over the table."""
    frame = reading.frame
    if reading.id is None:
        found = list(frame[reading.values].to_numpy().T[:: 1 + len(reading.values) // _SERIES_SEEN])
    else:
        starts = np.flatnonzero(np.diff(pd.factorize(frame[reading.id])[0], prepend=-1, append=-1))
        y, spans = frame[reading.values[0]].to_numpy(), np.c_[starts[:-1], starts[1:]]
        found = [y[start:stop] for start, stop in spans[:: 1 + len(spans) // _SERIES_SEEN]]
    return [seen for y in found if len(seen := y[np.isfinite(y)])]


def _persistence(y: np.ndarray, lags: int = 1) -> float:
    """The mean of the first autocorrelations."""
    centred = y - y.mean()
    products = [centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]
    return float(np.mean(products) / max(centred @ centred, 1e-300))


def _is_like_returns(y: np.ndarray) -> bool:
    if len(y) < 250 or not 1e-30 < np.abs(y).max() < 1e30 or abs(y.mean()) > 0.2 * y.std():
        return False
    return abs(_persistence(y)) < 0.2 and _persistence(np.abs(y), 5) > 0.05


def distribution_for(reading: Reading, has_n: bool) -> tuple[str, str]:
    """A distribution that no series falls outside of, and the reason."""
    y, series = reading.frame[reading.values].to_numpy(), _some_series(reading)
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
