"""Reading pandas and polars frames, long or wide."""

from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_dataframe, is_polars_lazyframe, is_polars_series

from jaxew._estimation.panel import Panel, offsets_of
from jaxew._models.steps import GIVEN_NAMES
from jaxew._options import option
from jaxew._tables import arrays, regressors
from jaxew._tables.arrays import Given
from jaxew._tables.clock import MISSING, Clock, to_ticks
from jaxew._tables.dataset import Columns, Dataset, Names
from jaxew._tables.errors import DataError, check_size
from jaxew._tables.numbers import is_frame, to_floats

ID, TIME, VALUE = "unique_id", "ds", "y"
TIME_IS_MISSING = "a time is missing"


def _column(frame: Any, name: Any, keyword: str) -> Any:
    labels = list(frame.columns)
    if labels.count(name) != 1:
        problem = "is there more than once" if name in labels else "is not there"
        shown = ", ".join(map(repr, labels[:12])) + (", ..." if len(labels) > 12 else "")
        raise DataError(
            f"the column {name!r} {problem}; name one with {option(keyword)}. The columns are {shown}"
        )
    return frame[name]


def _select(frame: Any, names: list[Any], keyword: str) -> Any:
    for absent in set(names).difference(frame.columns):
        _column(frame, absent, keyword)
    return frame[names]


def _as_index(column: Any) -> tuple[pd.Index, bool]:
    """A column of labels as a pandas index, and whether its type is dates with no time of day."""
    if not is_polars_series(column):
        return pd.Index(column), False
    series = nw.from_native(column, series_only=True)  # whose `to_pandas` would need pyarrow
    if (dtype := series.dtype) == nw.Date:
        return pd.Index(series.cast(nw.Datetime("ms")).to_numpy()), True
    if dtype in (nw.Enum, nw.Categorical):
        categories = getattr(dtype, "categories", None)
        return pd.CategoricalIndex(series.to_list(), categories, ordered=dtype == nw.Enum), False
    index, zone = pd.Index(series.to_numpy()), getattr(dtype, "time_zone", None)
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone), False


def _time_column(frame: Any, name: Any) -> tuple[np.ndarray, Clock]:
    times, dates_only = _as_index(_column(frame, name, "time"))
    found = to_ticks(times)
    if found is None:
        raise DataError(
            f"the column {name!r} must hold dates, ISO 8601 text or integers, but it has values such as "
            f"{times[:1].tolist()[0]!r}; convert it, for example with pandas.to_datetime"
        )
    return found[0], replace(found[1], dates_only=dates_only)


def id_names(id: Any) -> list[Any]:
    """The columns that `id=` names."""
    return id if isinstance(id, list) else [ID if id is None else id]


def is_text(index: Any) -> bool:
    return isinstance(index, pd.Index) and not pd.api.types.is_numeric_dtype(index)


def with_key_columns(data: Any, given: Given, columns: Columns) -> tuple[Any, Given]:
    """The data with ids and times in columns, if a pandas index names them, and inputs to match."""
    if is_polars_lazyframe(data):
        return data.collect(), given
    if not isinstance(data, pd.Series | pd.DataFrame):
        return data, given
    ids, time = id_names(columns.id), TIME if columns.time is None else columns.time
    levels, taken = list(data.index.names), list(getattr(data, "columns", ()))
    if len(levels) > 1 and any(id not in levels + taken for id in ids):
        raise DataError(
            f"the index has the levels {levels}; name them with id= and time=, or use reset_index()"
        )
    # Other times stay in the index, where pandas keeps their frequency.
    keys = [key for key in (*ids, time) if key in levels and key not in taken]
    if not keys or (len(levels) == 1 and keys == [time] and is_text(data.index)):
        return data, given
    if isinstance(data, pd.Series):
        data = data.to_frame(VALUE if columns.value is None else columns.value)
    each = {name: _aligned(getattr(given, name), data, name) for name in GIVEN_NAMES}
    each |= {
        name: rows.reset_index(drop=True)
        for name, rows in each.items()
        if isinstance(rows, pd.Series | pd.DataFrame)
    }
    return data.reset_index(keys).reset_index(drop=True), given._replace(**each)


