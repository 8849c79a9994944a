"""The record behind `Fit` and `Fits`: a problem, its data and its estimates."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxew._distributions.parameters import Values, assign, slots, values_of
from jaxew._estimation import covariance, estimator, faults, selection, starts
from jaxew._estimation.blocks import take
from jaxew._estimation.estimator import Estimates
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, STATUSES, Status, has_converged
from jaxew._models.abilities import RowWindow, Seasonal, description
from jaxew._models.steps import along_time
from jaxew._options import ON_COMMAND_LINE
from jaxew._tables import writing
from jaxew._tables.dataset import Dataset
from jaxew._tables.errors import WARN, DataError
from jaxew._tables.validation import validated

_MESSAGES = {
    Status.converged: "the search converged",
    Status.not_converged: "the search did not converge; fix some parameters, or try another family",
}


@dataclass(frozen=True)
class Batch:
    problem: Problem
    data: Dataset
    #: The estimates, which may still lack the state and the log-likelihood.
    outline: Estimates
    #: True behind a `Fit`, which leaves out the parameters that its own series has no use for.
    alone: bool = False

    def __len__(self) -> int:
        return len(self.data)

    @classmethod
    def fitted(cls, problem: Problem, data: Dataset, *, single: bool = False) -> "Batch":
        """Validate and fit. If there is a `single` series, its being invalid is an error."""
        data = validated(problem.model, data)
        if single and data.errors:
            raise DataError(data.errors[0])
        if (outline := estimator.deferred(problem, data.panel)) is not None:
            return cls(problem, data, outline)
        with progress(len(data), "Fitting") as report:
            if problem.selector is None:
                problem, estimates = estimator.estimate(problem, data.panel, report)
            else:
                estimates = selection.select(problem, problem.selector, data.panel, report)
        return cls(problem, data, estimates)

    @cached_property
    def estimates(self) -> Estimates:
        if self.outline.state is not None:
            return self.outline
        with progress(len(self), "Running") as report:
            return estimator.estimate(self.problem, self.data.panel, report)[1]

    def with_room(self, length: int) -> "Batch":
        """The batch with states that can go on until a series has `length` rows."""
        problem, estimates = estimator.resized(self.problem, self.estimates, length)
        return self if problem is self.problem else Batch(problem, self.data, estimates)

    def take(self, members: np.ndarray) -> "Batch":
        return Batch(self.problem, self.data.take(members), take(self.estimates, members), self.alone)

    @cached_property
    def valid(self) -> np.ndarray:
        """The positions of the series that were fitted."""
        return np.flatnonzero(self.outline.status != CODE[Status.invalid_data])

    @cached_property
    def values(self) -> Values:
        """Every parameter that has a value, given or not, with a row for each series: NaN if it is unused."""
        given = {
            n: np.broadcast_to(v, (len(self), *np.shape(v))) for n, v in values_of(self.problem.model).items()
        }
        merged = given | self.estimates.values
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

    def spread(self, name: str, rows: np.ndarray) -> dict[Any, np.ndarray]:
        """A parameter or a quantity as labelled columns."""
        names, model = self.data.names, self.problem.model
        usual = model._family._labels(names.components, names.regressors)
        return writing.spread(name, rows, *description(model)._labels(name, usual, names.regressors))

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
    def unseen_seasons(self) -> np.ndarray:
        """How many of each series' estimated seasonal values have no observation."""
        seasons = np.broadcast_to(self.bound._phases if isinstance(self.bound, Seasonal) else 0, len(self))
        counts, period = np.zeros(len(self), int), int(seasons.max())
        if period and self.bound._season_name in self.estimates.values:
            has_gaps = self.sample.nobs < self.sample.lengths
            members = np.flatnonzero(has_converged(self.estimates.status) & (seasons > 0) & has_gaps)
            panel = self.sample.take(members)
            owners = members.repeat(panel.lengths)
            seen = np.unique((owners * period + np.arange(len(owners)) % period)[panel.observed]) // period
            counts[members] = period
            counts -= np.bincount(seen, minlength=len(self))
        return counts

    @property
    def estimated(self) -> tuple[str, ...]:
        return tuple(name for name in self.problem.estimated if name in self.values)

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
        return covariance.covariance(self.problem, self.sample, self.estimates)[:, shown[:, None], shown]

    def model_of(self, member: int) -> Any:
        return assign(self.problem.model, take(self.estimates.values, member))

    @cached_property
    def faults(self) -> dict[int, str]:
        """By position, the mistake in a user's model that has made a series fail."""
        return faults.find(self.problem, self.data.panel, self.outline)

    def messages(self) -> np.ndarray:
        """What each series' status means for it."""
        status, edges = self.estimates.status, self.estimates.edges
        least = starts.least_nobs(self.problem.parametrisation, self.estimates.values)
        if self.problem.selector is not None:
            least = self.estimates.candidates["parameters"][:, 0] + 2
        has_static = self.problem.parametrisation.dynamics or self.is_combined
        outcome = "the fit is static" if has_static else "the estimates are only a guess"
        texts = _MESSAGES | {
            Status.degenerate: f"all observations are equal, so {outcome}",
            Status.too_short: f"fewer than {np.max(least)} observations, so {outcome}",
        }
        if not (self.problem.searched or self.is_combined):
            texts[Status.converged] = "no search was needed"
        messages = np.array([texts.get(s, "") for s in STATUSES], object)[status]
        on_edge = status == CODE[Status.boundary]
        for name, sides in edges.items():
            messages[on_edge & (sides < 0)] += f"; {name} is at the low end of its range"
            messages[on_edge & (sides > 0)] += f"; {name} is at the high end of its range"
        for name, unknown in covariance.unidentified(self.problem, self.estimates).items():
            messages[on_edge & unknown] += f"; the data do not identify {name}"
        messages[on_edge] = [message[2:] for message in messages[on_edge]]
        ran = np.isin(status, [CODE[Status.converged], CODE[Status.not_converged]])
        messages[ran & ~np.isfinite(self.estimates.log_likelihood)] = (
            f"the log-likelihood is not finite: {description(self.problem.model)._advice}"
        )
        for member, fault in self.faults.items():
            messages[member] = fault
        for member in np.flatnonzero(unsolved := self.unsolved).tolist():
            messages[member] += (
                f"; theta is NaN at {unsolved[member]:,} of the steps, where the problem has no unique "
                "answer or the solver failed"
            )
        messages[self.unscored] += "; the log-likelihood leaves out the steps that have no prediction"
        for member in np.flatnonzero(unseen := self.unseen_seasons).tolist():
            messages[member] += (
                f"; {unseen[member]:,} of the seasons {'was' if unseen[member] == 1 else 'were'} never "
                "observed, so do not trust forecasts for those"
            )
        for member, error in self.data.errors.items():
            messages[member] = error
        return messages

    def warn_of_failures(self, members: Any = slice(None), *, single: bool = False) -> None:
        """One warning for the caller of our caller, with the counts and a first case of each."""
        positions, parts = np.arange(len(self))[members], []
        for status in (Status.invalid_data, Status.not_converged):
            failed = positions[self.outline.status[positions] == CODE[status]]
            if len(failed):
                first = self.take(failed[:1])
                message, label = first.messages()[0], first.data.ids.tolist()[0]
                counted = (
                    f"{len(failed):,} of {len(self):,} series are {status} (series {label!r}: {message})"
                )
                parts.append(f"{status}: {message}" if single else counted)
        if parts:
            hint = "`jaxew fit` lists each status" if ON_COMMAND_LINE.get() else "see .status and .message"
            WARN.get()("; ".join(parts if single else [*parts, hint]), stacklevel=3)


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
