"""Which columns hold the times and the ids, where the caller has not said."""

import re

import numpy as np
import pandas as pd

from jaxew._files import headings
from jaxew._files.date_formats import month_of
from jaxew._files.grid import CLOCK, DATE, EMPTY, MISSING, TEXT, kind_of
from jaxew._files.masks import is_mostly_digits, mask_of
from jaxew._files.number_formats import NUMBER
from jaxew._files.options import NO_TIME
from jaxew._files.table import Table
from jaxew._options import option
from jaxew._tables.errors import DataError, listed, quoted

_SPLIT_TIMES = (
    ("year", "month", "day", "hour", "minute"),
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "week"),
)
# The numbers after which each part of a date starts again.
_LAST = {
    "quarter": (4,),
    "month": (12,),
    "week": (52, 53),
    "day": (28, 29, 30, 31, 365, 366),
    "hour": (23, 24),
}
NUMERIC = (NUMBER, MISSING, EMPTY)


def is_unnamed(name: str) -> bool:
    return not name or bool(re.fullmatch(r"Unnamed: \d+", name))


def names_of(table: Table, columns: list[int]) -> str:
    return listed([table.names[column] for column in columns])


def clear_id(table: Table, free: list[int]) -> list[int]:
    """The column `unique_id`, whatever its cells look like."""
    return [column for column in free if headings.key(table.names[column]) == "unique_id"][:1]


def _the_one(table: Table, columns: list[int]) -> list[int]:
    if len(columns) > 1:
        raise DataError(
            f"the columns {names_of(table, columns)} could each be the time; name one with "
            f"{option('time')}, or several that make one"
        )
    return columns


def _with_time_of_day(table: Table, date: int, free: list[int]) -> list[int]:
    named = {headings.part(table.names[column]): column for column in free if column != date}
    clocks = [column for column in free if table.kinds[column] == CLOCK]
    timed = [column for column in clocks if headings.is_time(table.names[column])]
    if len(timed) == 1:
        return [date, *timed]
    if (
        not (clocks or "hour" in named)
        or len(texts := table.labels(date)[1]) == len(table)
        or ":" in texts[0]
    ):
        return [date]
    return [date, *(_the_one(table, clocks) or [named[part] for part in ("hour", "minute") if part in named])]


def clear_time(table: Table, free: list[int]) -> list[int]:
    """The time's columns, where their names or their place leave no doubt that the rows are steps."""
    named = [column for column in free if headings.is_time(table.names[column])]
    dated = [column for column in free if table.kinds[column] == DATE]
    found = [column for column in named if headings.key(table.names[column]) == "ds"]
    found = found or [column for column in named if column in dated] or dated * (dated[:1] == [0])
    if len(found) > 1 and len(plain := [c for c in found if headings.plain(table.names[c]) == "date"]) == 1:
        found = plain
    if found or dated:
        return found and _with_time_of_day(table, _the_one(table, found)[0], free)
    by_part = {table.part(column): column for column in free[::-1]} if named else {}
    for parts in _SPLIT_TIMES:
        if set(parts) <= by_part.keys():
            return [by_part[part] for part in parts]
    for column in named:  # dates in a form that is not known must not pass for labels
        if table.kinds[column] == TEXT and is_mostly_digits(table.labels(column)[1][0]):
            return [column]
    numeric = [column for column in named if table.kinds[column] == NUMBER]
    dates = [column for column in numeric if headings.plain(table.names[column]) == "date"]
    if dates := dates or [column for column in free[:100] if _has_compact_dates(table, column)]:
        return _with_time_of_day(table, _the_one(table, dates)[0], free)
    # Months beside a fiscal year must not pass for ids.
    within = [by_part[part] for part in ("quarter", "month") if part in by_part and numeric]
    return _the_one(table, list(dict.fromkeys(numeric + within)))


def _has_compact_dates(table: Table, column: int) -> bool:
    """Whether a column with a name such as OrderDate has numbers such as 20201231."""
    if table.kinds[column] != NUMBER or not re.search("date|day|month|period", table.names[column], re.I):
        return False
    texts = table.labels(column)[1][:100].tolist()
    return len(texts[0]) in (6, 8) and headings.are_periods(texts)


def starts_again(numbers: np.ndarray) -> bool:
    """Whether they run as 11, 12, 1 do, forwards or backwards."""
    ways = (numbers, numbers[::-1])
    return len(numbers) > 2 and any((np.diff(own) < 0).sum() == 1 and own[-1] < own[0] for own in ways)


def check_wraparound(table: Table, columns: list[int], times: pd.Index) -> None:
    """Refuse months that run 11, 12, 1 with no year, or in one fiscal year: sorting would cut the series."""
    part = table.part(columns[-1])
    if len(columns) == 2 and part in ("month", "quarter"):
        size = 3 if part == "quarter" else 1
        steps = np.diff(times.unique().to_numpy().astype("M8[M]").astype(np.int64))
        ways = [way * steps for way in (1, -1)]
        wraps = any((own % 12 == size).all() and (own < 0).any() and (own == size).any() for own in ways)
    elif times.dtype.kind == "i" and times.max() in _LAST.get(part, ()):
        wraps = starts_again(times.unique().to_numpy())
    else:
        return
    if wraps:
        raise DataError(
            f"the column {table.column_name(columns[-1])} starts again, and no year turns with it; add a "
            f"column of dates, or keep the file's order with {option('time', NO_TIME)}, or, to sort the rows "
            f"by {names_of(table, columns)} all the same, give {option('time')}"
        )


