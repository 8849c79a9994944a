"""What each command does. JAX is imported only once a model is needed."""

import argparse
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import jaxew
from jaxew._cli import backtests, catalogue, cluster, heuristics, inputs, model_choice, outputs, seasons
from jaxew._cli.arguments import FITTING, READING
from jaxew._cli.messages import UsageError, counted, inform, warn
from jaxew._files.headings import key
from jaxew._files.layouts import ParsedTable
from jaxew._files.options import Options
from jaxew._tables.errors import DataError

Given = argparse.Namespace
_FORECASTING = ("horizon", "cumulative", "draws", "seed")


@dataclass(frozen=True)
class _Job:
    """The models, data and keywords for `fit_many` or `backtest`."""

    models: dict[str, Any]
    frame: pd.DataFrame
    keywords: dict[str, Any]
    is_vector: bool
    #: Whether cells that are not counts were made missing.
    has_strays: bool

    @property
    def model(self) -> Any:
        return next(iter(self.models.values()))


def _job(given: Given, requested: list[Any], parsed: ParsedTable, is_partial: bool = False) -> _Job:
    parsed = inputs.only_y(parsed, given)
    if not requested or not parsed.values:
        inputs.check_one_value(parsed)
    kept = model_choice.without_strays(given, requested, parsed)
    models = model_choice.models(given, requested, kept, is_partial)
    dist = getattr(next(iter(models.values())), "dist", None)
    is_vector = dist is not None and dist.support.event_ndim > 0
    return _Job(models, *inputs.for_fitting(given, kept, is_vector), is_vector, kept is not parsed)


def _local_job(given: Given) -> _Job:
    requested = model_choice.requested(given)
    options = inputs.options_of(given, model_choice.takes_categories(given, requested))
    return _job(given, requested, inputs.table(given.data, options, given.quiet))


def _as_many(result: Any) -> Any:
    """A `Fit` as a `Fits` of one, so that every table has the same columns."""
    return jaxew.Fits(result._batch)


def _report(result: Any, verb: str, quiet: bool) -> None:
    fits = _as_many(result)
    counts = pd.Series(list(map(str, fits.status))).value_counts()
    if list(counts.index) == ["invalid_data"]:
        raise DataError(f"no series has valid data (series {fits.ids.tolist()[0]!r}: {fits.message[0]})")
    inform(
        f"{verb} {len(fits):,} series: {', '.join(f'{n:,} {status}' for status, n in counts.items())}.", quiet
    )


def _fitted(given: Given, job: _Job) -> Any:
    is_one = job.is_vector and job.keywords["id"] is None
    with warnings.catch_warnings(record=True) as caught:  # of no use if `_report` has an error to give
        result = (jaxew.fit if is_one else jaxew.fit_many)(job.model, job.frame, **job.keywords)
    _report(result, "Fitted", given.quiet)
    for warning in caught:
        warn(warning.message)
    return result


def _calibrated(given: Given, result: Any) -> Any:
    if given.calibrate is None:
        _refuse(given, ["calibrate_windows"], "without --calibrate")
        return result
    return result.calibrate(given.calibrate, given.calibrate_windows or 1)


def _summed(given: Given, forecast: Any, frame: Any, id: Any) -> Any:
    """The totals, if they are asked for. `frame` has the columns that the flags name, or is None."""
    if not (given.total or given.by):
        return forecast
    if frame is None:
        return forecast.total(given.by)
    from jaxew._tables import grouping  # which imports JAX
    from jaxew._tables.dataset import Columns

    names = [
        next((own for own in frame.columns if name and key(str(own)) == key(name)), None)
        for name in (given.by, given.weights)
    ]
    if id is None and any(names):
        raise UsageError("--by and --weights need a table with a column of ids")
    rows = frame[list(dict.fromkeys(filter(None, [id, *names])))].drop_duplicates()
    rows = inputs.as_labels(rows if isinstance(rows, pd.DataFrame) else rows.compute(), names[:1])
    return forecast.total(*(name and grouping.in_column(rows, name, Columns(id)) for name in names))


def _loaded(given: Given, path: str) -> Any:
    if not inputs.is_saved_fit(path):
        open(path, "rb").close()  # raises the system's error, if it cannot be read
        raise UsageError(f"{path} is not a saved fit; `jaxew fit DATA --save FILE` makes one")
    result = jaxew.load(path)
    inform(f"Loaded {getattr(path, 'shown', path)}: {repr(_as_many(result))[1:-1]}.", given.quiet)
    return result


def _refuse(given: Given, flags: Iterable[str], why: str) -> None:
    for flag in flags:
        if getattr(given, flag) is not None and getattr(given, flag) is not False:
            raise UsageError(f"--{flag.replace('_', '-')} has no use {why}")


def _flags(given: Given, *names: str) -> dict[str, Any]:
    return {name: getattr(given, name) for name in names}


