"""`fit_many` and `backtest` on a long Dask frame, for more series than one machine holds.

Rows are shuffled by id, and each partition then takes the ordinary path, so the results are the local ones.
"""

import contextlib
import contextvars
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxew._estimation.group_search import Parts
from jaxew._estimation.hardware import float64
from jaxew._estimation.problem import Problem
from jaxew._fitting import backtest as local_backtest
from jaxew._fitting import fit as local_fit
from jaxew._models.abilities import ReadsCategories
from jaxew._models.arguments import percentages, whole_number
from jaxew._options import ON_COMMAND_LINE
from jaxew._results import choice, holdout, pooled, verdicts
from jaxew._results import fit as local
from jaxew._results.batch import Batch
from jaxew._results.forecast import checked_horizon, total_of
from jaxew._tables import categories, frames, frequency, grouping, reading, regressors
from jaxew._tables.arrays import Given
from jaxew._tables.calendars import modal_kind
from jaxew._tables.clock import MISSING, Clock, to_ticks
from jaxew._tables.dataset import Categories, Columns, Dataset
from jaxew._tables.errors import WARN, DataError, import_extra
from jaxew._tables.frames import ID, TIME, VALUE

__all__ = ["Fits", "Forecast", "backtest", "fit_many"]

_dask, _dd, _distributed, _sizes, _utils = (
    import_extra(f"dask{part}", "jaxew.dask", "dask")
    for part in ("", ".dataframe", ".distributed", ".sizeof", ".dataframe.utils")
)


@_sizes.sizeof.register(local.Fits)
def _size(fits: local.Fits) -> int:
    """So that a worker knows when to spill fits to its disk."""
    data = fits._batch.data
    return sum(
        a.nbytes
        for a in jax.tree.leaves((data.panel.y, data.panel.inputs, data.ticks, fits._batch.estimates))
    )


def _as_the_client(on_command_line: bool, function: Any, *arguments: Any) -> Any:
    """Run as the client would, and send it the warnings, which would otherwise stay in a worker's log."""
    context = contextvars.copy_context()
    context.run(ON_COMMAND_LINE.set, on_command_line)
    context.run(WARN.set, _warn)
    return context.run(function, *arguments)


def _task(function: Any, *arguments: Any) -> Any:
    on_command_line = ON_COMMAND_LINE.get()

    # Dask would take a model apart, as it does any dataclass, unless it is bound to the function.
    def bound(*later: Any) -> Any:
        return _as_the_client(on_command_line, function, *arguments, *later)

    bound.__name__ = function.__name__
    return _dask.delayed(bound, pure=False)


