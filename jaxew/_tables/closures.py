"""Which weekdays and times of day a series is closed on, told apart from rows that are absent by chance."""

from typing import Any, NamedTuple

import numpy as np

from jaxew._estimation.panel import Panel

# A time is closed only if it was missed this often. It may still have a stray row, on this share of them.
_MIN_MISSES, _STRAY_SHARE = 2, 0.2
#: A series that has this share of its open times is dense, and can show strays and finer patterns.
DENSE = 0.8
# How likely a pattern may be by chance: if it explains every absent row, if not, and for each closed time.
_CHANCE_IF_WHOLE, _CHANCE, _CHANCE_OF_EACH = 0.01, 0.001, 0.02
# As bits from Monday up: Saturday and Sunday, then Sunday, Friday and Saturday, and Friday.
_WEEKENDS = (0b1100000, 0b1000000, 0b0110000, 0b0010000)
BITS = 1 << np.arange(7)
# Row 7 w + k: the k weekdays that follow weekday w.
_SKIPPED = ((np.arange(7) - np.arange(49)[:, None] // 7 - 1) % 7 < np.arange(49)[:, None] % 7).astype(int)


class Week(NamedTuple):
    #: [series, weekday, time of day]
    is_open: np.ndarray
    #: The share of the open times that have a row.
    density: np.ndarray
    #: Whether the rows are just the open times.
    is_exact: np.ndarray


def _log_choose(n: np.ndarray, k: np.ndarray) -> np.ndarray:
    from scipy.special import gammaln  # which is slow to import

    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _totals(seen: np.ndarray, chances: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (seen * where).sum(axis=1), (chances * where).sum(axis=1)


def _share(seen: np.ndarray, chances: np.ndarray, where: np.ndarray) -> np.ndarray:
    rows, places = _totals(seen, chances, where)
    return rows / np.maximum(places, 1)


def _closed(seen: np.ndarray, chances: np.ndarray, *, are_weekdays: bool = False) -> np.ndarray:
    """[series, time]: the times that had too few rows for their chances, were rows scattered at random."""
    is_rare = (chances >= _MIN_MISSES) & (seen <= _STRAY_SHARE * chances)
    closed = is_rare & ((seen == 0) | (_share(seen, chances, ~is_rare) >= DENSE)[:, None])
    rows, places = _totals(seen, chances, ~closed)
    closed &= ((places - rows + 1) / (places + 2))[:, None] ** chances <= _CHANCE_OF_EACH
    (rows, places), (strays, misses) = _totals(seen, chances, ~closed), _totals(seen, chances, closed)
    # Any set of as many times would have been noticed too, but a weekend is expected.
    rivals = _log_choose((chances > 0).sum(axis=1), closed.sum(axis=1))
    if are_weekdays:
        rivals[np.isin(closed @ BITS, _WEEKENDS)] = 0
    limit = np.where((rows == places) & (strays == 0), _CHANCE_IF_WHOLE, _CHANCE)
    rows, places = np.maximum(rows - 2, 0), np.maximum(places - 2, 0)  # the first and last are always there
    chance = _log_choose(places, rows) + _log_choose(misses, strays)
    chance -= _log_choose(places + misses, rows + strays)
    return closed & (chance + rivals <= np.log(limit))[:, None]


def _counts(owners: np.ndarray, cells: np.ndarray, count: int, width: int) -> np.ndarray:
    return np.bincount(owners * width + cells, minlength=count * width).reshape(count, width)


def _weekdays(owners: np.ndarray, days: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """How often each weekday was seen, and could have been. Whole weeks that are absent show nothing."""
    steps, is_same = np.diff(days), np.diff(owners) == 0
    is_new, is_gap = np.append(True, (steps != 0) | ~is_same), is_same & (steps > 1)
    seen = _counts(owners[is_new], days[is_new] % 7, count, 7)
    gaps = _counts(owners[1:][is_gap], days[:-1][is_gap] % 7 * 7 + (steps[is_gap] - 1) % 7, count, 49)
    return seen, seen + gaps @ _SKIPPED


def _closed_days(seen: np.ndarray, chances: np.ndarray, has_hours: Any) -> np.ndarray:
    """One Saturday and Sunday are enough in a full series, and any one weekend beside opening hours."""
    closed, unseen = _closed(seen, chances, are_weekdays=True), (seen == 0) & (chances > 0)
    weekend = BITS & _WEEKENDS[0] > 0
    closed |= weekend & (unseen[:, weekend].all(axis=1) & (_share(seen, chances, ~weekend) >= 0.75))[:, None]
    is_usual = has_hours & np.isin(unseen @ BITS, _WEEKENDS) & (_share(seen, chances, ~unseen) == 1)
    return closed | (unseen & is_usual[:, None])


def week_of(cells: Panel, per_day: int) -> Week:
    """The open times of series whose rows are counted in cells from a Monday, `per_day` to a day."""
    count, owners = len(cells), np.arange(len(cells)).repeat(cells.lengths)
    day_seen, day_chances = _weekdays(owners, cells.y // per_day, count)
    # A time of day has a chance on each day that has rows, from the first row to the last.
    chances, everyone = day_seen[:, :, None].repeat(per_day, axis=2), np.arange(count)
    for ends, is_outside in ((cells.offsets[:-1], np.less), (cells.offsets[1:] - 1, np.greater)):
        days, times = np.divmod(cells.y[ends], per_day)
        chances[everyone, days % 7] -= is_outside(np.arange(per_day), times[:, None])
    seen = np.minimum(
        _counts(owners, cells.y % (7 * per_day), count, 7 * per_day).reshape(chances.shape), chances
    )

    closed_hours = _closed(seen.sum(axis=1), chances.sum(axis=1))
    is_late_opening = (seen >= _MIN_MISSES) & (2 * seen > chances)
    closed_days = _closed_days(day_seen, day_chances, closed_hours.any(axis=1))
    is_open = (~closed_hours[:, None] | is_late_opening) & ~closed_days[:, :, None]
    is_open, seen, chances = (array.reshape(count, -1) for array in (is_open, seen, chances))
    if per_day > 1:  # such as a short Saturday
        rest = is_open & ~_closed(seen * is_open, chances * is_open)
        is_open = np.where((_share(seen, chances, rest) >= DENSE)[:, None], rest, is_open)
    density = _share(seen, chances, is_open) * _share(day_seen, day_chances, ~closed_days)
    is_exact = (density == 1) & ~(seen * ~is_open).any(axis=1)
    return Week(is_open.reshape(count, 7, per_day), density, is_exact)
