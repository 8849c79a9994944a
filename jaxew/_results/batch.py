"""The record behind `Fit` and `Fits`: a problem, its data and its estimates."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxew._distributions.parameters import Values, assign, slots, values_of
from jaxew._estimation import covariance, estimator, faults, selection
from jaxew._estimation.blocks import put, take
from jaxew._estimation.estimator import Estimates, Plan
from jaxew._estimation.group_search import Parts
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, Status, has_converged
from jaxew._models import origin
from jaxew._models.abilities import RowWindow, Seasonal, description
from jaxew._models.steps import along_time
from jaxew._results import effects, pooled
from jaxew._tables import phases, writing
from jaxew._tables.dataset import Dataset
from jaxew._tables.errors import DataError
from jaxew._tables.validation import validated, withholding

# A phase that is missing in this many periods, and in all of them, is not missing by chance.
_CLOSED_PERIODS = 3


@dataclass(frozen=True)
class Batch:
    problem: Problem
    data: Dataset
    #: The estimates, which may still lack the state and the log-likelihood.
    outline: Estimates
    #: True behind a `Fit`, which leaves out the parameters that its own series has no use for.
    alone: bool = False
    #: By position, for each series that has been checked: how far its forecast runs away, or None.
    runaways: dict[int, str | None] = field(default_factory=dict)
    #: What corrects the quantiles of its forecasts, if anything does.
    calibration: Any = None
    #: For a choice among unlike models, each one's fits of every series.
    parts: tuple["Batch", ...] = ()
    #: By position, why the update that made it could not estimate a series again.
    setbacks: dict[int, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.data)

    @classmethod
    def fitted(
        cls, problem: Problem, read: Dataset, *, single: bool = False, plan: Plan | None = None
    ) -> "Batch":
        """Validate and fit, with what a `plan` knows. That a `single` series is invalid is an error."""
        problem, plan = pooled.learnt(problem, Parts([read])), plan or Plan({})
        known = pooled.by_series(problem, read)[0].presets if problem.pooling else plan.presets
        data, presets = phases.prepared(problem.model, read, known)
        if single and data.errors:
            raise DataError(data.errors[0])
        if (outline := estimator.deferred(problem, data.panel)) is not None:
            return cls(problem, withholding(data, read), outline._replace(values=presets))
        plan = plan._replace(presets=presets)
        with progress(len(data), "Fitting") as report:
            if problem.pooling is not None:
                problem, estimates = pooled.estimate(problem, data, plan, report)
            elif problem.selector is None:
                problem, estimates = estimator.estimate(problem, data.panel, plan, report)
            else:
                estimates = selection.select(problem, problem.selector, data.panel, plan, report)
        if errors := effects.collinear(problem.model, estimates.values, data):
            if single:
                raise DataError(errors[0])
            data = validated(problem.model, data.with_errors(errors))
            put(estimates, np.array(list(errors)), estimator.invalid(estimates, len(errors)))
        return cls(problem, withholding(data, read), estimates)

    @cached_property
    def estimates(self) -> Estimates:
        if self.outline.state is not None:
            return self.outline
        with progress(len(self), "Running") as report:
            return estimator.estimate(self.problem, self.data.panel, Plan(self.outline.values), report)[1]

    def with_room(self, length: int) -> "Batch":
        """The batch with states that can go on until a series has `length` rows."""
        problem, estimates = estimator.resized(self.problem, self.estimates, length)
        return self if problem is self.problem else replace(self, problem=problem, outline=estimates)

    def take(self, members: np.ndarray) -> "Batch":
        data, parts = self.data.take(members), tuple(part.take(members) for part in self.parts)
        return replace(self, data=data, outline=take(self.estimates, members), runaways={}, parts=parts)

    @cached_property
    def valid(self) -> np.ndarray:
        """The positions of the series that were fitted."""
        return np.flatnonzero(self.outline.status != CODE[Status.invalid_data])

    @property
    def unmasked(self) -> Values:
        """The given values and the estimates, with a row for each series."""
        given = values_of(self.problem.model)
        return {
            n: np.broadcast_to(v, (len(self), *np.shape(v))) for n, v in given.items()
        } | self.estimates.values

    @property
    def lacking(self) -> dict[str, Any]:
        return self.problem.parametrisation.at(self.estimates.values).lacking

    @cached_property
    def values(self) -> Values:
        """Every parameter that has a value, given or not, with a row for each series: NaN if it is unused."""
        merged, given = origin.lean(self.problem.model, self.unmasked), values_of(self.problem.model)
        if (inputs := self.data.panel.inputs).anchor is not None:
            for name in self.problem.parametrisation.unused(inputs):
                merged.pop(name, None)
        for name, lacking in self.lacking.items():
            merged[name] = np.where(lacking, np.nan, merged[name])
        for name, idle in self.problem.parametrisation.at(self.estimates.values).idle.items():
            if np.all(idle) and (self.alone or not np.ndim(idle) or name in given):
                merged.pop(name, None)
            elif np.any(idle):
                merged[name] = np.where(along_time(idle, merged[name]), np.nan, merged[name])
        return {
            name: merged[name]
            for name in slots(self.problem.model)
            if name in merged and name not in self.problem.parametrisation.hidden
        }

    @cached_property
    def bound(self) -> Any:
        """The model with every series' estimates."""
        return assign(self.problem.model, self.estimates.values)

    @property
    def is_combined(self) -> bool:
        return self.problem.selector is not None and self.problem.selector.combine

    @property
    def ranges(self) -> np.ndarray:
        """[series, 3]: whether its single numbers are whole, and the least and the greatest."""
        support = self.problem.model.support
        ends = (getattr(support, end, default) for end, default in (("low", -np.inf), ("high", np.inf)))
        return np.tile(np.array([support.discrete, *ends], float), (len(self), 1))

    def times_ahead(self, horizon: int, ticks: np.ndarray | None = None) -> Any:
        return phases.times_ahead(self.problem.model, self.data, horizon, ticks)

    def as_columns(self, name: str, rows: np.ndarray) -> dict[Any, np.ndarray]:
        """A parameter or a quantity as labelled columns."""
        names, model = self.data.names, self.problem.model
        usual = model._family._labels(names.components, names.regressors)
        return writing.as_columns(name, rows, *description(model)._labels(name, usual, names.regressors))

    @property
    def unsolved(self) -> np.ndarray:
        """How many of each series' steps have no answer."""
        model = self.problem.model
        counts = model._unsolved(self.estimates.state) if isinstance(model, RowWindow) else 0
        return np.nan_to_num(np.broadcast_to(counts, len(self))).astype(int)

    @property
    def unscored(self) -> np.ndarray:
        """Whether each series' log-likelihood leaves out observed steps."""
        return np.broadcast_to(
            isinstance(self.bound, RowWindow) and self.bound._unscored(self.estimates.state), len(self)
        )

    @cached_property
    def unseen_seasons(self) -> tuple[np.ndarray, np.ndarray]:
        """The series with a season that was never observed, and for each of their phases whether it is one.

        Phases count from the first row. A selector may drop the season for this very reason.
        """
        model, estimates = self.problem.model, self.estimates
        if not isinstance(model, Seasonal) or model._season_name not in estimates.values:
            return np.zeros(0, int), np.zeros((0, 1), bool)
        period, lengths = model._period, self.sample.lengths - self.sample.first_observed
        is_seasonal = has_converged(estimates.status) & (self.bound._phases > 0)
        is_seasonal |= (self.problem.selector is not None) & (lengths >= _CLOSED_PERIODS * period)
        members = np.intersect1d(np.flatnonzero(is_seasonal & self.sample.has_gap), self.valid)
        panel = self.sample.take(members)
        owners = np.arange(len(panel)).repeat(panel.lengths)[panel.observed]
        unseen = np.ones((len(panel), period), bool)
        unseen[owners, (np.flatnonzero(panel.observed) - panel.offsets[owners]) % period] = False
        return members[unseen.any(axis=1)], unseen[unseen.any(axis=1)]

    def closures(self, members: np.ndarray, inputs: Any) -> tuple[Any, Any]:
        """Whether each member's step is closed, and whether the fit has never seen its phase."""
        is_closed, is_unseen = phases.closures(self.problem.model, self.outline.values, members, inputs)
        return is_closed, is_unseen & has_converged(self.outline.status)[members]

    @property
    def estimated(self) -> tuple[str, ...]:
        return tuple(name for name in self.problem.estimated if name in self.values)

    @property
    def fitted_nobs(self) -> np.ndarray:
        """How many observations each series' estimates rest on."""
        return self.estimates.fitted_nobs

    @cached_property
    def parameter_count(self) -> Any:
        return self.problem.parametrisation.count(self.estimates.values)

    @cached_property
    def sample(self) -> Any:
        """The panel that the estimates were made from, without the rows of later updates."""
        panel, lengths = self.data.panel, self.estimates.fitted_length
        return panel if (lengths == panel.lengths).all() else panel.take(np.arange(len(self)), 0, lengths)

    @cached_property
    def covariance(self) -> np.ndarray:
        names, values = self.problem.estimated, self.estimates.values
        shown = np.flatnonzero([name in self.values for name in names for _ in range(values[name][0].size)])
        learnt = pooled.by_series(self.problem, self.data)[0]
        return covariance.covariance(self.problem, self.sample, self.estimates, learnt)[
            :, shown[:, None], shown
        ]

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """The standard errors, in the shapes of the estimates."""
        flat, errors = np.sqrt(np.maximum(np.einsum("nii->ni", self.covariance), 0)), {}
        for name in self.estimated:
            own, flat = np.split(flat, [self.values[name][0].size], axis=1)
            errors[name] = own.reshape(self.values[name].shape)
        return errors

    def stated_model(self, shaped: Callable[[Any], Any]) -> Any:
        """The caller's model with its estimates, whose rows are `shaped`."""
        # A coefficient that is NaN in `params` has no effect.
        values = self.estimates.values | self.values | {name: self.unmasked[name] for name in self.lacking}
        return self.problem.filled_in(
            {name: shaped(rows) for name, rows in values.items()}, self.data.panel.inputs
        )

    def model_of(self, member: int) -> Any:
        return assign(self.problem.model, take(self.estimates.values, member))

    @cached_property
    def faults(self) -> dict[int, str]:
        """By position, the mistake in a user's model that has made a series fail."""
        return faults.find(self.problem, self.data.panel, self.outline)


