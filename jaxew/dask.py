"""`fit_many` and `backtest` on a long Dask frame, for more series than one machine holds.

Rows are shuffled by id, and each partition then takes the ordinary path, so the results are the local ones.
"""

import contextlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxew._cluster.partitions import Shuffled, categories_of, frame_of
from jaxew._cluster.tasks import Held, OnWorkers, answers, task, warn
from jaxew._estimation.problem import Problem
from jaxew._fitting import backtest as local_backtest
from jaxew._fitting import fit as local_fit
from jaxew._models import origin
from jaxew._models.abilities import ReadsCategories
from jaxew._models.arguments import percentage, whole_number
from jaxew._results import anomalies, choice, future, holdout, pooled, verdicts
from jaxew._results import fit as local
from jaxew._results.batch import Batch
from jaxew._results.forecast import checked_horizon, quantile_columns, total_of
from jaxew._tables import ends, frequency, grouping, reading, regressors
from jaxew._tables.arrays import Given
from jaxew._tables.calendars import modal_kind
from jaxew._tables.clock import MISSING
from jaxew._tables.dataset import Columns, Dataset
from jaxew._tables.errors import import_extra
from jaxew._tables.frames import TIME, VALUE

__all__ = ["Fits", "Forecast", "backtest", "fit_many"]

_dask = import_extra("dask", "jaxew.dask", "dask")
import_extra("dask.dataframe", "jaxew.dask", "dask")


@dataclass(frozen=True)
class _Job:
    """What every partition is fitted with."""

    problem: Problem
    given: Given
    columns: Columns
    freq: Any
    absent: Any

    def read(self, part: pd.DataFrame) -> Dataset:
        return local_fit.grouped(self.problem, part, self.given, self.columns, self.freq, self.absent)


def _absent(absent: Any, data: Any, time: Any) -> Any:
    """A log's partitions all run to its last time, which takes a pass to find."""
    if not ends.is_log(absent):
        return absent
    name = TIME if time is None else time
    column = data[name] if name in data.columns else data.index.to_series()
    return ends.Log(pd.Index(column.drop_duplicates().compute()))


def _fit(job: _Job, part: pd.DataFrame) -> local.Fits | None:
    if not len(part):
        return None
    verdicts.warn(batch := choice.fitted(job.problem, job.read(part)))
    return local.Fits(batch)


def _first_step(job: _Job, part: pd.DataFrame) -> Held | None:
    return Held(job.read(part)) if len(part) else None


def _horizon(data: Dataset, problem: Problem) -> tuple[Dataset, tuple[Any, int]]:
    return data, (choice.with_horizon(problem, data), len(data))


def _learnt(job: _Job, data: "Shuffled") -> _Job:
    """With whatever all the partitions must agree on."""
    problem, parts = job.problem, OnWorkers(list(map(task(_first_step, job), data.parts)))
    if problem.parts and problem.selector.horizon is None:
        problem = max(parts.each(_horizon, problem), key=lambda pair: pair[1])[0]
    return replace(job, problem=pooled.learnt(problem, parts))


def _calibrated(calibration: Any, fits: local.Fits | None) -> local.Fits | None:
    return None if fits is None else local.Fits(replace(fits._batch, calibration=calibration))


def _partial(batch: Batch, options: dict[str, Any], by: Any, weights: Any, n: Any, x: Any) -> Any:
    batch = future.at_origin(batch, options["after"])
    ready, ticks = (
        np.flatnonzero(~frequency.needs_panel_step(batch.data)),
        np.full((len(batch), options["horizon"]), MISSING),
    )
    ticks[ready] = future.times_ahead(batch.data.take(ready), options["horizon"], options["dt"])
    return local.Fits(batch).forecast(n=n, x=x, **options)._partial(by, weights, ticks)


def _with_every_column(fits: local.Fits) -> pd.DataFrame:
    """Every partition must have the same, so an origin is shown even where no series has one."""
    frame, batch = fits.to_frame(), fits._batch
    shown = {"": (batch, batch.data.panel.nobs > 0)}
    if isinstance(batch, choice.Choice):
        shown = {f"{name}.": used for name, used in batch._used.items()}
    for prefix, (part, is_used) in shown.items():
        for name in origin.optional(part.problem.model):
            if prefix + name not in frame:
                frame.insert(frame.columns.get_loc("nobs"), prefix + name, np.where(is_used, 0, np.nan))
    return frame


def _estimates(columns: pd.Index, fits: local.Fits | None) -> pd.DataFrame | None:
    if fits is None:
        return None
    frame = _with_every_column(fits)
    return frame[[*columns, *frame.columns.difference(columns, sort=False)]]


def _anomalies(level: float, fits: local.Fits | None) -> pd.DataFrame | None:
    return None if fits is None else fits.anomalies(level)