def _inputs(given: Given, columns: Any) -> tuple[Any, list[str], list[str]]:
    """`n` from the flag or else from the fit, the columns of `x`, and all the columns that they name."""
    n, x = columns.n if given.n is None else given.n, list(columns.x or ())
    return n, x, [n] * isinstance(n, str) + x


def _categorical(data: Any) -> list[str]:
    return [name for name, *_ in data.names.categories]


def _future(given: Given, columns: Any, ids: Any, categorical: list[str]) -> dict[str, Any]:
    """The `n` and `x` of the steps to come."""
    n, x, names = _inputs(given, columns)
    if given.future is None or not names:
        return {"n": n, "x": None}
    shared = _flags(given, "decimal", "date_order", "encoding")
    options = inputs.options_of(given) if inputs.is_saved_fit(given.data) else Options(**shared)
    frame = inputs.later_rows(
        given.future, options, columns, ids, names, given.quiet, categorical=categorical, is_future=True
    )
    keys = [key for key in (columns.id or "unique_id", columns.time or "ds") if key in frame]
    if isinstance(n, str):  # without ids, a Series is what serves every series
        is_long = (columns.id or "unique_id") in keys
        n = frame[[*keys, n]] if is_long else (frame.set_index(keys) if keys else frame)[n]
    return {"n": n, "x": frame[keys + x] if x else None}


def _check_future(given: Given, columns: Any) -> None:
    names = _inputs(given, columns)[2]
    if names and given.future is None:
        raise UsageError(
            f"the forecast needs {', '.join(names)} for the steps to come: give a table as --future"
        )
    if given.future is not None and not names:
        raise UsageError("--future has no use without a column for --n or --x")
    if given.future is not None:
        os.stat(given.future)  # so that a wrong name shows before the fit


def _backtest_options(given: Given) -> dict[str, Any]:
    return _flags(given, *_FORECASTING, "windows", "step", "level", "hold_x") | {
        "refit": given.refit or False
    }


def _default_quantity(result: Any) -> str:
    return "mean" if result._batch.problem.model._family._has_law else "theta"


def _finish_fit(given: Given, result: Any) -> None:
    result = _calibrated(given, result)
    fits = _as_many(result)
    if given.save is not None:
        result.save(given.save)
        inform(f"Saved the fit to {given.save}.", given.quiet)
    if given.plot is not None:
        outputs.write_figure(result.filter().plot(_default_quantity(result)), given.plot)
    if given.summary:
        one = result if isinstance(result, jaxew.Fit) or len(fits) > 1 else next(iter(fits))
        outputs.write_text(f"{one.summary()}\n", given.output)
    else:
        _write(given, fits.to_frame())


def _write(given: Given, frame: Any) -> None:
    if not isinstance(frame, pd.DataFrame):  # from a fit that was made on polars
        frame = pd.DataFrame(frame.to_dict(as_series=False))
    outputs.write_frames([frame], given.output)
    if given.output is not None:
        inform(f"Wrote {counted(len(frame), 'row')} to {given.output}.", given.quiet)


def _fit(given: Given) -> None:
    _finish_fit(given, _fitted(given, _local_job(given)))


def _update(given: Given) -> None:
    old = _loaded(given, given.fit)
    data, pooling = old._batch.data, old._batch.problem.pooling
    n, x, names = _inputs(given, data.names.columns)
    frame = inputs.later_rows(
        given.data,
        inputs.options_of(given),
        data.names.columns,
        data.ids,
        names,
        given.quiet,
        categorical=_categorical(data),
        group=pooling and pooling.column,
    )
    new = old.update(frame, n=n, x=x or None)
    if added := len(new._batch) - len(data):
        first = _as_many(new).ids.tolist()[len(data)]
        warn(f"{added:,} series, such as {first!r}, had no fit and are new")
    seasons.warn_of_new_gaps(old._batch, new._batch)
    _report(new, "Updated", given.quiet)
    _finish_fit(given, new)


def _forecast(given: Given) -> None:
    if inputs.is_saved_fit(given.data):
        _refuse(given, (*FITTING, "weights", *READING * (given.future is None)), "with a saved fit")
        result, table = _loaded(given, given.data), None
        if given.by not in (None, getattr(result._batch.problem.pooling, "column", None)):
            raise UsageError("with a saved fit, --by must name its --group")
        _check_future(given, result._batch.data.names.columns)
    else:
        _check_future(given, given)
        job = _local_job(given)
        _require_predictive(job)
        result, table = _fitted(given, job), job.frame
        given.n = job.keywords["n"]
    data = result._batch.data
    if np.isnan(data.y_as_read[data.panel.offsets[1:] - 1]).all():
        warn(
            "no series has a value in its last row, and the forecast starts after that row; remove the rows "
            "that are yet to be filled"
        )
    future = _future(given, data.names.columns, data.ids, _categorical(data))
    try:
        forecast = _calibrated(given, result).forecast(**_flags(given, *_FORECASTING), **future)
    except DataError as error:
        if given.future is None:
            raise
        raise DataError(
            f"--future must cover the {counted(given.horizon, 'step')} to come: {error}"
        ) from None
    forecast = _summed(given, forecast, table, data.names.columns.id)
    frame = forecast.to_frame(given.level)
    if given.plot is not None:
        outputs.write_figure(forecast.plot(given.level), given.plot)
    _write(given, frame)


