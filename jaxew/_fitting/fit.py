"""`fit` and `fit_many`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxew._estimation.pooling import Pooling
from jaxew._estimation.problem import Problem
from jaxew._models.model import Model
from jaxew._models.selector import Selector
from jaxew._results import choice, pooled, verdicts
from jaxew._results.fit import Fit, Fits
from jaxew._tables import reading, spacing
from jaxew._tables.arrays import Given
from jaxew._tables.dataset import Columns, Dataset


def problem_of(model: Any, method: str, given: Given, pooling: Pooling | None = None) -> Problem:
    """The problem, with its own float64 copy of every number in the model."""
    copied = jax.tree.map(
        lambda leaf: np.array(leaf, np.float64)[()] if eqx.is_inexact_array(leaf) else leaf, model
    )
    return Problem.of(copied, method, given.inputs).with_pooling(pooling)


def grouped(problem: Problem, data: Any, given: Given, columns: Columns, freq: Any, absent: Any) -> Dataset:
    """Many series, with their groups if the problem has any."""
    found = reading.read(problem.model, data, given, columns, freq, absent, single=False)
    return pooled.with_groups(problem.pooling, found, data, columns)


def fit(
    model: Model | Selector,
    y: Any,
    n: Any = None,
    x: Any = None,
    method: str = "mle",
    *,
    id: Any = None,
    time: Any = None,
    value: Any = None,
    freq: Any = None,
    absent: str = "missing",
    dt: Any = None,
    anchor: Any = None,
) -> Fit:
    """Estimate whatever `model` leaves as None from one series, in float64.

    Args:
        model: Such as `EW(Poisson())`. With nothing left None, it is just run.
        y: `[T]`, or `[T, d]` for vector observations: an array, a list, or a pandas or polars series or
            frame. NaN and nulls are missing values. Rows with dates are put in time order.
        n: How many units each y sums: a number, a row a step, or the name of a column.
        x: Regressors, each known before its step: `[T]`, `[T, k]`, a frame, or names of columns.
        method: "mle", or "two_step" to take the centre from the static fit, for `EW` and `Quantiles`.
        id: A frame's column of ids, which must then hold one id.
        time: Its column of times. By default `ds`, the only column of dates, or the pandas index.
        value: Its column of observations, or a list of columns for vectors.
        freq: A pandas frequency, a polars duration, a step for integer times, or "auto" for the calendar
            that the times show. Absent periods become missing values.
        absent: "zero" makes them zeros instead, as for a sales log that leaves those out.
        dt: The time since the row before, in steps: a row a step, or the name of a column. Or the length of a
            step, such as "1D", and the times supply it.
        anchor: For `EW`, a centre for each step in place of `center`: a row a step, or the name of a column.

    Raises:
        DataError: The data are not valid for the model.
        ValueError: A method of your own model gives no finite log-likelihood. The message names it.
    """
    given = Given(n, x, dt=dt, anchor=anchor)
    problem = problem_of(model, method, given)
    data = reading.read(problem.model, y, given, Columns(id, time, value), freq, absent, single=True)
    batch = choice.fitted(problem, data, single=True)
    if batch.faults:
        raise ValueError(batch.faults[0])
    verdicts.warn(batch, notes=spacing.remarks(problem.model, data), single=True)
    return Fit(batch)


def fit_many(
    model: Model | Selector,
    data: Any,
    n: Any = None,
    x: Any = None,
    method: str = "mle",
    *,
    id: Any = None,
    time: Any = None,
    value: Any = None,
    freq: Any = None,
    absent: str = "missing",
    dt: Any = None,
    anchor: Any = None,
    shared: Any = (),
    pool: bool = False,
    group: Any = None,
) -> Fits:
    """Fit `model` to each of many series, as `fit` would, but far faster.

    A series with bad values gets the status `invalid_data` and NaN results, and one warning gives the counts.

    Args:
        model: As for `fit`.
        data: An array `[N, T]` or `[N, T, d]`, a list of series of any lengths, a wide frame with a column
            for each series, or a long frame with the columns `unique_id`, `ds` and `y`.
        n: A number, a row a step for all the series, values laid out like `data`, or the name of a column.
        x: `[T]` or `[T, k]` for all the series, `[N, T]` or `[N, T, k]`, a list, or names of columns.
        method: As for `fit`.
        id: The long frame's column of ids, if it is not `unique_id`. With a list of columns, ids are tuples,
            and frames of results have those columns.
        time: As for `fit`.
        value: The long frame's column of observations, or a list of columns for vectors.
        freq: As for `fit`.
        absent: As for `fit`. With "zero", each series runs from its first row to the last time of any.
        dt: As for `fit`, with numbers laid out like `n`.
        anchor: As for `fit`, laid out like `n`.
        shared: The names of parameters that are to have one value in each group.
        pool: Draw every other estimate toward its group's, as far as the series' differences allow.
        group: A long frame's column of groups, or a mapping from ids to them. By default there is one.
    """
    given = Given(n, x, dt=dt, anchor=anchor)
    problem = problem_of(model, method, given, pooled.requested(shared, pool, group))
    batch = choice.fitted(problem, grouped(problem, data, given, Columns(id, time, value), freq, absent))
    verdicts.warn(batch, notes=spacing.remarks(problem.model, batch.data))
    return Fits(batch)
