"""The season that the times suggest, and what to say of the rows that would shift it."""

import argparse
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxew._cli import heuristics
from jaxew._cli.inputs import freq_of
from jaxew._cli.messages import counted, inform, warn
from jaxew._files.layouts import ParsedTable
from jaxew._tables.clock import AUTO

if TYPE_CHECKING:
    from jaxew._tables.overview import Overview

# A state for each phase is slow to fit beyond this, and is poorly known.
LONGEST_PERIOD = 168
_SERIES_TESTED, _ROWS_TESTED = 200, 5000


def calendar_of(given: argparse.Namespace, parsed: ParsedTable, is_partial: bool) -> "Overview | None":
    from jaxew._tables.overview import of_times  # which imports JAX

    freq = freq_of(given)
    if is_partial:  # some of the rows can show no gaps
        found = of_times(parsed.times.unique().sort_values(), None, freq)
        return found and found._replace(gaps=0, extras=0)
    return of_times(parsed.times, None if parsed.id is None else parsed.frame[parsed.id], freq)


def default_period(calendar: "Overview | None") -> tuple[int, str]:
    """The period, and the reason for it."""
    if calendar is None or not calendar.periods:
        return 1, "the times show no season (--period gives one)"
    if calendar.gaps and not calendar.is_ever_closed:
        return 1, "the gaps in the dates would shift a season"
    if (period := round(calendar.periods[0])) > LONGEST_PERIOD:
        return (
            1,
            f"the rows are {calendar.adjective}, and a season is slow to fit (--period {period} asks for it)",
        )
    return period, f"the rows are {calendar.adjective}"


def static_periods(calendar: "Overview | None", parsed: ParsedTable, x: list[str]) -> tuple[float, ...]:
    """Those of the calendar's cycles that the values show.

    A year of days or weeks must be plain in most series, and any other lower the AICc of the whole table.
    One that the columns `x` stand for, as hand-made dummies do, is left to them.
    """
    from jaxew._models.adjusted.seasons import LONGEST_BY_PHASE, seasons_of
    from jaxew._models.arguments import MAX_PERIOD
    from jaxew._tables import numbering, overview
    from jaxew._tables.seasonality import Seasonality

    cycles = tuple(p for p in calendar.cycles if 2 <= p <= MAX_PERIOD) if calendar else ()
    if calendar is None or not cycles:
        return ()
    rows, values = zip(*heuristics.sample_rows(parsed, _SERIES_TESTED), strict=True)
    times, y = parsed.times, np.concatenate(values)
    owners = np.arange(len(rows)).repeat(list(map(len, values)))
    places = np.concatenate([np.arange(*own.indices(len(times))) for own in rows])
    data = overview.from_times(times[places], owners, np.where(np.isfinite(y), y, np.nan))
    time, errors = numbering.numbered(data, cycles, data.owners(), data.all_ticks())

    # Within a day, the steps of an hour count as one phase, as harmonics will smooth them.
    size = max(cycles[0] / LONGEST_BY_PHASE, 1) if calendar.is_within_day else 1

    def is_shown(period: float) -> bool:
        head = slice(min(data.panel.lengths[0], _ROWS_TESTED))
        if x and heuristics.is_collinear(
            parsed.frame[x].iloc[places[head]], seasons_of((period,), None).columns(time[head])
        ):
            return False
        found = Seasonality.of(data.panel, time / size, period / size)
        if period <= LONGEST_BY_PHASE or calendar.is_within_day:
            return bool(found.gain.sum() > 0)
        return bool(2 * found.is_plain.sum() > len(data))

    return () if errors else tuple(round(p, 4) for p in filter(is_shown, cycles))


def has_season(model: Any) -> bool:
    """Whether it has one that counts rows. Those of `Adjusted` go by the times."""
    return getattr(model, "period", 1) > 1 or (hasattr(model, "model") and has_season(model.model))


def settle_gaps(given: argparse.Namespace, calendar: "Overview | None", is_seasonal: bool) -> None:
    """Warn of gaps. Holidays are not missing values, but a season needs them to keep its place."""
    if calendar is None or given.dt or given.freq not in (None, AUTO):
        return
    rows = f"the rows are {calendar.adjective}"
    if not calendar.is_ever_closed:
        if calendar.gaps and given.freq is None:
            warn(
                f"{rows} but for {counted(calendar.gaps, 'gap')}; each row is taken as one step, and "
                f"--freq {calendar.grid} would make absent periods missing values"
            )
        elif calendar.gaps and is_seasonal:
            warn(
                f"{rows} but for {counted(calendar.gaps, 'gap')} that will shift the season, as the rows are "
                "too few to show whether those times are closed; a frequency as --freq fills them"
            )
    elif is_seasonal:
        if calendar.gaps and given.freq is None:
            holidays = f"{counted(calendar.gaps, 'gap')}, such as holidays"
            inform(
                f"To keep the season in step, the rows absent in {holidays}, are missing values.", given.quiet
            )
        given.freq = AUTO
        odd = [f"{calendar.others:,} series with another calendar"] * bool(calendar.others)
        odd += [f"{counted(calendar.extras, 'row')} at other times"] * bool(calendar.extras)
        if odd:
            way = f", or give --freq {calendar.grid}, which makes closed times missing values"
            way *= calendar.grid != AUTO
            warn(f"{rows} but for {' and '.join(odd)}, which the season will not fit; leave those out{way}")


def warn_of_new_gaps(old: Any, new: Any) -> None:
    """For two batches. A month that was skipped between their files would shift a season for good."""
    from jaxew._tables.overview import overview

    before, after = overview(old.data), overview(new.data)
    if (
        after is None
        or new.data.clock.dt_ticks
        or (after.is_ever_closed and not has_season(new.problem.model))
    ):
        return
    if not new.data.clock.fills_gaps and (gaps := after.gaps - (before.gaps if before else 0)) > 0:
        warn(
            f"the rows are {after.adjective}, but the new ones leave {counted(gaps, 'gap')}; each row is "
            f"taken as one step, so add the absent rows, or fit with --freq {AUTO}"
        )
    if after.is_ever_closed and (extras := after.extras - (before.extras if before else 0)) > 0:
        warn(
            f"the rows are {after.adjective}, but {extras:,} of the new ones are at other times, "
            "which the season will not fit"
        )
