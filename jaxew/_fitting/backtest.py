"""How forecasts would have done: fit up to a cutoff, forecast, and move on."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxew._estimation.blocks import take
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, Status
from jaxew._fitting.fit import problem_of
from jaxew._models.arguments import percentages, whole_number
from jaxew._models.base import Model
from jaxew._models.steps import Inputs
from jaxew._results import updating
from jaxew._results.batch import Batch
from jaxew._results.forecast import Forecast, checked_horizon
from jaxew._tables import reading, writing
from jaxew._tables.dataset import Columns, Dataset
from jaxew._tables.errors import DataError
from jaxew._tables.frames import ID, TIME, VALUE
from jaxew._tables.numbers import is_polars
from jaxew._tables.validation import filled_exposure


def _is_one_series(data: Any, ndim: int) -> bool:
    if isinstance(data, list | tuple):
        return bool(len(data)) and np.ndim(data[0]) == ndim
    return (
        not hasattr(data, "columns") and len(getattr(data, "shape", ())) == 1 + ndim and data.dtype != object
    )


def _batches(problem: Problem, data: Dataset, cutoffs: np.ndarray, refit: int) -> Iterator[Batch]:
    """For each window, the fit of every series up to its cutoff. Each sees only the rows before that."""
    everyone, batch = np.arange(len(data)), None
    for window, lengths in enumerate(cutoffs):
        if batch is None or (refit and window % refit == 0):
            batch = Batch.fitted(problem, data.take(everyone, 0, lengths))
        else:
            batch = updating.extended(batch, data.take(everyone, cutoffs[window - 1], lengths), everyone)
        yield batch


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
    draws: int = 2000,
    seed: int = 0,
) -> Any:
    """Forecast the last rows of each series from those before them.

    The keyword-only arguments are those of `fit_many` and `forecast`. A window that a series cannot fill,
    for lack of an observation before its cutoff, is left out with a warning.

    Args:
        model: A model, whose columns are named `forecast`, or a dict of models by name.
        data: As for `fit_many`, or one series.
        horizon: How many steps each window forecasts.
        windows: How many cutoffs. The last is `horizon` steps before each series' end.
        step: The steps between cutoffs. By default, the horizon.
        refit: True fits at every cutoff, False fits once and then updates, and k fits at every k-th.
        level: The percentages of the central intervals.
        cumulative: Forecast the running sum, and give that as `y`.

    Returns:
        A forecast frame, with the last time that each forecast saw in `cutoff` and the outcome in `y`.
    """
    models = dict(model) if isinstance(model, Mapping) else {"forecast": model}
    if not models or any(not isinstance(name, str) or name in (ID, TIME, "cutoff", "y") for name in models):
        raise ValueError(
            f"model needs names that are text and that no other column has, but they are {[*models]}"
        )
    problems = {name: problem_of(one, method) for name, one in models.items()}
    horizon, windows = checked_horizon(horizon), whole_number("windows", windows)
    step = horizon if step is None else whole_number("step", step)
    refit, level = (
        int(refit) if isinstance(refit, bool | np.bool_) else whole_number("refit", refit),
        percentages(level),
    )
    for problem in problems.values():
        problem.model._check_inputs(Inputs(n, x))
    first = next(iter(problems.values())).model
    ndim = first.dist.support.event_ndim
    if any(problem.model.dist.support.event_ndim != ndim for problem in problems.values()):
        raise ValueError("the models must all be for scalars, all for vectors or all for matrices")
    series = reading.read(
        first, data, n, x, Columns(id, time, value), freq, single=_is_one_series(data, ndim)
    )
    panel = series.panel
    checked_horizon(horizon, len(series) * windows)

    cutoffs = np.maximum(panel.lengths - horizon - step * np.arange(windows)[::-1, None], 0)
    filled = cutoffs > panel.first_observed
    if not filled.any():
        raise DataError(
            f"no series has an observation before its last {horizon} steps, so there is nothing to test"
        )
    # The windows that are kept, by series and then by cutoff, and the rows that each forecasts.
    members, kept = np.nonzero(filled.T)
    rows = (panel.offsets[members] + cutoffs[kept, members])[:, None] + np.arange(horizon)
    inputs = jax.tree.map(lambda values: filled_exposure(panel, values)[rows], panel.inputs)

    columns: dict[str, np.ndarray] = {}
    failures = []
    outcomes = np.asarray(first.dist.support.tidy(panel.y[rows]))
    for name, problem in problems.items():
        failed = 0
        for window, batch in enumerate(_batches(problem, series, cutoffs, refit)):
            if not (mine := kept == window).any():
                continue
            part = batch.take(members[mine])
            forecast = Forecast(part, False, horizon, take(inputs, mine), cumulative, draws, seed)
            for label, values in forecast._columns(level, name).items():
                columns.setdefault(label, np.empty(outcomes.shape))[mine] = values.reshape(
                    outcomes[mine].shape
                )
            wrong = np.isin(part.estimates.status, [CODE[Status.invalid_data], CODE[Status.not_converged]])
            if wrong.any():
                failed, example = failed + wrong.sum(), part.take(np.flatnonzero(wrong)[:1])
        if failed:
            cause = f"series {example.data.ids.tolist()[0]!r}: {example.messages()[0]}"
            failures.append(f"{failed:,} of the fits of {name!r} are invalid_data or not_converged ({cause})")
    if not filled.all():
        failures.insert(
            0, f"{(~filled).sum():,} of {filled.size:,} windows are left out, as their series start too late"
        )
    if failures:
        warnings.warn("; ".join(failures), stacklevel=2)

    ticks = series.all_ticks()
    keys = writing.forecast_keys(series, members, ticks[rows])
    keys["cutoff"] = series.clock.index(ticks[rows[:, 0] - 1].repeat(outcomes[0].size))
    columns = {"y": outcomes.cumsum(axis=1) if cumulative else outcomes} | columns
    result = writing.frame(series, keys | {label: values.ravel() for label, values in columns.items()})
    if is_polars(data, "DataFrame") and not cumulative and not ndim:
        # Polars will not join the outcomes to the data unless their types agree.
        dtype = data.schema.get(value if isinstance(value, str) else VALUE, result.schema["y"])
        return result.with_columns(result["y"].fill_nan(None).cast(dtype))
    return result
