"""What a forecast starts from: one origin for all the series, and the inputs of the steps to come."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxew._estimation.hardware import float64
from jaxew._models.abilities import least_dt
from jaxew._models.steps import Inputs
from jaxew._options import option
from jaxew._results import updating
from jaxew._results.batch import Batch
from jaxew._results.new_rows import like_anchors, require_inputs
from jaxew._tables import arrays, categories, ends, frequency, matching, regressors, spacing
from jaxew._tables.arrays import Given
from jaxew._tables.dataset import Dataset
from jaxew._tables.errors import DataError
from jaxew._tables.validation import allowed_spacing, outside_anchors, show


def at_origin(batch: Batch, after: Any) -> Batch:
    """With missing steps from each series' last row up to the time `after`, if there is one."""
    if after is None:
        return batch
    data, name = updating.as_given(batch.data), option("after").rstrip("=")
    end, last = data.clock.tick_of(after, name), data.last_ticks
    if len(later := np.flatnonzero(last > end)):
        raise DataError(
            f"{name} is {data.clock.show(end)}, but series {data.label(later[0])!r} runs to "
            f"{data.clock.show(last[later[0]])}; give a time that no series has passed"
        )
    longer = ends.brought_to(data, end)
    if len(longer.panel.y) == len(data.panel.y):
        return batch
    return replace(updating.extended(batch, longer, data.panel.lengths, None), alone=batch.alone)


def future_inputs(batch: Batch, horizon: int, given: Given, *, single: bool) -> Inputs:
    """The inputs of a forecast, [series, horizon]."""
    require_inputs(batch, given)
    n, x = given.n, given.x
    data, dt = batch.data, _future_spacing(batch.data, horizon, given.dt, single)
    for model in (part.problem.model for part in batch.parts or [batch] if dt is not None):
        _refuse(dt.ravel() < least_dt(model), dt.ravel(), "dt", allowed_spacing(model), data, single)
    times = partial(spacing.times_ahead, data, horizon, dt)
    return Inputs(
        None if n is None else _future_exposure(batch, horizon, n, times, single),
        None if x is None else _future_regressors(data, horizon, x, times, single),
        None if given.anchor is None else _future_anchors(batch, horizon, given.anchor, times, single),
        time=batch.times_ahead(horizon, times() if data.clock.dt_ticks else None),
        dt=dt,
    )


def times_ahead(data: Dataset, horizon: int, dt: Any) -> np.ndarray:
    """The ticks of a forecast's steps, for the caller's `dt`."""
    return spacing.times_ahead(data, horizon, _future_spacing(data, horizon, dt, single=False))


def _future_spacing(data: Dataset, horizon: int, dt: Any, single: bool) -> Any:
    """By default, that of the times to come if the times supply it, and otherwise 1."""
    if data.panel.inputs.dt is None:
        return None
    if dt is None and data.clock.dt_ticks:
        return (
            np.diff(frequency.following(data, horizon), prepend=data.last_ticks[:, None])
            / data.clock.dt_ticks
        )
    rows: Any = arrays.per_step(1.0 if dt is None else dt, "dt", np.full(len(data), horizon), single=single)
    _refuse(~(np.isfinite(rows) & (rows >= 0)), rows, "dt", "finite, and at least 0", data, single)
    return rows.reshape(len(data), horizon)


def _refuse(wrong: np.ndarray, rows: np.ndarray, name: str, need: Any, data: Dataset, single: bool) -> None:
    """Name the first future step that is `wrong`. An invalid series has no forecast, and needs no inputs."""
    wrong = wrong & ~np.isin(np.arange(len(wrong)) // (len(wrong) // len(data)), list(data.errors))
    if wrong.any():
        member, step = divmod(wrong.argmax(), len(wrong) // len(data))
        of_series = "" if single else f" of series {data.label(member)!r}"
        raise DataError(
            f"{name} is {show(rows[wrong][0])} at step {step + 1}{of_series}, but it must be {need}"
        )


def _future_regressors(old: Dataset, horizon: int, x: Any, times: Any, single: bool) -> np.ndarray:
    lengths, width = np.full(len(old), horizon), old.panel.inputs.x.shape[1]
    x, stranger = categories.as_indicators(x, old.names.categories)
    if matching.is_labelled(x):
        rows = matching.matched_regressors(old, x, lengths, times, single=single)
    else:
        rows = regressors.per_step(x, lengths, single=single, width=width)
    if rows.shape[1] != width:
        raise DataError(f"the fit has {width} regressors, but x has {rows.shape[1]}")
    if stranger and np.isnan(rows).any():
        raise DataError(stranger)
    _refuse(~np.isfinite(rows).all(axis=1), rows, "x", "known and finite", old, single)
    return rows.reshape(len(old), horizon, width)


def _future_anchors(batch: Batch, horizon: int, anchor: Any, times: Any, single: bool) -> np.ndarray:
    old, lengths = batch.data, np.full(len(batch), horizon)
    rows: Any
    if matching.is_labelled(anchor):
        column, is_shared = old.names.columns.anchor or "anchor", old.panel.inputs.anchor.ndim > 1
        rows = matching.matched(
            old, anchor, "anchor", column, lengths, times, single=single, is_shared=is_shared
        )
    else:
        rows = arrays.anchors(anchor, lengths, single=single)
    rows = like_anchors(old.panel.inputs.anchor, rows)
    for model in (
        part.problem.model for part in batch.parts or [batch] if "anchor" in part.problem.model.inputs
    ):
        with float64():
            wrong, allowed = outside_anchors(model, rows)
        _refuse(wrong, rows, "anchor", allowed, old, single)
    return rows.reshape(len(old), horizon, *rows.shape[1:])


def _future_exposure(batch: Batch, horizon: int, n: Any, times: Any, single: bool) -> np.ndarray:
    model, old = batch.problem.model, batch.data
    lengths = np.full(len(old), horizon)
    rows: Any
    if matching.is_labelled(n):
        column = old.names.columns.n or "n"
        rows = matching.matched(old, n, "n", column, lengths, times, single=single)
    else:
        rows = arrays.per_step(n, "n", lengths, single=single)
    with float64():
        allowed = model._family._n_range_for(old.panel.y.shape[1:])
        wrong = ~np.asarray(allowed.check(rows)) & (rows != 0)
    _refuse(wrong, rows, "n", allowed, old, single)
    return rows.reshape(len(old), horizon)