def _index_times(index: pd.Index) -> tuple[np.ndarray | None, Clock]:
    """The times in a pandas index, if it holds any."""
    is_plain = isinstance(index, pd.MultiIndex) or index.equals(pd.RangeIndex(len(index)))
    found = None if is_plain else to_ticks(index)
    if found is None or found[1].kind != "integers":
        return found or (None, Clock())
    # Integers out of order are the row numbers of a frame that has been sorted, and not times.
    gaps = np.diff(found[0])
    return found if (gaps > 0).all() or (index.name is not None and (gaps < 0).all()) else (None, Clock())


def _date_columns(frame: Any) -> list[Any]:
    if isinstance(frame, pd.DataFrame):
        return [name for name, t in frame.dtypes.items() if t.kind == "M" or isinstance(t, pd.PeriodDtype)]
    return [name for name, t in nw.from_native(frame).schema.items() if t.is_temporal()]


def _times(frame: Any, columns: Columns) -> tuple[np.ndarray | None, Clock, Any]:
    """The ticks, their clock and their name: from `time`, `ds`, a dated index, or the one dated column."""
    time = TIME if columns.time is None else columns.time
    if time in frame.columns:
        return *_time_column(frame, time), time
    index = frame.index if isinstance(frame, pd.DataFrame) else pd.RangeIndex(0)
    ticks, clock = _index_times(index)
    if index.name == time and ticks is None:
        return *_time_column(index.to_frame(), time), time
    if columns.time is not None and index.name != time:
        _column(frame, time, "time")
    dated = [name for name in _date_columns(frame) if name not in (*id_names(columns.id), ID)]
    if clock.kind == "integers" and len(dated) == 1:
        return *_time_column(frame, dated[0]), dated[0]
    return ticks, clock, index.name


def _observations(frame: Any, value: Any, ndim: int) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """The rows of y, and the names of their components."""
    names = list(value) if isinstance(value, list | tuple) and value not in list(frame.columns) else [value]
    if len(names) > 1 and not ndim:
        raise DataError(
            f"y must be one column, but its shape is {(len(frame), len(names))}; "
            "name one with value=, or use fit_many"
        )
    check_size(1, 0, len(frame), len(names))
    y = np.stack([to_floats(_column(frame, name, "value"), f"column {name!r}") for name in names], axis=1)
    if not ndim and y.ndim == 2:
        return y[:, 0], None
    if len(names) == 1 and y.ndim == 2 + ndim:  # a polars column of arrays
        return y[:, 0], None
    if ndim != 1 or len(names) == 1:
        raise DataError(
            f"each observation must be a {'vector' if ndim == 1 else 'matrix'}: "
            "give value= a list of columns, or use an array"
        )
    return y, tuple(names)


def regressors_in(data: Any, x: Any) -> Any:
    """The columns that `x` names, or else `x` itself."""
    names = regressors.column_names(x) if is_frame(data) else None
    for name in names or ():
        _column(data, name, "x")
    return data[names] if names else x


def _looked_up(frame: Any, given: Given) -> Given:
    """The inputs with a row for each of the frame's, where they name its columns or have its labels."""
    n, dt, anchor = (
        _column(frame, own, name) if isinstance(own, str) else _aligned(own, frame, name)
        for name, own in (("n", given.n), ("dt", given.dt), ("anchor", given.anchor))
    )
    return given._replace(n=n, x=_aligned(regressors_in(frame, given.x), frame, "x"), dt=dt, anchor=anchor)


def _by_row(frame: Any, given: Given) -> Given:
    """`_looked_up`, for a frame with one observation in each row."""
    for name, value in (("n", given.n), ("x", given.x)):
        if isinstance(value, int) and value in list(frame.columns):
            raise ValueError(
                f"{name}={value} could be a number or a column: write {float(value)}, "
                "or pass the column itself"
            )
    return _looked_up(frame, given)


def _aligned(values: Any, frame: Any, name: str) -> Any:
    """A pandas input in the order of the data's rows, where both have labels to go by."""
    if not (isinstance(values, pd.Series | pd.DataFrame) and isinstance(frame, pd.DataFrame)):
        return values
    if values.index.equals(frame.index):
        return values
    if values.index.is_unique and frame.index.isin(values.index).all():
        return values.loc[frame.index]
    if any(index.equals(pd.RangeIndex(len(index))) for index in (values.index, frame.index)):
        return values
    raise DataError(f"{name} has an index that does not cover that of y; align them, or pass it as an array")