@dataclass(frozen=True)
class _Shuffled:
    """A long frame in parts that each hold whole series."""

    parts: list[Any]
    id: Any
    #: One row like the frame's, which shows up bad arguments and the results' columns without any data.
    sample: pd.DataFrame
    #: No rows, with the types that ids and times have in results.
    keys: pd.DataFrame

    @classmethod
    def of(cls, frame: Any, keywords: dict[str, Any], by_group: bool = False) -> "_Shuffled":
        """`by_group` keeps whole groups together too."""
        if not isinstance(frame, _dd.DataFrame):
            raise TypeError(
                f"data must be a Dask frame, but it is a {type(frame).__name__}: use "
                "dask.dataframe.from_pandas, or jaxew.fit_many"
            )
        id, time, value = (
            default if keywords[role] is None else keywords[role]
            for role, default in (("id", ID), ("time", TIME), ("value", VALUE))
        )
        n, x = keywords["n"], keywords["x"]
        if not (n is None or np.isscalar(n)) or not (x is None or regressors.column_names(x)):
            raise ValueError(
                "rows are shuffled, so n must be a number or a column's name, and x columns' names"
            )
        if frame.index.name in (id, time) and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        numbers = {"value": list(value) if isinstance(value, list | tuple) else [value]}
        numbers |= {"n": [n] if isinstance(n, str) else [], "x": regressors.column_names(x) or []}
        empty = _utils.make_meta(frame)
        for keyword, names in ({"id": [id], "time": [time]} | numbers).items():
            for name in names:
                frames._column(empty, name, keyword)

        # Dates as text or as objects become dates in microseconds.
        found = to_ticks(pd.Index(_utils.meta_nonempty(empty[time]).dropna()))
        clock = Clock(np.dtype("M8[us]")) if found is None else found[1]
        times = clock.index(np.zeros(1, np.int64))
        sample = pd.DataFrame(
            {id: [0], time: times} | {name: np.inf for names in numbers.values() for name in names}
        )
        keys = pd.DataFrame({ID: empty[id].reset_index(drop=True), TIME: times[:0]})
        group = keywords.get("group")
        if group is not None and not grouping.is_mapping(group) and group not in sample:
            sample[group] = _utils.meta_nonempty(frames._column(empty, group, "group")).to_numpy()[:1]
        frame = frame[list(sample)]
        if not by_group:
            return cls(_by_id(frame, id, frame.npartitions), id, sample, keys)
        if grouping.is_mapping(group):
            labels = {one: repr(label) for one, label in grouping.as_dict(group, "group").items()}
            frame, group = (
                frame.assign(_group=frame[id].astype(object).map(labels, meta=(id, object))),
                "_group",
            )
        parts = (
            frame.repartition(npartitions=1).to_delayed()
            if group is None
            else _by_id(frame, group, frame.npartitions)
        )
        return cls(parts, id, sample, keys)

    def meta(self, is_vector: bool, names: list[str], level: Any, **more: Any) -> pd.DataFrame:
        """No rows of a forecast frame."""
        ends = ["", *(f"-{side}-{percent:g}" for percent in percentages(level) for side in ("lo", "hi"))]
        columns = {"component": pd.Series(dtype=str)} if is_vector else {}
        return self.keys.assign(
            **columns, **more, **{name + end: np.zeros(0) for name in names for end in ends}
        )

    def split(self, future: Any, name: str) -> list[Any]:
        """The inputs of a forecast, for each part."""
        if not isinstance(future, _dd.DataFrame):
            if not isinstance(future, pd.DataFrame) and np.ndim(future) > (1 if name == "n" else 2):
                raise ValueError(
                    f"series have no order here, so {name} for each must be a frame with their ids"
                )
            return [_dask.delayed(future, traverse=False)] * len(self.parts)
        if self.id not in future.columns:
            return future.repartition(npartitions=1).to_delayed() * len(self.parts)
        return _by_id(future, self.id, len(self.parts))


def _by_id(frame: Any, id: Any, count: int) -> list[Any]:
    return frame.shuffle(on=id, npartitions=count, ignore_index=True).to_delayed()


def _like(meta: pd.DataFrame, frame: pd.DataFrame | None) -> pd.DataFrame:
    """A partition cast to the types of the Dask frame's `meta`."""
    if frame is None:
        return meta
    if isinstance(frame.dtypes.get(TIME), pd.DatetimeTZDtype) and meta[TIME].dt.tz is None:
        raise DataError(
            "the times are text with offsets from UTC: convert them first, as by "
            "dask.dataframe.to_datetime(times, utc=True).dt.tz_convert('Europe/Paris')"
        )
    # Each partition has categories of its own.
    return frame.astype({name: dtype for name, dtype in meta.dtypes.items() if dtype != "category"})


def _frame(parts: list[Any], meta: pd.DataFrame) -> Any:
    return _dd.from_delayed([_task(_like, meta)(part) for part in parts], meta=meta, verify_meta=False)


def _warn(message: str, stacklevel: int = 1) -> None:
    _distributed.warn(f"in a partition, {message.removesuffix('; see .status and .message')}")


@dataclass(frozen=True)
class _Job:
    """What every partition is fitted with."""

    problem: Problem
    given: Given
    columns: Columns
    freq: Any

    def read(self, part: pd.DataFrame) -> Dataset:
        return local_fit.grouped(self.problem, part, self.given, self.columns, self.freq)


def _fit(job: _Job, part: pd.DataFrame) -> local.Fits | None:
    if not len(part):
        return None
    verdicts.warn(batch := choice.fitted(job.problem, job.read(part)))
    return local.Fits(batch)


class _Held:
    """Dask would look inside a tuple or a dataclass."""

    def __init__(self, part: Any, answer: Any = None) -> None:
        self.part, self.answer = part, answer


def _first_step(job: _Job, part: pd.DataFrame) -> _Held | None:
    return _Held(job.read(part)) if len(part) else None


def _next_step(step: Any, arguments: tuple[Any, ...], held: _Held | None) -> _Held | None:
    with float64():
        return held and _Held(*step(held.part, *arguments))


def _answer(held: _Held | None) -> _Held | None:
    return held and _Held(None, held.answer)


class _OnWorkers(Parts):
    """The parts stay there, and only their answers come here."""

    def each(self, step: Any, *arguments: Any) -> list[Any]:
        self.parts = list(_dask.persist(*map(_task(_next_step, step, arguments), self.parts)))
        return [held.answer for held in _dask.compute(*map(_task(_answer), self.parts)) if held]


