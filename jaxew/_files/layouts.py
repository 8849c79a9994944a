"""Long, wide and transposed tables, reshaped to a frame that `fit_many` takes."""

import unicodedata
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxew._files import dates, headings, roles, steps_across
from jaxew._files.grid import CLOCK, DATE, TEXT
from jaxew._files.number_formats import NUMBER
from jaxew._files.options import NO_TIME, Options
from jaxew._files.table import Table
from jaxew._options import option
from jaxew._tables.errors import DataError, check_size, listed, quoted

#: Between the names of columns that together make the id or the time.
NAME_JOINER = " + "
_IN_FILE_ORDER = "no column holds dates or whole times, so rows are taken in the order of the file"


@dataclass(frozen=True)
class ParsedTable:
    """A frame under the file's own names. Without an `id`, its index holds the times."""

    frame: pd.DataFrame
    id: str | None
    time: str | None
    #: The columns of observations. In a long frame, several mean that none was singled out.
    values: list[str]
    inputs: list[str]
    notes: list[str]
    #: Where several columns make the ids: those, with a row for each id.
    id_parts: pd.DataFrame | None = None

    @property
    def texts(self) -> list[str]:
        """The inputs that hold categories."""
        return [name for name in self.inputs if self.frame[name].dtype.kind == "O"]

    @property
    def times(self) -> pd.Index:
        return self.frame.index if self.id is None else pd.Index(self.frame[self.time])


def _with_earlier_names(table: Table) -> Options:
    options, keys = table.options, set(map(headings.key, table.names)) if table.options.earlier else set()
    for role in ("id", "time", "value") if options.earlier else ():
        names = getattr(options.earlier, role)
        if not getattr(options, role) and set(map(headings.key, names)) <= keys:
            options = replace(options, **{role: names})
    return options


def _is_untimed(table: Table) -> bool:
    """Whether the caller wants the steps in the file's order. A column of that name comes first."""
    return [*map(headings.key, table.options.time)] == [NO_TIME] and NO_TIME not in map(
        headings.key, table.names
    )


def _label(table: Table, columns: list[int], default: str) -> str:
    names = [table.names[column] for column in columns]
    return NAME_JOINER.join(names) if names and not any(map(roles.is_unnamed, names)) else default


def _distinct_names(table: Table, columns: list[int]) -> list[str]:
    names = pd.Index([table.names[column] for column in columns], dtype=object)
    if "" in names:
        raise DataError(
            f"column {table.column_name(columns[names.tolist().index('')])} has numbers but no name; "
            f"give it one, or pick the others with {option('value')}"
        )
    if names.has_duplicates:
        raise DataError(f"the header has {quoted(names[names.duplicated()][0])} more than once")
    return names.tolist()


def _note_similar_ids(table: Table, ids: pd.Index) -> None:
    """A typo in an id would split its series in two."""
    seen: dict[str, str] = {}
    for id in ids.tolist() if ids.inferred_type == "string" else ():
        plain = " ".join(unicodedata.normalize("NFKC", id).casefold().split()).rstrip(".,;")
        if seen.setdefault(plain, id) != id:
            table.notes.append(f"ids such as {listed([seen[plain], id])} look alike, but are separate series")
            return


def _ids(table: Table, columns: list[int]) -> tuple[np.ndarray, pd.Index]:
    """Which id each row has, and the ids in order."""
    codes, texts = table.joined(columns, ["{}"] + ["/{}"] * (len(columns) - 1))
    codes, ids = table.ids(columns[0]) if len(columns) == 1 else (codes, pd.Index(texts.tolist()))
    if ids.has_duplicates:
        raise DataError(f"joined with '/', different ids both become {quoted(ids[ids.duplicated()][0])}")
    ids, order = ids.sort_values(return_indexer=True)
    check_size(len(ids), np.bincount(codes).max(), len(codes))
    _note_similar_ids(table, ids)
    return order.argsort()[codes], ids


def _id_parts(table: Table, columns: list[int], codes: np.ndarray, ids: pd.Index) -> pd.DataFrame:
    examples = np.zeros(len(ids), np.int64)
    examples[codes] = np.arange(len(codes))
    each = {table.names[column]: table.ids(column) for column in columns}
    return pd.DataFrame({name: labels.take(own[examples]) for name, (own, labels) in each.items()}, ids)


def _leave_out(table: Table, columns: list[int], why: str) -> None:
    if columns:
        names = [table.names[column] or f"column {table.column_name(column)}" for column in columns]
        table.notes.append(f"left out, as {why}: {listed(names, 6)}")


