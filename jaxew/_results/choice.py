"""The batch behind `Best`: every candidate's fits, and their weights in each series."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxew._distributions.parameters import Values
from jaxew._distributions.parameters import replace as changed
from jaxew._estimation.group_search import Parts
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, Status
from jaxew._models.selector import weights_of
from jaxew._models.steps import along_time
from jaxew._results import holdout, pooled, updating
from jaxew._results.batch import Batch, unfitted
from jaxew._tables import overview, phases, spacing
from jaxew._tables.dataset import Dataset
from jaxew._tables.errors import DataError
from jaxew._tables.validation import withholding

_LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
_HORIZON, _LONGEST_HORIZON = 6, 24
# A pinball loss is a Laplace likelihood. A window's steps are not independent, and count as so many.
_ROWS_IN_WINDOW = 2


def with_horizon(problem: Problem, data: Dataset) -> Problem:
    """With the one that the dates suggest, unless it has one. Later ids are then tested alike."""
    best: Any = problem.stated
    if not problem.parts or best.horizon is not None:
        return problem
    calendar = None if data.ticks is None else overview.overview(data)
    period = round(calendar.periods[0]) if calendar and calendar.periods else _HORIZON
    return replace(problem, stated=changed(best, horizon=period if period <= _LONGEST_HORIZON else _HORIZON))


def _losses(best: Any, part: Batch) -> np.ndarray:
    """Each series' mean pinball loss, or NaN if it has no window, or no forecast for one."""
    data = phases.as_read(part.data)
    windows = holdout.Windows.of(
        data.panel, best.horizon, best.windows, best.horizon, unused=data.panel.trailing_gaps
    )
    y, losses = data.panel.y[windows.rows], np.zeros(windows.rows.shape)
    for kept, fits, inputs in holdout.fits(part.problem, data, windows, Batch.fitted) if len(y) else ():
        errors = y[kept, :, None] - holdout.quantiles(fits, inputs, best.horizon, _LEVELS)
        losses[kept] = np.maximum(_LEVELS * errors, (_LEVELS - 1) * errors).mean(axis=-1)
    sums, counts = (
        np.bincount(windows.members, np.where(np.isnan(y), 0, rows).sum(axis=1), len(data))
        for rows in (losses, 1)
    )
    return np.asarray(sums / counts)


