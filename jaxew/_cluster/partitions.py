"""Dask frames as parts that each hold whole series, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxew._cluster.tasks import task
from jaxew._tables import categories, frames, grouping, regressors
from jaxew._tables.clock import Clock, to_ticks
from jaxew._tables.dataset import Categories
from jaxew._tables.errors import DataError, import_extra
from jaxew._tables.frames import ID, TIME, VALUE

_dask = import_extra("dask", "jaxew.dask", "dask")
_dd = import_extra("dask.dataframe", "jaxew.dask", "dask")
_utils = import_extra("dask.dataframe.utils", "jaxew.dask", "dask")


@dataclass(frozen=True)
class Shuffled:
    """A long frame in parts that each hold whole series."""

    parts: list[Any]
    ids: list[Any]
    #: One row like the frame's, which shows up bad arguments and the results' columns without any data.
    sample: pd.DataFrame
    #: No rows, with the types that ids and times have in results.
    keys: pd.DataFrame

    @classmethod
    def of(cls, frame: Any, keywords: dict[str, Any], by_group: bool = False) -> "Shuffled":
        """`by_group` keeps whole groups together too."""
        if not isinstance(frame, _dd.DataFrame):
            raise TypeError(
                f"data must be a Dask frame, but it is a {type(frame).__name__}: use "
                "dask.dataframe.from_pandas, or jaxew.fit_many"
            )
        id, time, value = (
            default if keywords[role] is None else keywords[role]
            for role, default in (("id", ID), ("time", TIME), ("value", VALUE))
        )
        n, x = keywords["n"], keywords["x"]
        if not (n is None or np.isscalar(n)) or not (x is None or regressors.column_names(x)):
            raise ValueError(
                "rows are shuffled, so n must be a number or a column's name, and x columns' names"
            )
        ids = frames.id_names(id)
        if frame.index.name in (*ids, time) and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        numbers = {"value": list(value) if isinstance(value, list | tuple) else [value]}
        numbers |= {"n": [n] if isinstance(n, str) else [], "x": regressors.column_names(x) or []}
        dt: Any = keywords.get("dt")
        if np.ndim(dt):
            raise ValueError("rows are shuffled, so dt must be a column's name or the length of a step")
        numbers["dt"] = [dt] * (isinstance(dt, str) and dt in frame.columns)
        empty = _utils.make_meta(frame)
        for keyword, names in ({"id": ids, "time": [time]} | numbers).items():
            for name in names:
                frames._column(empty, name, keyword)

        # Dates as text or as objects become dates in microseconds.
        found = to_ticks(pd.Index(_utils.meta_nonempty(empty[time]).dropna()))
        clock = Clock(np.dtype("M8[us]")) if found is None else found[1]
        times = clock.index(np.zeros(1, np.int64))
        sample = pd.DataFrame(
            {name: [0] for name in ids}
            | {time: times}
            | {name: np.inf for names in numbers.values() for name in names}
        )
        keys = empty[ids].set_axis(ids if isinstance(id, list) else [ID], axis=1).reset_index(drop=True)
        keys[TIME] = times[:0]
        group = keywords.get("group")
        if group is not None and not grouping.is_mapping(group) and group not in sample:
            sample[group] = _utils.meta_nonempty(frames._column(empty, group, "group")).to_numpy()[:1]
        frame = frame[list(sample)]
        if not by_group:
            return cls(_by_id(frame, ids, frame.npartitions), ids, sample, keys)
        if grouping.is_mapping(group):
            labels = {one: repr(label) for one, label in grouping.as_dict(group, "group").items()}
            found = frame.map_partitions(_looked_up, id, labels, meta=("_group", object))
            frame, group = frame.assign(_group=found), "_group"
        parts = (
            frame.repartition(npartitions=1).to_delayed()
            if group is None
            else _by_id(frame, group, frame.npartitions)
        )
        return cls(parts, ids, sample, keys)

    def meta(self, is_vector: bool, figures: list[str], **more: Any) -> pd.DataFrame:
        """No rows of a frame of results."""
        columns = {"component": pd.Series(dtype=str)} if is_vector else {}
        return self.keys.assign(**columns, **more, **{name: np.zeros(0) for name in figures})

    def split(self, future: Any, name: str) -> list[Any]:
        """The inputs of a forecast, for each part."""
        if not isinstance(future, _dd.DataFrame):
            if not isinstance(future, pd.DataFrame) and np.ndim(future) > (1 if name == "n" else 2):
                raise ValueError(
                    f"series have no order here, so {name} for each must be a frame with their ids"
                )
            return [_dask.delayed(future, traverse=False)] * len(self.parts)
        if not set(self.ids) <= set(future.columns):
            return future.repartition(npartitions=1).to_delayed() * len(self.parts)
        return _by_id(future, self.ids, len(self.parts))


def _looked_up(part: pd.DataFrame, id: Any, labels: dict[Any, str]) -> pd.Series:
    codes, ids = frames.ids_in(part, id)
    return pd.Series(grouping.as_objects([*map(labels.get, ids.tolist()), None])[codes], part.index, object)


def _by_id(frame: Any, id: Any, count: int) -> list[Any]:
    return frame.shuffle(on=id, npartitions=count, ignore_index=True).to_delayed()


def _like(meta: pd.DataFrame, frame: pd.DataFrame | None) -> pd.DataFrame:
    """A partition cast to the types of the Dask frame's `meta`."""
    if frame is None:
        return meta
    if isinstance(frame.dtypes.get(TIME), pd.DatetimeTZDtype) and meta[TIME].dt.tz is None:
        raise DataError(
            "the times are text with offsets from UTC: convert them first, as by "
            "dask.dataframe.to_datetime(times, utc=True).dt.tz_convert('Europe/Paris')"
        )
    # Each partition has categories of its own.
    return frame.astype({name: dtype for name, dtype in meta.dtypes.items() if dtype != "category"})


def frame_of(parts: list[Any], meta: pd.DataFrame) -> Any:
    return _dd.from_delayed([task(_like, meta)(part) for part in parts], meta=meta, verify_meta=False)


def categories_of(frame: Any, names: list[Any], value: Any) -> Categories:
    """Those of the whole frame, so that every partition has the same coefficients. It takes a pass."""
    example = _utils.meta_nonempty(_utils.make_meta(frame))
    names = [
        name for name in names if example[name].dtype == object or categories.is_categorical(example[name])
    ]
    seen = frame[~frame[value].isna()] if names else frame
    parts = _dask.compute([[task(_tally)(part) for part in seen[name].to_delayed()] for name in names])[0]
    found = (categories.from_tallies(name, own) for name, own in zip(names, parts, strict=True))
    return tuple(filter(None, found))


def _tally(column: pd.Series) -> pd.Series:
    return column.value_counts(dropna=False, sort=False)
