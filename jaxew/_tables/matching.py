"""Aligning labelled values with the ids and times of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxew._tables import frames, reading
from jaxew._tables.arrays import Given
from jaxew._tables.dataset import Columns, Dataset
from jaxew._tables.errors import DataError
from jaxew._tables.numbers import is_frame


def is_labelled(values: Any) -> bool:
    return is_frame(values) or isinstance(values, pd.Series)


def check_same_series(data: Dataset, table: Dataset, name: str) -> None:
    """For a single fit: refuse a long frame that is about another series."""
    has_id = data.names.layout == "long" or (data.names.layout == "wide" and data.names.series is not None)
    if has_id and table.names.layout == "long" and data.positions(table.ids)[0] < 0:
        raise DataError(
            f"{name} has the id {table.ids.tolist()[0]!r}, but the fit has {data.ids.tolist()[0]!r}"
        )


def in_component_order(data: Dataset, table: Dataset) -> Dataset:
    """The table with its components in the order of the fit's, where both name the same ones."""
    wanted, given = data.names.components, table.names.components
    if not wanted or not given or set(wanted) != set(given):
        return table
    return replace(
        table, panel=replace(table.panel, y=table.panel.y[:, [given.index(name) for name in wanted]])
    )


def in_regressor_order(data: Dataset, new: Dataset) -> Dataset:
    """New rows with the columns of x as the fit has them."""
    x, wanted, given = new.panel.inputs.x, data.names.regressors, new.names.regressors
    if x is None:
        return new
    width = data.panel.inputs.x.shape[1]
    if wanted and given and wanted != given and max(width, len(given)) > 1:
        if not set(wanted) <= set(given):
            raise DataError(f"x needs the columns {list(wanted)}, but it has {list(given)}")
        x = x[:, [given.index(name) for name in wanted]]
    if len(x) and x.shape[1] != width:
        raise DataError(f"the fit has {width} regressors, but x has {x.shape[1]}")
    return new.with_inputs(x=x.reshape(-1, width))


def matched_regressors(data: Dataset, x: Any, lengths: np.ndarray, times: Any, *, single: bool) -> np.ndarray:
    """`matched`, for each column of x."""
    names, width = data.names.regressors, data.panel.inputs.x.shape[1]
    keys = (
        frames.ID,
        frames.TIME,
        *frames.id_names(data.names.columns.id),
        data.names.columns.time,
        data.names.time,
    )
    free = [name for name in x.columns if name not in keys] if is_frame(x) else [x.name]
    is_shared = True
    if names and set(names) <= set(free):
        free = list(names)
    elif width == 1 and is_frame(x) and not single and set(data.ids) <= set(free):
        free, is_shared = [None], False
    elif len(free) != width or (names and width > 1):
        wanted = f"the columns {list(names)}" if names else f"{width} columns"
        raise DataError(f"x needs {wanted}, but it has {free}")
    parts = [matched(data, x, "x", name, lengths, times, single=single, is_shared=is_shared) for name in free]
    return np.stack(parts, axis=1)


def _table(data: Dataset, values: Any, column: Any, ndim: int, single: bool, is_shared: bool) -> Dataset:
    values, _ = frames.with_key_columns(values, Given(), data.names.columns)
    if isinstance(values, pd.Series):
        return reading.dataset(values, ndim, Given(), Columns(), single=True)
    columns = data.names.columns.overridden(Columns(), values.columns)
    is_there = all(
        label in list(values.columns) for label in (column if isinstance(column, list) else [column])
    )
    single = single or (is_shared and not frames.is_long(values, columns))
    is_wide = not single and not frames.is_long(values, columns)
    if frames.is_long(values, columns) and not is_there:
        others = set(values.columns) - {frames.ID, frames.TIME, *frames.id_names(columns.id), columns.time}
        if len(others) != 1:
            raise DataError(f"the frame needs the column {column!r}, but it has {list(values.columns)}")
        is_there, (column,) = True, others
    columns = replace(columns, value=column if is_there and not is_wide else None)
    return reading.dataset(
        values, ndim, Given(), columns, single=single or (is_wide and list(values.columns) == [column])
    )


def matched(
    data: Dataset,
    values: Any,
    name: str,
    column: Any,
    lengths: np.ndarray,
    times: Any,
    *,
    single: bool,
    is_shared: bool = False,
) -> np.ndarray:
    """A row of `values` for each wanted step, or NaN where their labels lack one.

    Series i of `data` wants `lengths[i]` steps, whose ticks `times()` gives. `column` holds the values in a
    long frame. Values without ids serve every series, and those without times go by position.
    A frame without ids has a column for each series, unless it `is_shared`.
    """
    ndim = {"y": data.panel.y, "anchor": data.panel.inputs.anchor}.get(name, lengths).ndim - 1
    table = _table(data, values, column, ndim, single, is_shared)
    table = in_component_order(data, table) if name == "y" else table
    if table.errors:
        raise DataError(f"in {name}, {next(iter(table.errors.values()))}")
    members = np.zeros(len(data), int)
    if single:
        check_same_series(data, table, name)
    elif table.names.layout in ("long", "wide"):
        members = table.positions(data.ids)
        if (members < 0).any():
            raise DataError(f"{name} has nothing for series {data.ids[members < 0].tolist()[0]!r}")
    elif name == "y" or (table.ticks is None and frames.is_text(getattr(values, "index", None))):
        raise DataError(f"{name} must be an array with a row for each series, or a frame that has their ids")

    is_dated, has_dates = data.clock.kind != "integers", table.clock.kind != "integers"
    if table.ticks is None or is_dated != has_dates:
        if name == "y" and data.names.reordered:
            raise DataError(
                "the fit's rows were put in time order, and y has no times to follow; pass the frame"
            )
        if (table.panel.lengths[members] != lengths).any():
            raise DataError(
                f"{name} must have a row for each step, but it has {table.panel.lengths[members][0]}"
            )
        return table.panel.take(members).y
    have = pd.MultiIndex.from_arrays([table.owners(), data.clock.converted(table.ticks, table.clock)])
    rows = have.get_indexer(pd.MultiIndex.from_arrays([members.repeat(lengths), times().ravel()]))
    if len(rows) and (rows < 0).all():
        raise DataError(
            f"{name} has none of the times wanted, which start at {data.clock.show(times().flat[0])}"
        )
    return np.where((rows < 0).reshape(-1, *(1,) * ndim), np.nan, table.panel.y[rows])
