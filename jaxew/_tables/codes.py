"""Integers that spell a time, such as 202412 and 20241231, and periods, as dates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxew._tables.clock import Clock
from jaxew._tables.dataset import Dataset
from jaxew._tables.rules import DAY

_FIRST_YEAR, _LAST_YEAR = 1900, 2099
_SECONDS = {"D": DAY, "h": 3600, "min": 60, "s": 1}


class Coding(NamedTuple):
    """The clock that a calendar is learnt on, and the ways to its ticks and back."""

    clock: Clock
    decode: Callable[[np.ndarray], np.ndarray] = np.asarray
    encode: Callable[[np.ndarray], np.ndarray] = np.asarray
    #: The step of a series that shows none, or 0 if it must be given.
    least_step: int = 1


def is_year_and(most: int, codes: np.ndarray) -> np.ndarray:
    """Whether each is a likely year, followed by two digits from 1 to `most`."""
    return (codes // 100 >= _FIRST_YEAR) & (codes // 100 <= _LAST_YEAR) & ((codes - 1) % 100 < most)


def _from_digits(codes: np.ndarray) -> np.ndarray:
    months = (codes // 10_000 - 1970) * 12 + codes // 100 % 100 - 1
    return (months.view("M8[M]").astype("M8[D]").view(np.int64) + codes % 100 - 1) * DAY


def _to_digits(seconds: np.ndarray) -> np.ndarray:
    days = (seconds // DAY).view("M8[D]")
    years, months = np.divmod(days.astype("M8[M]").view(np.int64), 12)
    return (years + 1970) * 10_000 + (months + 1) * 100 + (days - days.astype("M8[M]")).view(np.int64) + 1


def _in_units_of(size: int, seconds: np.ndarray) -> np.ndarray:
    return seconds // size


def coding(clock: Clock, ticks: np.ndarray) -> Coding:
    """Days and hours have weekdays, however they are written."""
    in_seconds = Clock(np.dtype("M8[s]"))
    if clock.kind == "periods" and (size := _SECONDS.get(clock.dtype.freq.rule_code)):
        return Coding(in_seconds, partial(np.multiply, size), partial(_in_units_of, size), size)
    is_spelt = clock.kind == "integers" and is_year_and(12, np.array([ticks.min(), ticks.max()]) // 100).all()
    if is_spelt and (_to_digits(_from_digits(ticks)) == ticks).all():
        return Coding(in_seconds, _from_digits, _to_digits, DAY)
    return Coding(clock, least_step=int(clock.kind != "dates"))


def ticks_like(earlier: Dataset, later: Dataset) -> np.ndarray:
    """The later ticks on the earlier clock. Weeks are read as numbers or as Mondays, file by file."""
    ticks = later.all_ticks()
    if earlier.clock.kind == "integers" and later.clock.kind == "dates":
        dates = later.clock.index(ticks)
        if (
            is_year_and(54, earlier.all_ticks()).all()
            and (earlier.all_ticks() % 100 > 12).any()
            and (dates.day_of_week == 0).all()
        ):
            weeks = dates.isocalendar()
            return (100 * weeks["year"] + weeks["week"]).to_numpy(np.int64)
    return earlier.clock.converted(ticks, later.clock)