def _times_across(table: Table, across: list[int], is_dated: bool) -> pd.Index:
    if _is_untimed(table):
        return pd.Index(np.arange(len(across)))
    if not is_dated:
        return steps_across.times(table, across)
    names = np.array([table.names[column] for column in across], object)
    try:
        return dates.parse(names, "", table.options.date_order, table.notes)
    except dates.BadDate as bad:
        raise DataError(f"in the header, {bad.about(names)}") from None


def _from_rows(
    table: Table, across: list[int], ids: list[int], free: list[int], is_dated: bool
) -> ParsedTable:
    """A row for each series, and a column for each period."""
    if table.options.inputs:
        raise DataError(
            f"the table has a row for each series, so it has no column for {option('n')} or {option('x')}"
        )
    names, times = _distinct_names(table, across), _times_across(table, across, is_dated)
    if times.has_duplicates:
        raise DataError(
            f"the header has the time {quoted(names[times.duplicated().argmax()])} more than once"
        )
    check_size(len(table), len(across), len(table) * len(across))
    codes, labels = _ids(table, ids) if ids else (np.zeros(1, int), pd.Index(["y"]))
    if len(labels) < len(table):
        row = pd.Index(codes).duplicated().argmax()
        raise table.cell_error(row, ids[0], f"{quoted(labels[codes[row]])} is the id of an earlier row too")
    unused = sorted(set(free) - set(across) - set(ids))
    _leave_out(table, [column for column in unused if table.kinds[column] == NUMBER], "they are not periods")
    values, order = table.numbers(across)[codes.argsort()], times.argsort()
    id = _label(table, ids, "unique_id")
    columns = {id: labels.repeat(len(times)), "ds": times[np.tile(order, len(labels))]}
    frame = pd.DataFrame(columns | {"y": values[:, order].ravel()})
    parts = _id_parts(table, ids, codes, labels) if len(ids) > 1 else None
    return ParsedTable(frame, id, "ds", ["y"], [], table.notes, parts)


@dataclass
class _ColumnRoles:
    """The columns by their roles. `free` has those with none yet."""

    table: Table
    id: list[int]
    time: list[int]
    value: list[int]
    inputs: list[int]
    #: Those that are neither ids nor observations, whatever they hold.
    aside: list[int] = field(default_factory=list)

    @property
    def free(self) -> list[int]:
        taken = {*self.id, *self.time, *self.value, *self.inputs, *self.aside}
        return [column for column in range(len(self.table.names)) if column not in taken]

    @property
    def numeric(self) -> list[int]:
        """The free columns that could be observations. The row numbers that pandas and R write are not."""
        kinds, names = self.table.kinds, self.table.names
        return [
            c for c in self.free if kinds[c] in roles.NUMERIC and not (c == 0 and roles.is_unnamed(names[0]))
        ]

    @property
    def calendar(self) -> list[int]:
        """Columns such as the year and the month beside a date, which only repeat it."""
        found = [c for c in self.numeric[:100] if self.time and headings.part(self.table.names[c])]
        return [c for c in found if all(text.isdigit() for text in self.table.labels(c)[1][:100])]

    def numbers(self, columns: list[int]) -> np.ndarray:
        return self.table.numbers(columns, [*self.value, *self.inputs, *self.numeric])

    def labelled(self) -> dict[int, pd.Index | np.ndarray]:
        """The inputs that hold categories. One that has numbers too has bad cells instead."""
        table, found = self.table, {}
        for column in headings.positions(table.names, table.options.categorical, "inputs"):
            if table.kinds[column] in (NUMBER, DATE, CLOCK) or column in self.value:
                continue
            try:
                table.numbers([column])
            except DataError:
                if table.has_numbers(column):
                    raise
                found[column] = table.other(column)
        return found

    def no_values(self) -> DataError:
        for column in self.free if len(self.free) == 1 else ():
            self.numbers([column])  # to name the first bad cell
        return DataError(f"no column has observations; the columns are {listed(self.table.names)}")


def _from_calendar(parts: _ColumnRoles, years: pd.Index, months: dict[int, int]) -> ParsedTable:
    """One series, from a row for each year and a column for each month or quarter."""
    table = parts.table
    if years.has_duplicates:
        raise roles.repeated_time(table, years, "remove one of them")
    _leave_out(
        table, [column for column in parts.free if column not in months], "they are not months or quarters"
    )
    table.notes.append(
        f"years down and their parts across are read as one series; {option('value')} keeps the columns apart"
    )
    counted = (years.to_numpy()[:, None] - 1970) * 12 + np.array(list(months.values())) - 1
    times = pd.DatetimeIndex(counted.ravel().astype("M8[M]").astype("M8[us]"), name="ds")
    frame = pd.DataFrame({"y": parts.numbers(list(months)).ravel()}, times).sort_index()
    # The rest of the last year is still to come, rather than missing.
    return ParsedTable(frame.loc[: frame.last_valid_index()], None, "ds", ["y"], [], table.notes)


