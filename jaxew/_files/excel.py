"""Workbooks: .xlsx through openpyxl and .xls through xlrd. Each sheet becomes a grid."""

import datetime
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import replace
from typing import IO, Any

from jaxew._files.blocks import Block
from jaxew._files.cell_text import guarded
from jaxew._files.drift import Moments
from jaxew._files.grid import Grid
from jaxew._files.options import Options
from jaxew._tables.errors import DataError, import_extra, quoted

#: With a quote prefix, this format marks a cell whose text is to be read as it is.
TEXT_FORMAT = "@"
#: A cell's row and column, from 0.
Place = tuple[int, int]
# What a stored 0 becomes under a format for numbers, times and durations.
_ZEROS = (0, datetime.time(), datetime.timedelta())
# xlwt stores empty text for every formula, and for nothing else. From a spreadsheet it is a formula's value.
_XLWT_AS_AUTHOR = b"\x5c\x00\x70\x00None "


def _cell(value: Any, number_format: str | None) -> str | float:
    """As text, but for a number with a fraction, whose text could be misread as having thousands."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if not float(value).is_integer() or abs(value) >= 1e18:
            return float(value)
        is_padded = number_format and set(number_format) == {"0"}  # 7 shown as 007
        return str(int(value)).zfill(len(number_format or "") if is_padded else 0)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)


def _wanted(titles: dict[str, bool], options: Options) -> list[str]:
    """The sheet that `table=` names, or else all that are not hidden."""
    named = [title for title in titles if title.casefold() == str(options.table).casefold()]
    return named if isinstance(options.table, str) and named else [t for t, shown in titles.items() if shown]


def _no_value_yet(place: Place) -> str:
    row, column = place
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return (
        f"row {row + 1}, column {letters}: the formula has no value yet; open the workbook in a spreadsheet, "
        "recalculate it, and save it again"
    )


def _xlsx_rows(sheet: Any, moments: Moments, blanks: set[Place], zeros: set[Place] | None) -> Iterator[Any]:
    from openpyxl.utils.escape import unescape

    sheet.reset_dimensions()  # some programs state them wrongly, which would cut the sheet short
    for number, row in enumerate(sheet.iter_rows()):
        cells = []
        for column, cell in enumerate(row):
            value, format = cell.value, cell.number_format
            if value is None and hasattr(cell, "row") and cell.data_type == "n":
                blanks.add((number, column))
            elif zeros is not None and value in _ZEROS:
                zeros.add((number, column))
            elif format == TEXT_FORMAT and isinstance(value, str) and cell.style_array.quotePrefix:
                value = guarded(unescape(value))
            moments.add(number, column, value)
            cells.append(_cell(value, format))
        while cells and cells[-1] == "":
            cells.pop()
        yield cells


def _placeholders(sheet: Any, blanks: set[Place], zeros: set[Place]) -> list[Place]:
    """The formulas that hold 0 for want of a value. One that holds nothing is an error wherever it is."""
    sheet.reset_dimensions()
    columns = defaultdict(list)
    for row in sheet.iter_rows():
        for cell in row:
            if cell.data_type == "f":
                columns[cell.column].append(place := (cell.row - 1, cell.column - 1))
                if place in blanks:
                    raise DataError(f"sheet {quoted(sheet.title)}, {_no_value_yet(place)}")
    # A program that works out its formulas' values may well have a 0 among them.
    unknown = [places for places in columns.values() if zeros.issuperset(places)]
    return sorted(p for places in unknown if len(places) > 1 or len(unknown) == len(columns) for p in places)


def check_formulas(block: Block, unused: Container[int]) -> None:
    """Refuse a table that has formulas without values, unless in its totals or in the `unused` columns."""
    for place in block.grid.placeholders:
        if (block.header or 0) <= place[0] <= block.rows[-1] and place[1] not in unused:
            raise DataError(_no_value_yet(place))


def _has_stale_formulas(book: zipfile.ZipFile) -> bool:
    """Whether it has formulas, and asks for them to be worked out. openpyxl says so of any workbook."""
    sheets = (book.read(name) for name in book.namelist() if "/worksheets/" in name)
    asks = re.search(rb'fullCalcOnLoad="(1|true)"', book.read("xl/workbook.xml"))
    return bool(asks) and any(b"</f>" in sheet or b":f>" in sheet for sheet in sheets)


def _xlsx(file: IO[bytes], options: Options) -> Iterator[Grid]:
    openpyxl = import_extra("openpyxl", "an Excel file", "excel")
    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    is_stale = _has_stale_formulas(zipfile.ZipFile(file))
    for title in _wanted({sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}, options):
        moments, blanks, zeros = Moments(), set[Place](), set[Place]()
        rows = _xlsx_rows(book[title], moments, blanks, zeros if is_stale else None)
        grid = moments.settled(Grid.of(rows, options.missing, sheet=title))
        if blanks or zeros:
            formulas = openpyxl.load_workbook(file, read_only=True)[title]
            grid = replace(grid, placeholders=_placeholders(formulas, blanks, zeros))
        yield grid


def _xls(file: IO[bytes], options: Options) -> Iterator[Grid]:
    xlrd = import_extra("xlrd", "an .xls file", "excel")
    content = file.read()
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
    is_from_xlwt = _XLWT_AS_AUTHOR in content

    def read(sheet: Any, place: Place, moments: Moments) -> str | float:
        cell = sheet.cell(*place)
        value = cell.value
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(value, book.datemode)
            moments.add(*place, value := moment.time() if value < 1 else moment)
        elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
            value = bool(value)
        elif cell.ctype == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code[value]
        elif cell.ctype == xlrd.XL_CELL_TEXT and not value and is_from_xlwt:
            raise DataError(f"sheet {quoted(sheet.name)}, {_no_value_yet(place)}")
        return _cell(value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)

    for title in _wanted({sheet.name: not sheet.visibility for sheet in book.sheets()}, options):
        sheet, moments = book.sheet_by_name(title), Moments()
        rows = ([read(sheet, (i, j), moments) for j in range(sheet.ncols)] for i in range(sheet.nrows))
        yield moments.settled(Grid.of(rows, options.missing, sheet=title))


def grids(file: IO[bytes], kind: str, options: Options) -> list[Grid]:
    try:
        with warnings.catch_warnings():
            # They are about styles and charts, which are not read.
            warnings.filterwarnings("ignore", module="openpyxl")
            return list((_xlsx if kind == "xlsx" else _xls)(file, options))
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in these libraries
        raise DataError(f"it is not an Excel workbook, or is damaged or locked ({error!r})") from error
