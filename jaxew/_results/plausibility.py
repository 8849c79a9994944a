"""Forecasts beside the data that they came from."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxew._estimation.status import CODE, Status, has_converged
from jaxew._models.abilities import description
from jaxew._models.steps import Inputs, along_time
from jaxew._numerics.sets import Circle
from jaxew._options import ON_COMMAND_LINE
from jaxew._results.batch import Batch
from jaxew._tables.errors import WARN

# How many times the data's range a forecast may lie outside it: at least, and for each step ahead.
_REACH, _REACH_PER_STEP = 10, 4
# Sparse counts have a narrow range for their tails.
_REACH_OF_COUNTS = 25
# A short series shows little of its range.
_SHORT_NOBS, _REACH_OF_SHORT = 30, 50
# A fat tail's quantiles beyond this level are rightly far out.
_TAIL = 0.005


def _by_series(flags: np.ndarray) -> np.ndarray:
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))


def _warn(kind: str, message: str) -> None:
    WARN.get()(message, stacklevel=6)


class Plausibility:
    """The checks of one forecast, each of which warns once. Figures are [series, step, ...].

    `tell(kind, message)` takes the place of the warnings.
    """

    def __init__(
        self,
        batch: Batch,
        horizon: int,
        inputs: Inputs,
        cumulative: bool,
        tell: Callable[[str, str], Any] | None = None,
    ) -> None:
        self._batch, self._horizon, self._inputs, self._cumulative = batch, horizon, inputs, cumulative
        self._is_closed, self._is_unseen = batch.closures(np.arange(len(batch))[:, None], inputs)
        self._tell = tell or _warn
        self._told: set[str] = set()

    def warn(self, kind: str, flagged: np.ndarray, what: str) -> None:
        """`what` is said of the forecasts of the series that are `flagged`."""
        if flagged.any() and kind not in self._told:
            self._told.add(kind)
            first = self._batch.data.ids[flagged].tolist()[0]
            whose = f" of {flagged.sum():,} series (first {first!r})" * (not self._batch.alone)
            self._tell(kind, f"the forecast{whose} {what}")

    @cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        panel = self._batch.data.panel
        steps = panel.trailing_gaps[:, None] + np.arange(1, self._horizon + 1)
        low, high = panel.ends[:, :1], panel.ends[:, 1:]
        # Where all the values are equal there is no range, and the status says so.
        span = np.where(high > low, high - low, np.inf)
        if self._batch.problem.pooling is not None:  # a young series goes by its group
            span[panel.nobs < _SHORT_NOBS] = np.inf
        least = _REACH_OF_COUNTS if self._batch.problem.model.support.discrete else _REACH
        least_by_series = np.where(panel.nobs < _SHORT_NOBS, _REACH_OF_SHORT, least)
        reach = np.maximum(_REACH_PER_STEP * steps, least_by_series[:, None])
        if (n := self._inputs.n) is not None:  # values go with the exposure
            exposures = np.where(panel.observed, 1.0 if panel.inputs.n is None else panel.inputs.n, np.nan)
            least_n, most_n = (panel.reduce(end, exposures, np.nan)[:, None] for end in (np.fmin, np.fmax))
            change = np.fmax(np.fmax(n / least_n - 1, 1 - n / most_n), 0)
            span = span + np.fmax(abs(low), abs(high)) * along_time(change, low)
        margin = span * along_time(reach, span)
        low, high = (np.where(self._is_closed, 0.0, end) for end in (low - margin, high + margin))
        return (low.cumsum(axis=1), high.cumsum(axis=1)) if self._cumulative else (low, high)

    def is_far(self, figures: np.ndarray, q: Any = None) -> np.ndarray:
        """For each series, whether its means, or its quantiles at `q`, are absurd beside its data."""
        if isinstance(self._batch.problem.model.support, Circle):
            return np.zeros(len(figures), bool)
        low, high = (along_time(limit, figures) for limit in self._limits)
        return _by_series(((figures < low) | (figures > high)) & (q is None or abs(q - 0.5) <= 0.5 - _TAIL))

    @cached_property
    def _unseen(self) -> np.ndarray:
        """The steps that fall in a season that was never observed, or whose sum has such a step."""
        members, unseen = self._batch.unseen_seasons
        steps = np.zeros((len(self._batch), self._horizon), bool)
        phases = (self._batch.data.panel.lengths[members, None] + np.arange(self._horizon)) % unseen.shape[1]
        steps[members] = np.take_along_axis(unseen, phases, axis=1)
        steps |= self._is_unseen
        return np.logical_or.accumulate(steps, axis=1) if self._cumulative else steps

    def _warn_of_overflow(self, figures: np.ndarray) -> None:
        """One path that overflows makes its step NaN. The first step is simulated only after a gap."""
        if not (is_nan := np.isnan(figures)).any():
            return
        batch = self._batch
        is_nan = is_nan.reshape(*figures.shape[:2], -1).any(axis=-1) & ~self._unseen
        follows_gap = (batch.data.panel.trailing_gaps > 0) & np.isfinite(batch.estimates.log_likelihood)
        is_lost = is_nan.any(axis=1) & (~is_nan[:, 0] | follows_gap) & has_converged(batch.estimates.status)
        for rows in jax.tree.leaves(self._inputs._replace(time=None)):  # a backtest's bad ones are NaN
            is_lost &= ~_by_series(np.isnan(rows))
        advice = description(batch.problem.model)._runaway_advice
        self.warn("far", is_lost, f"is NaN once a simulated path has overflowed: {advice}")

    def known(self, figures: np.ndarray) -> np.ndarray:
        """The figures, which it overwrites, with NaN where the data say nothing."""
        self._warn_of_overflow(figures)
        if len(self._batch.unseen_seasons[0]) or self._is_unseen.any():
            figures[self._unseen] = np.nan
            self.warn(
                "unseen",
                _by_series(self._unseen),
                "is NaN in the seasons that were never observed when it was fitted",
            )
        return figures

    def checked(self, figures: np.ndarray, q: Any = None) -> np.ndarray:
        """As `known`, for means or for quantiles at `q`. The command line keeps them to the data's sign."""
        figures, advice = self.known(figures), description(self._batch.problem.model)._runaway_advice
        is_far = self.is_far(figures, q) & (self._batch.estimates.status != CODE[Status.not_converged])
        self.warn("far", is_far, f"goes far outside the range of the data: {advice}")
        was_never_negative = self._batch.data.panel.ends[:, :1] >= 0
        if not was_never_negative.any():
            return figures
        is_negative = (figures < 0) & along_time(was_never_negative, figures)
        if ON_COMMAND_LINE.get():
            self.warn("sign", _by_series(is_negative), "is floored at 0, as the data were never negative")
            return np.where(is_negative, 0.0, figures)
        self.warn(
            "sign",
            _by_series(is_negative & (q is None or q >= 0.5)),
            "falls below 0, though the data never do: floor it at 0, or fit a model of positive values",
        )
        return figures
