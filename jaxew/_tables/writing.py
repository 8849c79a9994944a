"""Results as frames, in the library that the data came in."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from jaxew._tables.dataset import Dataset
from jaxew._tables.errors import DataError
from jaxew._tables.frames import ID, TIME
from jaxew._tables.zones import name_of


def entry_labels(
    shape: tuple[int, ...], components: Sequence[Any] | None, last: Sequence[Any] | None = None
) -> list[str]:
    """A label for each entry of an array, from the data's names along each axis that they fit."""
    axes = [components if components and len(components) == size else range(size) for size in shape]
    if last and shape[-1:] == (len(last),):
        axes[-1] = last
    return [
        ",".join(str(axis[i]) for axis, i in zip(axes, index, strict=True)) for index in np.ndindex(shape)
    ]


def as_columns(name: str, rows: np.ndarray, *names: Sequence[Any] | None) -> dict[Any, np.ndarray]:
    """Rows of any shape as columns: `center`, or `center[a]`, `center[b]` and so on."""
    if rows.ndim == 1:
        return {name: rows}
    labels = entry_labels(rows.shape[1:], *names)
    return dict(zip([f"{name}[{label}]" for label in labels], rows.reshape(len(rows), -1).T, strict=True))


def _series(name: str, values: Any, dates_only: bool) -> nw.Series[Any]:
    """A polars column with the type that the data's had."""
    if isinstance(values, pd.CategoricalIndex):
        dtype: Any = nw.Enum(values.categories.tolist()) if values.ordered else nw.Categorical
        return nw.new_series(name, values.categories.tolist(), dtype, backend="polars")[values.codes]
    zone = getattr(values, "tz", None)
    array = np.asarray(values if zone is None else values.tz_convert(None))
    series = nw.new_series(name, array.tolist() if array.dtype == object else array, backend="polars")
    if zone is not None:
        return series.dt.replace_time_zone("UTC").dt.convert_time_zone(name_of(zone))
    is_date = dates_only and name != ID and getattr(values, "is_normalized", False)
    return series.cast(nw.Date) if is_date else series


def frame(data: Dataset, columns: dict[Any, Any], index: Sequence[Any] = ()) -> Any:
    """The columns as a frame. In pandas, those in `index` become the index."""
    if isinstance(ids := columns.get(ID), pd.MultiIndex):
        rest = {name: column for name, column in columns.items() if name != ID}
        if taken := [name for name in ids.names if name in rest]:
            raise DataError(f"the id column {taken[0]!r} has the name of a column of results: rename it")
        columns = {name: ids.get_level_values(i) for i, name in enumerate(ids.names)} | rest
        index = [own for name in index for own in (ids.names if name == ID else [name])]
    if data.names.polars:
        series = {str(k): _series(str(k), v, data.clock.dates_only) for k, v in columns.items()}
        return nw.from_dict(series).to_native()
    result = pd.DataFrame(columns)
    return result.set_index(list(index)) if index else result


def keys(data: Dataset, owners: np.ndarray, ticks: np.ndarray) -> dict[Any, Any]:
    """The id and time columns of a long frame."""
    return {ID: data.ids[owners], TIME: data.clock.index(ticks)}


def forecast_keys(data: Dataset, members: np.ndarray, ticks: np.ndarray) -> dict[Any, Any]:
    """The keys for a row of `ticks` for each member, with a `component` if observations have several."""
    event = data.panel.y.shape[1:]
    labels = entry_labels(event, data.names.components)
    columns = keys(data, members.repeat(ticks.shape[1] * len(labels)), ticks.repeat(len(labels)))
    return columns | ({"component": np.tile(np.array(labels, object), ticks.size)} if event else {})


def by_label(
    data: Dataset, name: str, labels: Sequence[Any], columns: dict[str, np.ndarray], *, single: bool
) -> Any:
    """A frame from arrays [series, label], indexed by the label and, for many series, by the id."""
    index = {} if single else {ID: data.ids.repeat(len(labels))}
    index[name] = np.tile(
        np.array(labels, object if not labels or isinstance(labels[0], str) else None), len(data)
    )
    return frame(data, index | {key: rows.ravel() for key, rows in columns.items()}, list(index))