def _in_time_order(data: Dataset) -> Dataset:
    """Sort each series by time. One with a missing or repeated time is invalid."""
    if data.ticks is None:
        return data
    ticks, owners = data.ticks, data.owners()
    errors = {int(i): TIME_IS_MISSING for i in np.unique(owners[ticks == MISSING])}
    within = owners[1:] == owners[:-1]
    if errors or (within & (ticks[1:] < ticks[:-1])).any():
        order = np.lexsort((ticks, owners))
        order = order[ticks[order] != MISSING]
        ticks, owners = ticks[order], owners[order]
        panel = data.panel.rearranged(lambda rows: rows[order], np.bincount(owners, minlength=len(data)))
        data = replace(data, panel=panel, ticks=ticks, names=replace(data.names, reordered=True))
        within = owners[1:] == owners[:-1]
    repeats = np.flatnonzero(within & (ticks[1:] == ticks[:-1]))
    for member, first in zip(*np.unique(owners[repeats], return_index=True), strict=True):
        errors.setdefault(int(member), f"the time {data.clock.show(ticks[repeats[first]])} is repeated")
    return data.with_errors(errors)


def is_long(frame: Any, columns: Columns) -> bool:
    return columns.id is not None or ID in frame.columns


def _factorized(labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    if labels.dtype != object:
        return pd.factorize(labels, sort=True)
    # pandas compares an array of nothing but text only up to a NUL.
    codes, ids = pd.factorize(np.append(labels.to_numpy(), np.array([None])), sort=True)
    return codes[:-1], pd.Index(ids, dtype=object, tupleize_cols=False)


def labels_in(frame: Any, name: Any, keyword: str) -> pd.Index:
    labels, dates_only = _as_index(_column(frame, name, keyword))
    return pd.Index(labels.date) if dates_only else labels


def ids_in(frame: Any, id: Any) -> tuple[np.ndarray, pd.Index]:
    """Which id each row has, or −1, and the ids in order. Those of a list of columns keep their names."""
    names = id_names(id)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"id must name some columns, each once, but it is {id!r}")
    codes, levels = zip(*(_factorized(labels_in(frame, name, "id")) for name in names), strict=True)
    if not isinstance(id, list):
        return codes[0], levels[0].rename(None)
    joint, is_known = np.zeros(len(frame), np.int64), np.all(np.array(codes) >= 0, axis=0)
    for own, level in zip(codes, levels, strict=True):
        joint = pd.factorize(joint * (len(level) + 1) + own + 1, sort=True)[0]
    if not is_known.all():
        return np.where(is_known, joint, -1), levels[0]
    examples = np.zeros(joint.max(initial=-1) + 1, np.int64)
    examples[joint] = np.arange(len(joint))
    parts = [level[own[examples]] for own, level in zip(codes, levels, strict=True)]
    return joint, pd.MultiIndex.from_arrays(parts, names=names)


def from_long(frame: Any, ndim: int, given: Given, columns: Columns) -> Dataset:
    check_size(0, 0, len(frame))
    codes, ids = ids_in(frame, columns.id)
    if (codes < 0).any() or not len(ids):
        raise DataError(f"the id is missing in row {codes.argmin()}" if len(codes) else "there are no series")
    lengths = np.bincount(codes)
    check_size(len(ids), lengths.max(), len(frame))
    ticks, clock, time = _times(frame, columns)
    if ticks is None or (time not in frame.columns and clock.kind == "integers"):
        ticks, clock = _time_column(frame, TIME)
    y, components = _observations(frame, VALUE if columns.value is None else columns.value, ndim)
    panel = Panel(y, offsets_of(lengths), _by_row(frame, given).rows(np.array([len(frame)]), single=True))
    if (codes[1:] < codes[:-1]).any():
        order = np.argsort(codes, kind="stable")
        panel, ticks = panel.rearranged(lambda rows: rows[order], lengths), ticks[order]
    names = Names(None, components, time, columns, is_polars_dataframe(frame), "long")
    return _in_time_order(Dataset(panel, ids, ticks, clock, names))


