"""Numeric input as a float64 copy, with NaN for every kind of missing value."""

import decimal
import numbers
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_dataframe, is_polars_series

from jaxew._tables.errors import DataError


def is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or is_polars_dataframe(value)


def _from_objects(values: np.ndarray, name: str) -> np.ndarray:
    missing = pd.isna(values) | np.reshape([value is np.ma.masked for value in values.flat], values.shape)
    for position, value in zip(np.argwhere(~missing), values[~missing], strict=True):
        if not isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
            where = f" at position {position[0]}" if len(position) else ""
            raise DataError(
                f"{name} must hold numbers, but it has the {type(value).__name__} {value!r}{where}"
            )
    try:
        return np.where(missing, np.nan, values).astype(np.float64)
    except OverflowError:
        raise DataError(f"{name} has a whole number whose size is past float64's") from None


def to_floats(values: Any, name: str) -> np.ndarray:
    """A new array. Text is never parsed: "n/a" or "1,234" could mean several things."""
    if isinstance(values, pd.DataFrame) and all(
        isinstance(t, np.dtype) and t.kind in "biuf" for t in set(values.dtypes)
    ):
        return values.to_numpy(np.float64, copy=True)
    if is_frame(values):
        columns = values.items() if isinstance(values, pd.DataFrame) else ((c.name, c) for c in values)
        return np.array([to_floats(column, f"column {label!r}") for label, column in columns]).T
    if is_polars_series(values):
        series = nw.from_native(values, series_only=True)
        is_number = series.dtype.is_numeric() or series.dtype == nw.Boolean
        values = (series.cast(nw.Float64) if is_number else series).to_numpy()
    elif isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        is_number = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_complex_dtype(values)
        values = values.to_numpy(np.float64, na_value=np.nan) if is_number else values.to_numpy()
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, to_floats(values.filled(0), name))
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError(f"the rows of {name} differ in length; for several series use fit_many") from None
    if array.dtype.kind in "OUS":
        return _from_objects(np.asarray(values, object), name)
    if array.dtype.kind in "cmM" or array.dtype.names:
        raise DataError(f"{name} must hold real numbers, but its type is {array.dtype}")
    return array.astype(np.float64)
