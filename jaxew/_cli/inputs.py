"""The files that a command reads, as frames and keywords for the library."""

import argparse
import contextlib
import re
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxew._cli.arguments import READING
from jaxew._cli.messages import UsageError, counted, inform, warn
from jaxew._files import headings, source
from jaxew._files.layouts import NAME_JOINER, ParsedTable
from jaxew._files.options import Options, as_names
from jaxew._files.read import read
from jaxew._tables.errors import DataError, listed, quoted


class StandardInput(str):
    """The path of a copy of standard input."""

    shown = "standard input"


@contextlib.contextmanager
def with_standard_input(given: argparse.Namespace) -> Iterator[None]:
    """Put a file in the place of `-`, as a table and a saved fit are both read more than once."""
    piped = [name for name in ("fit", "data", "future") if getattr(given, name) == "-"]
    if len(piped) > 1:
        raise UsageError("only one file can be - for standard input")
    if not piped:
        yield
        return
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("- stands for standard input, but nothing is piped to it")
    with tempfile.TemporaryDirectory() as folder:
        path = StandardInput(Path(folder) / StandardInput.shown)
        with open(path, "wb") as file:
            source.copy(getattr(sys.stdin, "buffer", sys.stdin), file)
        setattr(given, piped[0], path)
        yield


def is_saved_fit(path: str) -> bool:
    if not Path(path).is_file():
        return False
    with open(path, "rb") as file:
        head = file.read(41)
    # By its first member, so that one that is cut short is still known for a fit.
    if head.startswith(b"PK") and head.endswith(b"header.json"):
        return True
    with contextlib.suppress(zipfile.BadZipFile, NotImplementedError), zipfile.ZipFile(path) as archive:
        return "header.json" in archive.namelist()
    return False


def options_of(given: argparse.Namespace, takes_categories: bool = False) -> Options:
    found = {name: getattr(given, name) for name in READING}
    found |= {name: as_names(found[name]) for name in ("id", "time", "value", "missing")}
    labels = tuple(name for flag in ("group", "by") for name in as_names(getattr(given, flag)))
    inputs = (
        as_names(given.n if isinstance(given.n, str) else None)
        + as_names(given.x)
        + labels
        + as_names(given.weights)
    )
    try:
        return Options(**found, inputs=inputs, categorical=as_names(given.x) * takes_categories + labels)
    except ValueError as error:
        raise UsageError(f"--{error}") from None


def table(path: str, options: Options, quiet: bool) -> ParsedTable:
    name = getattr(path, "shown", path)
    parsed = read(path, options, name)
    for note in parsed.notes:
        warn(note)
    times = parsed.times
    first, last = (str(time).removesuffix(" 00:00:00") for time in (times.min(), times.max()))
    what = f"{counted(len(times), 'row')} of {listed(parsed.values + parsed.inputs, 3)}"
    if parsed.id is not None:
        what = f"{parsed.frame[parsed.id].nunique():,} series by {quoted(parsed.id)}, {what}"
    inform(
        f"Read {name}: {what}" + (f", from {first} to {last}." if parsed.time else ", with no times."), quiet
    )
    return parsed


def check_one_value(parsed: ParsedTable) -> None:
    if not parsed.values:
        raise DataError("no column is left for the observations")
    if parsed.id is not None and len(parsed.values) > 1:
        raise UsageError(
            f"the columns {listed(parsed.values)} could each be the observations; name one with --value"
        )


def column_of(parsed: ParsedTable, name: str | None) -> str | None:
    """An input's name as the file spells it."""
    return name and parsed.inputs[headings.positions(parsed.inputs, (name,), "inputs")[0]]


def as_labels(frame: Any, names: list[Any]) -> Any:
    """With the whole numbers of these columns as integers again."""
    numeric = [name for name in names if name in frame.columns and frame[name].dtype.kind == "f"]
    numeric = [name for name in numeric if not (frame[name] % 1 > 0).any()]
    return frame.astype(dict.fromkeys(numeric, "Int64")) if numeric else frame


def regressors_of(given: argparse.Namespace, parsed: ParsedTable) -> list[str]:
    return [parsed.inputs[i] for i in headings.positions(parsed.inputs, as_names(given.x), "inputs")]


def freq_of(given: argparse.Namespace) -> Any:
    return int(given.freq) if given.freq and given.freq.isdecimal() else given.freq


