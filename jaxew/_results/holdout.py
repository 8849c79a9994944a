"""Forecasts of each series' last rows from those before them: for backtests, choices and calibration."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxew._estimation.blocks import take
from jaxew._estimation.group_search import Parts
from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Panel
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import has_converged
from jaxew._models.steps import Inputs, along_time
from jaxew._numerics.sets import Circle
from jaxew._results import calibration, pooled, updating
from jaxew._results.batch import Batch
from jaxew._results.drawn import chunks
from jaxew._results.forecast import Forecast
from jaxew._results.totals import id_hashes
from jaxew._tables import phases
from jaxew._tables.dataset import Dataset
from jaxew._tables.errors import DataError
from jaxew._tables.validation import filled_inputs, wrong_exposure, wrong_regressors, wrong_spacing

DRAWS = 2000


class Windows(NamedTuple):
    #: [window, series]: how many rows lie before each cutoff.
    cutoffs: np.ndarray
    refit: int
    #: For each window that is kept, by series and then by cutoff: its series, number and held-out rows.
    members: np.ndarray
    numbers: np.ndarray
    rows: np.ndarray
    #: The rows that `x` comes from.
    x_rows: np.ndarray

    @classmethod
    def of(
        cls,
        panel: Panel,
        horizon: int,
        count: int,
        step: int,
        refit: int = 1,
        hold_x: bool = False,
        unused: Any = 0,
    ) -> "Windows":
        """Those with an observation before their cutoff are kept. The last `unused` rows are in none."""
        cutoffs = np.maximum(panel.lengths - unused - horizon - step * np.arange(count)[::-1, None], 0)
        members, kept = np.nonzero((cutoffs > panel.first_observed).T)
        rows = (panel.offsets[members] + cutoffs[kept, members])[:, None] + np.arange(horizon)
        return cls(
            cutoffs, refit, members, kept, rows, rows[:, :1].repeat(horizon, axis=1) - 1 if hold_x else rows
        )

    def inputs(self, problem: Problem, panel: Panel) -> tuple[Inputs, np.ndarray]:
        """Those of the held-out steps, and the steps whose forecast would stand on a bad one."""
        inputs = filled_inputs(panel)
        wrong = np.zeros(self.rows.shape, bool) if inputs.x is None else wrong_regressors(panel)[self.x_rows]
        if inputs.n is not None:
            with float64():
                wrong |= wrong_exposure(problem.model, panel)[self.rows]
        if inputs.dt is not None:
            wrong |= wrong_spacing(problem.model, panel)[self.rows]
        inputs = Inputs(
            take(inputs.n, self.rows),
            take(inputs.x, self.x_rows),
            take(inputs.anchor, self.rows),
            dt=take(inputs.dt, self.rows),
        )
        inputs = jax.tree.map(lambda rows: np.where(along_time(wrong, rows), np.nan, rows), inputs)
        return inputs, wrong.cumsum(axis=1) > 0


def _is_unlearnt(problem: Problem) -> bool:
    return (
        any(map(_is_unlearnt, problem.parts))
        if problem.parts
        else bool(problem.pooling and not problem.pooling.labels)
    )


def _by_end(problem: Problem, data: Dataset) -> list[np.ndarray]:
    """Series that may learn from the same past. A few sets serve however many last times there are."""
    if not _is_unlearnt(problem):
        return [np.arange(len(data))]
    ends = data.panel.reduce(np.maximum, data.all_ticks(), np.iinfo(np.int64).min)
    distinct, ordered = np.unique(ends), np.sort(ends)
    firsts = distinct if len(distinct) <= 5 else np.unique(ordered[(len(ends) - 1) * np.arange(5) // 4])
    sets = np.searchsorted(firsts, ends, "right")
    return [np.flatnonzero(sets == i) for i in np.unique(sets)]


def _learnt_before(problem: Problem, data: Dataset, members: np.ndarray, lengths: np.ndarray) -> Problem:
    """From every series' rows up to the earliest of the members' cutoffs."""
    if not _is_unlearnt(problem) or not lengths.any():
        return problem
    ticks = data.all_ticks()
    last = ticks[(data.panel.offsets[members] + lengths - 1)[lengths > 0]].min()
    past = data.take(np.arange(len(data)), 0, data.panel.first(ticks > last))
    return pooled.learnt(problem, Parts([past]))


def fits(
    problem: Problem, data: Dataset, windows: Windows, fitted: Callable[..., Batch]
) -> Iterator[tuple[np.ndarray, Batch, Inputs]]:
    """Some of the kept windows, their fits up to the cutoff, and the inputs of their forecasts."""
    inputs, horizon = windows.inputs(problem, data.panel)[0], windows.rows.shape[1]
    for members in _by_end(problem, data):
        batch, cutoffs, is_member = None, windows.cutoffs[:, members], np.isin(windows.members, members)
        for number, lengths in enumerate(cutoffs):
            if batch is None or (windows.refit and number % windows.refit == 0):
                batch = fitted(
                    _learnt_before(problem, data, members, lengths), data.take(members, 0, lengths)
                )
            else:
                batch = updating.extended(batch, data.take(members, 0, lengths), cutoffs[number - 1])
            if len(kept := np.flatnonzero(is_member & (windows.numbers == number))):
                part = batch.take(np.searchsorted(members, windows.members[kept]))
                time = part.times_ahead(horizon, take(data.ticks, windows.rows[kept]))
                yield kept, part, take(inputs, kept)._replace(time=time)


def quantiles(
    batch: Batch, inputs: Inputs, horizon: int, q: np.ndarray, cumulative: bool = False
) -> np.ndarray:
    """With no warnings, as the caller has not asked for these forecasts."""
    forecast = Forecast(batch, False, horizon, inputs, cumulative, DRAWS, 0, tell=lambda kind, message: None)
    return forecast._checks.known(forecast._figures.quantiles(q))


def pit_histograms(batch: Batch, horizon: int, count: int) -> tuple[np.ndarray, set[Any], np.ndarray]:
    """Of the held-out steps and of their running sums, [2, step, bin]; and the times of the cutoffs.

    Last come how many rows the held-out fits' estimates rest on, and how many the batch's own do.
    """
    data, problem = phases.as_read(batch.data), batch.problem
    if data.panel.y.ndim > 1 or isinstance(problem.model.support, Circle):
        raise ValueError("calibrate needs series of single numbers, which have quantiles")
    problem.model._family._require_law("calibration")
    windows = Windows.of(data.panel, horizon, count, horizon, unused=data.panel.trailing_gaps)
    found, levels = np.full((2, *windows.rows.shape), np.nan), special.ndtr(calibration.GRID)
    # An irrational turn at each step spreads the draws evenly, whatever the order of the series.
    uniform = (
        (id_hashes(data.ids) / 2.0**64)[windows.members, None]
        + np.sqrt(2) * (horizon * windows.numbers[:, None] + np.arange(horizon))
    ) % 1
    for kept, part, inputs in fits(problem, data, windows, type(batch).fitted) if len(windows.rows) else ():
        for own in chunks(np.flatnonzero(has_converged(part.estimates.status)), 4 * horizon * len(levels)):
            y = data.panel.y[windows.rows[kept[own]]]
            for is_sum, outcomes in enumerate((y, y.cumsum(axis=1))):
                grid = quantiles(part.take(own), take(inputs, own), horizon, levels, bool(is_sum))
                found[is_sum, kept[own]] = calibration.scores(grid, outcomes, uniform[kept[own]])
    is_used = ~np.isnan(found[0]).all(axis=1)
    members, firsts = windows.members[is_used], windows.rows[is_used, 0]
    rows = np.array([np.sum(firsts - data.panel.offsets[members]), data.panel.lengths[members].sum()])
    rows = rows if problem.estimated or problem.parts else rows[[1, 1]]
    return np.array(list(map(calibration.histogram, found))), set(data.all_ticks()[firsts].tolist()), rows


def calibration_of(parts: list[tuple[np.ndarray, set[Any], np.ndarray]]) -> calibration.Calibration:
    """From the `pit_histograms` of a panel's parts."""
    histograms, cutoffs, rows = zip(*parts, strict=True)
    if not (total := np.sum(histograms, axis=0)).any():
        raise DataError(f"no series can be fitted without its last {total.shape[1]} steps, to calibrate by")
    return calibration.Calibration.of(total, len(set().union(*cutoffs)), np.divide(*np.sum(rows, axis=0)))
