"""Reading `x`. However it is given, it becomes a row for each step and a column for each regressor."""

from typing import Any

import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_series

from jaxew._tables.errors import DataError, check_size
from jaxew._tables.numbers import is_frame, to_floats


def column_names(x: Any) -> list[str] | None:
    """The columns that `x` names, if it is a name or a list of names."""
    names = [x] if isinstance(x, str) else list(x) if isinstance(x, list | tuple | pd.Index) else []
    return names if names and all(isinstance(name, str) for name in names) else None


def labels(x: Any) -> tuple[Any, ...] | None:
    """What the regressors are called, if anything."""
    if is_frame(x):
        return tuple(x.columns)
    if isinstance(x, pd.Series) or is_polars_series(x):
        return None if x.name in (None, "") else (x.name,)
    if isinstance(x, list | tuple) and len(x) and is_frame(x[0]):
        return labels(x[0])
    return tuple(column_names(x) or ()) or None


def _ragged(parts: Any) -> np.ndarray:
    if len({labels(part) for part in parts if is_frame(part)}) > 1:
        raise DataError("the frames in x must all have the same columns, in the same order")
    arrays = [to_floats(part, "x") for part in parts]
    arrays = [rows[:, None] if rows.ndim == 1 else rows for rows in arrays]
    shapes = {rows.shape[1:] for rows in arrays if len(rows)} or {(1,)}
    if len(shapes) > 1 or len(min(shapes)) > 1:
        raise DataError(f"x must have the same columns for every series, but its rows have {sorted(shapes)}")
    return np.concatenate([rows.reshape(len(rows), *min(shapes)) for rows in arrays])


def _stacked(rows: np.ndarray, count: int, length: int, width: int | None, is_shared: bool) -> np.ndarray:
    """[series or 1, step, regressor], from the one reading of the shape that fits."""
    readings = []
    if rows.shape[:1] == (length,) and rows.ndim <= 2:
        readings.append((rows[:, None] if rows.ndim == 1 else rows)[None])
    if not is_shared and rows.shape[:2] == (count, length) and rows.ndim <= 3:
        readings.append(rows[..., None] if rows.ndim == 2 else rows)
    if length == 1 and width and rows.shape in ((width,), (count, width)):
        readings.append(rows.reshape(-1, 1, width))
    fitting = [one for one in readings if one.shape[2] == width] or readings
    if not fitting:
        raise DataError(
            f"x must have a row for each step, but its shape is {rows.shape} and there are {length} steps"
        )
    if len({one.shape for one in fitting}) > 1:
        raise DataError(
            f"x has the shape {rows.shape}, so its rows could be series or steps: give it the shape [N, T, k]"
        )
    return fitting[0]


def per_step(x: Any, lengths: np.ndarray, *, single: bool = False, width: int | None = None) -> Any:
    """Flat rows. `width` is the number of regressors, if a fit has already settled that."""
    if x is None:
        return None
    if column_names(x):
        raise ValueError(f"x={x!r} names columns, but the data are not a frame that has columns for it")
    is_even = (lengths == lengths[0]).all()
    is_list = isinstance(x, list | tuple) and not single
    has_parts = is_list and (not is_even or any(map(is_frame, x)))
    if has_parts and [np.shape(part)[:1] for part in x] == [(k,) for k in lengths.tolist()]:
        rows = _ragged(x)
    elif has_parts:
        raise DataError("x must have a row for each step of each series, but their lengths differ")
    else:
        rows = to_floats(x, "x")
        if not rows.ndim:
            return np.full((lengths.sum(), 1), rows)
        if not is_even:
            raise DataError("the series differ in length, so x must be a list with an entry for each")
        rows = _stacked(rows, len(lengths), int(lengths[0]), width, single or is_frame(x))
        check_size(0, 0, 0, rows.shape[2])
        shape = (len(lengths), *rows.shape[1:])
        rows = np.array(np.broadcast_to(rows, shape)).reshape(lengths.sum(), shape[2])
    if not rows.shape[1]:
        raise DataError("x has no columns")
    return rows
