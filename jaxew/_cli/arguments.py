"""The commands, their flags and their help."""

import argparse
import contextlib
import functools
import re
from typing import Any

from jaxew._tables.errors import MAX_HORIZON

_TABLE = "a CSV, TSV, Parquet or Excel file, or - for standard input"
_EXAMPLES = {
    "fit": (
        "jaxew fit sales.csv --save sales.jaxew",
        "jaxew fit prices.csv --value return --model gas --dist student-t-scale --summary",
    ),
    "forecast": (
        "jaxew forecast sales.csv --horizon 12 --output forecast.csv --plot forecast.png",
        "jaxew forecast sales.csv --horizon 12 --model ew --dist negative-binomial",
        "jaxew forecast sales.csv --horizon 4 --x price --future prices.csv",
        "jaxew forecast sales.jaxew --horizon 12 --level 90",
    ),
    "update": (
        "jaxew update sales.jaxew march.csv --save sales-march.jaxew",
        "jaxew update sales.jaxew export.csv --revise --refit auto --save next.jaxew",
    ),
    "anomalies": ("jaxew anomalies sales.jaxew --level 99.9 --output odd.csv --plot odd.png",),
    "backtest": (
        "jaxew backtest sales.csv --horizon 6 --windows 4",
        "jaxew backtest sales.csv --model auto-ets --model 'ew(poisson)' --output windows.csv",
    ),
    "filter": (
        "jaxew filter returns.csv --dist gaussian-variance --what scale --plot volatility.png",
        "jaxew filter sales.csv --model 'ewmm(pinball(0.9), halflife=20)' --kind predict",
    ),
}
#: The flags that only have a meaning for a table, and for a model that is yet to be fitted.
READING = ("id", "time", "value", "table", "header", "decimal", "date_order", "missing", "encoding")
FITTING = (
    "model",
    "dist",
    "set",
    "period",
    "x",
    "freq",
    "absent",
    "dt",
    "keep_ids",
    "method",
    "scheduler",
    "shared",
    "pool",
    "group",
    "best",
    "combine",
)


def _count(text: str, least: int = 1) -> int:
    if not (text.isascii() and text.isdigit()) or int(text) < least:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least {least}, but it is {text!r}")
    return int(text)


_from_zero = functools.partial(_count, least=0)


def _horizon(text: str) -> int:
    if _count(text) > MAX_HORIZON:
        raise argparse.ArgumentTypeError(f"the limit is {MAX_HORIZON:,}: aggregate to a coarser step")
    return int(text)


def _period(text: str) -> float:
    return float(text) if re.fullmatch(r"[1-9][0-9]*\.[0-9]+", text) else _count(text)


def _levels(text: str) -> list[float]:
    try:
        levels = [] if text.lower() == "none" else [float(part.strip("% ")) for part in text.split(",")]
        if all(1 <= level < 100 for level in levels):
            return levels
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be percentages such as 80,95, or none, but it is {text!r}")


def _level(text: str) -> float:
    if len(levels := _levels(text)) != 1:
        raise argparse.ArgumentTypeError(f"must be one percentage, such as 99, but it is {text!r}")
    return levels[0]


def _quantiles(text: str) -> list[float]:
    with contextlib.suppress(ValueError):
        if all(0 < float(part) < 1 for part in text.split(",")):
            return list(map(float, text.split(",")))
    raise argparse.ArgumentTypeError(f"must be probabilities such as 0.9,0.99, but it is {text!r}")


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the table, where it leaves something open").add_argument
    column: dict[str, Any] = {"action": "append", "metavar": "COLUMN"}
    add("--id", **column, help="the column of ids; repeat it to join several")
    add("--time", **column, help="the column of times, repeated for a date and a time of day; or none")
    add("--value", **column, help="the column of observations; repeatable, and 'W#' is W1, W2 and so on")
    add("--table", metavar="WHICH", help="one of several tables: its number, its sheet, or part of its title")
    add("--header", type=_from_zero, metavar="ROW", help="the header's row, or 0 if there is none")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="for dates such as 01/02/03")
    add("--missing", action="append", metavar="TEXT", help="another mark for a missing value; repeatable")
    add("--encoding", metavar="NAME", help="if it is not UTF-8, UTF-16 or Windows-1252")


