"""Choosing the reader for what the caller passed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxew._models.contract import Contract
from jaxew._models.steps import Inputs
from jaxew._tables import arrays, frames
from jaxew._tables.dataset import Columns, Dataset
from jaxew._tables.errors import DataError
from jaxew._tables.gaps import with_gaps_filled
from jaxew._tables.numbers import is_frame, is_polars


def read(
    model: Contract, data: Any, n: Any, x: Any, columns: Columns, freq: Any = None, *, single: bool
) -> Dataset:
    """One series or many, copied, in time order. Their values are not checked yet."""
    model._check_inputs(Inputs(n, x))
    data = _read(
        data, model.dist.support.event_ndim, n, replace(columns, n=n if isinstance(n, str) else None), single
    )
    if single and len(data) > 1:
        raise DataError(f"the frame holds {len(data):,} series; use fit_many")
    if freq is not None and data.ticks is None:
        raise ValueError(
            "freq needs times, but the data have none: give them an index of dates, or a time= column"
        )
    return with_gaps_filled(replace(data, clock=data.clock.with_freq(freq)))


def _read(data: Any, ndim: int, n: Any, columns: Columns, single: bool) -> Dataset:
    if is_polars(data, "LazyFrame"):
        data = data.collect()
    if is_frame(data):
        reader = frames.from_columns if single else frames.from_wide
        return (frames.from_long if frames.is_long(data, columns) else reader)(data, ndim, n, columns)
    for keyword in ("id", "time", "value"):
        if getattr(columns, keyword) is not None:
            raise ValueError(f"{keyword}= names a column, but the data are not a data frame")
    if single and isinstance(data, pd.Series) and not ndim:
        found = frames.from_columns(data.to_frame("y"), ndim, n, Columns(value="y"))
        return replace(found, names=replace(found.names, series=data.name, columns=columns))
    if single:
        found = arrays.from_stack(arrays.one_series(data, ndim)[None], n, single=True)
        if is_polars(data, "Series"):
            return replace(found, names=replace(found.names, series=data.name or None, polars=True))
        return found
    if isinstance(data, list | tuple) or (
        isinstance(data, np.ndarray) and data.ndim == 1 and data.dtype == object
    ):
        return arrays.from_list(data, ndim, n)
    if not hasattr(data, "shape"):
        raise DataError(
            f"data must be an array, a list of series or a data frame, but it is a {type(data).__name__}"
        )
    return arrays.from_array(data, ndim, n)