@dataclass(frozen=True)
class _Request:
    """What is asked of a forecast, but for its inputs."""

    options: dict[str, Any]
    level: Any
    name: str
    quantiles: Any

    def frame(self, batch: Batch, n: Any, x: Any) -> pd.DataFrame:
        forecast = local.Fits(batch).forecast(n=n, x=x, **self.options)
        return forecast.to_frame(self.level, self.name, quantiles=self.quantiles)

    def of_part(self, fits: local.Fits | None, n: Any, x: Any) -> tuple[pd.DataFrame | None, Any]:
        """The forecast, but for short series. Those wait for the panel's step, from each part's counts."""
        if fits is None:
            return None, (Counter(), None)
        batch = fits._batch
        waits = frequency.needs_panel_step(batch.data)
        waiting = (batch.take(np.flatnonzero(waits)), n, x) if waits.any() else None
        ready = batch.take(np.flatnonzero(~waits)) if waits.any() else batch
        return self.frame(ready, n, x) if len(ready) else None, (frequency.step_counts(batch.data), waiting)

    def of_waiting(self, *parts: tuple[Counter[Any], Any]) -> pd.DataFrame | None:
        counts, results = sum((own for own, _ in parts), Counter()), []
        for batch, n, x in (waiting for _, waiting in parts if waiting is not None):
            clock = replace(batch.data.clock, usual=modal_kind(counts))
            results.append(self.frame(replace(batch, data=replace(batch.data, clock=clock)), n, x))
        if not results:
            return None
        joined = pd.concat(results, ignore_index=True)
        return joined.astype(
            {name: "category" for name, own in results[0].dtypes.items() if own == "category"}
        )


class Forecast:
    """A forecast of every series, which is worked out when its frame is computed."""

    def __init__(self, fits: "Fits", options: dict[str, Any], n: Any, x: Any) -> None:
        self._fits, self._options = fits, options
        self._inputs = fits._data.split(n, "n"), fits._data.split(x, "x")

    def to_frame(self, level: Any = (80, 95), name: str = "forecast", *, quantiles: Any = None) -> Any:
        """A Dask frame with the columns of `jaxew.Forecast.to_frame`. Each series lies in one partition."""
        fits, request = self._fits, _Request(self._options, level, name, quantiles)
        meta = fits._data.meta(fits._is_vector, [name, *quantile_columns(level, name, quantiles)])
        if meta[TIME].dtype.kind in "iu":  # the times to come may not fit the type of those so far
            meta = meta.astype({TIME: np.int64})
        halves = [task(request.of_part)(*each) for each in zip(fits._parts, *self._inputs, strict=True)]
        parts = [half[0] for half in halves]
        if fits._sample.clock.step is None:
            parts.append(task(request.of_waiting)(*(half[1] for half in halves)))
        return frame_of(parts, meta)

    def total(self, by: Any = None, weights: Any = None) -> Any:
        """As `jaxew.Forecast.total`, with `weights` as a mapping. It is computed at once, and held here."""
        if not grouping.is_mapping(weights) and np.ndim(weights):
            raise ValueError("series have no order here, so weights must be a mapping from their ids")
        parts = answers(_partial, (self._options, by, weights), self._fits._parts, *self._inputs)
        return total_of(parts, by is None, self._options["cumulative"], self._options["seed"])