def _add_exposure(add: Any) -> None:
    add("--n", type=_number_or_name, metavar="COLUMN", help="exposure or trials: a column, or one number")


def _add_model(parser: argparse.ArgumentParser, *, on_cluster: bool) -> None:
    add = parser.add_argument_group("the model, which by default is chosen from the data").add_argument
    add("--model", action="append", help="such as auto-ets or 'ew(poisson, lam=0.9)'; see `jaxew models`")
    add("--dist", help="its distribution, such as negative-binomial")
    add("--set", action="append", metavar="NAME=VALUE", help="a setting, or a parameter to fix; repeatable")
    add(
        "--period",
        action="append",
        type=_period,
        help="a season's steps; repeatable (default: from the dates)",
    )
    _add_exposure(add)
    add("--x", action="append", metavar="COLUMN", help="a regressor, of numbers or text; repeatable")
    add("--freq", help="auto, a frequency such as D or MS, or a step; absent periods become missing values")
    add("--absent", choices=["missing", "zero"], help="zero reads a log that leaves out its zero rows")
    add("--dt", metavar="STEP", help="discount by the time between rows, in steps such as 1D or 15min")
    add("--keep-ids", action="store_true", help="keep several id columns apart in the results")
    add("--method", choices=["mle", "two-step"], help="how to estimate (default: mle)")
    add("--best", action="store_true", help="for each series, the best of several --model on its last rows")
    add("--combine", action="store_true", help="as --best, but their mixture")
    add("--shared", action="append", metavar="NAME", help="a parameter with one value in a group; repeatable")
    add("--pool", action="store_true", help="draw every other estimate toward its group's")
    add("--group", metavar="COLUMN", help="each series' group (default: one for all)")
    if on_cluster:
        add("--scheduler", metavar="ADDRESS", help="work on this Dask cluster; `local` starts one here")


def _add_forecast(add: Any) -> None:
    add(
        "--level",
        type=_levels,
        default=[80.0, 95.0],
        help="the intervals' percentages, or none (default: 80,95)",
    )
    add("--cumulative", action="store_true", help="forecast the running sum, as for a lead time")
    add(
        "--draws",
        type=_count,
        default=2000,
        help="paths to simulate where there is no formula (default: 2000)",
    )
    add("--seed", type=_from_zero, default=0, help="for those paths (default: 0)")


def _add_calibration(add: Any) -> None:
    add(
        "--calibrate",
        type=_horizon,
        metavar="STEPS",
        help="correct quantiles by forecasts of the last STEPS rows",
    )
    add(
        "--calibrate-windows", type=_count, metavar="COUNT", help="hold out so many such windows (default: 1)"
    )


def _add_totals(add: Any) -> None:
    add("--total", action="store_true", help="forecast the sum over the series")
    add("--by", metavar="COLUMN", help="forecast a sum for each value of this column")
    add("--weights", metavar="COLUMN", help="each series' weight in a sum")