def for_fitting(
    given: argparse.Namespace, parsed: ParsedTable, is_vector: bool
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The frame, and the keywords that go with it. They keep the file's names, which an update looks for."""
    frame, names = parsed.frame, list(parsed.inputs)
    if not is_vector:
        check_one_value(parsed)
    value: Any = parsed.values if is_vector or parsed.id is None else parsed.values[0]
    if parsed.id is None:
        frame = frame.reset_index() if parsed.time else frame
        # Without --value, an update may bring new series.
        value = value if given.value or is_vector or value == ["y"] else None
    n = names[0] if isinstance(given.n, str) else given.n
    x = regressors_of(given, parsed) or None
    keywords = {"n": n, "x": x, "method": (given.method or "mle").replace("-", "_"), "freq": freq_of(given)}
    keywords |= {"absent": given.absent or "missing", "dt": given.dt}
    if given.shared or given.pool or given.group:
        if given.group and parsed.id is None:
            raise UsageError("--group needs a table with a column of ids")
        shared = [name.strip().replace("-", "_") for names in given.shared or () for name in names.split(",")]
        keywords |= {"shared": shared, "pool": given.pool, "group": column_of(parsed, given.group)}
    frame = as_labels(frame, [column_of(parsed, name) for name in (given.group, given.by)])
    id: Any = parsed.id
    if given.keep_ids and parsed.id_parts is not None:
        id, parts = list(parsed.id_parts), parsed.id_parts.loc[frame[parsed.id]].set_axis(frame.index)
        frame = frame.assign(**parts)
    return frame, keywords | {"id": id, "time": parsed.time, "value": value}


def with_zeros(given: argparse.Namespace, parsed: ParsedTable) -> ParsedTable:
    """A log as its fit will see it, for the choice of a model."""
    if given.absent != "zero" or parsed.time is None:
        return parsed
    from jaxew._tables import overview, reading  # which import JAX

    numbers = np.arange(1.0, len(parsed.frame) + 1)
    data = overview.from_times(parsed.times, None if parsed.id is None else parsed.frame[parsed.id], numbers)
    data = reading.filled(data, freq_of(given), "zero")
    frame = parsed.frame.iloc[np.maximum.accumulate(data.panel.y).astype(int) - 1].copy()
    frame.loc[data.panel.y == 0, parsed.values] = 0
    times = data.clock.index(data.all_ticks()).rename(parsed.time)
    frame = frame.set_axis(times) if parsed.id is None else frame.assign(**{parsed.time: times})
    return replace(parsed, frame=frame if parsed.id is None else frame.reset_index(drop=True))


def only_y(parsed: ParsedTable, given: argparse.Namespace) -> ParsedTable:
    """`ds` and `y` are one series, whatever else is beside them, as they are for `jaxew.fit`."""
    is_named = parsed.id is None and headings.key(parsed.time or "") == "ds" and "y" in parsed.values
    if given.value or not is_named or len(parsed.values) == 1:
        return parsed
    warn("only the column 'y' is taken as a series; --value names others")
    return replace(parsed, frame=parsed.frame[["y", *parsed.inputs]], values=["y"])


def later_rows(
    path: str,
    options: Options,
    columns: Any,
    ids: Any,
    inputs: list[str],
    quiet: bool,
    *,
    categorical: Any = (),
    group: Any = None,
    is_future: bool = False,
) -> pd.DataFrame:
    """A table that follows a fit, under the `columns` and with the `ids` that the fit has."""
    id, time = (
        as_names(name.split(NAME_JOINER) if isinstance(name, str) else name)
        for name in (columns.id, columns.time)
    )
    if group in id[: len(id) * (len(id) > 1)]:
        inputs, categorical = [*inputs, group], [*categorical, group]
    earlier = Options(id, time, as_names(columns.value))
    parsed = table(
        path,
        replace(options, inputs=as_names(inputs), categorical=as_names(categorical), earlier=earlier),
        quiet,
    )
    frame = parsed.frame.reset_index() if parsed.id is None and parsed.time else parsed.frame
    is_split = isinstance(columns.id, list)
    names = {
        parsed.time: columns.time or "ds",
        parsed.id: "unique_id" if is_split else columns.id or "unique_id",
    }
    names |= dict(zip(parsed.inputs, dict.fromkeys(inputs), strict=True))
    wanted = list(ids) if parsed.id is None else []
    wanted += columns.value if isinstance(columns.value, list | tuple) else []
    if parsed.id is not None and len(parsed.values) == 1:
        own, old = parsed.values[0], columns.value if isinstance(columns.value, str) else "y"
        names[own] = old
        if (
            not (is_future or options.value)
            and headings.key(own) not in ("y", headings.key(old))
            and old != "y"
        ):
            raise DataError(
                f"the fit is of {quoted(old)}; if {quoted(own)} continues that, name it with --value"
            )
    else:
        # A header's case may change from one export to the next.
        known = {headings.key(str(name)): name for name in wanted} | {str(name): name for name in wanted}
        names |= {v: known.get(v, known.get(headings.key(v), v)) for v in parsed.values if v not in names}
    names |= {name: group for name in frame if group and headings.key(str(name)) == headings.key(str(group))}
    frame = as_labels(frame[[name for name in names if name is not None]].rename(columns=names), [group])
    if parsed.id is None:
        return frame
    if not is_split:
        return frame.assign(**{names[parsed.id]: _in_types_of(ids, frame[names[parsed.id]])})
    parts = frame[["unique_id"]] if parsed.id_parts is None else parsed.id_parts.loc[frame["unique_id"]]
    if len(parts.columns) != len(id):
        raise DataError(f"the fit has the id columns {listed(id)}; name as many with --id")
    for i, name in enumerate(columns.id):
        is_known = isinstance(ids, pd.MultiIndex)
        frame[name] = _in_types_of(ids.levels[i], parts.iloc[:, i]) if is_known else parts.iloc[:, i].array
    return frame if "unique_id" in columns.id else frame.drop(columns="unique_id")


def written(id: Any) -> str:
    """An id as the command line writes it."""
    return "/".join(map(str, id)) if isinstance(id, tuple) else str(id)


def _in_types_of(ids: Any, column: pd.Series) -> pd.Index:
    """A CSV has the id 7 as text, where a fit from Parquet has it as a number."""
    known, (codes, found) = {str(one): one for one in ids}, pd.factorize(column)
    held = pd.api.types.infer_dtype(list(known.values()))

    def typed(one: Any) -> Any:
        is_whole = held == "integer" and re.fullmatch("0|-?[1-9][0-9]*", str(one))
        return known.get(str(one), int(one) if is_whole else str(one) if held == "string" else one)

    return pd.Index(list(map(typed, found))).take(codes)
