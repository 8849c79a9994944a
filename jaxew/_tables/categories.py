"""Text and categorical regressors, as a column of 0 and 1 for each category but the base."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_series

from jaxew._tables.dataset import Categories, Dataset
from jaxew._tables.errors import DataError, check_size, listed, quoted
from jaxew._tables.numbers import is_frame

#: The label of a null or empty cell.
BLANK = ""


def _in_pandas(column: Any) -> pd.Series:
    if not is_polars_series(column):
        return column
    dtype = nw.from_native(column, series_only=True).dtype
    if dtype in (nw.Enum, nw.Categorical):
        return pd.Series(pd.Categorical(column.to_list(), getattr(dtype, "categories", None)))
    return pd.Series(column.to_numpy())


def label_of(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _coded(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each cell's place among some labels, of which the last is `BLANK`."""
    codes, values = pd.factorize(column)
    return codes, [*map(label_of, values.tolist()), BLANK]


def is_categorical(column: pd.Series) -> bool:
    return column.dtype == "category" or pd.api.types.infer_dtype(column, skipna=True) == "string"


def labels_of(name: Any, columns: Sequence[pd.Series]) -> tuple[str, ...]:
    """In the order of their type, or else of the alphabet."""
    if columns[0].dtype == "category":
        declared = (label_of(value) for column in columns for value in column.cat.categories.tolist())
        return tuple(dict.fromkeys([BLANK, *declared]))
    labels = sorted({label for column in columns for label in _coded(column)[1]})
    if 2 * pd.to_numeric(pd.Series(labels), errors="coerce").notna().sum() >= max(len(labels), 2):
        raise DataError(
            f"the column {name!r} has numbers as text, such as {listed(labels[1:], 3)}: convert it to "
            "numbers, or to a categorical type if they are codes"
        )
    return tuple(labels)


def _as_table(x: Any, name: Any) -> Any:
    """A frame, if `x` is one or is a single column that may be text."""
    if isinstance(x, pd.Series):
        return x.to_frame(name if x.name is None else x.name)
    if is_polars_series(x):
        return x.rename(x.name or name).to_frame()
    return pd.DataFrame({name: x}) if isinstance(x, list | tuple | np.ndarray | pd.Categorical) else x


def _is_text(x: Any) -> bool:
    is_flat = isinstance(x, list | tuple) and all(map(pd.api.types.is_scalar, x))
    is_column = is_flat or len(getattr(x, "shape", ())) == 1
    return is_column and is_categorical(_in_pandas(x) if is_polars_series(x) else pd.Series(x))


def _tables(x: Any) -> list[Any]:
    """The frames that `x` is made of."""
    if isinstance(x, list | tuple) and len(x) and all(map(is_frame, x)):
        return list(x)
    return [x] if is_frame(x) else [_as_table(x, "x")] if _is_text(x) else []


def found_in(x: Any) -> Categories:
    """Every label of each such column. None is the base yet."""
    columns: dict[Any, list[pd.Series]] = {}
    for table in _tables(x):
        names = list(table.columns)
        for name in (name for name in names if names.count(name) == 1):
            if is_categorical(column := _in_pandas(table[name])):
                columns.setdefault(name, []).append(column)
    return tuple((name, None, labels_of(name, parts)) for name, parts in columns.items())


def column_label(name: Any, label: str) -> str:
    return f"{name}={label}"


def _with_indicators(table: Any, known: Categories, strangers: list[str]) -> Any:
    for name, base, labels in (entry for entry in known if list(table.columns).count(entry[0]) == 1):
        check_size(0, 0, 0, len(labels))
        codes, given = _coded(_in_pandas(table[name]))
        is_known = np.isin(given, [base, *labels])
        if odd := [label for label in np.array(given)[~is_known].tolist() if label != BLANK]:
            strangers.append(
                f"the column {name!r} has the category {quoted(odd[0])}, which the fit has not seen: it had "
                f"{listed(list(dict.fromkeys([base, *labels])))}"
            )
        flags = np.where(is_known[:, None], np.equal.outer(given, labels), np.nan)[codes]
        new = dict(zip((column_label(name, label) for label in labels), flags.T, strict=True))
        order = [label for own in table.columns for label in (new if own == name else [own])]
        if isinstance(table, pd.DataFrame):
            table = pd.concat([table, pd.DataFrame(new, table.index)], axis=1)[order]
        else:
            table = table.with_columns(**new)[order]
    return table


def as_indicators(x: Any, known: Categories) -> tuple[Any, str | None]:
    """`x` with indicators, which are NaN for a category that is not known; and the first such, in words."""
    strangers: list[str] = []
    if len(known) == 1 and not is_frame(x) and (_is_text(x) or getattr(x, "name", None) == known[0][0]):
        x = _as_table(x, known[0][0])
        x = x.rename(columns={x.columns[0]: known[0][0]}) if isinstance(x, pd.DataFrame) else x
    if known and (tables := _tables(x)):
        tables = [_with_indicators(table, known, strangers) for table in tables]
        x = tables if isinstance(x, list | tuple) else tables[0]
    return x, next(iter(strangers), None)


def with_base(name: Any, counts: dict[str, int], is_declared: bool) -> tuple[Any, str, tuple[str, ...]]:
    """The base is a blank, or else the first of a categorical type, or the commonest text."""
    seen = [label for label, count in counts.items() if count] or [BLANK]
    base = seen[0] if is_declared or BLANK in seen else max(seen, key=lambda label: counts[label])
    # A column with one category keeps it, so that a fit can say that it never varies.
    return name, base, tuple(label for label in seen if label != base) or (base,)


def from_tallies(name: Any, tallies: Sequence[pd.Series]) -> tuple[Any, str, tuple[str, ...]] | None:
    """`with_base`, from the `value_counts` of a column's parts. None if it holds numbers after all."""
    columns = [tally.index.to_series() for tally in tallies]
    if not any(map(is_categorical, columns)):
        return None
    counts = dict.fromkeys(labels_of(name, columns), 0)
    for column, tally in zip(columns, tallies, strict=True):
        codes, labels = _coded(column)
        for code, count in zip(codes.tolist(), tally.tolist(), strict=True):
            counts[labels[code]] += count
    return with_base(name, counts, columns[0].dtype == "category")


def declared_in(x: Any) -> set[Any]:
    """The columns whose type lists their categories."""
    return {
        name
        for table in _tables(x)[:1]
        for name, *_ in found_in(table)
        if _in_pandas(table[name]).dtype == "category"
    }


def with_bases(data: Dataset, found: Categories, declared: set[Any]) -> Dataset:
    """Without the indicators of each column's base, and of categories that no observation has."""
    x, names = data.panel.inputs.x, list(data.names.regressors or ())
    counts = dict(zip(names, (x[data.panel.observed] == 1).sum(axis=0).tolist(), strict=True))
    known = tuple(
        with_base(name, {label: counts[column_label(name, label)] for label in labels}, name in declared)
        for name, _, labels in found
    )
    every, kept = (
        {column_label(name, one) for name, _, labels in own for one in labels} for own in (found, known)
    )
    places = [i for i, name in enumerate(names) if name in kept or name not in every]
    return replace(
        data.with_inputs(x=x[:, places]),
        names=replace(data.names, regressors=tuple(names[i] for i in places), categories=known),
    )
