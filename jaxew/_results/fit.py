"""`Fit` and `Fits`: one series is a batch of one, shown without its axis of series."""

import html
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from jaxew._estimation import profile
from jaxew._estimation.status import CODE, STATUSES, Status, has_converged
from jaxew._models.abilities import description
from jaxew._models.arguments import flag, percentage, whole_number
from jaxew._results import (
    anomalies,
    bootstrap,
    future,
    groups,
    holdout,
    new_rows,
    plots,
    saving,
    summary,
    updating,
    verdicts,
)
from jaxew._results.batch import Batch, chosen, model_name
from jaxew._results.diagnostics import Diagnostics
from jaxew._results.forecast import Forecast, checked_horizon
from jaxew._results.paths import FittedPath
from jaxew._tables import frequency, writing
from jaxew._tables.arrays import Given
from jaxew._tables.dataset import Columns
from jaxew._tables.frames import ID


class _Result:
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
        columns["status"] = np.array([str(s) for s in STATUSES], object)[codes]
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
        return [label for name in batch.estimated for label in batch.spread(name, batch.values[name])]

    def _by_parameter(self, columns: dict[str, np.ndarray]) -> Any:
        return writing.by_label(self._batch.data, "parameter", self._entries(), columns, single=self._single)


class Fit(_Result):
    """A model fitted to one series. It never changes: `update` returns a new one."""

    _single = True

    def summary(self) -> str:
        """The estimates as a table."""
        return summary.of_one(self._batch, self._batch.errors, self._criteria())

    def _criteria(self) -> dict[str, Any]:
        return {"Log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}

    def update(
        self,
        y_new: Any,
        n: Any = None,
        x: Any = None,
        *,
        refit: bool | str = False,
        revise: bool = False,
        dt: Any = None,
        anchor: Any = None,
    ) -> Self:
        """The fit with more rows and the same estimates. A bad row is an error.

        A static fit is made afresh, and from then on whenever the data have doubled. `refit` and `revise` are
        as for `Fits.update`.
        """
        return self._updated(y_new, Given(n, x, dt=dt, anchor=anchor), Columns(), None, refit, revise)

    def bootstrap(self, replicates: int = 200, seed: int = 0) -> "Fits":
        """Refits to the model's own simulations, which have the inputs and the gaps of the fitted rows."""
        batch = self._batch
        count, seed = bootstrap.checked(batch, replicates, seed)
        if not has_converged(batch.estimates.status).all():
            raise ValueError(f"a fit that is {self.status} cannot be simulated from")
        refits = bootstrap.refits(batch, batch.estimates.values, count, seed)
        verdicts.warn(refits)
        return Fits(refits)

    def plot_components(self) -> Any:
        """For `ETS` and `Adjusted`: a matplotlib figure of the level, the other parts and the errors."""
        names = description(self._batch.model_of(0))._components
        if not names:
            raise ValueError(f"{model_name(self._batch)} has no components: use filter().plot('params')")
        filtered = self.filter().params
        parts = {name: self._batch.spread(name, filtered[name]) for name in names}
        return plots.components(self._batch, parts, self.predict().mean)

    def plot_likelihood(self, level: float = 95) -> Any:
        """A matplotlib figure of the profile likelihood over alpha and lam, with its confidence region."""
        self._require_own_likelihood()
        return plots.likelihood(self._batch, percentage(level))

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=8):
            shown = ", ".join(f"{name}={np.array2string(np.asarray(v))}" for name, v in self.params.items())
        return f"<Fit of {model_name(self._batch)}, {self.status}: {shown}>"

    def _repr_html_(self) -> str:
        return summary.html_of_one(self._batch, self._batch.errors, self._criteria())


