"""`freq=` as a step: a pandas frequency, a polars duration, or a whole number."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from jaxew._options import option
from jaxew._tables.clock import AUTO, Clock
from jaxew._tables.dataset import Dataset

# Each of polars' units, in months, days or nanoseconds.
_UNITS = {"y": (12, 0, 0), "q": (3, 0, 0), "mo": (1, 0, 0), "w": (0, 7, 0), "d": (0, 1, 0)}
_UNITS |= {unit: (0, 0, pd.Timedelta(1, unit).value) for unit in ("h", "ms", "us", "ns", "m", "s")}
_PART = re.compile(f"([0-9]+)({'|'.join(_UNITS)})")
_WANTED = {
    "integers": "a positive whole number",
    "periods": "the periods' own frequency",
    "dates": "a pandas frequency such as 'D' or 'MS', a polars duration such as '1mo'",
}


def _offset(freq: Any, data: Dataset) -> Any:
    if not isinstance(freq, str):
        return to_offset(freq)
    if weeks := re.fullmatch("([0-9]*)W", freq):  # which to pandas are Sundays alone
        freq = f"{weeks[1] or 1}w"
    # 1m is a minute to polars, and a month to pandas 2.
    is_month = re.fullmatch("[0-9]+m", freq) and not (
        data.names.polars and not data.clock.index(data.all_ticks()).is_normalized
    )
    if is_month or not freq or _PART.sub("", freq):
        return to_offset(freq)
    parts = [[int(count) * size for size in _UNITS[unit]] for count, unit in _PART.findall(freq)]
    months, days, nanoseconds = map(sum, zip(*parts, strict=True))
    if months:
        lengths = {"months": months, "days": days, "nanoseconds": nanoseconds}
        return pd.DateOffset(**{name: length for name, length in lengths.items() if length})
    return (
        to_offset(pd.Timedelta(days=days, nanoseconds=nanoseconds)) if nanoseconds else pd.offsets.Day(days)
    )


def _step(freq: Any, data: Dataset) -> Any:
    clock = data.clock
    if clock.kind == "dates":
        return _offset(freq, data)
    if clock.kind == "periods":
        step = to_offset(freq, is_period=True)
        return step.n if step.base == clock.dtype.freq.base else 0
    if isinstance(freq, str) and re.fullmatch("[0-9]+i", freq):
        return int(freq[:-1])
    return int(freq) if isinstance(freq, int | np.integer) else 0


def clock_with_freq(data: Dataset, freq: Any) -> Clock:
    if freq is None:
        return data.clock
    if isinstance(freq, str) and freq == AUTO:
        return replace(data.clock, fills_gaps=True)
    try:
        step = _step(freq, data)
    except (TypeError, ValueError, OverflowError):
        step = 0
    if getattr(step, "n", step) <= 0:
        kind = data.clock.kind
        raise ValueError(
            f"the times are {kind}, so {option('freq').rstrip('=')} must be {_WANTED[kind]}, or {AUTO!r}, "
            f"but it is {freq!r}"
        )
    return replace(data.clock, step=step, fills_gaps=True)
