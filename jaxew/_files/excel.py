"""Workbooks: .xlsx through openpyxl and .xls through xlrd. Each sheet becomes a grid."""

import datetime
import io
import warnings
from collections.abc import Iterator
from typing import IO, Any

from jaxew._files.grid import Grid
from jaxew._files.options import Options
from jaxew._tables.errors import DataError, import_extra, quoted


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


def _xlsx_rows(sheet: Any, blanks: set[tuple[int, int]]) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut the sheet short
    for row in sheet.iter_rows():
        blanks.update(
            (c.row, c.column) for c in row if c.value is None and hasattr(c, "row") and c.data_type == "n"
        )
        cells = [_cell(cell.value, cell.number_format) for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        yield cells


def _check_formulas(sheet: Any, blanks: set[tuple[int, int]]) -> None:
    """A formula that no spreadsheet has worked out yet would read as an empty cell."""
    sheet.reset_dimensions()
    for row in sheet.iter_rows():
        for cell in row:
            if cell.data_type == "f" and (cell.row, cell.column) in blanks:
                raise DataError(
                    f"sheet {quoted(sheet.title)}, row {cell.row}, column {cell.column_letter}: the formula "
                    "has no value yet; open the workbook in a spreadsheet, and save it again"
                )


def _xlsx(file: IO[bytes], options: Options) -> Iterator[Grid]:
    openpyxl = import_extra("openpyxl", "an Excel file", "excel")
    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    for title in _wanted({sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}, options):
        blanks: set[tuple[int, int]] = set()
        yield Grid.of(_xlsx_rows(book[title], blanks), options.missing, sheet=title)
        if blanks:
            _check_formulas(openpyxl.load_workbook(file, read_only=True)[title], blanks)


def _xls(file: IO[bytes], options: Options) -> Iterator[Grid]:
    xlrd = import_extra("xlrd", "an .xls file", "excel")
    book = xlrd.open_workbook(file_contents=file.read(), formatting_info=True, logfile=io.StringIO())

    def read(cell: Any) -> str | float:
        value = cell.value
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(value, book.datemode)
            value = moment.time() if value < 1 else moment
        elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
            value = bool(value)
        elif cell.ctype == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code[value]
        return _cell(value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)

    for title in _wanted({sheet.name: not sheet.visibility for sheet in book.sheets()}, options):
        rows = (list(map(read, row)) for row in book.sheet_by_name(title).get_rows())
        yield Grid.of(rows, options.missing, sheet=title)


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