def _value_columns(frame: Any, columns: Columns, time: Any) -> list[Any]:
    if columns.value is None:
        return [
            name
            for name in frame.columns
            if name not in (time, columns.n, columns.dt, columns.anchor, *(columns.x or ()))
        ]
    return list(columns.value) if isinstance(columns.value, list | tuple) else [columns.value]


def from_columns(frame: Any, ndim: int, given: Given, columns: Columns) -> Dataset:
    """One series, from a frame without ids."""
    check_size(1, len(frame), len(frame))
    ticks, clock, time = _times(frame, columns)
    values = _value_columns(frame, columns, time)
    if not ndim and columns.value is None and VALUE in values and (ticks is not None or time is not None):
        values = [VALUE]
    if not values:
        raise DataError("the frame has no column of values")
    y, components = _observations(frame, values, ndim)
    data = arrays.from_stack(y[None], _by_row(frame, given), single=True)
    names = Names(
        None if ndim else values[0], components, time, columns, is_polars_dataframe(frame), "columns"
    )
    return _in_time_order(replace(data, ticks=ticks, clock=clock, names=names))


def is_per_series(x: Any, ids: Any) -> bool:
    """Whether `x` is a wide frame of one regressor, with a column for each series."""
    return is_frame(x) and set(x.columns) == set(ids)


def from_wide(frame: Any, ndim: int, given: Given, columns: Columns) -> Dataset:
    """A series for each column."""
    if ndim:
        raise DataError(
            "vector observations need a long frame, with a list of columns for value=, or an array"
        )
    ticks, clock, time = _times(frame, columns)
    values = _value_columns(frame, columns, time)
    ids = pd.Index(values, tupleize_cols=False)
    if not ids.is_unique or not len(ids):
        raise DataError(
            f"the column {ids[ids.duplicated()][0]!r} is repeated" if len(ids) else "there are no series"
        )
    arrays.check_stack((len(ids), len(frame)))
    selected = _select(frame, values, "value")
    try:
        y = to_floats(selected, "data").T
    except DataError as error:
        raise DataError(f"{error}; if it holds ids or times, name it with id= or time=") from None
    given = _looked_up(frame, given)
    n, x = given.n, given.x
    if is_per_series(x, values):
        x = to_floats(x[values], "x").T[..., None]
    elif not is_frame(x) and np.ndim(x) == 2:
        if np.shape(x)[1] == len(ids) > 1:
            raise DataError(
                f"x has {len(ids)} columns, which could be one for each series or regressors for them all: "
                "pass it as a frame, with the series' names for the first meaning"
            )
        x = pd.DataFrame(to_floats(x, "x"))
    if is_frame(n):
        n = to_floats(_select(n, values, "n"), "n").T
    elif np.ndim(n) == 2:
        n = to_floats(n, "n").T
    data = arrays.from_stack(y, given._replace(n=n, x=x))
    names = Names(None, None, time, columns, is_polars_dataframe(frame), "wide")
    ticks = None if ticks is None else np.tile(ticks, len(ids))
    return _in_time_order(replace(data, ids=ids, ticks=ticks, clock=clock, names=names))


def with_times_of(series: Any, data: Dataset) -> Dataset:
    """The dataset of a list, with the times in its pandas indexes if every series has some."""
    filled = [one for one in series if len(one)]
    found = [
        _index_times(one.index) if isinstance(one, pd.Series | pd.DataFrame) else (None, Clock())
        for one in filled
    ]
    timed = [(ticks, clock) for ticks, clock in found if ticks is not None]
    if len(timed) < len(found) and any(clock.kind != "integers" for _, clock in timed):
        raise DataError("some series have dates and others have none; pass all as arrays, or all with dates")
    if not timed or len(timed) < len(found):
        return data
    clock = (
        timed[0][1] if all(c.step == timed[0][1].step for _, c in timed) else replace(timed[0][1], step=None)
    )
    ticks = np.concatenate([clock.converted(*pair) for pair in timed])
    return _in_time_order(replace(data, ticks=ticks, clock=clock))
