"""Learning each series' calendar from its own times."""

from dataclasses import replace

import numpy as np

from jaxew._estimation.panel import Panel
from jaxew._tables import closures, rules
from jaxew._tables.calendars import MIN_TIMES, Calendars
from jaxew._tables.clock import Clock, Usual
from jaxew._tables.codes import is_year_and
from jaxew._tables.rules import DAY, DAYS, MONDAY, RULES, TICKS, WEEK

RECENT = 32
_HOUR = 3600
# Closed times come from many weeks, unless the latest few show that they have changed.
_FEW_WEEKS, _MANY_WEEKS = 5, 13
# A rule of months may leave out this share of the recent rows as strays.
_STRAY_SHARE = 0.15
_CELLS_AT_ONCE = 2**22


def recent_ticks(times: Panel, members: np.ndarray | None = None) -> np.ndarray:
    """A row of the latest ticks for each series. A short one repeats its first."""
    return times.padded(times.y, np.arange(len(times)) if members is None else members, RECENT)


def _median_gap(gaps: np.ndarray) -> np.ndarray:
    """Of those above 0 in each row, or 0 if there is none."""
    zeros = np.minimum((gaps <= 0).sum(axis=1), gaps.shape[1] - 1)
    return np.sort(gaps, axis=1)[np.arange(len(gaps)), (zeros + gaps.shape[1] - 1) // 2]


def _step(gaps: np.ndarray) -> np.ndarray:
    """The least gap in each row if the others are multiples of it, else the median; 0 if there is none."""
    divisor = np.gcd.reduce(gaps, axis=1)
    return np.where((gaps == divisor[:, None]).any(axis=1), divisor, _median_gap(gaps))


def _is_regular(gaps: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Whether most gaps are close to whole steps, and some are single ones."""
    steps = gaps / np.maximum(step, 1)[:, None]
    whole, count = np.rint(steps) * (np.abs(steps - np.rint(steps)) < 0.12), (gaps > 0).sum(axis=1)
    return ((whole > 0).sum(axis=1) >= 0.75 * count) & ((whole == 1).sum(axis=1) >= 0.1 * count)


def _set(found: Calendars, members: np.ndarray, where: np.ndarray, **fields: np.ndarray | int) -> None:
    for name, values in fields.items():
        getattr(found, name)[members[where]] = values[where] if isinstance(values, np.ndarray) else values


def _learn_months(found: Calendars, members: np.ndarray, recent: np.ndarray, days: np.ndarray) -> None:
    day_gaps, count, fewest = np.diff(days), found.count[members], np.full(len(members), RECENT)
    is_row, positions = np.c_[np.ones(len(days), bool), day_gaps > 0], np.arange(RECENT)
    for index, rule in enumerate(RULES[: rules.RETAIL + 1]):
        detail = np.zeros(len(days), np.int64) if rule.detail is None else rule.detail(days)
        numbers = rule.number(days, detail[:, None])
        is_on = rule.value(numbers, detail[:, None]) == days
        if index == rules.RETAIL:
            is_on[:] = (rules.is_retail(days, detail) & (count > MIN_TIMES))[:, None]
        # Each stray row stands for the last good one.
        kept = np.maximum.accumulate(np.where(is_on, positions, is_on.argmax(axis=1)[:, None]), axis=1)
        gaps, strays = np.diff(np.take_along_axis(numbers, kept, axis=1)), (is_row & ~is_on).sum(axis=1)
        step, fits = _step(gaps), (strays <= _STRAY_SHARE * count) & (strays < fewest)
        if rule.needs_uneven_gaps:
            single = np.ma.masked_array(day_gaps, (gaps != 1) | ~is_on[:, 1:] | ~is_on[:, :-1])
            fits &= (step == 1) & (single.max(axis=1) > single.min(axis=1)).filled(False)
        fewest[fits], origin = strays[fits], recent[np.arange(len(days)), kept[:, -1]]
        _set(found, members, fits, rule=index, step=step, detail=detail, origin=origin, is_regular=True)


def _learn_days(found: Calendars, recent: np.ndarray) -> None:
    """The rules for series whose rows are all at one time of day."""
    clock, everyone = found.clock, np.arange(len(recent))
    local, hour, day = clock.local(recent), _HOUR * clock.per_second, DAY * clock.per_second
    # Local midnights that are held in UTC move by an hour, and may fall late on the day before.
    shifts = (local - local[:, -1:] + day // 2) % day - day // 2
    spread = np.ptp(shifts, axis=1)
    is_shifted = (spread == hour) & (shifts % hour == 0).all(axis=1) & (found.count > 2) & bool(clock.zone)
    found.time_of_day[:] = (local[:, -1] + 13 * hour * is_shifted) % day - 13 * hour * is_shifted
    days = (local - shifts - found.time_of_day[:, None]) // day
    gaps, tick_gaps = np.diff(days), np.diff(recent)
    is_daily = ((spread == 0) | is_shifted) & ((gaps > 0) == (tick_gaps > 0)).all(axis=1)
    step, keeps_utc = _step(gaps), is_shifted & (tick_gaps % day == 0).all(axis=1)
    _set(found, everyone, is_daily & ~keeps_utc, rule=DAYS, step=step, is_regular=_is_regular(gaps, step))
    members = np.flatnonzero(is_daily & (_median_gap(gaps) > 12))
    _learn_months(found, members, recent[members], days[members])
    # The later hour, so that no month starts on the evening before.
    found.time_of_day[:] += shifts.max(axis=1) * (found.rule <= rules.RETAIL)


def _latest(cells: Panel, span: int, at_least: int = 1) -> Panel:
    is_late = cells.y > (cells.y[cells.offsets[1:] - 1] - span).repeat(cells.lengths)
    count = np.maximum(cells.reduce(np.add, is_late, 0), at_least)
    return cells.take(np.arange(len(cells)), np.maximum(cells.lengths - count, 0))


def _open_times(cells: Panel, per_day: int, is_on_grid: np.ndarray) -> np.ndarray:
    """[series, cell of the week]. Unless its step is a cell, a series must be dense to have closed times."""
    few, many = (closures.week_of(own, per_day) for own in (_latest(cells, 7 * per_day * _FEW_WEEKS), cells))
    is_new = (few.density >= closures.DENSE) & (few.is_open <= many.is_open).all(axis=(1, 2))
    is_new = (few.is_exact | is_new) & ~many.is_exact
    is_open = np.where(is_new[:, None, None], few.is_open, many.is_open).reshape(len(cells), -1)
    is_sure = is_on_grid | (np.where(is_new, few.density, many.density) >= closures.DENSE)
    return is_open | ~(is_sure & is_open.any(axis=1))[:, None]


def _learn_working_days(found: Calendars, members: np.ndarray, times: Panel, local: np.ndarray) -> None:
    day, everyone = DAY * found.clock.per_second, np.arange(len(members))
    days = (local - found.time_of_day[members].repeat(times.lengths) + day // 2) // day - MONDAY
    cells = replace(times, y=days)
    is_open = _open_times(cells, 1, found.step[members] == 1)
    is_on = is_open[everyone[:, None], recent_ticks(cells) % 7]
    # Two strays at the end show that the week has changed.
    fits, count = ~is_open.all(axis=1) & is_on[:, -2:].any(axis=1), is_open.sum(axis=1)
    origin = times.y[times.offsets[1:] - 2 + is_on[:, -1]]
    _set(found, members, fits & (count == 1), step=7, origin=origin, is_regular=True)
    mask = is_open @ closures.BITS
    _set(found, members, fits & (count > 1), rule=rules.WORKING_DAYS, step=1, detail=mask, is_regular=True)


def _divisors(times: Panel, values: np.ndarray) -> np.ndarray:
    gaps = np.diff(values, prepend=values[:1])
    gaps[times.offsets[:-1]] = 0
    return times.reduce(np.gcd, gaps, 0)


def _learn_opening_hours(found: Calendars, members: np.ndarray, times: Panel, local: np.ndarray) -> None:
    second, weeks = found.clock.per_second, dict[bytes, int]()
    local, firsts = local - MONDAY * DAY * second, times.offsets[:-1]
    grids, utc_grids = np.maximum(_divisors(times, local), 1), _divisors(times, times.y)
    # Rows at odd seconds are events, and those on a coarser grid in UTC do not follow local time.
    fits = (DAY * second % grids == 0) & (DAY * second // grids <= 10 * times.lengths) & (utc_grids <= grids)
    fits &= (grids % second == 0) & (local[firsts] % second == 0)
    for grid in np.unique(grids[fits]).tolist():
        per_day, alike = DAY * second // grid, np.flatnonzero(fits & (grids == grid))
        for rows in np.array_split(alike, min(1 + len(alike) * 7 * per_day // _CELLS_AT_ONCE, len(alike))):
            cells = replace(times, y=local).take(rows)
            is_open = _open_times(
                replace(cells, y=cells.y // grid), per_day, found.step[members[rows]] == grid
            )
            # A step of several hours may keep to the local clock when that changes.
            is_local = (utc_grids[rows] < grid) & (found.step[members[rows]] <= grid)
            for i in np.flatnonzero(~is_open.all(axis=1) | is_local).tolist():
                slots = (np.flatnonzero(is_open[i]) * grid + local[firsts[rows[i]]] % grid) // second
                member = members[rows[i]]
                found.rule[member], found.step[member], found.is_regular[member] = (
                    rules.OPENING_HOURS,
                    1,
                    True,
                )
                found.detail[member] = weeks.setdefault(slots.tobytes(), len(weeks))
    found.weeks.extend(weeks)


def _learn_closures(found: Calendars, times: Panel) -> None:
    day = DAY * found.clock.per_second
    span = times.y[times.offsets[1:] - 1] // 1.0 - times.y[times.offsets[:-1]]
    for index, size, learn in ((DAYS, day, _learn_working_days), (TICKS, 1, _learn_opening_hours)):
        step = found.step * float(size)
        is_even = np.abs(span - (times.lengths - 1) * step) < step / 100
        members = np.flatnonzero((found.rule == index) & (found.count > 2) & (step <= 7 * day) & ~is_even)
        if len(members):
            latest = _latest(times.take(members), _MANY_WEEKS * WEEK * found.clock.per_second, RECENT)
            learn(found, members, latest, found.clock.local(latest.y))


def _week_styles(codes: Panel) -> np.ndarray:
    """For each series, the row of `WEEKS_IN_YEAR` that its years end by."""
    years, weeks = np.divmod(codes.y, 100)
    is_end = (np.diff(years, append=0) == 1) & (weeks >= 52)
    is_end[codes.offsets[1:] - 1] = False
    has_short, has_long = (
        codes.reduce(np.logical_or, rows, False) for rows in (is_end & (weeks == 52), weeks > 52)
    )
    iso = rules.WEEKS_IN_YEAR[0, years]
    is_iso = ~codes.reduce(np.logical_or, (weeks > iso) | (is_end & (weeks < iso)), False)
    return np.where(is_iso, 0, np.where(has_long & ~has_short, 2, 1))


def _learn_codes(found: Calendars, times: Panel) -> None:
    """Integers such as 202412 for a month, or 202453 for a week."""
    first, last = times.y[times.offsets[:-1]], times.y[times.offsets[1:] - 1]
    # With no new year to show it, 200001, 200002 and so on are more likely a count.
    has_turn = first // 100 < last // 100
    members = np.flatnonzero(
        is_year_and(54, last) & (has_turn | ((found.step <= 3) & (first // 100 % 100 > 0)))
    )
    candidates = members
    for index in (rules.YEAR_WEEK, rules.YEAR_THIRTEENTH, rules.YEAR_MONTH, rules.YEAR_QUARTER):
        most, codes = RULES[index].per_year or 54, times.take(candidates)
        fits = codes.reduce(np.logical_and, is_year_and(most, codes.y), True)
        members = candidates = candidates[fits]
        if index in (rules.YEAR_THIRTEENTH, rules.YEAR_QUARTER):  # only a year that ends so can show these
            is_end = (codes.y % 100 == most) & (
                codes.y < codes.y[codes.offsets[1:] - 1].repeat(codes.lengths)
            )
            members = candidates[codes.reduce(np.logical_or, is_end, False)[fits]]
        codes = times.take(members)
        detail = _week_styles(codes) * (index == rules.YEAR_WEEK)
        gaps = np.diff(RULES[index].number(recent_ticks(codes), detail[:, None]))
        step, everyone = np.maximum(_step(gaps), 1), np.ones(len(members), bool)
        _set(
            found, members, everyone, rule=index, step=step, detail=detail, is_regular=_is_regular(gaps, step)
        )


def learnt(clock: Clock, times: Panel) -> Calendars:
    """The calendars of series that each have some ticks, in order, as the rows of `times`."""
    recent = recent_ticks(times)
    gaps, (detail, time_of_day) = np.diff(recent), np.zeros((2, len(times)), np.int64)
    step, count, origin = _step(gaps), (gaps > 0).sum(axis=1) + 1, recent[:, -1].copy()
    rule = np.full(len(times), TICKS)
    found = Calendars(clock, rule, step, detail, time_of_day, origin, _is_regular(gaps, step), count)
    if clock.kind == "dates":
        _learn_days(found, recent)
        _learn_closures(found, times)
    elif clock.kind == "integers":
        _learn_codes(found, times)
    return found


def by_months(clock: Clock, times: Panel, months: int) -> Calendars:
    """Calendars with a given step in months, each on its own day of the month."""
    found = learnt(clock, times)
    members = np.flatnonzero(found.rule != rules.MONTH_END)
    found = found.given((True, rules.SAME_DAY, months, 0), members, recent_ticks(times, members))
    found.step[:], found.origin[:], found.is_regular[:] = months, times.y[times.offsets[1:] - 1], True
    return found


def with_usual(found: Calendars, times: Panel, usual: Usual) -> Calendars:
    """A short series takes the usual calendar if its times lie on it. One with a single date always does."""
    members = np.flatnonzero(found.count < (MIN_TIMES if usual[0] else 2))
    recent = recent_ticks(times, members)
    tried, who = found.given(usual, members, recent), members.repeat(RECENT)
    steps = tried.steps_between(who, recent[:, 0].repeat(RECENT), recent.ravel()).reshape(recent.shape)
    agrees = (tried.after(members, recent[:, 0], steps) == recent).all(axis=1)
    if usual[1] > TICKS:
        agrees &= is_year_and(54, recent).all(axis=1)
    else:
        agrees |= found.count[members] == 1
    return found.given(usual, members[agrees], recent[agrees])