def _horizon(data: Dataset, problem: Problem) -> tuple[Dataset, tuple[Any, int]]:
    return data, (choice.with_horizon(problem, data), len(data))


def _learnt(job: _Job, data: "_Shuffled") -> _Job:
    """With whatever all the partitions must agree on."""
    problem, parts = job.problem, _OnWorkers(list(map(_task(_first_step, job), data.parts)))
    if problem.parts and problem.selector.horizon is None:
        problem = max(parts.each(_horizon, problem), key=lambda pair: pair[1])[0]
    return replace(job, problem=pooled.learnt(problem, parts))


def _asked(function: Any, arguments: tuple[Any, ...], fits: local.Fits | None, *more: Any) -> _Held | None:
    return None if fits is None else _Held(None, function(fits._batch, *arguments, *more))


def _answers(function: Any, arguments: tuple[Any, ...], *each: list[Any]) -> list[Any]:
    """`function(batch, *arguments)` for each part of some fits, with that part's other inputs."""
    return [held.answer for held in _dask.compute(*map(_task(_asked, function, arguments), *each)) if held]


def _calibrated(calibration: Any, fits: local.Fits | None) -> local.Fits | None:
    return None if fits is None else local.Fits(replace(fits._batch, calibration=calibration))


def _partial(batch: Batch, options: dict[str, Any], by: Any, weights: Any, n: Any, x: Any) -> Any:
    ready, ticks = (
        np.flatnonzero(~frequency.needs_panel_step(batch.data)),
        np.full((len(batch), options["horizon"]), MISSING),
    )
    ticks[ready] = frequency.following(batch.data.take(ready), options["horizon"])
    return local.Fits(batch).forecast(n=n, x=x, **options)._partial(by, weights, ticks)


def _categories(frame: Any, names: list[Any], value: Any) -> Categories:
    """Those of the whole frame, so that every partition has the same coefficients. It takes a pass."""
    example = _utils.meta_nonempty(_utils.make_meta(frame))
    names = [
        name for name in names if example[name].dtype == object or categories.is_categorical(example[name])
    ]
    seen = frame[~frame[value].isna()] if names else frame
    parts = _dask.compute([[_task(_tally)(part) for part in seen[name].to_delayed()] for name in names])[0]
    found = (categories.from_tallies(name, own) for name, own in zip(names, parts, strict=True))
    return tuple(filter(None, found))


def _tally(column: pd.Series) -> pd.Series:
    return column.value_counts(dropna=False, sort=False)


def _estimates(fits: local.Fits | None) -> pd.DataFrame | None:
    return None if fits is None else fits.to_frame()


@dataclass(frozen=True)
class _Request:
    """What is asked of a forecast, but for its inputs."""

    options: dict[str, Any]
    level: Any
    name: str

    def frame(self, batch: Batch, n: Any, x: Any) -> pd.DataFrame:
        return local.Fits(batch).forecast(n=n, x=x, **self.options).to_frame(self.level, self.name)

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
        return joined.astype({ID: "category"}) if results[0][ID].dtype == "category" else joined


class Forecast:
    """A forecast of every series, which is worked out when its frame is computed."""

    def __init__(self, fits: "Fits", options: dict[str, Any], n: Any, x: Any) -> None:
        self._fits, self._options = fits, options
        self._inputs = fits._data.split(n, "n"), fits._data.split(x, "x")

    def to_frame(self, level: Any = (80, 95), name: str = "forecast") -> Any:
        """A Dask frame with the columns of `jaxew.Forecast.to_frame`. Each series lies in one partition."""
        if not isinstance(name, str) or name in (ID, TIME, "component"):
            raise ValueError(f"name must be text that no other column has, but it is {name!r}")
        fits, request = self._fits, _Request(self._options, level, name)
        meta = fits._data.meta(fits._is_vector, [name], level)
        if meta[TIME].dtype.kind in "iu":  # the times to come may not fit the type of those so far
            meta = meta.astype({TIME: np.int64})
        halves = [_task(request.of_part)(*each) for each in zip(fits._parts, *self._inputs, strict=True)]
        parts = [half[0] for half in halves]
        if fits._sample.clock.step is None:
            parts.append(_task(request.of_waiting)(*(half[1] for half in halves)))
        return _frame(parts, meta)

    def total(self, by: Any = None, weights: Any = None) -> Any:
        """As `jaxew.Forecast.total`, with `weights` as a mapping. It is computed at once, and held here."""
        if not grouping.is_mapping(weights) and np.ndim(weights):
            raise ValueError("series have no order here, so weights must be a mapping from their ids")
        parts = _answers(_partial, (self._options, by, weights), self._fits._parts, *self._inputs)
        return total_of(parts, by is None, self._options["cumulative"], self._options["seed"])


