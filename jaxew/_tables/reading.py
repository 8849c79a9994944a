"""Choosing the reader for what the caller passed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_series

from jaxew._models.abilities import ReadsCategories
from jaxew._models.model import Model
from jaxew._options import option
from jaxew._tables import arrays, categories, ends, frames, regressors, spacing
from jaxew._tables.arrays import Given
from jaxew._tables.clock import AUTO
from jaxew._tables.dataset import Columns, Dataset
from jaxew._tables.durations import clock_with_freq
from jaxew._tables.errors import WARN, DataError
from jaxew._tables.numbers import is_frame


def read(
    model: Model,
    data: Any,
    given: Given,
    columns: Columns,
    freq: Any = None,
    absent: Any = "missing",
    *,
    single: bool | None,
) -> Dataset:
    """One series or many, copied, in time order. Their values are not checked yet.

    With `single` None, the data's shape says which it is.
    """
    model._check_inputs(given.inputs)
    duration = given.dt if spacing.is_duration(given.dt, data) else None
    given = given if duration is None else given._replace(dt=None)
    if given.dt is not None and (freq is not None or ends.is_log(absent)):
        raise ValueError("dt says how far apart the rows are, so no absent rows can be put between them")
    if isinstance(model, ReadsCategories) and given.x is not None:
        found = _with_categories(data, given, columns, single)
    else:
        found = dataset(data, model.support.event_ndim, given, columns, single=single)
    whole = filled(found, freq, absent)
    if whole.clock.fills_zeros and given.x is not None and (zeros := len(whole.panel.y) - len(found.panel.y)):
        WARN.get()(ends.carried_x(zeros), stacklevel=4)
    return whole if duration is None else spacing.from_times(spacing.with_step(whole, duration))


def filled(data: Dataset, freq: Any, absent: Any) -> Dataset:
    """On the clock of `freq`, with the rows that are absent from it."""
    if is_log := ends.is_log(absent):
        freq = AUTO if freq is None else freq
    if freq is not None and data.ticks is None:
        if not isinstance(freq, int):
            raise ValueError(
                f"{'absent' if is_log else 'freq'} needs times, but the data have none: give them dates, or "
                f"{option('time')}"
            )
        data = replace(data, ticks=data.all_ticks())
    data = replace(data, clock=replace(clock_with_freq(data, freq), fills_zeros=is_log))
    return ends.completed(ends.with_log_step(data, absent) if is_log else data, absent)


def _with_categories(data: Any, given: Given, columns: Columns, single: bool | None) -> Dataset:
    data, given = frames.with_key_columns(data, given, columns)
    x, named = frames.regressors_in(data, given.x), regressors.column_names(given.x)
    if named and not is_frame(data) and len(named) != len(data):  # names, and not a text for each step
        return dataset(data, 0, given, columns, single=single)
    known = categories.found_in(x) if given.categories is None else given.categories
    if not known:
        return dataset(data, 0, given, columns, single=single)
    indicators, stranger = categories.as_indicators(x, known)
    found = dataset(
        data, 0, given._replace(x=indicators), columns, named if is_frame(data) else None, single=single
    )
    if stranger and np.isnan(found.panel.inputs.x[found.panel.observed]).any():
        raise DataError(stranger)
    if given.categories is None:
        return categories.with_bases(found, known, categories.declared_in(x))
    return replace(found, names=replace(found.names, categories=known))


def _is_list(data: Any) -> bool:
    return isinstance(data, list | tuple) or (
        isinstance(data, np.ndarray) and data.shape[1:] == () and data.dtype == object
    )


def _is_one_series(data: Any, ndim: int, columns: Columns) -> bool:
    if is_frame(data):
        return bool(ndim) and not frames.is_long(data, columns)
    if _is_list(data):
        return bool(len(data)) and np.ndim(data[0]) == ndim
    return len(getattr(data, "shape", ())) == 1 + ndim


def dataset(
    data: Any, ndim: int, given: Given, columns: Columns, x_from: Any = None, *, single: bool | None
) -> Dataset:
    """`read`, for observations with `ndim` axes. `x_from` names the columns that `x` was made from."""
    data, given = frames.with_key_columns(data, given, columns)
    n, dt, anchor = (own if isinstance(own, str) else None for own in (given.n, given.dt, given.anchor))
    found = _dataset(
        data,
        ndim,
        given,
        replace(columns, n=n, dt=dt, anchor=anchor, x=x_from or regressors.column_names(given.x)),
        single,
    )
    if found.names.layout == "wide" and frames.is_per_series(given.x, found.ids):
        return found
    return replace(found, names=replace(found.names, regressors=regressors.labels(given.x)))


def _dataset(data: Any, ndim: int, given: Given, columns: Columns, single: bool | None) -> Dataset:
    single = _is_one_series(data, ndim, columns) if single is None else single
    if is_frame(data):
        reader = frames.from_columns if single else frames.from_wide
        found = (frames.from_long if frames.is_long(data, columns) else reader)(data, ndim, given, columns)
        if single and len(found) > 1:
            raise DataError(f"the frame holds {len(found):,} series; use fit_many")
        return found
    for keyword in ("id", "time", "value"):
        if getattr(columns, keyword) is not None:
            raise ValueError(f"{keyword}= names a column, but the data are not a data frame")
    if single and isinstance(data, pd.Series) and not ndim:
        if columns.x:
            raise ValueError(f"x={given.x!r} names columns, but the data are not a frame")
        found = frames.from_columns(data.to_frame("y"), ndim, given, Columns(value="y"))
        return replace(found, names=replace(found.names, series=data.name, columns=columns))
    if single:
        found = arrays.from_stack(arrays.one_series(data, ndim)[None], given, single=True)
        if is_polars_series(data):
            return replace(found, names=replace(found.names, series=data.name or None, polars=True))
        return found
    if _is_list(data):
        return frames.with_times_of(data, arrays.from_list(data, ndim, given))
    if not hasattr(data, "shape"):
        raise DataError(
            f"data must be an array, a list of series or a data frame, but it is a {type(data).__name__}"
        )
    return arrays.from_array(data, ndim, given)
