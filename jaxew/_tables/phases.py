"""A dataset for a model with seasons: each row's time, and the zeros of closed phases set aside."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxew._distributions.parameters import Values, assign
from jaxew._estimation.blocks import take
from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Panel
from jaxew._models import origin
from jaxew._models.abilities import StaticEffects, periods_of
from jaxew._models.model import Model
from jaxew._models.steps import Inputs
from jaxew._tables import frequency, numbering
from jaxew._tables.dataset import Dataset
from jaxew._tables.validation import show, validated


def _with_panel(data: Dataset, y: np.ndarray, time: Any, **fields: Any) -> Dataset:
    panel = Panel(y, data.panel.offsets, data.panel.inputs._replace(time=time))
    return replace(data, panel=panel, **fields)


def as_read(data: Dataset) -> Dataset:
    """Without times, and with the zeros back."""
    if data.panel.inputs.time is None and data.closed_zeros is None:
        return data
    return _with_panel(data, data.y_as_read, None, closed_zeros=None)


def _first_present(panel: Panel) -> np.ndarray:
    return panel.first(~np.isnan(panel.y).reshape(len(panel.y), panel.y[:1].size).any(axis=1))


def timed(model: Model, data: Dataset) -> Dataset:
    """With each row's number. Without dates, they count from the first observation."""
    data = as_read(data)
    if "time" not in model.inputs:
        return data
    panel, owners, errors = data.panel, data.owners(), dict[int, str]()
    if data.ticks is None or not len(owners):
        time = np.maximum(data.all_ticks() - _first_present(panel)[owners], 0).astype(float)
        time += model._findings.start_time if isinstance(model, StaticEffects) else 0
    else:
        time, errors = numbering.numbered(data, periods_of(model), owners, data.ticks)
    return _with_panel(data, panel.y, time).with_errors(errors)


def observed_rows(data: Dataset) -> tuple[np.ndarray, Inputs, np.ndarray]:
    """Their values, inputs and series."""
    rows = np.flatnonzero(data.panel.observed)
    return data.panel.y[rows], take(data.panel.inputs, rows), data.owners()[rows]


def _presets(model: Model, data: Dataset, known: Values) -> Values:
    """What a search takes as known from `timed` data."""
    panel = data.panel
    if not isinstance(model, StaticEffects):
        return {}
    if (first := panel.inputs.time) is not None:
        first = np.append(first, 0)[np.minimum(panel.offsets[:-1] + _first_present(panel), len(panel.y))]
    return assign(model, known)._findings.presets(*observed_rows(data), len(data), first)


def closures(model: Model, values: Values, members: np.ndarray, inputs: Inputs) -> tuple[Any, Any]:
    """Whether each member's step is closed, and whether its phase was never observed."""
    if not isinstance(model, StaticEffects):
        return np.False_, np.False_
    return assign(model, values)._findings.closures(members, inputs)


def has_new_closure(model: Model, values: Values, data: Dataset) -> np.ndarray:
    """Whether each series of `timed` data shows a closed step that its values have as open."""
    now, before = (
        closures(model, own, data.owners(), data.panel.inputs)[0]
        for own in (values | _presets(model, data, {}), values)
    )
    return data.panel.reduce(np.logical_or, np.broadcast_to(now & ~before, len(data.panel.y)), False)


def without_closed_zeros(model: Model, values: Values, data: Dataset) -> tuple[Dataset, dict[int, str]]:
    """`timed` data in which they are missing, and the series that have other values at a closed step."""
    panel = data.panel
    if not isinstance(model, StaticEffects) or panel.y.ndim > 1:
        return data, {}
    is_closed = closures(model, values, data.owners(), panel.inputs)[0]
    zeros, first = is_closed & (panel.y == 0), panel.first(is_closed & (abs(panel.y) > 0))
    opened = {}
    for member in np.flatnonzero(first < panel.lengths).tolist():
        row = panel.offsets[member] + first[member]
        opened[member] = (
            f"y is {show(panel.y[row])} at {data.where(row, first[member])}, but the model was fitted to a "
            "series that is always 0 at such steps"
        )
    return _with_panel(data, np.where(zeros, np.nan, panel.y), panel.inputs.time, closed_zeros=zeros), opened


def without_closed_values(model: Model, values: Values, data: Dataset, members: set[int]) -> Dataset:
    """`timed` data in which all that the members have at closed steps is missing."""
    if not members:
        return data
    owners, panel = data.owners(), data.panel
    is_closed = closures(model, values, owners, panel.inputs)[0] & np.isin(owners, list(members))
    return _with_panel(data, np.where(is_closed, np.nan, panel.y), panel.inputs.time)


def prepared(model: Model, data: Dataset, known: Values) -> tuple[Dataset, Values]:
    """The data ready for the estimator, and its presets, some of which may be `known` from groups."""
    data = timed(model, data)
    found = known | _presets(model, data, known)
    data, opened = without_closed_zeros(model, found, data)
    data = validated(model, data.with_errors(opened))
    if known:
        with float64():
            found = origin.completed(model, found, data.panel.ends)
    return data, found


def times_ahead(model: Model, data: Dataset, horizon: int, ticks: np.ndarray | None = None) -> Any:
    """[series, horizon]: the numbers of the steps after each series' last row, or of the given `ticks`."""
    panel = data.panel
    if panel.inputs.time is None:
        return None
    last, members = panel.offsets[1:] - 1, np.flatnonzero(panel.lengths)
    result = np.tile(np.arange(1.0, horizon + 1), (len(data), 1))
    if data.ticks is not None and len(members):
        ticks = frequency.following(data, horizon) if ticks is None else ticks
        ticks = np.c_[data.ticks[last[members]], ticks[members]]
        numbers, _ = numbering.numbered(data, periods_of(model), members.repeat(horizon + 1), ticks.ravel())
        result[members] = np.diff(numbers.reshape(ticks.shape)).cumsum(axis=1)
    result[members] += panel.inputs.time[last[members], None]
    return result
