"""Checking values against a model. A bad one makes its own series invalid, with the cause in words."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxew._estimation.blocks import float64
from jaxew._estimation.panel import Panel
from jaxew._models.contract import Contract
from jaxew._models.steps import along_time, is_present
from jaxew._tables.dataset import Dataset

NOTHING_OBSERVED = "there are no observed values"
# Second derivatives of a log-likelihood hold up to the eighth power of y, which must stay in float64.
_SMALLEST, _LARGEST = 1e-35, 1e35


def _show(value: np.ndarray) -> str:
    return np.array2string(
        np.asarray(value), separator=", ", threshold=12, formatter={"all": "{:.15g}".format}
    )


def filled_exposure(panel: Panel, n: np.ndarray) -> np.ndarray:
    """An unknown n repeats the last one of its series, or the first if there is none yet."""
    unknown = np.isnan(n)
    if not unknown.any():
        return n
    last_known = np.maximum.accumulate(np.where(unknown, -1, np.arange(len(n))))
    first_known = panel.offsets[:-1] + np.minimum(panel.first(~unknown), panel.lengths - 1)
    return n[np.maximum(last_known, np.repeat(first_known, panel.lengths))]


def validated(model: Contract, data: Dataset, earlier: np.ndarray | None = None) -> Dataset:
    """The data ready for the estimator: tidied, with `n` filled in, and invalid series all missing.

    `earlier` is for an update: how many rows of each series came before these.
    """
    panel, errors = data.panel, dict(data.errors)
    y, n, dist = panel.y, panel.inputs.n, model.dist

    def refuse(flags: Any, name: str, values: np.ndarray, cause: Callable[[int], str]) -> None:
        if not np.any(flags):
            return
        positions = panel.first(np.asarray(flags))
        for member in np.flatnonzero(positions < panel.lengths).tolist():
            row = panel.offsets[member] + positions[member]
            where = data.where(row, positions[member] + (0 if earlier is None else earlier[member]))
            errors.setdefault(member, f"{name} is {_show(values[row])} at {where}, but {cause(row)}")

    with float64():
        if len(y):
            model._check_shapes(y.shape[1:], panel.inputs)
            event_axes = tuple(range(1, y.ndim))
            present = is_present(y, y.ndim - 1)
            refuse(
                np.isinf(y).any(axis=event_axes),
                "y",
                y,
                lambda _: "it must be finite; write a missing value as NaN",
            )
            if n is not None:
                wrong = ~np.asarray(dist._n_range.check(n)) & (present | ~np.isnan(n))
                refuse(wrong, "n", n, lambda _: f"it must be {dist._n_range}")
                refuse(
                    present & (n == 0) & (y != 0).any(axis=event_axes),
                    "y",
                    y,
                    lambda _: "n is 0 there, so it must be 0",
                )
                present, n = present & (n != 0), filled_exposure(panel, n)

            def off_support(row: int) -> str:
                given = "" if n is None else f" with n = {_show(n[row])}"
                support = dist._support_given(None if n is None else n[row])
                return f"the support of {type(dist).__name__}{given} needs {support}"

            support = dist._support_given(n)
            y = np.asarray(support.tidy(y))
            refuse(present & ~np.asarray(support.check(y)), "y", panel.y, off_support)
            size = np.abs(y).max(axis=event_axes) if event_axes else np.abs(y)
            largest = panel.reduce(np.fmax, size, np.nan)
            extreme = (largest > _LARGEST) | ((largest > 0) & (largest < _SMALLEST) & (earlier is None))
            if extreme.any():
                cause = f"a series' largest size must be {_SMALLEST:g} to {_LARGEST:g}; change its units"
                refuse(
                    size == np.repeat(np.where(extreme, largest, np.nan), panel.lengths),
                    "y",
                    y,
                    lambda _: cause,
                )
        if errors:
            flawed = np.repeat(np.isin(np.arange(len(panel)), list(errors)), panel.lengths)
            y = np.where(along_time(flawed, y), np.nan, y)
    panel = Panel(y, panel.offsets, panel.inputs._replace(n=n))
    if earlier is None:
        errors = dict.fromkeys(np.flatnonzero(panel.nobs == 0).tolist(), NOTHING_OBSERVED) | errors
    return replace(data, panel=panel, errors=errors)
