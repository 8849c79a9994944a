"""Times as int64 ticks, and their conversion back to the original type."""

import contextlib
import datetime
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxew._tables.errors import DataError
from jaxew._tables.zones import in_local_time

_INTEGER = np.dtype("int64")
MISSING = np.iinfo(np.int64).min
#: The `freq` that stands for each series' own calendar.
AUTO = "auto"
#: A kind of calendar: whether series with enough times show it, its rule, its step, and its detail.
Usual = tuple[bool, int, int, int | bytes]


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
    #: For a part of a panel: the calendar that is usual in the whole.
    usual: Usual | None = None
    #: Whether the steps that it fills are zeros instead, up to the last time of any series.
    fills_zeros: bool = False
    #: How many ticks make a `dt` of 1, if the times supply that.
    dt_ticks: int | None = None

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

    @property
    def per_second(self) -> int:
        return 10**9 // pd.Timedelta(1, self.unit).value

    @property
    def months(self) -> int:
        """The step, if it is some months with no day named. Each series then keeps its own day."""
        if (
            type(self.step) is not pd.DateOffset
            or not self.step.kwds
            or set(self.step.kwds) - {"months", "years"}
        ):
            return 0
        return self.step.n * (self.step.kwds.get("months", 0) + 12 * self.step.kwds.get("years", 0))

    @property
    def has_grid(self) -> bool:
        """Whether the step alone gives the times, so that no calendar has to be learnt."""
        return self.step is not None and not self.months

    @property
    def fixed_ticks(self) -> int | None:
        """The step in ticks, unless it follows the calendar. A day may have 23 or 25 hours."""
        if self.kind != "dates":
            return self.step
        is_day = isinstance(self.step, pd.offsets.Day)
        if (is_day and self.zone is not None) or not (is_day or isinstance(self.step, pd.offsets.Tick)):
            return None
        ticks, rest = divmod(self.step.nanos, pd.Timedelta(1, self.unit).value)
        if rest:
            raise ValueError(f"freq is {self.step.freqstr}, which times of the type {self.dtype} cannot hold")
        return ticks

    def grid(self, first: int, *, last: int | None = None, count: int | None = None) -> np.ndarray:
        """The ticks of a step that follows the calendar, from `first` up to `last`, or `count` of them."""
        start, end = self.wall(np.array([first, first if last is None else last]))
        dates = pd.date_range(start, None if last is None else end, count, self.step, unit=self.unit)
        return self.from_local(dates.asi8)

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

    def local(self, ticks: np.ndarray) -> np.ndarray:
        """Local wall-clock times, as ticks."""
        return self.wall(ticks).view(np.int64)

    def from_local(self, local: np.ndarray) -> np.ndarray:
        if self.zone is None:
            return local
        dates = pd.DatetimeIndex(local.ravel().view(f"M8[{self.unit}]"))
        dates = dates.tz_localize(self.zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")
        return dates.asi8.reshape(local.shape)

    def tick_of(self, time: Any, name: str) -> int:
        """A time that the caller wrote. One without a zone is local."""
        given = pd.Index([time])
        with contextlib.suppress(TypeError, ValueError):
            if self.kind == "periods" and not pd.api.types.is_number(time):
                given = pd.PeriodIndex([pd.Period(time, self.dtype.freq)])
            elif self.kind == "integers" and isinstance(time, str):
                given = pd.Index([int(time)])
        ticks, clock = to_ticks(given) or (np.array([MISSING]), self)
        if clock.kind != self.kind or ticks[0] == MISSING:
            wanted = "a whole number" if self.kind == "integers" else "a date, such as '2025-03-02'"
            raise ValueError(f"the times are {self.kind}, so {name} must be {wanted}, but it is {time!r}")
        if clock.zone is None and self.zone is not None:
            naive = Clock(np.dtype(f"M8[{self.unit}]"))
            return int(self.from_local(naive.converted(ticks, clock))[0])
        return int(self.converted(ticks, clock)[0])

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


def _parsed(times: pd.Index) -> pd.Index | None:
    """Date objects and ISO 8601 text as dates. Other text could be day first or month first."""
    codes, distinct = pd.factorize(times)
    if not all(isinstance(value, str | datetime.date) for value in distinct):
        return None
    for utc in (False, True):  # offsets that differ, as across a change of the clocks, need the second
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(np.asarray(distinct, object), format="ISO8601", utc=utc)
            if utc and None not in (offsets := [pd.Timestamp(value).utcoffset() for value in distinct]):
                dates = in_local_time(dates, np.array(offsets, "m8[s]").view(np.int64))
            if isinstance(dates, pd.DatetimeIndex):
                return dates.take(codes, fill_value=pd.NaT)
    return None


def to_ticks(times: pd.Index) -> tuple[np.ndarray, Clock] | None:
    """The ticks and their clock, or None if these are not times. A missing time is `MISSING`."""
    if isinstance(times.dtype, pd.ArrowDtype) and times.dtype.kind == "M":
        arrow = times.dtype.pyarrow_dtype
        unit, zone = getattr(arrow, "unit", "us"), getattr(arrow, "tz", None)
        times = pd.DatetimeIndex(times.array.__arrow_array__().to_numpy().astype(f"M8[{unit}]"))
        times = times if zone is None else times.tz_localize("UTC").tz_convert(zone)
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
        if known.dtype != _INTEGER and len(known) and np.abs(known.astype(float)).max() >= 2.0**63:
            return None
        dtype = known.dtype if known.dtype.kind in "iu" else _INTEGER
        return np.where(times.isna(), MISSING, known.astype(np.int64)), Clock(dtype)
    dates = times if isinstance(times, pd.DatetimeIndex) else _parsed(times)
    if dates is None:
        return None
    forward = dates.freq is not None and dates.freq.n > 0
    return dates.asi8.copy(), Clock(dates.dtype, step=dates.freq if forward else None)