def _add_results(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("results").add_argument
    add("-o", "--output", metavar="FILE", help=".csv, .parquet or .xlsx (default: CSV on standard output)")
    add("--plot", metavar="FILE", help="draw the first six series to a .png, .svg or .pdf")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors on standard error")


def _examples(*lines: str) -> str:
    return "examples:\n" + "".join(f"  {line}\n" for line in lines)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(f"jaxew {metadata.version('jaxew')}")
        parser.exit()


def parser() -> argparse.ArgumentParser:
    # No abbreviations, or a new flag could break a script.
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    first = (_EXAMPLES[name][0] for name in ("forecast", "fit", "update", "backtest"))
    top = argparse.ArgumentParser(
        prog="jaxew",
        description="Forecasts from the files that you have.",
        epilog=_examples(*first) + "\n`jaxew COMMAND --help` lists a command's options.",
        **style,
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        epilog = _examples(*_EXAMPLES[name]) if name in _EXAMPLES else None
        usage = f"jaxew {name} {'FIT ' * (name == 'update')}DATA [options]" if epilog else None
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(
            name, help=summary, description=description, epilog=epilog, usage=usage, **style
        )

    forecast = command("forecast", "forecast every series of a table, or of a saved fit")
    add = forecast.add_argument
    add("data", metavar="DATA", help=f"a saved fit, {_TABLE}")
    add(
        "--horizon",
        type=_horizon,
        required=True,
        metavar="STEPS",
        help="how many steps to forecast (required)",
    )
    add("--future", metavar="FILE", help="a table with the columns of --n and --x for those steps")
    add("--after", metavar="TIME", help="forecast every series from this time")
    add("--quantiles", type=_quantiles, help="more columns, by probabilities such as 0.9,0.99")
    _add_forecast(add)
    _add_totals(add)

    fit = command("fit", "estimate a model for every series, and list the estimates")
    fit.add_argument("data", metavar="DATA", help=_TABLE)
    fit.add_argument("--save", metavar="FILE", help="keep the fit, for forecast, update and filter")
    fit.add_argument("--summary", action="store_true", help="give a text summary in place of the table")

    update = command("update", "add rows to a saved fit, without estimating again")
    update.add_argument("fit", metavar="FIT", help="a saved fit")
    update.add_argument("data", metavar="DATA", help=f"the new rows: {_TABLE}")
    update.add_argument(
        "--save", metavar="FILE", required=True, help="another file, for the result (required)"
    )
    add = update.add_argument
    _add_exposure(add)
    add("--revise", action="store_true", help="skip rows that the fit has, and replace those that differ")
    add(
        "--as-missing", action="store_true", help="make the fit's values missing at the table's ids and times"
    )
    add(
        "--refit",
        nargs="?",
        choices=["all", "auto"],
        const="all",
        help="estimate again: every series, or with auto those whose data have doubled",
    )

    anomalies = command("anomalies", "list the rows that their one-step distributions did not expect")
    add = anomalies.add_argument
    add("data", metavar="DATA", help=f"a saved fit, {_TABLE}")
    add("--level", type=_level, default=99.0, help="the interval that they lie outside (default: 99)")

    backtest = command("backtest", "forecast the last rows from those before them; --model is repeatable")
    add = backtest.add_argument
    add("data", metavar="DATA", help=_TABLE)
    add("--horizon", type=_horizon, default=6, metavar="STEPS", help="the steps in each window (default: 6)")
    add("--windows", type=_count, default=3, help="how many cutoffs (default: 3)")
    add("--step", type=_count, help="the steps between cutoffs (default: the horizon)")
    add(
        "--refit",
        type=_from_zero,
        default=1,
        metavar="K",
        help="fit at every K-th window, or 0 for once (default: 1)",
    )
    add("--scores", metavar="FILE", help="write each series' scores to a .csv, .parquet or .xlsx")
    add("--hold-x", action="store_true", help="forecast with --x at its value at the cutoff")
    _add_forecast(add)

    filter = command("filter", "give the fitted distribution at every step of a table, or of a saved fit")
    add = filter.add_argument
    add("data", metavar="DATA", help=f"a saved fit, {_TABLE}")
    add(
        "--kind",
        choices=["filter", "predict", "smooth"],
        default="filter",
        help="from the rows up to each step, those before it, or all (default: filter)",
    )
    add("--what", help="mean, theta, params, or one of those such as rate (default: mean, or else theta)")
    add("--outcomes", action="store_true", help="add the observations, as y")
    add("--level", type=_levels, help="add intervals with these percentages, such as 80,95")

    for one in (forecast, filter, anomalies):
        one.add_argument("--only", action="append", metavar="ID", help="just this series; repeatable")
    for one in (forecast, fit, update):
        _add_calibration(one.add_argument)
    for one in (forecast, fit, backtest, filter, anomalies, update):
        _add_results(one)
        if one is not update:
            _add_model(one, on_cluster=one is not filter)
        _add_reading(one)
        flags = (*FITTING, "fit", "future", "save", "summary", "by", "weights", "only", "scores")
        one.set_defaults(**{flag: None for flag in flags if one.get_default(flag) is None})
    command("models", "list the models and distributions, with their settings")
    command("demo", "fit and forecast some real data that come with jaxew")
    return top
