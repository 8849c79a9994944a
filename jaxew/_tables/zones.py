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
    """The instants in a zone that has these offsets, in seconds east of UTC. If none has, in UTC."""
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
