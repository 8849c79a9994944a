"""`dt=`: the time between rows, from their times, and the warning when that is needed and not given."""

import contextlib
import datetime
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxew._distributions.parameters import unset
from jaxew._models.model import Model
from jaxew._options import ON_COMMAND_LINE, option
from jaxew._tables import frequency
from jaxew._tables.clock import MISSING
from jaxew._tables.dataset import Dataset
from jaxew._tables.overview import overview

# So many rows of so many series show whether their spacing varies.
_SERIES, _ROWS, _LEAST_ROWS = 20, 500, 20
# The mean dt that suits the search, whose starting values and bounds are for one step.
_USUAL = 0.1, 200


def is_duration(dt: Any, data: Any) -> bool:
    """Text is a column's name first."""
    if isinstance(dt, str):
        return dt not in list(getattr(data, "columns", ()))
    return isinstance(dt, datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset)


def with_step(data: Dataset, duration: Any) -> Dataset:
    """On a clock that counts `dt` in such steps."""
    clock, ticks = data.clock, 0
    with contextlib.suppress(ValueError, TypeError):
        if clock.kind != "dates":
            ticks = int(found[1]) if (found := re.fullmatch("([0-9]+)i", duration)) else 0
        else:
            if isinstance(duration, str) and duration.endswith("MS"):
                raise ValueError("pandas would take month starts for milliseconds")
            length = re.sub("^(?=[a-zA-Z])", "1", duration) if isinstance(duration, str) else duration
            ticks = pd.Timedelta(getattr(length, "nanos", length)) // pd.Timedelta(1, clock.unit)
    if data.ticks is None or not ticks > 0:
        others = "" if ON_COMMAND_LINE.get() else "numbers, a column, or "
        raise ValueError(
            f"{option('dt').rstrip('=')} must be {others}the length of a step between the data's times, "
            f"such as {'1D' if clock.kind == 'dates' else '1i'!r}, but it is {duration!r}"
        )
    return replace(data, clock=replace(clock, dt_ticks=ticks))


def from_times(data: Dataset) -> Dataset:
    """With the `dt` of its times, if its clock has a step for that."""
    if data.clock.dt_ticks is None:
        return data
    ticks, panel = data.all_ticks(), data.panel
    dt = np.diff(ticks, prepend=ticks[:1]) / data.clock.dt_ticks
    dt[panel.offsets[:-1][panel.lengths > 0]] = 1.0
    return data.with_inputs(dt=dt)


def times_ahead(data: Dataset, horizon: int, dt: np.ndarray | None) -> np.ndarray:
    """The ticks of a forecast's steps, which follow `dt` if the times supplied that."""
    if dt is None or data.clock.dt_ticks is None:
        return frequency.following(data, horizon)
    last = data.last_ticks[:, None]
    return np.where(
        last == MISSING, MISSING, last + np.rint(dt * data.clock.dt_ticks).astype(np.int64).cumsum(axis=1)
    )


def _of_units(model: Model, dt: np.ndarray) -> list[str]:
    usual = dt[np.isfinite(dt)].mean() if np.isfinite(dt).any() else 1.0
    if _USUAL[0] <= usual <= _USUAL[1] or not set(model._parametrisation.dynamics) & set(unset(model)):
        return []
    return [f"dt averages {usual:.3g}, so the search may miss the maximum: use a step that makes it about 1"]


def remarks(model: Model, data: Dataset) -> list[str]:
    """If the model could allow for rows whose spacing varies, or is given that in an unsuitable unit."""
    if data.panel.inputs.dt is not None:
        return _of_units(
            model, np.delete(data.panel.inputs.dt, data.panel.offsets[:-1][data.panel.lengths > 0])
        )
    if "dt" not in model.inputs or data.ticks is None or data.clock.step is not None:
        return []
    if not len(members := np.flatnonzero(data.panel.lengths >= _LEAST_ROWS)[:_SERIES]):
        return []
    some = data.take(members, np.maximum(data.panel.lengths[members] - _ROWS, 0))
    intervals = np.diff(some.all_ticks())[np.diff(some.owners()) == 0]
    low, high = np.quantile(intervals, [0.2, 0.8])
    if not high >= 2 * low > 0:
        return []
    # Weekends and a few absent rows are a calendar's own.
    if (calendar := overview(some)) is not None and 2 * calendar.gaps < len(intervals):
        return []
    way = option("dt", "1D" if data.clock.kind == "dates" else "1i")
    text = (
        f"the time between rows varies, but each is taken as one step: {way} discounts by that time instead"
    )
    return [text if calendar is None else f"{text}, and {option('freq', calendar.grid)} fills the gaps"]
