"""Steps across a header that has no dates, such as d_1, d_2 or "Sales Jan", "Sales Feb"."""

import contextlib
import re

import numpy as np
import pandas as pd

from jaxew._files import dates, headings, roles
from jaxew._files.grid import TEXT
from jaxew._files.table import Table
from jaxew._options import option
from jaxew._tables.errors import DataError, quoted

_NUMBER, _ORDINAL = re.compile("[0-9]+"), re.compile("[0-9]+(st|nd|rd|th)?")
_BLOCKS_SHOWN = 6


def _blocks(table: Table, columns: list[int]) -> dict[str, list[int]]:
    """By their stem, the sets of columns whose names differ only in a number or a month."""
    found: dict[str, list[int]] = {}
    for column in columns:
        found.setdefault(headings.key(headings.stem(table.names[column])), []).append(column)
    found = {stem: block for stem, block in found.items() if "#" in stem and len(block) > 1}
    return found if 2 * sum(map(len, found.values())) > len(columns) else {}


def id_column(table: Table, free: list[int], numeric: list[int]) -> list[int]:
    """The column of ids, if its name or those of the numbered columns show that each row is a series."""
    labels = [c for c in free[:100] if table.kinds[c] == TEXT or headings.is_code(table.names[c])]
    if not labels or any(headings.is_time(table.names[column]) for column in labels):
        return []
    stems = _blocks(table, [column for column in numeric if column not in labels])
    words = [word for stem in stems for word in re.split("[#_.]", stem)]
    if any(word in ("d", "w", "m") or headings.is_time(word) for word in words):
        return roles.id_of_rows(table, labels)
    named = [c for c in labels if stems and table.kinds[c] == TEXT and headings.is_label(table.names[c])]
    return named if len(named) == 1 and len(table.labels(named[0])[1]) == len(table) else []


def step_columns(table: Table, columns: list[int]) -> list[int]:
    """The one block among the columns, or all of them if they form none."""
    blocks = list(_blocks(table, columns).values()) or [columns]
    if len(blocks) > 1:
        spans = [" to ".join(quoted(table.names[b[end]]) for end in (0, -1)) for b in blocks[:_BLOCKS_SHOWN]]
        ways = [option("value", headings.stem(table.names[block[0]])) for block in blocks[:_BLOCKS_SHOWN]]
        raise DataError(
            f"each id has one row, with {len(blocks):,} blocks of steps: {', and '.join(spans)}; "
            f"pick one with {' or '.join(ways)}"
        )
    # One amid the block is a step with an odd name, such as a month in another language.
    return [column for column in columns if blocks[0][0] <= column <= blocks[0][-1]]


def times(table: Table, columns: list[int]) -> pd.Index:
    """The numbers in the columns' names if they rise, or else their places from 0."""
    names = [table.names[column] for column in columns]
    numerals = _NUMBER.findall(" ".join(names))
    shapes = {headings.key(_ORDINAL.sub("#", name)) for name in names}
    if len(numerals) == len(names) and len(shapes) == 1:
        heading = "week" if names[0].casefold().startswith("w") else ""
        with contextlib.suppress(dates.BadDate):
            found = dates.parse(np.array(numerals, object), heading, None, table.notes)
            is_sorted_text = (
                names == sorted(names) and (np.diff(np.sort(np.array(numerals, float))) == 1).all()
            )
            if found.is_unique and (found.is_monotonic_increasing or is_sorted_text):
                return found
            # They may count down to now, as M-12 to M-1 do, or start again, as weeks 51, 52, 1 do.
            table.notes.append(
                "the numbers in the columns' names do not rise, so the leftmost is taken as the oldest"
            )
    return pd.Index(np.arange(len(columns)))
