"""Checking values against a model. A bad one makes its own series invalid, with the cause in words."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxew._distributions.exponential_family import Means
from jaxew._distributions.parameters import unset
from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Panel
from jaxew._models.abilities import least_dt, needs_positive
from jaxew._models.model import Model
from jaxew._models.steps import GIVEN_NAMES, Inputs, along_time, is_present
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
        columns = rows.reshape(len(rows), -1).T
        return np.stack([_filled(panel, column) for column in columns], axis=1).reshape(rows.shape)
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


def _has_begun(panel: Panel) -> np.ndarray:
    """The rows after each series' first observation."""
    return np.arange(len(panel.y)) > (panel.offsets[:-1] + panel.first_observed).repeat(panel.lengths)


def allowed_spacing(model: Model) -> str:
    why = f" for {model._title}, so count it in shorter steps" if least_dt(model) else ""
    return f"finite, and at least {least_dt(model):g}{why}"


def wrong_spacing(model: Model, panel: Panel) -> np.ndarray:
    """The rows whose dt is out of range, or is unknown beside an observation."""
    dt = panel.inputs.dt
    return np.asarray(
        (dt < least_dt(model)) | np.isinf(dt) | (np.isnan(dt) & is_present(panel.y, panel.y.ndim - 1))
    )


def outside_anchors(model: Model, rows: np.ndarray) -> tuple[Any, Any]:
    """Which rows are no centre of the model, and the range of one."""
    allowed = model._parametrisation.constraint("center")
    # A range that depends on estimates is left to the fit.
    allowed = Interval() if unset(model._family) and isinstance(allowed, Means) else allowed
    inside = np.asarray(jax.vmap(allowed.check)(rows) if isinstance(allowed, Means) else allowed.check(rows))
    return ~inside.all(axis=tuple(range(1, inside.ndim))), allowed


def tidied(model: Model, panel: Panel) -> Panel:
    """With the inputs filled in, and values as the support keeps them."""
    if not len(panel.y):
        return panel
    model._check_shapes(panel.y.shape[1:], panel.inputs)
    inputs = filled_inputs(panel)
    if inputs.dt is not None:  # time starts at a series' first observation
        inputs = inputs._replace(dt=np.where(_has_begun(panel), inputs.dt, 1.0))
    return Panel(np.asarray(model._support_given(inputs.n).tidy(panel.y)), panel.offsets, inputs)


def faults(model: Model, panel: Panel, tidy: Panel, is_whole: bool) -> Iterator[tuple[Any, str, Any]]:
    """For each kind of fault: the rows that have it, the name of the culprit, and the cause at a row."""
    if not len(panel.y):
        return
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
    if (anchor := panel.inputs.anchor) is not None:
        is_outside, allowed = outside_anchors(model, anchor)
        is_known = is_present(anchor, anchor.ndim - 1)
        yield is_outside & (is_known | is_present(y, y.ndim - 1)), "anchor", lambda _: f"it must be {allowed}"
    if panel.inputs.dt is not None:
        wrong = wrong_spacing(model, panel) & (_has_begun(panel) | (not is_whole))
        yield wrong, "dt", lambda _: f"it must be {allowed_spacing(model)}"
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
        is_largest = size == np.repeat(np.where(extreme, largest, np.nan), panel.lengths)
        yield is_largest if is_whole else size > _LARGEST, "y", lambda _: cause


def fault_at(data: Dataset, row: int, where: str, name: str, cause: Any) -> str:
    value = (data.panel.y if name == "y" else getattr(data.panel.inputs, name))[row]
    return f"{name} is {show(value)} at {where}, but {cause(row)}"


def validated(model: Model, data: Dataset) -> Dataset:
    """The data ready for the estimator: tidied, with the inputs filled in, and invalid series all missing."""
    panel, errors = data.panel, dict(data.errors)
    with float64():
        tidy = tidied(model, panel)
        for flags, name, cause in faults(model, panel, tidy, True):
            positions = panel.first(flags) if flags.any() else panel.lengths
            for member in np.flatnonzero(positions < panel.lengths).tolist():
                row = panel.offsets[member] + positions[member]
                errors.setdefault(
                    member, fault_at(data, row, data.where(row, positions[member]), name, cause)
                )
    if errors:
        flawed = np.repeat(np.isin(np.arange(len(panel)), list(errors)), panel.lengths)
        tidy = replace(tidy, y=np.where(along_time(flawed, tidy.y), np.nan, tidy.y))
    errors = dict.fromkeys(np.flatnonzero(tidy.nobs == 0).tolist(), NOTHING_OBSERVED) | errors
    return replace(data, panel=tidy, errors=errors)


def withholding(checked: Dataset, read: Dataset) -> Dataset:
    """The checked data, with what the check has overwritten. A series that was read invalid keeps no y."""
    everyone, values = np.arange(len(read)), replace(read.panel, inputs=Inputs())
    is_held = np.isin(everyone, list(checked.errors.keys() - read.errors.keys()))
    held = values.take(everyone, 0, is_held * values.lengths) if is_held.any() else None
    given = {name: rows for name in GIVEN_NAMES if (rows := getattr(read.panel.inputs, name)) is not None}
    unknown = {name: flags for name, rows in given.items() if (flags := np.isnan(rows)).any()}
    return replace(checked, withheld=held, unknown=unknown)


def with_withheld(data: Dataset) -> Dataset:
    """The inverse of `withholding`. The errors that are left are for good."""
    panel, mendable = data.panel, {i for i, error in data.errors.items() if error == NOTHING_OBSERVED}
    if data.withheld is not None:
        members, panel = np.flatnonzero(data.withheld.lengths), replace(panel, y=panel.y.copy())
        panel.y[panel.rows_of(members)[0]] = data.withheld.y
        mendable |= set(members.tolist())
    for name, flags in data.unknown.items():
        rows = np.where(flags, np.nan, getattr(panel.inputs, name))
        panel = replace(panel, inputs=panel.inputs._replace(**{name: rows}))
    errors = {i: error for i, error in data.errors.items() if i not in mendable}
    return replace(data, panel=panel, errors=errors, withheld=None, unknown={})
