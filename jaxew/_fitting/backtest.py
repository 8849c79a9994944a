"""How forecasts would have done: fit up to a cutoff, forecast, and move on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from narwhals.dependencies import is_polars_dataframe

from jaxew._estimation.hardware import float64
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, Status
from jaxew._fitting.fit import problem_of
from jaxew._models.arguments import percentages, truth, whole_number
from jaxew._models.model import Model
from jaxew._options import option
from jaxew._results import choice, holdout, pooled
from jaxew._results.forecast import Forecast, checked_horizon
from jaxew._tables import reading, writing
from jaxew._tables.arrays import Given
from jaxew._tables.dataset import Columns, Dataset
from jaxew._tables.errors import WARN, DataError
from jaxew._tables.frames import ID, TIME, VALUE
from jaxew._tables.validation import (
    NOTHING_OBSERVED,
    validated,
)


class NothingToTest(DataError):
    """No series is long enough for any window."""


def _forecasts(
    problem: Problem,
    name: str,
    data: Dataset,
    plan: holdout.Windows,
    level: list[float],
    options: tuple[Any, ...],
) -> tuple[dict[str, np.ndarray], list[str]]:
    """One model's columns, with a row for each window that is kept, and what went wrong."""
    panel, troubles = data.panel, []
    if errors := {i: e for i, e in validated(problem.model, data).errors.items() if e != NOTHING_OBSERVED}:
        label = data.label(min(errors))
        troubles.append(
            f"{len(errors):,} series have invalid data for {name!r} (series {label!r}: {errors[min(errors)]})"
        )
    columns: dict[str, np.ndarray] = {}
    doubts: dict[str, str] = {}
    shape, unsettled = (*plan.rows.shape, *panel.y.shape[1:]), 0
    for kept, part, inputs in holdout.fits(problem, data, plan, choice.fitted):
        forecast = Forecast(part, False, shape[1], inputs, *options, tell=doubts.setdefault)
        for label, values in forecast._columns(level, name).items():
            columns.setdefault(label, np.empty(shape))[kept] = values.reshape(-1, *shape[1:])
        unsettled += np.sum(part.estimates.status == CODE[Status.not_converged])
    wrong = plan.inputs(problem, panel)[1]
    for values in columns.values():  # no forecast stands on a bad input, its own or an earlier step's
        values[wrong] = np.nan
    troubles += [f"in a window of {name!r}, {doubt}" for doubt in doubts.values()]
    return columns, troubles + [f"{unsettled:,} fits of {name!r} are not_converged"] * bool(unsettled)


def backtest(
    model: Model | Mapping[str, Model],
    data: Any,
    horizon: int = 6,
    windows: int = 3,
    step: int | None = None,
    refit: bool | int = True,
    level: Any = (80, 95),
    cumulative: bool = False,
    *,
    n: Any = None,
    x: Any = None,
    method: str = "mle",
    id: Any = None,
    time: Any = None,
    value: Any = None,
    freq: Any = None,
    absent: str = "missing",
    dt: Any = None,
    anchor: Any = None,
    draws: int = 2000,
    seed: int = 0,
    hold_x: bool = False,
    shared: Any = (),
    pool: bool = False,
    group: Any = None,
) -> Any:
    """Forecast the last rows of each series from those before them.

    Keywords not listed here are those of `fit_many` and `forecast`. A window that a series cannot fill,
    for lack of an observation before its cutoff, is left out with a warning. Groups learn from no
    row that is later than a cutoff.

    Args:
        model: A model, whose columns are named `forecast`, or a dict of models by name.
        data: As for `fit_many`, or one series.
        horizon: How many steps each window forecasts.
        windows: How many cutoffs. The last is `horizon` steps before each series' end.
        step: The steps between cutoffs. By default, the horizon.
        refit: True fits at every cutoff, False fits once and then updates, and k fits at every k-th.
        level: The percentages of the central intervals.
        cumulative: Forecast the running sum, and give that as `y`.
        hold_x: Forecast with `x` as it is in the cutoff's row. Otherwise each step has its own row of `x`,
            which leaks the future unless that was known at the cutoff.

    Returns:
        A forecast frame, with the last time that each forecast saw in `cutoff` and the outcome in `y`.
    """
    models = dict(model) if isinstance(model, Mapping) else {"forecast": model}
    if not models or any(not isinstance(name, str) or name in (ID, TIME, "cutoff", "y") for name in models):
        raise ValueError(
            f"model needs names that are text and that no other column has, but they are {[*models]}"
        )
    given, pooling = Given(n, x, dt=dt, anchor=anchor), pooled.requested(shared, pool, group)
    problems = {name: problem_of(one, method, given, pooling) for name, one in models.items()}
    horizon, windows = checked_horizon(horizon), whole_number("windows", windows)
    step = horizon if step is None else whole_number("step", step)
    refit = int(refit) if isinstance(refit, bool | np.bool_) else whole_number("refit", refit)
    level = percentages(level)
    if hold_x and x is None:
        raise ValueError(f"{option('hold_x').rstrip('=')} has no use without {option('x')}")
    for problem in problems.values():
        problem.model._check_inputs(given.inputs)
        problem.model._family._require_law("a backtest")
    first = next(iter(problems.values())).model
    ndim = first.support.event_ndim
    if any(problem.model.support.event_ndim != ndim for problem in problems.values()):
        raise ValueError("the models must all be for scalars, all for vectors or all for matrices")
    series = reading.read(first, data, given, Columns(id, time, value), freq, absent, single=None)
    series = pooled.with_groups(pooling, series, data, Columns(id, time, value))
    panel = series.panel
    checked_horizon(horizon, len(series) * windows)
    cumulative, hold_x = truth("cumulative", cumulative), truth("hold_x", hold_x)

    plan = holdout.Windows.of(panel, horizon, windows, step, refit, hold_x)
    members, rows, left = plan.members, plan.rows, plan.cutoffs.size - len(plan.members)
    if not len(members):
        raise NothingToTest(
            f"no series has an observation before its last {horizon} steps, so there is nothing to test"
        )

    with float64():
        outcomes = np.asarray(first.support.tidy(panel.y[rows]))
        columns = {"y": outcomes.cumsum(axis=1) if cumulative else outcomes}
    left_out = f"{left:,} of {plan.cutoffs.size:,} windows are left out, as their series start too late"
    troubles = [left_out] * bool(left)
    for name, problem in problems.items():
        own, more = _forecasts(problem, name, series, plan, level, (cumulative, draws, seed))
        columns, troubles = columns | own, troubles + more
    if troubles:
        WARN.get()("; ".join(troubles), stacklevel=2)

    ticks = series.all_ticks()
    keys = writing.forecast_keys(series, members, ticks[rows])
    keys["cutoff"] = series.clock.index(ticks[rows[:, 0] - 1].repeat(outcomes[0].size))
    result = writing.frame(series, keys | {label: values.ravel() for label, values in columns.items()})
    if is_polars_dataframe(data) and series.names.layout == "long" and not (cumulative or ndim):
        # Polars will not join the outcomes to the data unless their types agree.
        dtype = data.select(value or VALUE).dtypes[0]
        return result.with_columns(result["y"].fill_nan(None).cast(dtype))
    return result
