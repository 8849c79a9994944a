"""A backtest's scores, overall and by series, beside those of a seasonal naive forecast."""

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special
from utilsforecast import losses

from jaxew._tables import frames, writing
from jaxew._tables.clock import to_ticks
from jaxew._tables.dataset import Dataset

NAIVE = "seasonal naive"


def _rows_until(data: Dataset, members: np.ndarray, times: pd.Series) -> np.ndarray:
    found: Any = to_ticks(pd.Index(times))
    return data.rows_until(members, data.clock.converted(*found))


def _naive(
    data: Dataset, members: np.ndarray, frame: pd.DataFrame, period: int, cumulative: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row: its mean and standard deviation, and the mean size of the changes before the cutoff.

    A window that has seen no change over a whole period takes the last value instead.
    """
    owners, y = data.owners(), pd.Series(np.where(np.isfinite(data.panel.y), data.panel.y, np.nan))
    seen = _rows_until(data, members, frame["cutoff"])
    last, ahead = data.panel.offsets[members] + seen - 1, _rows_until(data, members, frame["ds"]) - seen
    found = np.full((4, len(frame)), np.nan)
    for lag in dict.fromkeys((1, period)):
        changes = y - y.groupby(owners).shift(lag)
        powers = pd.DataFrame({power: changes.abs() ** power for power in (1, 2)}).assign(n=changes.notna())
        sizes, squares, count = powers.fillna(0).astype(float).groupby(owners).cumsum().to_numpy()[last].T
        latest = y.groupby([owners, np.arange(len(y)) % lag]).ffill().to_numpy()
        turns = -(-ahead // lag)
        means = latest[np.maximum(last + ahead - turns * lag, 0)]
        means = np.where(np.isnan(means), found[0], means) if lag > 1 else means
        count = np.where(count > 0, count, np.nan)
        own = np.array([means, turns, squares / count, sizes / count])
        found = np.where((count > 0) | (lag == 1), own, found)
    means, turns, variances, scales = found
    if cumulative:
        windows = (ahead == 1).cumsum()
        means, turns = (pd.Series(own).groupby(windows).cumsum().to_numpy() for own in (means, turns**2))
    return means, np.sqrt(turns * variances), np.where(scales > 0, scales, np.nan)


def _by_series(
    frame: pd.DataFrame, names: list[str], levels: list[float], scales: np.ndarray
) -> dict[str, pd.DataFrame]:
    """Each score, as a frame [series, model]."""
    scaled = frame[["y", *names]].div(scales, axis=0).assign(unique_id=frame["unique_id"])
    found = {
        "mae": losses.mae(frame, names),
        "mase": losses.mae(scaled, names),
        "bias": losses.bias(frame, names),
    }
    if levels:
        ends = {
            (100 + sign * p) / 200: f"{side}-{p:g}" for p in levels for side, sign in (("lo", -1), ("hi", 1))
        }
        columns = {name: [f"{name}-{end}" for end in ends.values()] for name in names}
        found["pinball"] = losses.mqloss(frame, columns, np.array(list(ends)))
    found |= {f"coverage-{p:g}": losses.coverage(frame, names, cast(int, f"{p:g}")) for p in levels}
    return {score: table.set_index("unique_id").sort_index() for score, table in found.items()}


def scored(
    frame: pd.DataFrame, data: Dataset, names: list[str], levels: list[float], period: int, cumulative: bool
) -> tuple[list[str], pd.DataFrame]:
    """A line for each model, and a row for each series and model.

    They are over the rows that have an outcome and a forecast from every model.
    """
    codes, ids = frames.ids_in(frame, list(data.ids.names) if isinstance(data.ids, pd.MultiIndex) else None)
    members, levels, scales = data.positions(ids)[codes], sorted(set(levels)), np.full(len(frame), np.nan)
    is_scored = frame[["y", *names]].notna().all(axis=1).to_numpy()
    if data.panel.y.ndim == 1:
        means, spreads, scales = _naive(data, members, frame, period, cumulative)
        frame, names = frame.assign(**{NAIVE: means}), [*names, NAIVE]
        for p in levels:
            width = special.ndtri(0.5 + p / 200) * np.nan_to_num(spreads)
            frame[f"{NAIVE}-lo-{p:g}"], frame[f"{NAIVE}-hi-{p:g}"] = means - width, means + width
    rows = frame.drop(columns="cutoff").assign(unique_id=members)[is_scored]
    tables, counts = _by_series(rows, names, levels, scales[is_scored]), rows.groupby("unique_id").size()
    lines = []
    for name in names if len(rows) else ():
        # MASE has no units, so each series counts once. The others are means over the values.
        mean = {score: np.average(table[name], weights=counts) for score, table in tables.items()}
        parts = [f"mean absolute error {mean['mae']:.4g}"]
        if np.isfinite(mase := tables["mase"][name].mean()):
            parts.append(f"MASE {mase:.4g}")
        parts += [f"bias {mean['bias']:.4g}"] + [f"pinball loss {mean['pinball']:.4g}" for _ in levels[:1]]
        parts += [f"{p:g}% intervals cover {mean[f'coverage-{p:g}']:.1%}" for p in levels]
        title = f"{name}, with the period {period}" if name == NAIVE else name
        lines.append(f"{title}: {', '.join(parts)}, over {len(rows):,} values.")
    columns = {
        frames.ID: data.ids[counts.index.to_numpy(int)].repeat(len(names)),
        "model": np.tile(np.array(names, object), len(counts)),
        **{score: table[names].to_numpy(float).ravel() for score, table in tables.items()},
        "values": counts.to_numpy().repeat(len(names)),
    }
    return lines, writing.frame(data, columns)