class Fits(_Result):
    """A model fitted to many series: `Fit`'s attributes with a leading axis, in the order of `ids`."""

    _single = False

    @property
    def ids(self) -> np.ndarray:
        """The series' ids. Those of an array or a list are 0 to N − 1."""
        return np.array(self._batch.data.ids)

    def __len__(self) -> int:
        return len(self._batch)

    def __iter__(self) -> Iterator[Fit]:
        return (Fit(self._apart(np.array([position]))) for position in range(len(self)))

    def __contains__(self, id: object) -> bool:
        return bool(self._batch.data.positions([id])[0] >= 0)

    def __getitem__(self, id: Any) -> Any:
        """One series' `Fit`, by its id and never by its position. A list of ids gives their `Fits`."""
        if pd.api.types.is_hashable(id):
            return Fit(self._apart(self._batch.data.members([id])))
        if not pd.api.types.is_list_like(id):
            raise TypeError(f"Fits takes an id or a list of them, but it was given a {type(id).__name__}")
        if pd.api.types.infer_dtype(id := list(id)) == "boolean":
            raise TypeError("Fits goes by ids, and not by a mask: write fits[fits.ids[mask]]")
        members = self._batch.data.members(id)
        if not len(members) or len(set(members.tolist())) < len(members):
            raise ValueError("the list must have at least one id, and none twice")
        return type(self)(self._apart(members, named=False))

    def _apart(self, members: np.ndarray, named: bool = True) -> Batch:
        """Short series keep the step that they had in the panel."""
        batch, data = self._batch.take(members), self._batch.data
        clock = frequency.clock_apart(data, members[0]) if named else frequency.clock_of_part(data)
        series = data.label(members[0]) if named else data.names.series

        def apart(own: Batch, parts: Any = ()) -> Batch:
            names = replace(own.data.names, series=series)
            return replace(own, data=replace(own.data, names=names, clock=clock), parts=parts)

        return apart(batch, tuple(map(apart, batch.parts)))

    @property
    def groups(self) -> Any:
        """A frame of the `mean` and `spread` of what each group pools, and the `stderr` of what it shares."""
        if self._batch.problem.pooling is None:
            raise AttributeError("only fits with shared= or pool=True have groups")
        found = pd.DataFrame(groups.rows(self._batch), columns=groups.COLUMNS)
        return writing.frame(
            self._batch.data, {name: pd.Index(found[name]) for name in found}, groups.COLUMNS[:2]
        )

    def summary(self) -> str:
        """The counts of each status, and how the estimates are spread."""
        return summary.of_many(self._batch)

    def to_frame(self) -> Any:
        """A row for each series: its id, status, parameters, `nobs`, `log_likelihood`, `aic` and `bic`.

        If anything is estimated, `nobs_fitted` is how many observations the estimates rest on.
        """
        return writing.frame(self._batch.data, self._columns())

    def _columns(self) -> dict[str, Any]:
        batch = self._batch
        columns = {
            ID: batch.data.ids,
            "status": np.array([str(s) for s in STATUSES], object)[batch.estimates.status],
        }
        if batch.problem.selector is not None:
            columns[batch.problem.selector._label] = chosen(batch)
        if batch.parts:
            columns["margin"] = summary.margins(batch)
        if (pooling := batch.problem.pooling) and (
            pooling.column is not None or pooling.expected is not None
        ):
            columns["group"] = pd.Index(batch.data.groups.tolist(), tupleize_cols=False)
        for name, rows in batch.values.items():
            columns |= batch.spread(name, rows)
        return columns | {
            "nobs": self.nobs,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "bic": self.bic,
            **({"nobs_fitted": batch.fitted_nobs.copy()} if batch.problem.has_estimates else {}),
        }

    def update(
        self,
        data: Any,
        n: Any = None,
        x: Any = None,
        *,
        id: Any = None,
        time: Any = None,
        value: Any = None,
        group: Any = None,
        refit: bool | str = False,
        revise: bool = False,
        dt: Any = None,
        anchor: Any = None,
    ) -> Self:
        """The fits with more rows and the same estimates. A bad value is a missing step, with a warning.

        Series are matched by id; an array or list with a row for each goes in the order of `ids`. New ids
        are fitted, as are series whose fit was static, and both again whenever their data have doubled.
        Column names, `freq` and `absent` are those of the fit.

        Args:
            group: As for `fit_many`, for new ids.
            refit: True estimates every series again, and "auto" those whose data have doubled.
            revise: Take rows at times that a series has reached, which are otherwise an error. One that is
                the same is skipped, and any other replaces the past value or fills a gap.
        """
        return self._updated(
            data, Given(n, x, dt=dt, anchor=anchor), Columns(id, time, value), group, refit, revise
        )

    def __repr__(self) -> str:
        counts = np.bincount(self._batch.estimates.status)
        shown = ", ".join(
            f"{count:,} {status}" for status, count in zip(STATUSES, counts, strict=False) if count
        )
        return f"<Fits of {model_name(self._batch)} to {len(self):,} series: {shown}>"

    def _repr_html_(self) -> str:
        table = pd.DataFrame(self._columns() | {ID: self._batch.data.ids.to_flat_index()}).to_html(
            index=False, max_rows=10, max_cols=16, border=0
        )
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{table}"


def load(path: str | os.PathLike[str], types: Any = ()) -> Any:
    """The `Fit` or `Fits` that `save` wrote. Loading never imports or runs code from the file.

    Args:
        path: The file.
        types: Your own classes and functions that the model uses.
    """
    batch, single = saving.read(path, types)
    return Fit(batch) if single else Fits(batch)
