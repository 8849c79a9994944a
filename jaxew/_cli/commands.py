"""What each command does. JAX is imported only once a model is needed."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import jaxew
from jaxew._cli import backtests, catalogue, inputs, on_cluster, outputs, seasons
from jaxew._cli.arguments import FITTING, READING
from jaxew._cli.forecasts import categorical_of, check_future, future_of, inputs_of, summed, warn_of_ends
from jaxew._cli.jobs import (
    FORECASTING,
    Given,
    Job,
    as_many,
    as_pandas,
    backtest_options,
    calibrated,
    fitted,
    flags_of,
    loaded,
    local_job,
    only,
    refuse,
    report,
    require_predictive,
    result_of,
    write,
)
from jaxew._cli.messages import UsageError, counted, inform, warn
from jaxew._tables.errors import DataError, NoRows

_SERIES_LISTED = 10


def _default_quantity(result: Any) -> str:
    return "mean" if result._batch.problem.model._family._has_law else "theta"


def _finish_fit(given: Given, result: Any) -> None:
    result = calibrated(given, result)
    fits = as_many(result)
    if given.save is not None:
        result.save(given.save)
        inform(f"Saved the fit to {given.save}.", given.quiet)
    if given.plot is not None:
        outputs.write_figure(result.filter().plot(_default_quantity(result)), given.plot)
    if given.summary:
        one = result if isinstance(result, jaxew.Fit) or len(fits) > 1 else next(iter(fits))
        outputs.write_text(f"{one.summary()}\n", given.output)
    else:
        write(given, fits.to_frame())


def _fit(given: Given) -> None:
    _finish_fit(given, fitted(given, local_job(given)))


def _new_rows(given: Given, batch: Any) -> tuple[pd.DataFrame, Any, list[str]]:
    """The table, and its `n` and `x`."""
    data, pooling, columns = batch.data, batch.problem.pooling, batch.data.names.columns
    read = partial(inputs.later_rows, given.data, inputs.options_of(given), columns, data.ids)
    if given.as_missing:
        frame, ids = (
            read([], given.quiet),
            columns.id if isinstance(columns.id, list) else [columns.id or "unique_id"],
        )
        values = [name for name in frame if name not in (*ids, columns.time or "ds")]
        return frame.assign(**dict.fromkeys(values, np.nan)), None, []
    n, x, names = inputs_of(given, columns)
    return read(names, given.quiet, categorical=categorical_of(data), group=pooling and pooling.column), n, x


def _update(given: Given) -> None:
    old = loaded(given, given.fit)
    data = old._batch.data
    try:
        frame, n, x = _new_rows(given, old._batch)
    except NoRows as error:  # a quiet week, or a list of no anomalies
        frame, n, x = pd.DataFrame(), None, []
        if not given.as_missing:
            warn(f"{error}, so nothing is added")
    refit = {None: False, "all": True, "auto": "auto"}[given.refit]
    new = old.update(frame, n=n, x=x or None, refit=refit, revise=given.revise or given.as_missing)
    if added := len(new._batch) - len(data):
        first = as_many(new).ids.tolist()[len(data)]
        warn(f"{added:,} series, such as {first!r}, had no fit and are new")
    seasons.warn_of_new_gaps(old._batch, new._batch)
    report(new, "Updated", given.quiet)
    _finish_fit(given, new)


def _forecast(given: Given) -> None:
    if inputs.is_saved_fit(given.data):
        refuse(given, (*FITTING, "weights", *READING * (given.future is None)), "with a saved fit")
        result, table = loaded(given, given.data), None
        group = getattr(result._batch.problem.pooling, "column", None)
        if given.by not in (None, group, *result._batch.data.ids.names):
            raise UsageError("with a saved fit, --by must name its --group, or a column of --keep-ids")
        check_future(given, result._batch.data.names.columns)
    else:
        check_future(given, given)
        job = local_job(given)
        require_predictive(job)
        result, table = fitted(given, job), job.frame
        given.n = job.keywords["n"]
    from jaxew._results.future import at_origin  # which imports JAX

    result = only(given, calibrated(given, result))
    data = result._batch.data
    warn_of_ends(given, data)
    result = type(result)(at_origin(result._batch, given.after))
    future = future_of(given, data.names.columns, data.ids, categorical_of(data))
    try:
        forecast = result.forecast(**flags_of(given, *FORECASTING), **future)
    except DataError as error:
        if given.future is None:
            raise
        raise DataError(
            f"--future must cover the {counted(given.horizon, 'step')} to come: {error}"
        ) from None
    forecast = summed(given, forecast, table, data.names.columns.id)
    frame = forecast.to_frame(given.level, quantiles=given.quantiles)
    if given.plot is not None:
        outputs.write_figure(forecast.plot(given.level), given.plot)
    write(given, frame)


def _filter(given: Given) -> None:
    result = result_of(given)
    what = given.what or _default_quantity(result)
    frame = getattr(as_many(result), given.kind)().to_frame(what, **flags_of(given, "outcomes", "level"))
    if given.plot is not None:
        outputs.write_figure(getattr(result, given.kind)().plot(what), given.plot)
    write(given, frame)


def _anomalies(given: Given) -> None:
    result = result_of(given)
    fits = as_many(result)
    frame, data = as_pandas(fits.anomalies(given.level)), fits._batch.data
    found = list(frame.iloc[:, : data.ids.nlevels].drop_duplicates().itertuples(index=False, name=None))
    inform(
        f"{counted(len(frame), 'row')} of {data.panel.nobs.sum():,}, in {len(found):,} series, "
        f"{'is' if len(frame) == 1 else 'are'} outside the {given.level:g}% interval.",
        given.quiet,
    )
    if given.plot is not None:
        ids = [id if isinstance(data.ids, pd.MultiIndex) else id[0] for id in found[:6]] or None
        outputs.write_figure(
            result.predict().plot(level=given.level, ids=ids, anomalies=given.level), given.plot
        )
    write(given, frame)


def _score(given: Given, job: Job, frame: pd.DataFrame) -> None:
    from jaxew._cli import scores  # which imports JAX
    from jaxew._tables import overview, reading
    from jaxew._tables.arrays import Given as NoInputs
    from jaxew._tables.dataset import Columns

    own, model = job.keywords, job.model._implementation()
    values = job.frame.drop(columns=inputs_of(given, SimpleNamespace(**own))[2], errors="ignore")
    columns = Columns(own["id"], own["time"], own["value"])
    values = job.frame if own["value"] is not None else values
    data = reading.filled(
        reading.dataset(values, model.support.event_ndim, NoInputs(), columns, single=None),
        own["freq"],
        own["absent"],
    )
    calendar = None if data.ticks is None else overview.overview(data)
    period = round((given.period or (calendar and calendar.periods) or [1])[0])
    lines, table = scores.scored(frame, data, list(job.models), given.level, period, given.cumulative)
    for line in lines:
        inform(line, given.quiet)
    if given.scores is not None:
        outputs.write_frames([table], given.scores)
    elif len(data) > _SERIES_LISTED:
        inform("--scores FILE gives these for each series.", given.quiet)
    elif len(data) > 1 and len(table):
        inform(table.to_string(index=False, float_format="{:.4g}".format), given.quiet)


def _backtest(given: Given) -> None:
    job = local_job(given)
    frame = jaxew.backtest(job.models, job.frame, **backtest_options(given), **job.keywords)
    if frame[list(job.models)].isna().all(axis=None):
        raise DataError("no series has valid data")
    _score(given, job, frame)
    if given.plot is not None:
        outputs.write_figure(backtests.figure(frame, list(job.models), given.level), given.plot)
    write(given, frame)


_COMMANDS = {
    "fit": _fit,
    "forecast": _forecast,
    "update": _update,
    "backtest": _backtest,
    "filter": _filter,
    "anomalies": _anomalies,
}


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
            (_COMMANDS[given.command] if given.scheduler is None else on_cluster.run)(given)