def model_name(batch: Batch) -> str:
    name = batch.problem.stated._title
    if batch.problem.selector is None:
        return name
    if batch.is_combined:
        return f"{name}, combined"
    if batch.parts:
        return f"{name}: {chosen(batch)[0]}" if batch.alone and len(batch.valid) else name
    return f"{name}: {batch.model_of(0)._title}" if batch.alone and len(batch.valid) else name


def chosen(batch: Batch) -> np.ndarray:
    """The name of each series' best candidate, or None for an invalid series."""
    selector: Any = batch.problem.selector
    names = np.full(len(batch), None, object)
    best = batch.estimates.candidates["weight"][batch.valid].argmax(axis=1)
    names[batch.valid] = np.array(selector._names, object)[best]
    return names


def unfitted(data: Dataset, status: np.ndarray) -> Estimates:
    """Placeholder estimates, for a batch whose model only stands for others."""
    nothing = np.full(len(data), np.nan)
    sizes = data.panel.lengths.copy(), data.panel.nobs.copy(), np.zeros(len(data), bool)
    return Estimates({}, status.astype(np.int8), {}, nothing, *sizes, np.zeros(len(data)), nothing.copy())


def _someone_is_watching() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", bool)()


@contextlib.contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], Any]]:
    """A counter of finished series. It shows a bar on a terminal or in a notebook, once the work is slow."""
    if total < 100 or not _someone_is_watching():
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, unit=" series", delay=1.0, leave=False) as bar:
        yield bar.update