class Fits:
    """A model's fits to the series of a Dask frame. Nothing is fitted until a result is computed."""

    def __init__(self, job: _Job, data: _Shuffled, parts: list[Any]) -> None:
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
        empty = local.Fits(choice.fitted(self._problem, self._sample)).to_frame()[:0]
        texts = {name: str for name, dtype in empty.dtypes.items() if dtype.kind == "O"}
        meta = empty.astype(texts).assign(**{ID: self._data.keys[ID]})
        return _frame([_task(_estimates)(part) for part in self._parts], meta)

    @property
    def groups(self) -> pd.DataFrame:
        """As `jaxew.Fits.groups`. It is computed at once."""
        found = pd.concat(_answers(lambda batch: local.Fits(batch).groups, (), self._parts))
        return found.groupby(level=[0, 1], sort=False).first().sort_index(level=0, sort_remaining=False)

    def calibrate(self, horizon: int, windows: int = 1) -> Self:
        """As `jaxew.Fits.calibrate`. It fits at once, and keeps the fits on the workers."""
        sizes, parts = (checked_horizon(horizon), whole_number("windows", windows)), self.persist()._parts
        found = holdout.calibration_of(_answers(holdout.pit_histograms, sizes, parts))
        return type(self)(self._job, self._data, list(map(_task(_calibrated, found), parts)))

    def forecast(
        self,
        horizon: int,
        n: Any = None,
        x: Any = None,
        cumulative: bool = False,
        draws: int = 2000,
        seed: int = 0,
    ) -> Forecast:
        """As `jaxew.Fits.forecast`. `n` and `x` are shared by all series, or are Dask or pandas frames."""
        self._problem.model._family._require_law("a forecast")
        for name, future in (("n", n), ("x", x)):
            if future is None and getattr(self._job.given, name) is not None:
                raise ValueError(f"the fit was made with {name}=, so the new steps need {name}= too")
        options = {"horizon": checked_horizon(horizon), "cumulative": cumulative}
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
    shared: Any = (),
    pool: bool = False,
    group: Any = None,
) -> Fits:
    """`jaxew.fit_many`, lazily, for a long Dask frame whose rows may lie in any partition.

    `n` is a number or a column's name, and `x` names columns. The work is done by the current
    `dask.distributed.Client`, or else by threads. What groups share or pool is learnt at once.
    """
    shuffled, given = (
        _Shuffled.of(data, {"n": n, "x": x, "id": id, "time": time, "value": value, "group": group}),
        Given(n, x),
    )
    problem = local_fit.problem_of(model, method, given, pooled.requested(shared, pool, group))
    if isinstance(problem.model, ReadsCategories) and x is not None:
        known = _categories(data, regressors.column_names(x) or [], VALUE if value is None else value)
        given = given._replace(categories=known)
    job = _learnt(_Job(problem, given, Columns(id, time, value), freq), shuffled)
    return Fits(job, shuffled, [_task(_fit, job)(part) for part in shuffled.parts])


def _backtest(model: Any, keywords: dict[str, Any], part: pd.DataFrame) -> pd.DataFrame | None:
    try:
        return local_backtest.backtest(model, part, **keywords) if len(part) else None
    except local_backtest.NothingToTest:
        _warn("every series is left out, as they all start too late")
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
    shuffled = _Shuffled.of(data, keywords, bool(keywords.get("pool") or keywords.get("shared")))
    keywords |= {"horizon": horizon, "windows": windows, "step": step, "refit": refit}
    keywords |= {"level": level, "cumulative": cumulative}
    with contextlib.suppress(local_backtest.NothingToTest):  # one row gets as far as checking the arguments
        local_backtest.backtest(model, shuffled.sample, **keywords | {"group": None})
    is_vector = isinstance(keywords["value"], list | tuple) and len(keywords["value"]) > 1
    names = list(model) if isinstance(model, Mapping) else ["forecast"]
    meta = shuffled.meta(is_vector, names, level, cutoff=shuffled.keys[TIME], y=np.zeros(0))
    return _frame([_task(_backtest, model, keywords)(part) for part in shuffled.parts], meta)
