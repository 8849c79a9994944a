"""A workbook's times are fractions of a day, so those filled down as =A1+1/24 drift from whole seconds."""

import datetime
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxew._files.grid import Grid

# In microseconds: for a step typed with ten decimals, and the most that each sum in float64 can lose.
_SLACK, _LOSS_PER_ROW = 50_000, 0.32


class Moments:
    """The times in a sheet's cells, by column."""

    def __init__(self) -> None:
        self._columns: dict[tuple[int, type], dict[int, Any]] = defaultdict(dict)

    def add(self, row: int, column: int, value: Any) -> None:
        if isinstance(value, datetime.datetime | datetime.time):
            self._columns[column, type(value)][row] = value

    def settled(self, grid: Grid) -> Grid:
        """The grid with whole seconds in each column that is just off them."""
        for (column, kind), cells in self._columns.items():
            if any(value.microsecond for value in cells.values()):
                grid = _rounded(grid, column, cells, has_days=kind is datetime.datetime)
        return grid


def _rounded(grid: Grid, column: int, cells: dict[int, Any], *, has_days: bool) -> Grid:
    day = datetime.date(1970, 1, 1)
    times = np.array([t if has_days else datetime.datetime.combine(day, t) for t in cells.values()], "M8[us]")
    whole = (times + np.timedelta64(500, "ms")).astype("M8[s]")
    is_near = abs(times - whole).astype(np.int64) <= _SLACK + _LOSS_PER_ROW * len(times)
    # A title may have the time of the export.
    is_drift = (~is_near).sum() <= 1 + len(times) // 100 and is_near.sum() > 2 * (~is_near).sum()
    would_merge = (whole[1:] == whole[:-1]) & (times[1:] != times[:-1])
    if not is_drift or would_merge.any():
        return grid
    texts = pd.Index(np.datetime_as_string(whole[is_near]), object).str.replace("T", " ")
    if has_days:
        texts = texts.str.removesuffix(" 00:00:00")
    else:
        texts = texts.str.replace("1970-01-02 00", "24").str.removeprefix("1970-01-01 ")
    places, codes = grid.offsets[np.array(list(cells))[is_near]] + column, grid.codes.copy()
    kinds, codes[places] = grid.kinds[codes[places]], len(grid.texts) + np.arange(len(places))
    return replace(
        grid, codes=codes, texts=np.r_[grid.texts, texts.to_numpy()], kinds=np.r_[grid.kinds, kinds]
    )
