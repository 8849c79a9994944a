"""A panel with its labels: ids, times, and the names and library that results are to come back in."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxew._estimation.panel import Panel, offsets_of, ranges
from jaxew._tables.clock import MISSING, Clock
from jaxew._tables.errors import DataError

#: For each text or categorical column of x: its name, its base, and the categories that have indicators.
Categories = tuple[tuple[Any, Any, tuple[str, ...]], ...]


@dataclass(frozen=True)
class Columns:
    """The keywords that name a frame's columns. An update uses those of the fit, unless it has its own."""

    id: Any = None
    time: Any = None
    value: Any = None
    n: Any = None
    x: Any = None
    dt: Any = None
    anchor: Any = None

    def overridden(self, given: "Columns", available: Iterable[Any] | None = None) -> "Columns":
        """The given names, and for the rest these, where a frame with the `available` columns has them."""
        labels = None if available is None else list(available)

        def pick(own: Any, new: Any) -> Any:
            is_there = labels is None or all(
                name in labels for name in (own if isinstance(own, list | tuple) else [own])
            )
            return own if new is None and is_there else new

        return Columns(*(pick(getattr(self, f.name), getattr(given, f.name)) for f in fields(self)))


@dataclass(frozen=True)
class Names:
    #: The name of a single series, and those of a vector observation's entries.
    series: Any = None
    components: tuple[Any, ...] | None = None
    time: Any = None
    columns: Columns = Columns()
    polars: bool = False
    #: "array", "columns" (one series in a frame or a pandas Series), "long" or "wide".
    layout: str = "array"
    #: Whether the caller's rows were not in time order.
    reordered: bool = False
    #: The names of x's columns, if it had any. An indicator's is like `event=xmas`.
    regressors: tuple[Any, ...] | None = None
    categories: Categories = ()