def _require_predictive(job: _Job) -> None:
    dist = getattr(job.model, "dist", None)
    if dist is not None and not dist._has_law:
        raise UsageError(f"{job.model._title} has no predictive distribution; `jaxew filter` gives its path")


def _filter(given: Given) -> None:
    if inputs.is_saved_fit(given.data):
        _refuse(given, (*FITTING, *READING, "n"), "with a saved fit")
        result = _loaded(given, given.data)
    else:
        result = _fitted(given, _local_job(given))
    what = given.what or _default_quantity(result)
    frame = getattr(_as_many(result), given.kind)().to_frame(what)
    if given.plot is not None:
        outputs.write_figure(getattr(result, given.kind)().plot(what), given.plot)
    _write(given, frame)


def _backtest(given: Given) -> None:
    job = _local_job(given)
    frame = jaxew.backtest(job.models, job.frame, **_backtest_options(given), **job.keywords)
    if frame[list(job.models)].isna().all(axis=None):
        raise DataError("no series has valid data")
    for line in backtests.scores(frame, list(job.models), given.level):
        inform(line, given.quiet)
    if given.plot is not None:
        outputs.write_figure(backtests.figure(frame, list(job.models), given.level), given.plot)
    _write(given, frame)


def _checked(parts: Iterable[pd.DataFrame], names: list[str]) -> Iterator[pd.DataFrame]:
    """The parts, and then the count of failed series over them all."""
    failed, total = 0, 0
    for part in parts:
        is_failed = part["status"] == "invalid_data" if "status" in part else part[names].isna().any(axis=1)
        failed, total = failed + part["unique_id"][is_failed].nunique(), total + part["unique_id"].nunique()
        yield part
    if failed == total:
        raise DataError("no series has valid data, or enough of it")
    if failed:
        warn(f"{failed:,} of {total:,} series have invalid data")


def _on_cluster(given: Given) -> None:
    _refuse(given, ("save", "summary", "plot"), "with --scheduler, where the fits stay on the workers")
    if inputs.is_saved_fit(given.data):
        raise UsageError("--scheduler has no use with a saved fit")
    if given.command == "forecast":
        _check_future(given, given)
    requested = model_choice.requested(given)
    options = inputs.options_of(given, model_choice.takes_categories(given, requested))
    parsed, frame = cluster.lazy_parquet(given.data, options) or (None, None)
    parsed = parsed or inputs.table(given.data, options, given.quiet)
    job, is_local = _job(given, requested, parsed, frame is not None), frame is None
    if job.has_strays and frame is not None:
        y = frame[job.keywords["value"]]
        frame = frame.assign(**{y.name: y.astype(float).where(heuristics.is_count(y))})
        warn("past the first rows, any other cell that is not a count is taken as missing too")
    with cluster.connected(given.scheduler) as client:
        from jaxew import dask

        inform(f"Working on {counted(len(client.nthreads()), 'worker')}.", given.quiet)
        frame, keywords = (
            cluster.to_dask(job.frame, job.keywords, job.is_vector, client)
            if is_local
            else (frame, job.keywords)
        )
        if given.command == "backtest":
            result = dask.backtest(job.models, frame, **_backtest_options(given), **keywords)
        elif given.command == "fit":
            result = dask.fit_many(job.model, frame, **keywords).to_frame()
        else:
            _require_predictive(job)
            given.n = keywords["n"]
            ids = parsed.values if parsed.id is None else parsed.frame[parsed.id].unique()
            future = _future(
                given,
                SimpleNamespace(**keywords),
                ids,
                [name for name in parsed.texts if name in (keywords["x"] or ())],
            )
            fits = _calibrated(given, dask.fit_many(job.model, frame, **keywords))
            forecast = fits.forecast(**_flags(given, *_FORECASTING), **future)
            result = _summed(given, forecast, frame, keywords["id"]).to_frame(given.level)
            if isinstance(result, pd.DataFrame):
                return _write(given, result)
        parts = _checked(cluster.partitions(result, client, given.quiet), list(job.models))
        outputs.write_frames(cluster.in_order(parts, parsed) if is_local else parts, given.output)


_COMMANDS = {"fit": _fit, "forecast": _forecast, "update": _update, "backtest": _backtest, "filter": _filter}


def run(given: Given) -> None:
    if given.command == "models":
        outputs.write_text(catalogue.listing())
    elif given.command == "demo":
        from jaxew._cli import demo

        demo.main()
    else:
        outputs.check(given)
        if given.weights and not (given.total or given.by):
            raise UsageError("--weights has no use without --total or --by")
        with inputs.with_standard_input(given):
            (_COMMANDS[given.command] if given.scheduler is None else _on_cluster)(given)
