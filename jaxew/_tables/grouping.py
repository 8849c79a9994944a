"""A value for each series, such as its group or its weight: from a column, or a mapping from ids."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxew._options import option
from jaxew._tables import frames
from jaxew._tables.arrays import Given
from jaxew._tables.dataset import Columns
from jaxew._tables.errors import DataError
from jaxew._tables.numbers import is_frame, to_floats

#: The label of the one group that there is by default.
ALL = "all"


def as_objects(values: Iterable[Any]) -> np.ndarray:
    return np.fromiter(values, object)


def is_mapping(given: Any) -> bool:
    return isinstance(given, Mapping | pd.Series)


def as_dict(given: Any, keyword: str) -> dict[Any, Any]:
    if not is_mapping(given):
        raise TypeError(
            f"{keyword} must map ids to values, as a dict does, but it is a {type(given).__name__}"
        )
    if not isinstance(given, pd.Series):
        return {id: value.item() if isinstance(value, np.generic) else value for id, value in given.items()}
    codes, ids = pd.factorize(given.index.to_flat_index())
    return _by_id(codes, ids, pd.Index(given), keyword)


def _by_id(codes: np.ndarray, ids: pd.Index, values: pd.Index, name: str) -> dict[Any, Any]:
    pairs = pd.DataFrame({"id": codes, "value": values})[codes >= 0].dropna().drop_duplicates()
    if len(twice := pairs.id[pairs.id.duplicated()]):
        raise DataError(f"series {ids[twice[:1]].tolist()[0]!r} has more than one value of {name}")
    return dict(zip(ids[pairs.id].tolist(), pairs.value.tolist(), strict=True))


def in_column(data: Any, name: Any, columns: Columns) -> dict[Any, Any]:
    """Each id's value in a long frame. It may be blank in all of a series' rows but one."""
    data = frames.with_key_columns(data, Given(None, None), columns)[0]
    if not (is_frame(data) and frames.is_long(data, columns)) or not pd.api.types.is_hashable(name):
        raise ValueError(
            f"{option('group').rstrip('=')} must be a column of a long frame, or a mapping from ids"
        )
    codes, ids = frames.ids_in(data, columns.id)
    return _by_id(codes, ids, frames.labels_in(data, name, "group"), repr(name))


def of_ids(ids: pd.Index, mapping: dict[Any, Any], what: str, kind: str = "series") -> np.ndarray:
    """`what` says what an id lacks if it is not there."""
    found = as_objects(map(mapping.get, ids.tolist()))
    if (is_absent := pd.isna(found)).any():
        raise DataError(f"{kind} {ids[is_absent].tolist()[0]!r} has no {what}")
    return found


def weights(ids: pd.Index, given: Any, kind: str = "series") -> np.ndarray:
    """From None, a number, one for each id, or a mapping."""
    if is_mapping(given):
        given = of_ids(ids, as_dict(given, "weights"), "weight", kind)
    found = to_floats(np.ones(()) if given is None else given, "weights")
    if found.shape not in ((), (len(ids),)) or not np.isfinite(found).all():
        raise DataError(f"weights must be {len(ids):,} finite numbers, one for each {kind}")
    return np.broadcast_to(found, len(ids))


def in_order(labels: Iterable[Any]) -> list[Any]:
    """The distinct labels, sorted within each type."""
    return sorted(
        set(labels), key=lambda one: ("" if isinstance(one, int | float) else type(one).__name__, one)
    )


def places(labels: Iterable[Any], groups: Any) -> np.ndarray:
    """Where each of `groups` is among the labels, or −1."""
    known = {label: place for place, label in enumerate(labels)}
    return np.fromiter((known.get(group, -1) for group in groups), np.int64, len(groups))
