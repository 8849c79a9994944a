"""Heuristics for the default model: a distribution for the values."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxew._files.layouts import ParsedTable

_SERIES_SEEN = 2000
# Above this mean, counts are close to continuous, and a trend and a season matter more.
_SMALL_COUNT = 20
# Cells that are not counts are strays if they are at most this share of the table, and this of a series.
_STRAYS_IN_TABLE, _STRAYS_IN_SERIES = 0.01, 0.1


def is_count(y: Any) -> Any:
    return (y >= 0) & (y == y.round())


def without_strays(parsed: ParsedTable) -> tuple[ParsedTable, np.ndarray]:
    """A table of counts with its few other cells missing, and the row and column of each of those."""
    y = parsed.frame[parsed.values].to_numpy()
    is_seen = np.isfinite(y)
    is_stray = is_seen & ~is_count(y)
    # One cell may stray in a small table too.
    if 0 < is_stray.sum() <= max(_STRAYS_IN_TABLE * is_seen.sum(), is_seen.sum() >= 2 / _STRAYS_IN_SERIES):
        owners = (
            np.arange(y.shape[1]) if parsed.id is None else pd.factorize(parsed.frame[parsed.id])[0][:, None]
        )
        owners = np.broadcast_to(owners, y.shape).ravel()
        strays, seen = (np.bincount(owners, cells.ravel()) for cells in (is_stray, is_seen))
        if (strays <= np.maximum(_STRAYS_IN_SERIES * seen, 1)).all():
            frame = parsed.frame.copy()
            frame[parsed.values] = np.where(is_stray, np.nan, y)
            return replace(parsed, frame=frame), np.argwhere(is_stray)
    return parsed, np.zeros((0, 2), int)


def sample_rows(parsed: ParsedTable, count: int = _SERIES_SEEN) -> list[tuple[slice, np.ndarray]]:
    """The rows and the values of series from all over the table."""
    frame = parsed.frame
    if parsed.id is None:
        return [
            (slice(None), y) for y in frame[parsed.values].to_numpy().T[:: 1 + len(parsed.values) // count]
        ]
    starts = np.flatnonzero(np.diff(pd.factorize(frame[parsed.id])[0], prepend=-1, append=-1))
    y, spans = frame[parsed.values[0]].to_numpy(), np.c_[starts[:-1], starts[1:]]
    return [(slice(*span), y[slice(*span)]) for span in spans[:: 1 + len(spans) // count]]


def _sample_series(parsed: ParsedTable) -> list[np.ndarray]:
    return [seen for _, y in sample_rows(parsed) if len(seen := y[np.isfinite(y)])]


def _as_numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind != "O":
        return np.array(column, float)[:, None]
    return np.array(pd.get_dummies(column.astype(object), drop_first=column.notna().all()), float)


def is_collinear(x: pd.DataFrame, others: np.ndarray | None = None) -> bool:
    """Whether a column that varies follows from the rest, a constant and the `others`."""
    columns = np.hstack([_as_numbers(x[name]) for name in x])
    is_known = np.isfinite(columns).all(axis=1)
    others = np.c_[np.ones(len(x)), np.zeros((len(x), 0)) if others is None else others][is_known]
    if (columns := columns[is_known]).size == 0 or len(columns) <= columns.shape[1] + others.shape[1]:
        return False
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    both = np.c_[others, (columns - columns.mean(axis=0)) / columns.std(axis=0)]
    return bool(np.linalg.matrix_rank(both, 1e-6) < np.linalg.matrix_rank(others, 1e-6) + columns.shape[1])


def _autocorrelation(y: np.ndarray, lags: int = 1) -> float:
    """The mean of the first autocorrelations."""
    centred = y - y.mean()
    products = [centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]
    return float(np.mean(products) / max(centred @ centred, 1e-300))


def _is_like_returns(y: np.ndarray) -> bool:
    if len(y) < 250 or not 1e-30 < np.abs(y).max() < 1e30 or abs(y.mean()) > 0.2 * y.std():
        return False
    return abs(_autocorrelation(y)) < 0.2 and _autocorrelation(np.abs(y), 5) > 0.05


def distribution_for(parsed: ParsedTable, has_n: bool) -> tuple[str, str]:
    """A distribution whose support holds every series, and the reason for it."""
    y, series = parsed.frame[parsed.values].to_numpy(), _sample_series(parsed)
    y = y[np.isfinite(y)]
    if len(y) and is_count(y).all():
        if y.max() == 1 and not has_n and len(y) >= 30:
            return "bernoulli", "every value is 0 or 1"
        if has_n:
            return "negative-binomial", "the values are counts, with an exposure"
        if series and np.median([one.mean() for one in series]) < _SMALL_COUNT:
            return "negative-binomial", f"the values are small counts, {np.mean(y == 0):.0%} of them 0"
    if not has_n and 2 * sum(map(_is_like_returns, series)) > len(series):
        return "gaussian-variance", "the values scatter about 0 with a spread that moves, as returns do"
    return "gaussian-mean", "the values are amounts with a level to follow"
