"""What `Fit` and `Fits` share: one series is a batch of one, shown without its axis of series."""

import os
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from jaxew._estimation import profile
from jaxew._estimation.status import CODE, STATUS_NAMES, STATUSES, Status, has_converged
from jaxew._models.arguments import flag, percentage, whole_number
from jaxew._results import (
    anomalies,
    bootstrap,
    future,
    holdout,
    new_rows,
    saving,
    updating,
    verdicts,
)
from jaxew._results.batch import Batch, model_name
from jaxew._results.diagnostics import Diagnostics
from jaxew._results.forecast import Forecast, checked_horizon
from jaxew._results.paths import FittedPath
from jaxew._tables import writing
from jaxew._tables.arrays import Given
from jaxew._tables.dataset import Columns


class Result:
    _single: ClassVar[bool]

    def __init__(self, batch: Batch) -> None:
        self._batch = replace(batch, alone=self._single)

    def _shaped(self, rows: np.ndarray) -> Any:
        """The caller's own copy, so that writing to it changes nothing here."""
        return np.array(rows)[0] if self._single else np.array(rows)

    @property
    def model(self) -> Any:
        """The model with every parameter filled in. For `Best`, one series' winner or a dict by name."""
        return self._batch.stated_model(self._shaped)

    @property
    def candidates(self) -> Any:
        """A frame of what `AutoETS` or `Best` considered, with the status, criterion and weight of each."""
        batch = self._batch
        if batch.problem.selector is None:
            raise AttributeError(
                f"only a choice among models has candidates, and this is a fit of {model_name(batch)}"
            )
        columns = {name: batch.estimates.candidates[name] for name in batch.problem.selector._columns}
        codes = np.full_like(columns["status"], CODE[Status.invalid_data])
        codes[batch.valid] = columns["status"][batch.valid]
        columns["status"] = STATUS_NAMES[codes]
        return writing.by_label(
            batch.data,
            batch.problem.selector._label,
            batch.problem.selector._names,
            columns,
            single=self._single,
        )

    @property
    def params(self) -> dict[str, Any]:
        """Parameters by name: the model's, and then the distribution's."""
        return {name: self._shaped(rows) for name, rows in self._batch.values.items()}

    @property
    def stderr(self) -> dict[str, Any]:
        """Sandwich standard errors of the estimated parameters. They are computed on first use."""
        return {name: self._shaped(rows) for name, rows in self._batch.errors.items()}

    @property
    def cov_params(self) -> Any:
        """The sandwich covariance of the estimates, as a frame."""
        covariance = self._batch.covariance
        return self._by_parameter({label: covariance[:, :, i] for i, label in enumerate(self._entries())})

    @property
    def log_likelihood(self) -> Any:
        """The one-step log densities, summed over the observed steps."""
        return self._shaped(self._batch.estimates.log_likelihood)

    @property
    def aic(self) -> Any:
        return self._shaped(self._criterion(2.0))

    @property
    def bic(self) -> Any:
        return self._shaped(self._criterion(np.log(np.maximum(self._batch.data.panel.nobs, 1))))

    @property
    def nobs(self) -> Any:
        """How many steps were observed. One with n = 0 does not count."""
        nobs = self._batch.data.panel.nobs
        return int(nobs[0]) if self._single else nobs.copy()

    @property
    def status(self) -> Any:
        """A `Status`, which equals its name as text."""
        return self._shaped(np.array(STATUSES, object)[self._batch.estimates.status])

    @property
    def message(self) -> Any:
        """The reason for the status."""
        return self._shaped(self._messages)

    @cached_property
    def _messages(self) -> np.ndarray:
        return verdicts.messages(self._batch)

    def conf_int(
        self, level: float = 95, method: str = "sandwich", *, replicates: int = 200, seed: int = 0
    ) -> Any:
        """A frame of `lower` and `upper` confidence limits for the estimated parameters.

        Args:
            level: A percentage.
            method: "sandwich" is the estimate plus or minus a multiple of its standard error. "profile" is
                the likelihood-ratio interval about the joint maximum. It covers better for a persistent
                series and stays in range, but it is slower and takes the family to be right. So does
                "bootstrap", which is studentised and corrected for bias.
            replicates: For the bootstrap, how many series it simulates and fits, besides a quarter as many
                that show the bias.
            seed: For those series.
        """
        level, batch = percentage(level), self._batch
        if method not in ("sandwich", "profile", "bootstrap"):
            raise ValueError(f"method must be 'sandwich', 'profile' or 'bootstrap', but it is {method!r}")
        if method == "bootstrap":
            ends = bootstrap.intervals(batch, level, replicates, seed)
        elif method == "sandwich" or not batch.problem.model._family._has_law:
            z, errors = special.ndtri(0.5 + level / 200), self._batch.errors
            ends = {
                name: batch.values[name][..., None] + np.multiply.outer(errors[name], [-z, z])
                for name in errors
            }
        else:
            self._require_own_likelihood()
            searched = has_converged(batch.estimates.status)
            ends = profile.intervals(
                batch.problem, batch.sample, batch.estimates, np.flatnonzero(searched), level
            )
            ends = {name: ends[name] for name in batch.estimated}
        table = np.concatenate(
            [np.empty((len(batch), 0, 2)), *(e.reshape(len(batch), -1, 2) for e in ends.values())], 1
        )
        return self._by_parameter({"lower": table[..., 0], "upper": table[..., 1]})

    def filter(self) -> FittedPath:
        """The distribution at each step, from the observations up to and including it."""
        return FittedPath(self._batch, "filter", self._single)

    def predict(self, steps: int = 1) -> FittedPath:
        """The distribution at each step, from the observations up to `steps` before it."""
        return FittedPath(self._batch, whole_number("steps", steps), self._single)

    def smooth(self) -> FittedPath:
        """The distribution at each step, from all the observations."""
        return FittedPath(self._batch, "smooth", self._single)

    def forecast(
        self,
        horizon: int,
        n: Any = None,
        x: Any = None,
        cumulative: bool = False,
        draws: int = 2000,
        seed: int = 0,
        *,
        after: Any = None,
        dt: Any = None,
        anchor: Any = None,
    ) -> Forecast:
        """The steps after the last row.

        Args:
            horizon: How many steps.
            n: Their exposure: a number, a row a step, that for each series, or a frame.
            x: Their regressors, if the fit has any: a row a step, that for each series, or a frame.
            cumulative: Describe the running sum, such as demand over a lead time.
            draws: How many paths to simulate for a figure that has no formula.
            seed: The same seed gives the same numbers.
            after: A time to forecast every series from. The steps that one lacks before it are missing.
            dt: For a fit with `dt`, the time before each step: a number, a row a step, or that for each
                series. By default that of the times to come, if the times supplied it, and otherwise 1.
            anchor: Their centres, if the fit has an anchor.
        """
        horizon = checked_horizon(horizon, len(self._batch))
        self._batch.problem.model._family._require_law("a forecast")
        batch = future.at_origin(self._batch, after)
        inputs = future.future_inputs(batch, horizon, Given(n, x, dt=dt, anchor=anchor), single=self._single)
        return Forecast(batch, self._single, horizon, inputs, cumulative, draws, seed)

    def anomalies(self, level: float = 99) -> Any:
        """A frame of the rows that lie outside the central interval of their one-step distribution.

        It has `unique_id`, `ds`, `y`, the `expected` value, the interval's `lower` and `upper` ends, and the
        `tail_probability`: twice the chance of a value at least as far out on that side.

        Args:
            level: The interval's percentage. The rest is about the share of rows that chance alone flags.
        """
        return anomalies.frame(self._batch, percentage(level))

    def _updated(
        self, data: Any, inputs: Given, columns: Columns, group: Any, refit: Any, revise: Any
    ) -> Self:
        batch, single, refit = self._batch, self._single, updating.checked_refit(refit)
        old, revise = updating.as_given(batch.data), flag("revise", revise)
        (read, kept), refused = new_rows.merged(batch, old, data, inputs, columns, group, revise, single)
        result = type(self)(updating.extended(batch, read, kept, refit, single=single))
        touched = np.flatnonzero(updating.touched(batch, read, kept) | bool(refit))
        notes = refused.remarks + updating.remarks(result._batch, touched)
        if not (single and self.status == result.status == Status.not_converged):
            verdicts.warn(result._batch, touched, notes, single=single, depth=2)
        return result

    def diagnostics(
        self, level: Any = (80, 95), *, lags: int = 10, seed: int = 0, q: Any = (0.01, 0.025)
    ) -> Diagnostics:
        """Checks of the predictive distributions against the data.

        Args:
            level: The percentages of the intervals whose coverage is tested.
            lags: How many autocorrelations the Ljung-Box test takes.
            seed: For the randomisation that counts need.
            q: The lower tails whose value at risk and expected shortfall are tested.
        """
        return Diagnostics(self._batch, self._single, level, lags, seed, q)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to a file for `jaxew.load`. An old file is replaced atomically."""
        saving.write(path, self._batch, self._single)

    def calibrate(self, horizon: int, windows: int = 1) -> Self:
        """A copy whose forecasts have their quantiles corrected by how the series' last rows were forecast.

        Each step ahead gets one correction for all the series, as far as the evidence goes. Means stay.

        Args:
            horizon: How many rows each held-out window has. Later steps take the last one's correction.
            windows: How many windows, end to end.
        """
        found = holdout.pit_histograms(
            self._batch, checked_horizon(horizon, len(self._batch)), whole_number("windows", windows)
        )
        return type(self)(replace(self._batch, calibration=holdout.calibration_of([found])))

    def _require_own_likelihood(self) -> None:
        if self._batch.parts or self._batch.problem.pooling:
            raise ValueError("a profile needs the likelihood of one model and one series: fit that alone")

    def _criterion(self, penalty: Any) -> np.ndarray:
        batch = self._batch
        is_whole = batch.problem.model._family._is_normalized and not (
            batch.is_combined or batch.parts or batch.problem.pooling
        )
        known = np.where(is_whole & ~batch.unscored, 1.0, np.nan)
        return known * (penalty * batch.parameter_count - 2 * batch.estimates.log_likelihood)

    def _entries(self) -> list[str]:
        batch = self._batch
        return [label for name in batch.estimated for label in batch.as_columns(name, batch.values[name])]

    def _by_parameter(self, columns: dict[str, np.ndarray]) -> Any:
        return writing.by_label(self._batch.data, "parameter", self._entries(), columns, single=self._single)
