"""`read_table`."""

import os
import warnings
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import IO, Any

import pandas as pd

from jaxew._files import blocks, excel, headings, limits
from jaxew._files.blocks import Block
from jaxew._files.delimited import Delimited
from jaxew._files.grid import Grid
from jaxew._files.layouts import ParsedTable, parse_layout
from jaxew._files.options import Options, as_names
from jaxew._files.parquet import Parquet
from jaxew._files.source import name_of, opened
from jaxew._files.table import Table
from jaxew._files.text_table import TextTable
from jaxew._options import option
from jaxew._tables.errors import MAX_OBSERVATIONS, MAX_SERIES, DataError, NoRows, quoted

_TABLES_SHOWN = 20


def _described(number: int, block: Block) -> str:
    sheet = "" if block.grid.sheet is None else f"sheet {quoted(block.grid.sheet)}, "
    title = f", {quoted(block.title)}" if block.title else ""
    return f"\n  {number}: {sheet}rows {block.rows[0] + 1} to {block.rows[-1] + 1}{title}"


def _chosen(grids: list[Grid], options: Options) -> Block:
    """The one table, or the one that `table=` gives the number, the sheet or a part of the title of."""
    found = [block for grid in grids if len(grid) for block in blocks.find(grid, options.header)]
    if not found:
        is_bare = sum(map(len, grids)) == 1
        raise (NoRows if is_bare else DataError)("it has no rows of numbers under a header")
    wanted, matches = options.table, found
    if isinstance(wanted, str):
        key = headings.key(wanted)
        titles = [(headings.key(block.grid.sheet or ""), headings.key(block.title)) for block in found]
        matches = [block for block, own in zip(found, titles, strict=True) if key in own]
        if not matches and wanted.isdecimal():
            matches = found[int(wanted) - 1 : int(wanted)]
        elif not matches:
            matches = [block for block, own in zip(found, titles, strict=True) if key in " ".join(own)]
    elif wanted is not None:
        matches = found[wanted - 1 : wanted]
    if len(matches) == 1:
        return matches[0]
    problem = "" if wanted is None else f"{option('table', wanted)} matches {len(matches) or 'none'}, and "
    shown = "".join(_described(number, block) for number, block in enumerate(found[:_TABLES_SHOWN], 1))
    raise DataError(
        f"{problem}it has {len(found):,} table{'s' * (len(found) > 1)}; pick one by its number or title "
        f"with {option('table')}{shown}" + "\n  ..." * (len(found) > _TABLES_SHOWN)
    )


def _check_limits(text: Delimited, top: Block, lines: int) -> None:
    head, above = TextTable(top, text.options), int(top.rows[0])

    def pieces_of(column: int) -> Generator[pd.Series]:
        is_repetitive = 10 * len(head.labels(column)[1]) < len(head)
        return text.column(head.position(column), above, is_repetitive=is_repetitive)

    limits.check(head, lines - above, pieces_of)


def _text_table(file: IO[bytes], options: Options) -> Table:
    text = Delimited.sniffed(file, options)
    size = file.seek(0, os.SEEK_END)
    # A row or a cell takes two bytes at least, so a small file is within every limit.
    lines = text.count_lines() if size > MAX_SERIES else 0
    if (lines > MAX_SERIES or size > MAX_OBSERVATIONS) and (
        found := blocks.find(text.head(), options.header)
    ):
        _check_limits(text, found[-1], lines)
    return TextTable(_chosen([text.grid()], options), options)


def _parquet_table(source: Any, options: Options) -> Table:
    parquet = Parquet(source, options)
    head = parquet.head()
    limits.check(head, parquet.count_rows(), lambda column: parquet.column(head.frame.columns[column]))
    return parquet.table()


def read(source: Any, options: Options, name: str) -> ParsedTable:
    """The table under the file's own names. Errors and notes begin with the file's."""
    try:
        with opened(source) as (file, kind):
            if kind in ("xlsx", "xls"):
                block = _chosen(excel.grids(file, kind, options), options)
                name += f", sheet {quoted(block.grid.sheet)}"
                sheet = TextTable(block, options)
                unused = [i for i, column in enumerate(sheet.names) if headings.is_unused(column, options)]
                excel.check_formulas(block, set(map(sheet.position, unused)))
                table: Table = sheet
            else:
                table = (_parquet_table if kind == "parquet" else _text_table)(file, options)
        parsed = parse_layout(table)
    except DataError as error:
        raise (NoRows if isinstance(error, NoRows) else DataError)(f"{name}: {error}") from error.__cause__
    return replace(parsed, notes=[f"{name}: {note}" for note in dict.fromkeys(parsed.notes)])


def _with_usual_names(parsed: ParsedTable) -> pd.DataFrame:
    frame = parsed.frame
    if parsed.id is None:
        return frame if parsed.time is None else frame.rename_axis("ds")
    names = {parsed.id: "unique_id", parsed.time: "ds"}
    names |= {parsed.values[0]: "y"} if len(parsed.values) == 1 else {}
    displaced = {name: f"{name}_" for name in names.values() if name in frame.columns and name not in names}
    frame.columns = [(names | displaced).get(name, name) for name in frame.columns]
    return frame


def read_table(
    source: str | os.PathLike[str] | IO[Any],
    *,
    id: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    table: int | str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    missing: Any = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """A CSV, TSV, Parquet or Excel file as a frame for `fit_many`, in time order.

    Every option is for what the file leaves open, and an error or a warning then names it.

    Args:
        source: A path or an open file. Its content tells its format.
        id: The column of ids, or several that are joined with "/".
        time: The column of times, or several, such as a date and a time of day. "none" takes the steps in
            the file's order.
        value: The column of observations, or several. In "Sales #", # stands for any number or month.
        table: Which of several tables: its number from 1, its sheet, or a part of its title.
        header: The header's row, from 1, or 0 if there is none.
        decimal: The decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        missing: More texts or numbers that mean a missing value.
        encoding: For text that is not in UTF-8, UTF-16 or Windows-1252.

    Returns:
        With ids, a long frame of `unique_id`, `ds`, `y` and the other columns. Otherwise a column for each
        series, with the times as the index.

    Raises:
        DataError: A cell is bad, the file is ambiguous or damaged, or it is past a limit.
    """
    names = as_names(id), as_names(time), as_names(value)
    # With an exponent, a float's point cannot be taken for a thousands separator.
    marks = [
        f"{m:.17e}" if isinstance(m, float) else m
        for m in (missing if pd.api.types.is_list_like(missing) else [missing])
        if m is not None
    ]
    options = Options(*names, table, header, decimal, date_order, as_names(marks), encoding)
    parsed = read(source, options, name_of(source))
    for note in parsed.notes:
        warnings.warn(note, stacklevel=2)
    return _with_usual_names(parsed)
