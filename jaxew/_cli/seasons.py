"""The season that the times suggest, and what to say of the rows that would shift it."""

import argparse
from typing import TYPE_CHECKING, Any

from jaxew._cli.messages import counted, inform, warn
from jaxew._files.layouts import ParsedTable
from jaxew._tables.clock import AUTO

if TYPE_CHECKING:
    from jaxew._tables.overview import Overview

# A state for each phase is slow to fit beyond this, and is poorly known.
_LONGEST_PERIOD = 168


def calendar_of(given: argparse.Namespace, parsed: ParsedTable, is_partial: bool) -> "Overview | None":
    from jaxew._tables.overview import of_times  # which imports JAX

    freq = int(given.freq) if given.freq and given.freq.isdecimal() else given.freq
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
    if (period := round(calendar.periods[0])) > _LONGEST_PERIOD:
        return (
            1,
            f"the rows are {calendar.adjective}, and a season is slow to fit (--period {period} asks for it)",
        )
    return period, f"the rows are {calendar.adjective}"


def has_season(model: Any) -> bool:
    return getattr(model, "period", 1) > 1


def settle_gaps(given: argparse.Namespace, calendar: "Overview | None", is_seasonal: bool) -> None:
    """Warn of gaps. Holidays are not missing values, but a season needs them to keep its place."""
    if calendar is None or given.freq not in (None, AUTO):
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
    if after is None or (after.is_ever_closed and not has_season(new.problem.model)):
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