def _wide(parts: _ColumnRoles, times: pd.Index | None) -> ParsedTable:
    table, values = parts.table, parts.value
    if not values:
        codes = [column for column in parts.numeric[:100] if headings.is_code(table.names[column])]
        codes += parts.calendar
        values = [column for column in parts.numeric if column not in codes]
        if not values and not parts.inputs:
            raise parts.no_values()
        texts = [column for column in parts.free if table.kinds[column] not in roles.NUMERIC]
        why = f"they are not series ({option('id')} or {option('time')} gives one a role)"
        _leave_out(table, sorted(codes + texts), why)
    if times is None and any(
        table.kinds[c] not in roles.NUMERIC and headings.is_time(table.names[c]) for c in parts.free
    ):
        table.notes.append(_IN_FILE_ORDER)
    labelled = parts.labelled()
    inputs = [column for column in parts.inputs if column not in (*values, *labelled)]
    names = _distinct_names(table, values + inputs)
    check_size(len(values), len(table), len(table) * len(values))
    numbers, time = parts.numbers(values + inputs), _label(table, parts.time, "ds") if parts.time else None
    if time == "ds" or (time is not None and headings.key(time) == "ds"):
        names = ["y" if name == "Y" and "y" not in names else name for name in names]
    labels = {table.names[column]: own for column, own in labelled.items()}
    if times is None:
        frame = pd.DataFrame(table.with_empty_steps(numbers), columns=names, copy=False)
        if labels:
            rows = table.with_empty_steps(np.arange(len(table), dtype=float)[:, None])[:, 0]
            frame = frame.assign(**{name: pd.Series(own).reindex(rows).array for name, own in labels.items()})
    else:
        if times.has_duplicates:
            raise roles.repeated_time(table, times, "remove one of them")
        frame = pd.DataFrame(numbers, times.rename(time), names, copy=False).assign(**labels).sort_index()
    return ParsedTable(
        frame, None, time, names[: len(values)], [table.names[c] for c in parts.inputs], table.notes
    )


def _carried(parts: _ColumnRoles, column: int) -> pd.Index | np.ndarray:
    """A column of a long table that has no role."""
    table = parts.table
    if column in parts.aside:
        return table.times([column]) if table.names[column] == "cutoff" else table.other(column)
    is_numeric = table.kinds[column] in roles.NUMERIC and not table.is_coded(column)
    return parts.numbers([column])[:, 0] if is_numeric else table.other(column)


def _long(parts: _ColumnRoles, times: pd.Index | None) -> ParsedTable:
    table, (codes, ids) = parts.table, _ids(parts.table, parts.id)
    values = parts.value or [column for column in parts.free if headings.key(table.names[column]) == "y"]
    calendar = parts.calendar
    values = values or [c for c in parts.numeric if table.kinds[c] == NUMBER and c not in calendar]
    values = values or parts.numeric
    if not values and not parts.inputs:
        raise parts.no_values()
    if values is not parts.value and len(values) == 1 and headings.key(table.names[values[0]]) != "y":
        # A column with more bad cells than numbers may be the one that was meant.
        values += [c for c in parts.free if table.kinds[c] == TEXT and table.has_numbers(c)]
    is_chosen = bool(parts.value) or len(values) == 1
    labelled = parts.labelled()
    strict = [column for column in dict.fromkeys(values * is_chosen + parts.inputs) if column not in labelled]
    names = _distinct_names(table, [*strict, *labelled])
    columns = dict(zip(names, [*parts.numbers(strict).T, *labelled.values()], strict=True))
    id, time = _label(table, parts.id, "unique_id"), _label(table, parts.time, "ds")
    for column in sorted(parts.free + parts.aside):
        name = table.names[column]
        if column in strict or roles.is_unnamed(name) or name in (*columns, id, time):
            continue
        try:
            columns[name] = _carried(parts, column)
        except DataError:
            if column in values:
                raise
            columns[name] = table.other(column)
    if times is None:
        times = pd.Index(pd.Series(codes).groupby(codes).cumcount())
        is_settled = _is_untimed(table) or headings.is_estimates(table.names)
        if not is_settled and (len(columns) > len(names) or len(values) > 1):
            table.notes.append(f"{_IN_FILE_ORDER}; {option('time')} names one")
    frame = pd.DataFrame({id: ids.take(codes), time: times} | columns, copy=False)
    ticks = times.to_numpy() if times.dtype.kind == "i" else times.asi8
    if ((codes[1:] < codes[:-1]) | ((codes[1:] == codes[:-1]) & (ticks[1:] < ticks[:-1]))).any():
        frame = frame.take(np.lexsort((ticks, codes))).reset_index(drop=True)
    names = _distinct_names(table, values)
    id_parts = _id_parts(table, parts.id, codes, ids) if len(parts.id) > 1 else None
    inputs = [table.names[column] for column in parts.inputs]
    return ParsedTable(frame, id, time, names, inputs, table.notes, id_parts)