class Choice(Batch):
    """Its own model stands for the others, and its data have the inputs of them all."""

    @classmethod
    def fitted(cls, problem: Problem, data: Dataset, *, single: bool = False, plan: Any = None) -> Batch:
        problem = pooled.learnt(with_horizon(problem, data), Parts([data]))
        parts = [Batch.fitted(part, pooled.narrowed(data, part)) for part in problem.parts]
        with np.errstate(all="ignore"):
            return cls.of(
                problem,
                data,
                parts,
                np.stack([_losses(problem.stated, part) for part in parts], axis=1),
                single,
            )

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, problem: Problem, data: Dataset, parts: list[Batch], losses: np.ndarray, single: bool
    ) -> "Choice":
        best: Any = problem.stated
        status, likelihood = (
            np.stack([getattr(part.estimates, name) for part in parts], axis=1)
            for name in ("status", "log_likelihood")
        )
        is_valid = status != CODE[Status.invalid_data]
        is_usable = is_valid & (status != CODE[Status.not_converged])
        is_usable |= is_valid & ~is_usable.any(axis=1, keepdims=True)
        losses = np.where(is_valid & np.isfinite(losses), losses, np.nan)
        weight = weights_of(
            np.where(is_usable, 2 * _ROWS_IN_WINDOW * best.windows * np.log(losses + 1e-300), np.nan)
        )
        winners = np.arange(len(data)), np.where(np.isnan(weight), is_usable, weight).argmax(axis=1)
        only = np.eye(len(parts))[winners[1]] * is_valid
        weight = np.where(np.isnan(weight) | (not best.combine), only, weight)
        errors = {i: parts[0].data.errors[i] for i in np.flatnonzero(~is_valid.any(axis=1)).tolist()}
        if single and errors:
            raise DataError(errors[0])
        y = np.where(is_valid.any(axis=1).repeat(data.panel.lengths), data.panel.y, np.nan)
        data = withholding(replace(data, panel=replace(data.panel, y=y), errors=errors), data)
        parts = [
            replace(part, data=replace(part.data, withheld=None, unknown={}), outline=part.estimates)
            for part in parts
        ]
        table = dict(zip(best._columns, (status, losses, weight), strict=True))
        estimates = unfitted(data, status[winners])._replace(
            log_likelihood=np.where(weight[winners] == 1, likelihood[winners], np.nan), candidates=table
        )
        return cls(
            replace(problem, parts=tuple(part.problem for part in parts)), data, estimates, parts=tuple(parts)
        )

    @property
    def _weights(self) -> np.ndarray:
        return np.asarray(self.estimates.candidates["weight"])

    @property
    def fitted_nobs(self) -> np.ndarray:
        """The winner's, or those that it was chosen on if it estimates nothing."""
        each = [(part if part.problem.has_estimates else self).estimates.fitted_nobs for part in self.parts]
        return np.array(each)[self._weights.argmax(axis=1), range(len(self))]

    @cached_property
    def _used(self) -> dict[str, tuple[Batch, np.ndarray]]:
        """The candidates that are shown, with the series in which they have weight."""
        each = zip(self.problem.selector._names, self.parts, self._weights.T > 0, strict=True)
        return {
            name: (replace(part, alone=self.alone), own)
            for name, part, own in each
            if own.any() or not self.alone
        }

    @cached_property
    def values(self) -> Values:
        return {
            f"{name}.{parameter}": np.where(along_time(is_used, rows), rows, np.nan)
            for name, (part, is_used) in self._used.items()
            for parameter, rows in part.values.items()
        }

    @property
    def estimated(self) -> tuple[str, ...]:
        return tuple(f"{name}.{one}" for name, (part, _) in self._used.items() for one in part.estimated)

    @cached_property
    def covariance(self) -> np.ndarray:
        blocks = [
            np.where(along_time(own, part.covariance), part.covariance, np.nan)
            for part, own in self._used.values()
        ]
        owners = np.arange(len(blocks)).repeat([block.shape[1] for block in blocks])
        result = np.full((len(self), len(owners), len(owners)), np.nan)
        for i, block in enumerate(blocks):
            result[:, np.equal.outer(owners, owners) & (owners == i)] = block.reshape(len(self), -1)
        return result

    @property
    def ranges(self) -> np.ndarray:
        each = np.where(
            self._weights.T[..., None] > 0, [part.ranges for part in self.parts], [1, np.inf, -np.inf]
        )
        return np.c_[each[..., :2].min(axis=0), each[..., 2].max(axis=0)]

    def times_ahead(self, horizon: int, ticks: np.ndarray | None = None) -> Any:
        """With an axis of candidates last."""
        each = [part.times_ahead(horizon, ticks) for part in self.parts]
        return np.stack([np.zeros((len(self), horizon)) if own is None else own for own in each], axis=-1)

    def as_columns(self, name: str, rows: np.ndarray) -> dict[Any, np.ndarray]:
        for candidate, (part, _) in self._used.items():
            if (own := name.removeprefix(f"{candidate}.")) != name and own in part.values:
                return {
                    f"{candidate}.{label}": column for label, column in part.as_columns(own, rows).items()
                }
        return self.parts[self._weights[0].argmax()].as_columns(name, rows)

    def stated_model(self, shaped: Callable[[Any], Any]) -> Any:
        """One series' winner, or else the candidates by name."""
        models = {name: part.stated_model(shaped) for name, (part, _) in self._used.items()}
        return next(iter(models.values()), None) if self.alone and not self.is_combined else models


@updating.extended.register
def _extended(
    batch: Choice, read: Dataset, kept: np.ndarray, refit: Any = False, *, single: bool = False
) -> Batch:
    """The weights stay, unless new rows rule a candidate out. A series with no loss is tested again."""
    read = spacing.from_times(read)
    parts = [
        updating.extended(part, pooled.narrowed(read, part.problem), kept, refit) for part in batch.parts
    ]
    old, is_touched = updating.carried_over(batch, read, kept), updating.touched(batch, read, kept)
    losses = old.candidates["loss"]
    is_untested = is_touched & np.isnan(losses).all(axis=1) & (refit is not None)
    is_tested = is_untested | updating.is_due(old, read.panel.nobs, refit)
    if len(members := np.flatnonzero(is_tested)):
        with np.errstate(all="ignore"):
            losses[members] = np.stack(
                [_losses(batch.problem.stated, p.take(members)) for p in parts], axis=1
            )
    found = Choice.of(batch.problem, read, parts, losses, single)
    for name in ("fitted_length", "fitted_nobs"):
        getattr(found.estimates, name)[~is_tested] = getattr(old, name)[~is_tested]
    found.estimates.is_provisional[:] = old.is_provisional | is_untested
    setbacks = {i: why for part in parts for i, why in part.setbacks.items()}
    return replace(found, calibration=batch.calibration, setbacks=setbacks)


def fitted(problem: Problem, data: Dataset, *, single: bool = False) -> Batch:
    """`Batch.fitted`, for any problem."""
    return (Choice if problem.parts else Batch).fitted(problem, data, single=single)