@dataclass(frozen=True)
class Dataset:
    panel: Panel
    ids: pd.Index
    #: A tick for each row, or None if times are just the positions 0, 1, 2, ...
    ticks: np.ndarray | None = None
    clock: Clock = field(default_factory=Clock)
    names: Names = Names()
    #: Why a series is invalid, by its position.
    errors: dict[int, str] = field(default_factory=dict)
    #: The rows that are missing in the panel only because they are the zeros of a closed phase.
    closed_zeros: np.ndarray | None = None
    #: The label of each series' group, as objects, where series learn from each other.
    groups: Any = None
    #: The y as it was read, of the invalid series that other rows could mend. The rest have no rows here.
    withheld: Panel | None = None
    #: For each input that had any: the entries that were unknown, and so repeat an earlier one.
    unknown: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def memo(self) -> dict[str, Any]:
        """A cache for slow results that depend only on the dataset."""
        return {}

    def all_ticks(self) -> np.ndarray:
        return ranges(np.zeros(len(self), np.int64), self.panel.lengths) if self.ticks is None else self.ticks

    @property
    def y_as_read(self) -> np.ndarray:
        return self.panel.y if self.closed_zeros is None else np.where(self.closed_zeros, 0.0, self.panel.y)

    def owners(self) -> np.ndarray:
        """The series of each row."""
        return np.repeat(np.arange(len(self)), self.panel.lengths)

    def ticks_at(self, members: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """That of a position before the first is `MISSING`."""
        found, has_row = np.full(len(members), MISSING), positions >= 0
        rows = (self.panel.offsets[members] + positions)[has_row]
        found[has_row] = positions[has_row] if self.ticks is None else self.ticks[rows]
        return found

    @property
    def last_ticks(self) -> np.ndarray:
        return self.ticks_at(np.arange(len(self)), self.panel.lengths - 1)

    def rows_until(self, members: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """How many rows each member has up to its tick, by bisection."""
        high = self.panel.lengths[members]
        low = np.where(self.ticks_at(members, high - 1) <= ticks, high, 0)
        while len(left := np.flatnonzero(low < high)):
            middle = (low[left] + high[left]) // 2
            is_early = self.ticks_at(members[left], middle) <= ticks[left]
            low[left[is_early]], high[left[~is_early]] = middle[is_early] + 1, middle[~is_early]
        return low

    def label(self, member: Any) -> Any:
        """An id as a plain value, for a message."""
        return self.ids[[member]].tolist()[0]

    def positions(self, ids: Any) -> np.ndarray:
        """Where each id is, or −1."""
        # As objects, since pandas would otherwise match text with dates.
        return self._lookup.get_indexer(_as_objects(ids))

    def members(self, ids: Any) -> np.ndarray:
        """Where each id is. One that is not there is a KeyError."""
        positions = self.positions(ids)
        if (positions < 0).any():
            absent, shown = list(ids)[positions.argmin()], ", ".join(map(repr, self.ids[:5].tolist()))
            raise KeyError(
                f"no series has the id {absent!r}; the ids are {shown}" + ", ..." * (len(self) > 5)
            )
        return positions

    @cached_property
    def _lookup(self) -> pd.Index:
        return _as_objects(self.ids)

    def where(self, row: int, position: int) -> str:
        """A row, which has this position in its series, in words."""
        tick = position if self.ticks is None else int(self.ticks[row])
        return f"position {position}" + ("" if tick == position else f" ({self.clock.show(tick)})")

    def with_errors(self, errors: dict[int, str]) -> "Dataset":
        """A series keeps the first cause that was found."""
        return replace(self, errors=errors | self.errors)

    def with_inputs(self, **rows: np.ndarray) -> "Dataset":
        return replace(self, panel=replace(self.panel, inputs=self.panel.inputs._replace(**rows)))

    def take(self, members: np.ndarray, start: Any = 0, stop: Any = None) -> "Dataset":
        """Some series, each cut to the positions `start:stop`."""
        rows, lengths = self.panel.rows_of(members, start, stop)
        flawed = np.flatnonzero(np.isin(members, list(self.errors))).tolist()
        is_whole = np.array_equal(lengths, self.panel.lengths[members])
        return replace(
            self,
            panel=self.panel.rearranged(lambda array: array[rows], lengths),
            ids=self.ids[members],
            ticks=None if self.ticks is None else self.ticks[rows],
            errors={i: self.errors[members[i]] for i in flawed},
            closed_zeros=None if self.closed_zeros is None else self.closed_zeros[rows],
            groups=None if self.groups is None else self.groups[members],
            withheld=self.withheld.take(members) if self.withheld and is_whole else None,
            unknown={name: flags[rows] for name, flags in self.unknown.items()},
        )

    def only(self, flags: np.ndarray) -> "Dataset":
        """The flagged rows, of a dataset as it was read."""
        panel = self.panel.rearranged(lambda rows: rows[flags], self.panel.reduce(np.add, flags, 0))
        return replace(self, panel=panel, ticks=None if self.ticks is None else self.ticks[flags])

    def with_rows(self, new: "Dataset", targets: np.ndarray, before: np.ndarray | None = None) -> "Dataset":
        """Each series of `new` put into series `targets[i]`, or added if that is past the end.

        A new row goes after `before` of its series' old ones, or by default after them all. `targets` must
        increase, and both datasets must be as they were read, with the same inputs and clock.
        """
        added = targets >= len(self)
        lengths = np.concatenate([self.panel.lengths, np.zeros(added.sum(), np.int64)])
        owners = targets.repeat(new.panel.lengths)
        places = offsets_of(lengths)[owners] + (lengths[owners] if before is None else before)
        lengths[targets] += new.panel.lengths
        old_rows, new_rows = ((d.panel.y, d.panel.inputs, d.ticks) for d in (self, new))
        y, inputs, ticks = jax.tree.map(lambda a, b: np.insert(a, places, b, axis=0), old_rows, new_rows)
        ids = _appended(self.ids, new.ids[added], self.names.polars) if added.any() else self.ids
        groups = self.groups if new.groups is None else np.concatenate([self.groups, new.groups[added]])
        return replace(self, panel=Panel(y, offsets_of(lengths), inputs), ids=ids, ticks=ticks, groups=groups)


def _as_objects(ids: Any) -> pd.Index:
    flat = ids.to_flat_index() if isinstance(ids, pd.MultiIndex) else ids
    return pd.Index(flat, dtype=object, tupleize_cols=False)


def _appended(ids: pd.Index, more: pd.Index, one_type: bool) -> pd.Index:
    """The old ids keep their type, and the new ones take it if that loses nothing."""
    if isinstance(ids, pd.MultiIndex):
        if more.nlevels != ids.nlevels:
            raise DataError(f"a new series needs an id in each of the columns {list(ids.names)}")
        each = (
            _appended(ids.get_level_values(i), more.get_level_values(i), one_type) for i in range(ids.nlevels)
        )
        return pd.MultiIndex.from_arrays(list(each), names=ids.names)
    if isinstance(ids, pd.CategoricalIndex):
        wider = ids.add_categories([label for label in more.unique() if label not in ids.categories])
        return wider.append(pd.CategoricalIndex(list(more), dtype=wider.dtype))
    joined = pd.Index([*ids.tolist(), *more.tolist()], dtype=object, tupleize_cols=False)
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if (typed := joined.astype(ids.dtype)).tolist() == joined.tolist():
            joined = typed
    if one_type and len(set(map(type, joined.tolist()))) > 1:
        raise DataError(f"the new id {more.tolist()[0]!r} is not of the type of the others, as polars needs")
    return joined
