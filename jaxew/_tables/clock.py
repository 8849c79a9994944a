"""Times as int64 ticks, and their conversion back to the original type."""

import contextlib
import datetime
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from jaxew._tables.errors import DataError

_INTEGER = np.dtype("int64")
MISSING = np.iinfo(np.int64).min
#: A step as `frequency` has it: whether series with enough times show it, its rule, and its size.
Usual = tuple[int, int, int]


@dataclass(frozen=True)
class Clock:
    """What ticks mean: integers, the ordinals of periods, or UTC instants in the unit of a datetime type."""

    #: A pandas type: int64, period[M], datetime64[us, Europe/Paris] and so on.
    dtype: Any = _INTEGER
    #: Whether polars had them as dates without a time of day.
    dates_only: bool = False
    #: The step, where it is known: a pandas offset for datetimes, and a number of ticks otherwise.
    step: Any = None
    #: Whether absent steps are missing values, which is so when the caller gave `freq`.
    fills_gaps: bool = False
    #: For a part of a panel: the step that is usual in the whole.
    usual: Usual | None = None

    @property
    def kind(self) -> str:
        if isinstance(self.dtype, pd.PeriodDtype):
            return "periods"
        return "dates" if self.dtype.kind == "M" else "integers"

    @property
    def zone(self) -> Any:
        return getattr(self.dtype, "tz", None)

    @property
    def unit(self) -> str:
        return self.dtype.unit if self.zone is not None else np.datetime_data(self.dtype)[0]

    def index(self, ticks: np.ndarray) -> pd.Index:
        if self.kind == "periods":
            return pd.PeriodIndex.from_ordinals(ticks, freq=self.dtype.freq)
        if self.kind == "integers":
            fits = (
                not len(ticks)
                or np.iinfo(self.dtype).min <= ticks.min() <= ticks.max() <= np.iinfo(self.dtype).max
            )
            return pd.Index(ticks.astype(self.dtype) if fits else ticks)
        dates = pd.DatetimeIndex(ticks.view(f"M8[{self.unit}]"))
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def show(self, tick: int) -> str:
        return str(self.index(np.array([tick], np.int64))[0]).removesuffix(" 00:00:00")

    def wall(self, ticks: np.ndarray) -> np.ndarray:
        """Local wall-clock times, as datetime64."""
        return self.index(ticks.ravel()).tz_localize(None).to_numpy().reshape(ticks.shape)

    def from_wall(self, wall: np.ndarray) -> np.ndarray:
        dates = pd.DatetimeIndex(wall.ravel()).as_unit(self.unit)
        if self.zone is not None:
            dates = dates.tz_localize(
                self.zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward"
            )
        return dates.asi8.reshape(wall.shape)

    def converted(self, ticks: np.ndarray, source: "Clock") -> np.ndarray:
        """Ticks of another clock, as ticks of this one."""
        same_zoning = (self.zone is None) == (source.zone is None)
        if (
            self.kind != source.kind
            or not same_zoning
            or (self.kind == "periods" and self.dtype != source.dtype)
        ):
            raise DataError(f"the times are {source.dtype}, but the earlier ones are {self.dtype}")
        if self.kind != "dates" or self.unit == source.unit:
            return ticks
        dates = source.index(ticks)
        rounded = dates.as_unit(self.unit)
        if ((rounded != dates) & dates.notna()).any():
            raise DataError(f"the times are {source.dtype}, and finer than {self.dtype} can hold")
        return rounded.asi8

    def with_freq(self, freq: Any) -> "Clock":
        if freq is None:
            return self
        try:
            if self.kind == "integers":
                step: Any = freq if isinstance(freq, int | np.integer) else 0
            elif self.kind == "periods":
                step = to_offset(freq, is_period=True)
                step = step.n if step.base == self.dtype.freq.base else 0
            else:
                step = to_offset(freq)
        except (TypeError, ValueError):
            step = 0
        if getattr(step, "n", step) <= 0:
            wanted = {"integers": "a positive whole number", "periods": "the periods' own frequency"}
            wanted["dates"] = "a pandas frequency, such as 'D' or 'MS'"
            raise ValueError(
                f"the times are {self.kind}, so freq must be {wanted[self.kind]}, but it is {freq!r}"
            )
        return replace(self, step=step if self.kind == "dates" else int(step), fills_gaps=True)


def _parsed(times: pd.Index) -> pd.Index | None:
    """Date objects and ISO 8601 text as dates. Other text could be day first or month first."""
    codes, distinct = pd.factorize(times)
    if not all(isinstance(value, str | datetime.date) for value in distinct):
        return None
    for utc in (False, True):  # offsets that differ, as across a change of the clocks, need the second
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(np.asarray(distinct, object), format="ISO8601", utc=utc)
            if isinstance(dates, pd.DatetimeIndex):
                return dates.take(codes, fill_value=pd.NaT)
    return None


def to_ticks(times: pd.Index) -> tuple[np.ndarray, Clock] | None:
    """The ticks and their clock, or None if these are not times. A missing time is `MISSING`."""
    if isinstance(times.dtype, pd.CategoricalDtype | pd.ArrowDtype):
        times = pd.Index(np.asarray(times.astype(object)))
    if pd.api.types.is_object_dtype(times):
        times = times.infer_objects()
    if isinstance(times, pd.PeriodIndex):
        return times.asi8.copy(), Clock(times.dtype)
    if pd.api.types.is_numeric_dtype(times) and not pd.api.types.is_bool_dtype(times):
        known = times.fillna(0).to_numpy()
        if known.dtype.kind == "f" and not (np.isfinite(known) & (known == np.floor(known))).all():
            return None
        dtype = known.dtype if known.dtype.kind in "iu" else _INTEGER
        return np.where(times.isna(), MISSING, known.astype(np.int64)), Clock(dtype)
    dates = times if isinstance(times, pd.DatetimeIndex) else _parsed(times)
    if dates is None:
        return None
    forward = dates.freq is not None and dates.freq.n > 0
    return dates.asi8.copy(), Clock(dates.dtype, step=dates.freq if forward else None)