def likely_time(table: Table, free: list[int]) -> list[int]:
    """Failing that: the only column of dates, or a first column that counts the rows."""
    if dated := _the_one(table, [column for column in free if table.kinds[column] == DATE]):
        return _with_time_of_day(table, dated[0], free)
    if free[:1] != [0] or table.kinds[0] != NUMBER or len(table.names) == 1:
        return []
    if is_unnamed(table.names[0]):
        return [0]
    texts = table.labels(0)[1]
    if (
        len(texts) < 3
        or headings.is_code(table.names[0])
        or not any(headings.are_periods(texts[::way].tolist()) for way in (1, -1))
    ):
        return []
    if len(texts) < len(table) and len(texts[0]) < 6:
        return []
    table.notes.append(
        f"the column {table.column_name(0)} counts periods, so it is read as the time; "
        f"{option('time')} or {option('value')} settles it"
    )
    return [0]


def periods_across(table: Table, free: list[int]) -> list[int]:
    """The columns that are named after periods, in a table with a row for each series."""
    numeric = [column for column in free if table.kinds[column] in NUMERIC]
    dated = [column for column in numeric if kind_of(mask_of(table.names[column])) == DATE]
    if 2 * len(dated) >= len(numeric):
        return dated
    counted = [column for column in numeric if table.names[column].isdigit()]
    names = [table.names[column] for column in counted]
    if 2 * len(counted) < len(numeric) or not headings.are_periods(names):
        return []
    has_labels = table.options.id or TEXT in table.kinds or any(map(headings.is_label, table.names))
    return counted if has_labels else []


def months_across(table: Table, columns: list[int]) -> dict[int, int]:
    """By column, the first month of each, if they are named after all the months or quarters of a year."""
    names = {column: table.names[column].upper().rstrip(".") for column in columns[:20]}
    quarters = {
        column: 3 * int(name[1]) - 2 for column, name in names.items() if re.fullmatch("Q[1-4]", name)
    }
    months = {column: month for column, name in names.items() if name.isalpha() and (month := month_of(name))}
    for found, count in ((months, 12), (quarters, 4)):
        if len(found) == len(set(found.values())) == count:
            return found
    return {}


def id_of_rows(table: Table, free: list[int]) -> list[int]:
    """In a table with a row for each series: the first column that tells them apart."""
    ranked = sorted(free, key=lambda c: (headings.key(table.names[c]) != "unique_id", table.kinds[c] != TEXT))
    ranked = [c for c in ranked if table.kinds[c] == TEXT or c == 0 or headings.is_label(table.names[c])]
    for column in ranked:
        if len(table.labels(column)[1]) == len(table):
            return [column]
    if len(table) > 1:
        raise DataError(
            "the header has times, so each row is a series, but no column tells the rows apart; "
            f"name one or several with {option('id')}"
        )
    return []


def _repeats(codes: np.ndarray, times: np.ndarray) -> int:
    return len(codes) - len(pd.unique(codes * (times.max() + 1) + times))


def repeated_time(table: Table, times: pd.Index, advice: str) -> DataError:
    later = times.duplicated().argmax()
    rows = f"rows {table.row_number((times == times[later]).argmax())} and {table.row_number(later)}"
    return DataError(f"the time {str(times[later]).removesuffix(' 00:00:00')} is in {rows}; {advice}")


def _id_where_times_repeat(table: Table, free: list[int], times: pd.Index) -> list[int]:
    steps, distinct = pd.factorize(times)
    repeats = len(times) - len(distinct)
    labelled = [column for column in free if headings.is_label(table.names[column])]
    # A few repeats are more likely a mistake than a second series, whatever a column of remarks says.
    is_panel = 4 * repeats >= len(times)
    left = {}
    for column in free[:100]:
        if column in labelled or (
            is_panel and (table.kinds[column] & (TEXT | DATE) or table.is_coded(column))
        ):
            codes, texts = table.labels(column)
            if len(texts) > 1 and (len(texts) < len(times) or len(distinct) == 1):
                left[column] = _repeats(codes, steps)
    best = [column for column, count in left.items() if count == min(left.values()) and 10 * count <= repeats]
    if len(best) > 1 and len(named := [column for column in best if column in labelled]) == 1:
        best = named
    if len(best) == 1 and not (left[best[0]] and len(left) > 1):
        return best
    for column in labelled:  # as where cells were merged
        table.joined([column], ["{}"])
    if len(left) > 1:
        names = names_of(table, list(left))
        advice = f"name the column of ids with {option('id')}, or several that make one: {names}"
    else:
        advice = f"remove one of them or, if a column tells series apart, name it with {option('id')}"
    raise repeated_time(table, times, advice)


def id_columns(table: Table, free: list[int], times: pd.Index | None) -> list[int]:
    """The column of ids, or none if each column is a series."""
    if times is not None and times.has_duplicates:
        return _id_where_times_repeat(table, free, times)
    labelled = [
        column
        for column in free
        if (headings.is_label if table.kinds[column] == TEXT else headings.is_code)(table.names[column])
        and len(table.labels(column)[1]) < max(len(table), 2)
    ]
    if len(labelled) > 1:
        raise DataError(
            f"the columns {names_of(table, labelled)} could each be the id; name one with {option('id')}"
        )
    texts = [c for c in free if table.kinds[c] == TEXT and not headings.is_time(table.names[c])]
    texts = [column for column in texts if "" not in table.labels(column)[1]] if times is None else []
    if texts and not labelled and not table.options.value:
        raise DataError(
            f"there is no column of times, and the column {table.column_name(texts[0])} has text such as "
            f"{quoted(table.labels(texts[0])[1][0])}; if it names the series, say so with {option('id')}, "
            f"and if not, name their columns with {option('value')}"
        )
    return labelled