def _times(parts: _ColumnRoles, is_given: bool) -> pd.Index | None:
    table = parts.table
    try:
        return table.times(parts.time) if parts.time else None
    except DataError as error:
        column = parts.time[0]
        if is_given or len(parts.time) > 1 or table.kinds[column] != NUMBER:
            raise
        try:
            numbers = table.numbers([column])[:, 0]
        except DataError:
            raise error from None
        # Times such as 1949.083 or 0.25 seconds cannot be kept, but they show that the rows are in order.
        if not (np.diff(numbers) > 0).all() or 3 * np.count_nonzero(numbers % 1) < len(numbers):
            raise
        _leave_out(table, [column], "times with fractions cannot be kept, so steps are numbered from 0")
        return pd.Index(np.arange(len(table)))


def _are_patterns(names: tuple[str, ...]) -> bool:
    return all("#" in name for name in names)


def _from_steps_across(parts: _ColumnRoles) -> ParsedTable | None:
    """A row for each id and no times: the columns are the steps, if there are several."""
    table = parts.table
    numeric = [column for column in parts.numeric if not headings.TOTAL.match(table.names[column])]
    across = parts.value or steps_across.step_columns(table, numeric)
    across = sorted(across) if _are_patterns(table.options.value) else across
    if len(across) < 2:
        return None
    table.notes.append(
        f"each id has one row, so its steps are the columns {roles.names_of(table, across[:1])} to "
        f"{roles.names_of(table, across[-1:])}"
    )
    unused = sorted(set(parts.numeric) - set(numeric if parts.value else ()))
    return _from_rows(table, across, parts.id, unused, is_dated=False)


def _set_aside(table: Table, free: list[int]) -> list[int]:
    """The times that the caller does without, and the labels in jaxew's own results."""
    names = table.names
    if _is_untimed(table):
        timed = [c for c in free if table.kinds[c] in (DATE, CLOCK) or headings.is_time(names[c])]
        return timed + [c for c in free if timed and headings.part(names[c]) == "minute"]
    return [c for c in free if names[c] in ("component", "cutoff")] if headings.is_result(names) else []


def parse_layout(table: Table) -> ParsedTable:
    table.options = options = _with_earlier_names(table)
    is_untimed = _is_untimed(table)
    named = (
        [] if role == "time" and is_untimed else headings.positions(table.names, getattr(options, role), role)
        for role in ("id", "time", "value", "inputs")
    )
    parts = _ColumnRoles(table, *named)
    # One of several columns of ids may be a group too.
    inputs = set(parts.inputs) - set(parts.id if len(parts.id) > 1 and options.categorical else ())
    if both := sorted({*parts.id, *parts.time} & {*parts.value, *inputs} | {*parts.id} & {*parts.time}):
        raise DataError(f"the column {table.column_name(both[0])} is given two roles")
    is_given = bool(parts.time)
    parts.id = parts.id or roles.clear_id(table, parts.free)
    parts.aside = _set_aside(table, parts.free)
    parts.time = parts.time or ([] if is_untimed else roles.clear_time(table, parts.free))
    if not parts.time and (across := roles.periods_across(table, parts.value or parts.free)):
        others = sorted(set(parts.free) - set(across))
        ids = parts.id if options.id else roles.id_of_rows(table, parts.id + others)
        return _from_rows(table, across, ids, others, is_dated=True)
    parts.time = parts.time or ([] if is_untimed else roles.likely_time(table, parts.free))
    times = _times(parts, is_given)
    if times is not None and not is_given:
        roles.check_wraparound(table, parts.time, times)
    is_open = not (parts.id or parts.aside or parts.inputs) and _are_patterns(options.value)
    if times is None and is_open:
        parts.id = steps_across.id_column(table, parts.free, parts.value or parts.numeric)
    parts.id = parts.id or roles.id_columns(table, parts.free, times)
    has_years = times is not None and times.dtype.kind == "i" and 1000 < times.min() <= times.max() < 3000
    if (
        has_years
        and not (parts.id or parts.value or parts.inputs)
        and (months := roles.months_across(table, parts.numeric))
    ):
        return _from_calendar(parts, times, months)
    if not parts.id:
        return _wide(parts, times)
    is_row_each = times is None and len(table.joined(parts.id, ["/{}"] * len(parts.id))[1]) == len(table)
    if is_row_each and not headings.is_estimates(table.names) and (parsed := _from_steps_across(parts)):
        return parsed
    return _long(parts, times)
