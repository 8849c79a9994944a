"""The commands under `--scheduler`."""

from collections.abc import Iterable, Iterator
from types import SimpleNamespace
from typing import Any

import pandas as pd

from jaxew._cli import cluster, heuristics, inputs, model_choice, outputs
from jaxew._cli.forecasts import check_future, future_of, summed
from jaxew._cli.jobs import (
    FORECASTING,
    Given,
    backtest_options,
    calibrated,
    flags_of,
    job_of,
    refuse,
    require_predictive,
    write,
)
from jaxew._cli.messages import UsageError, counted, inform, warn
from jaxew._tables.errors import DataError


def _checked(parts: Iterable[pd.DataFrame], names: list[str], id: Any) -> Iterator[pd.DataFrame]:
    """The parts, and then the count of failed series over them all."""
    failed, total = 0, 0
    for part in parts:
        is_failed = part["status"] == "invalid_data" if "status" in part else part[names].isna().any(axis=1)
        ids = part[id if isinstance(id, list) else ["unique_id"]]
        failed, total = failed + len(ids[is_failed].drop_duplicates()), total + len(ids.drop_duplicates())
        yield part
    if failed == total:
        raise DataError("no series has valid data, or enough of it")
    if failed:
        warn(f"{failed:,} of {total:,} series have invalid data")


def run(given: Given) -> None:
    refuse(
        given,
        ("save", "summary", "plot", "only", "scores"),
        "with --scheduler, where the fits stay on the workers",
    )
    if inputs.is_saved_fit(given.data):
        raise UsageError("--scheduler has no use with a saved fit")
    if given.command == "forecast":
        check_future(given, given)
    requested = model_choice.requested(given)
    options = inputs.options_of(given, model_choice.takes_categories(given, requested))
    parsed, frame = cluster.lazy_parquet(given.data, options) or (None, None)
    parsed = parsed or inputs.table(given.data, options, given.quiet)
    job, is_local = job_of(given, requested, parsed, frame is not None), frame is None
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
            result = dask.backtest(job.models, frame, **backtest_options(given), **keywords)
        elif given.command == "fit":
            result = dask.fit_many(job.model, frame, **keywords).to_frame()
        elif given.command == "anomalies":
            result = dask.fit_many(job.model, frame, **keywords).anomalies(given.level)
            return write(given, result.compute().sort_values(list(result.columns[:-5]), ignore_index=True))
        else:
            require_predictive(job)
            given.n = keywords["n"]
            ids = parsed.values if parsed.id is None else parsed.frame[parsed.id].unique()
            future = future_of(
                given,
                SimpleNamespace(**keywords),
                ids,
                [name for name in parsed.texts if name in (keywords["x"] or ())],
            )
            fits = calibrated(given, dask.fit_many(job.model, frame, **keywords))
            forecast = fits.forecast(**flags_of(given, *FORECASTING, "after"), **future)
            result = summed(given, forecast, frame, keywords["id"]).to_frame(
                given.level, quantiles=given.quantiles
            )
            if isinstance(result, pd.DataFrame):
                return write(given, result)
        parts = _checked(cluster.partitions(result, client, given.quiet), list(job.models), keywords["id"])
        outputs.write_frames(cluster.in_order(parts, parsed) if is_local else parts, given.output)
