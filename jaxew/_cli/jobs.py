"""What the commands share: the work that the flags describe, and its fit, made or loaded."""

import argparse
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

import jaxew
from jaxew._cli import inputs, model_choice, outputs
from jaxew._cli.arguments import FITTING, READING
from jaxew._cli.messages import UsageError, counted, inform, warn
from jaxew._files.layouts import ParsedTable
from jaxew._tables.errors import DataError, listed, quoted

Given = argparse.Namespace
FORECASTING = ("horizon", "cumulative", "draws", "seed")


@dataclass(frozen=True)
class Job:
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


def job_of(given: Given, requested: list[Any], parsed: ParsedTable, is_partial: bool = False) -> Job:
    parsed = inputs.only_y(parsed, given)
    if not requested or not parsed.values:
        inputs.check_one_value(parsed)
    kept = model_choice.without_strays(given, requested, parsed)
    models = model_choice.models(given, requested, inputs.with_zeros(given, kept), is_partial)
    dist = getattr(next(iter(models.values())), "dist", None)
    is_vector = dist is not None and dist.support.event_ndim > 0
    return Job(models, *inputs.for_fitting(given, kept, is_vector), is_vector, kept is not parsed)


def local_job(given: Given) -> Job:
    requested = model_choice.requested(given)
    options = inputs.options_of(given, model_choice.takes_categories(given, requested))
    return job_of(given, requested, inputs.table(given.data, options, given.quiet))


def as_many(result: Any) -> Any:
    """A `Fit` as a `Fits` of one, so that every table has the same columns."""
    return jaxew.Fits(result._batch)


def report(result: Any, verb: str, quiet: bool) -> None:
    fits = as_many(result)
    counts = pd.Series(list(map(str, fits.status))).value_counts()
    if list(counts.index) == ["invalid_data"]:
        raise DataError(f"no series has valid data (series {fits.ids.tolist()[0]!r}: {fits.message[0]})")
    inform(
        f"{verb} {len(fits):,} series: {', '.join(f'{n:,} {status}' for status, n in counts.items())}.", quiet
    )


def fitted(given: Given, job: Job) -> Any:
    is_one = job.is_vector and job.keywords["id"] is None
    with warnings.catch_warnings(record=True) as caught:  # of no use if `report` has an error to give
        result = (jaxew.fit if is_one else jaxew.fit_many)(job.model, job.frame, **job.keywords)
    report(result, "Fitted", given.quiet)
    for warning in caught:
        warn(warning.message)
    return result


def calibrated(given: Given, result: Any) -> Any:
    if given.calibrate is None:
        refuse(given, ["calibrate_windows"], "without --calibrate")
        return result
    return result.calibrate(given.calibrate, given.calibrate_windows or 1)


def loaded(given: Given, path: str) -> Any:
    if not inputs.is_saved_fit(path):
        open(path, "rb").close()  # raises the system's error, if it cannot be read
        raise UsageError(f"{path} is not a saved fit; `jaxew fit DATA --save FILE` makes one")
    result = jaxew.load(path)
    inform(f"Loaded {getattr(path, 'shown', path)}: {repr(as_many(result))[1:-1]}.", given.quiet)
    return result


def refuse(given: Given, flags: Iterable[str], why: str) -> None:
    for flag in flags:
        if getattr(given, flag) is not None and getattr(given, flag) is not False:
            raise UsageError(f"--{flag.replace('_', '-')} has no use {why}")


def flags_of(given: Given, *names: str) -> dict[str, Any]:
    return {name: getattr(given, name) for name in names}


def backtest_options(given: Given) -> dict[str, Any]:
    return flags_of(given, *FORECASTING, "windows", "step", "level", "hold_x") | {
        "refit": given.refit or False
    }


def require_predictive(job: Job) -> None:
    dist = getattr(job.model, "dist", None)
    if dist is not None and not dist._has_law:
        raise UsageError(f"{job.model._title} has no predictive distribution; `jaxew filter` gives its path")


def as_pandas(frame: Any) -> pd.DataFrame:
    """A fit may have been made on polars."""
    return frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(frame.to_dict(as_series=False))


def write(given: Given, frame: Any) -> None:
    frame = as_pandas(frame)
    outputs.write_frames([frame], given.output)
    if given.output is not None:
        inform(f"Wrote {counted(len(frame), 'row')} to {given.output}.", given.quiet)


def only(given: Given, result: Any) -> Any:
    """The series of `--only`, if it is given."""
    if not given.only:
        return result
    fits = as_many(result)
    known = {inputs.written(id): id for id in fits.ids.tolist()}
    if absent := [id for id in given.only if id not in known]:
        raise DataError(f"no series has the id {quoted(absent[0])}; the ids are {listed(list(known), 5)}")
    return fits[[known[id] for id in dict.fromkeys(given.only)]]


def result_of(given: Given) -> Any:
    """The saved fit, or else that of the table."""
    if not inputs.is_saved_fit(given.data):
        return only(given, fitted(given, local_job(given)))
    refuse(given, (*FITTING, *READING, "n"), "with a saved fit")
    return only(given, loaded(given, given.data))
