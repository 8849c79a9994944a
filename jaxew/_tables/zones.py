"""The time zone behind times that carry only their offsets from UTC, as text does."""

import datetime
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

# Many zones share their offsets, so the best known of each group is tried first.
_BEST_KNOWN = (
    "Europe/Paris Europe/London Europe/Athens America/New_York America/Chicago America/Denver "
    "America/Los_Angeles America/Halifax America/Anchorage Australia/Sydney Australia/Adelaide "
    "Pacific/Auckland America/Santiago America/Sao_Paulo America/Mexico_City Asia/Jerusalem"
)


def _names() -> Iterator[str]:
    yield from _BEST_KNOWN.split()
    yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)


def offsets_of(times: pd.DatetimeIndex) -> np.ndarray:
    """Seconds east of UTC."""
    return (times.tz_localize(None) - times.tz_convert(None)).to_numpy() // np.timedelta64(1, "s")


def in_local_time(instants: pd.DatetimeIndex, offsets: np.ndarray) -> pd.DatetimeIndex:
    """The instants in a zone that has these offsets, in seconds east of UTC. If none has, as they are."""
    distinct, examples = np.unique(offsets, return_index=True)
    if len(distinct) == 1:
        return instants.tz_convert(datetime.timezone(datetime.timedelta(seconds=int(distinct[0]))))
    probes = [instants[i].floor("s").to_pydatetime() for i in examples]
    for name in _names():
        zone = zoneinfo.ZoneInfo(name)
        if [probe.astimezone(zone).utcoffset().total_seconds() for probe in probes] == distinct.tolist():
            local = instants.tz_convert(name)
            if (offsets_of(local) == offsets).all():
                return local
    return instants


def joint_zone(earlier: pd.DatetimeIndex, later: pd.DatetimeIndex) -> datetime.tzinfo:
    """For times at one offset that go on at another: a zone with both, if it steadies the times of day."""
    fixed = earlier.append(later.tz_convert(earlier.tz))
    local = in_local_time(fixed, np.append(offsets_of(earlier), offsets_of(later)))
    return min(fixed, local, key=lambda times: len(pd.unique(times.hour * 60 + times.minute))).tz


def name_of(zone: datetime.tzinfo) -> str:
    """A zone's name in the tz database, which has fixed offsets only in whole hours. Others become UTC."""
    if not isinstance(zone, datetime.timezone):
        return str(zone)
    hours, rest = divmod(zone.utcoffset(None), datetime.timedelta(hours=1))
    return "UTC" if rest or not hours else f"Etc/GMT{-hours:+}"
