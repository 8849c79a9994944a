"""Checking values against a model. A bad one makes its own series invalid, with the cause in words."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Panel
from jaxew._models.abilities import needs_positive
from jaxew._models.model import Model
from jaxew._models.steps import Inputs, along_time, is_present
from jaxew._numerics.sets import Interval
from jaxew._tables.dataset import Dataset

NOTHING_OBSERVED = "there are no observed values"
# Second derivatives of a log-likelihood hold up to the eighth power of y, which must stay in float64.
_SMALLEST, _LARGEST = 1e-35, 1e35


def show(value: np.ndarray) -> str:
    return np.array2string(
        np.asarray(value), separator=", ", threshold=12, formatter={"all": "{:.15g}".format}
    )


def _filled(panel: Panel, rows: np.ndarray) -> np.ndarray:
    unknown = np.isnan(rows)
    if not unknown.any():
        return rows
    if rows.ndim > 1:
        return np.stack([_filled(panel, column) for column in rows.T], axis=1)
    last_known = np.maximum.accumulate(np.where(unknown, -1, np.arange(len(rows))))
    first_known = panel.offsets[:-1] + np.minimum(panel.first(~unknown), panel.lengths - 1)
    return rows[np.maximum(last_known, np.repeat(first_known, panel.lengths))]


def filled_inputs(panel: Panel) -> Inputs:
    """An unknown n or x repeats the last one of its series, or the first if there is none yet."""
    return Inputs(*(None if rows is None else _filled(panel, rows) for rows in panel.inputs))


def wrong_regressors(panel: Panel) -> np.ndarray:
    """The rows whose x is too large, or is unknown beside an observation."""
    x, present = panel.inputs.x, is_present(panel.y, panel.y.ndim - 1)
    return (np.abs(x) > _LARGEST).any(axis=1) | (present & np.isnan(x).any(axis=1))


def wrong_exposure(model: Model, panel: Panel) -> np.ndarray:
    """The rows whose n is out of range, or is unknown beside an observation."""
    n, present = panel.inputs.n, is_present(panel.y, panel.y.ndim - 1)
    return (
        ~np.asarray(model._family._n_range_for(panel.y.shape[1:]).check(n))
        & (n != 0)
        & (present | ~np.isnan(n))
    )


def _faults(model: Model, panel: Panel, tidy: Panel, is_whole: bool) -> Iterator[tuple[Any, str, Any]]:
    """For each kind of fault: the rows that have it, the name of the culprit, and the cause at a row."""
    y, n, dist = tidy.y, tidy.inputs.n, model._family
    event_axes, support = tuple(range(1, y.ndim)), model._support_given(n)
    ends = tidy.ends
    largest = np.fmax.reduce(np.abs(ends).reshape(len(panel), -1), axis=1)
    if np.isinf(largest).any():
        yield (
            np.isinf(y).any(axis=event_axes),
            "y",
            lambda _: "it must be finite; write a missing value as NaN",
        )
    if panel.inputs.x is not None:
        yield (
            wrong_regressors(panel),
            "x",
            lambda _: (
                f"it must be known where y is, and below {_LARGEST:g} in size (0 is a flag that is off)"
            ),
        )
    if n is not None:
        yield wrong_exposure(model, panel), "n", lambda _: f"it must be {dist._n_range_for(y.shape[1:])}"
        yield (
            is_present(y, y.ndim - 1) & (n == 0) & (y != 0).any(axis=event_axes),
            "y",
            lambda _: "n is 0 there, so it must be 0",
        )

    def off_support(row: int) -> str:
        given = "" if n is None else f" with n = {show(n[row])}"
        support = model._support_given(None if n is None else n[row])
        return f"the support of {model._support_owner}{given} needs {support}"

    # An interval that holds the ends holds all between, which spares a pass.
    if not (type(support) is Interval and n is None and np.all(support.check(ends) | np.isnan(ends))):
        counted = is_present(y, y.ndim - 1) & (n is None or n != 0)
        yield counted & ~np.asarray(support.check(y)), "y", off_support
    if needs_positive(model):
        yield y <= 0, "y", lambda _: f"{model._title} multiplies, so it needs values greater than 0"
    extreme = (largest > _LARGEST) | ((largest > 0) & (largest < _SMALLEST) & is_whole)
    if extreme.any():
        size = np.fmax.reduce(np.abs(y), axis=event_axes)
        cause = f"a series' largest size must be {_SMALLEST:g} to {_LARGEST:g}; change its units"
        yield size == np.repeat(np.where(extreme, largest, np.nan), panel.lengths), "y", lambda _: cause


def validated(model: Model, data: Dataset, earlier: np.ndarray | None = None) -> Dataset:
    """The data ready for the estimator: tidied, with the inputs filled in, and invalid series all missing.

    `earlier` is for an update: how many rows of each series came before these.
    """
    panel, errors = data.panel, dict(data.errors)
    tidy = panel
    with float64():
        if len(panel.y):
            model._check_shapes(panel.y.shape[1:], panel.inputs)
            inputs = filled_inputs(panel)
            tidy = Panel(np.asarray(model._support_given(inputs.n).tidy(panel.y)), panel.offsets, inputs)
        for flags, name, cause in _faults(model, panel, tidy, earlier is None) if len(panel.y) else ():
            positions = panel.first(flags) if flags.any() else panel.lengths
            for member in np.flatnonzero(positions < panel.lengths).tolist():
                row = panel.offsets[member] + positions[member]
                where = data.where(row, positions[member] + (0 if earlier is None else earlier[member]))
                value = (panel.y if name == "y" else getattr(panel.inputs, name))[row]
                errors.setdefault(member, f"{name} is {show(value)} at {where}, but {cause(row)}")
    if errors:
        flawed = np.repeat(np.isin(np.arange(len(panel)), list(errors)), panel.lengths)
        tidy = replace(tidy, y=np.where(along_time(flawed, tidy.y), np.nan, tidy.y))
    if earlier is None:
        errors = dict.fromkeys(np.flatnonzero(tidy.nobs == 0).tolist(), NOTHING_OBSERVED) | errors
    return replace(data, panel=tidy, errors=errors)