class Fits:
    """A model's fits to the series of a Dask frame. Nothing is fitted until a result is computed."""

    def __init__(self, job: _Job, data: Shuffled, parts: list[Any]) -> None:
        self._job, self._problem, self._data, self._parts = job, job.problem, data, parts
        sample = data.sample.assign(**{name: base for name, base, _ in job.given.categories or ()})
        self._sample = reading.read(job.problem.model, sample, job.given, job.columns, job.freq, single=False)
        if labels := [own.pooling.labels for own in (job.problem, *job.problem.parts) if own.pooling]:
            self._sample = replace(self._sample, groups=grouping.as_objects(max(labels, key=len)[:1] or [""]))
        self._is_vector = self._sample.panel.y.ndim > 1

    def __repr__(self) -> str:
        return f"<lazy Fits of {self._problem.stated._title}, in {len(self._parts):,} partitions>"

    def persist(self) -> Self:
        """Start fitting, and keep the fits on the workers, so that each later result does not fit again."""
        return type(self)(self._job, self._data, list(_dask.persist(*self._parts)))

    def to_frame(self) -> Any:
        """A Dask frame with the columns of `jaxew.Fits.to_frame`."""
        empty = _with_every_column(local.Fits(choice.fitted(self._problem, self._sample)))[:0]
        texts = {name: str for name, dtype in empty.dtypes.items() if dtype.kind == "O"}
        meta = empty.astype(texts).assign(**self._data.keys.drop(columns=TIME))
        return frame_of([task(_estimates, meta.columns)(part) for part in self._parts], meta)

    def anomalies(self, level: float = 99) -> Any:
        """A Dask frame with the columns of `jaxew.Fits.anomalies`."""
        meta, level = self._data.meta(False, list(anomalies.COLUMNS)), percentage(level)
        return frame_of([task(_anomalies, level)(part) for part in self._parts], meta)

    @property
    def groups(self) -> pd.DataFrame:
        """As `jaxew.Fits.groups`. It is computed at once."""
        found = pd.concat(answers(lambda batch: local.Fits(batch).groups, (), self._parts))
        return found.groupby(level=[0, 1], sort=False).first().sort_index(level=0, sort_remaining=False)

    def calibrate(self, horizon: int, windows: int = 1) -> Self:
        """As `jaxew.Fits.calibrate`. It fits at once, and keeps the fits on the workers."""
        sizes, parts = (checked_horizon(horizon), whole_number("windows", windows)), self.persist()._parts
        found = holdout.calibration_of(answers(holdout.pit_histograms, sizes, parts))
        return type(self)(self._job, self._data, list(map(task(_calibrated, found), parts)))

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
    ) -> Forecast:
        """As `jaxew.Fits.forecast`. `dt` is shared by all series, as are `n` and `x` unless in frames."""
        if dt is not None and self._job.given.dt is None:
            raise ValueError("the fit was made without dt=, so it has no use for dt")
        if np.ndim(dt) > 1:
            raise ValueError("series have no order here, so dt must be a number or have a row a step")
        self._problem.model._family._require_law("a forecast")
        for name, coming in (("n", n), ("x", x)):
            if coming is None and getattr(self._job.given, name) is not None:
                raise ValueError(f"the fit was made with {name}=, so the new steps need {name}= too")
        options = {"horizon": checked_horizon(horizon), "cumulative": cumulative, "after": after, "dt": dt}
        options |= {"draws": whole_number("draws", draws), "seed": whole_number("seed", seed, 0)}
        return Forecast(self, options, n, x)


def fit_many(
    model: Any,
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
    shared: Any = (),
    pool: bool = False,
    group: Any = None,
) -> Fits:
    """`jaxew.fit_many`, lazily, for a long Dask frame whose rows may lie in any partition.

    `n` is a number or a column's name, and `x` names columns. The work is done by the current
    `dask.distributed.Client`, or else by threads. What groups share or pool is learnt at once.
    """
    shuffled, given = (
        Shuffled.of(data, {"n": n, "x": x, "id": id, "time": time, "value": value, "group": group, "dt": dt}),
        Given(n, x, dt=dt),
    )
    problem = local_fit.problem_of(model, method, given, pooled.requested(shared, pool, group))
    if isinstance(problem.model, ReadsCategories) and x is not None:
        known = categories_of(data, regressors.column_names(x) or [], VALUE if value is None else value)
        given = given._replace(categories=known)
    job = _learnt(_Job(problem, given, Columns(id, time, value), freq, _absent(absent, data, time)), shuffled)
    return Fits(job, shuffled, [task(_fit, job)(part) for part in shuffled.parts])


def _backtest(model: Any, keywords: dict[str, Any], part: pd.DataFrame) -> pd.DataFrame | None:
    try:
        return local_backtest.backtest(model, part, **keywords) if len(part) else None
    except local_backtest.NothingToTest:
        warn("every series is left out, as they all start too late")
        return None


def backtest(
    model: Any,
    data: Any,
    horizon: int = 6,
    windows: int = 3,
    step: int | None = None,
    refit: bool | int = True,
    level: Any = (80, 95),
    cumulative: bool = False,
    **keywords: Any,
) -> Any:
    """`jaxew.backtest`, with its keywords, from a long Dask frame to a Dask frame.

    Series that learn from each other are brought together, so each group must fit on one worker.
    """
    keywords = dict.fromkeys(("n", "x", "id", "time", "value")) | keywords
    shuffled = Shuffled.of(data, keywords, bool(keywords.get("pool") or keywords.get("shared")))
    keywords |= {"horizon": horizon, "windows": windows, "step": step, "refit": refit}
    keywords |= {"level": level, "cumulative": cumulative}
    with contextlib.suppress(local_backtest.NothingToTest):  # one row gets as far as checking the arguments
        local_backtest.backtest(
            model, shuffled.sample, **dict[str, Any](keywords, group=None, absent="missing")
        )
    keywords["absent"] = _absent(keywords.get("absent", "missing"), data, keywords["time"])
    is_vector = isinstance(keywords["value"], list | tuple) and len(keywords["value"]) > 1
    names = list(model) if isinstance(model, Mapping) else ["forecast"]
    columns = [column for name in names for column in (name, *quantile_columns(level, name))]
    meta = shuffled.meta(is_vector, columns, cutoff=shuffled.keys[TIME], y=np.zeros(0))
    return frame_of([task(_backtest, model, keywords)(part) for part in shuffled.parts], meta)
