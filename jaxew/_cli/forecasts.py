"""What a forecast needs besides its fit: the inputs to come, one origin, and the groups of its totals."""

import os
from typing import Any

import numpy as np
import pandas as pd

from jaxew._cli import inputs
from jaxew._cli.jobs import (
    Given,
    flags_of,
)
from jaxew._cli.messages import UsageError, warn
from jaxew._files.headings import key
from jaxew._files.options import Options


def summed(given: Given, forecast: Any, frame: Any, id: Any) -> Any:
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
    rows = frame[
        list(dict.fromkeys(filter(None, [*(id if isinstance(id, list) else [id]), *names])))
    ].drop_duplicates()
    rows = inputs.as_labels(rows if isinstance(rows, pd.DataFrame) else rows.compute(), names[:1])
    return forecast.total(*(name and grouping.in_column(rows, name, Columns(id)) for name in names))


def inputs_of(given: Given, columns: Any) -> tuple[Any, list[str], list[str]]:
    """`n` from the flag or else from the fit, the columns of `x`, and all the columns that they name."""
    n, x = columns.n if given.n is None else given.n, list(columns.x or ())
    return n, x, [n] * isinstance(n, str) + x


def categorical_of(data: Any) -> list[str]:
    return [name for name, *_ in data.names.categories]


def future_of(given: Given, columns: Any, ids: Any, categorical: list[str]) -> dict[str, Any]:
    """The `n` and `x` of the steps to come."""
    n, x, names = inputs_of(given, columns)
    if given.future is None or not names:
        return {"n": n, "x": None}
    shared = flags_of(given, "decimal", "date_order", "encoding")
    options = inputs.options_of(given) if inputs.is_saved_fit(given.data) else Options(**shared)
    frame = inputs.later_rows(
        given.future, options, columns, ids, names, given.quiet, categorical=categorical, is_future=True
    )
    id = columns.id if isinstance(columns.id, list) else [columns.id or "unique_id"]
    keys = [key for key in (*id, columns.time or "ds") if key in frame]
    if isinstance(n, str):  # without ids, a Series is what serves every series
        is_long = id[0] in keys
        n = frame[[*keys, n]] if is_long else (frame.set_index(keys) if keys else frame)[n]
    return {"n": n, "x": frame[keys + x] if x else None}


def check_future(given: Given, columns: Any) -> None:
    names = inputs_of(given, columns)[2]
    if names and given.future is None:
        raise UsageError(
            f"the forecast needs {', '.join(names)} for the steps to come: give a table as --future"
        )
    if given.future is not None and not names:
        raise UsageError("--future has no use without a column for --n or --x")
    if given.future is not None:
        os.stat(given.future)  # so that a wrong name shows before the fit


def warn_of_ends(given: Given, data: Any) -> None:
    """Of forecasts that would not start where the caller expects."""
    members = np.flatnonzero(data.panel.lengths)
    last = data.last_ticks[members]
    if given.after is None and data.ticks is not None and (is_early := last < last.max()).any():
        end, first = data.clock.show(last.max()), is_early.argmax()
        warn(
            f"{is_early.sum():,} of {len(data):,} series end before {end}, as {data.label(members[first])!r} "
            f"does at {data.clock.show(last[first])}, and each is forecast from its own end; --after {end!r} "
            "forecasts all from one time"
        )
    if np.isnan(data.y_as_read[data.panel.offsets[members + 1] - 1]).all():
        warn(
            "no series has a value in its last row, and the forecast starts after that row; remove the rows "
            "that are yet to be filled"
        )
