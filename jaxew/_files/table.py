"""A table's columns, whatever the format: what each holds, and each as labels, times or numbers."""

import abc
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxew._files import dates, headings
from jaxew._files.date_formats import month_of
from jaxew._files.grid import CLOCK, TEXT
from jaxew._files.options import Options
from jaxew._options import option
from jaxew._tables.errors import DataError, listed, quoted

# How a time that is split over columns is put together, by the name of each column after the first.
_TEMPLATES = {
    "quarter": "-Q{}",
    "month": "-{}",
    "week": "-W{}",
    "day": "-{}",
    "hour": " {}",
    "minute": ":{:0>2}",
}


class Table(abc.ABC):
    names: list[str]
    #: What each column mostly holds, as `grid.column_kinds` has it.
    kinds: np.ndarray
    options: Options
    #: Guesses that could change a result, which become warnings.
    notes: list[str]

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def row_number(self, row: int) -> int:
        """The row's number in the file, from 1."""

    @abc.abstractmethod
    def labels(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Which text each row has, and the distinct texts in the order that they first appear."""

    @abc.abstractmethod
    def numbers(self, columns: Sequence[int], context: Sequence[int] = ()) -> np.ndarray:
        """[row, column] in float64. The `context` columns may show the decimal mark, if these do not."""

    @abc.abstractmethod
    def is_coded(self, column: int) -> bool:
        """Whether a column of numbers is written as codes are, such as 007."""

    def has_numbers(self, column: int) -> bool:
        """Whether a column that is mostly text has some numbers."""
        return False

    def ids(self, column: int) -> tuple[np.ndarray, pd.Index]:
        """`labels`, in the type that the file gave them."""
        codes, texts = self.labels(column)
        return codes, pd.Index(texts.tolist())

    def other(self, column: int) -> pd.Index | np.ndarray:
        """A column that has no role, and is not read as numbers."""
        codes, texts = self.labels(column)
        return pd.Index([text or None for text in texts]).take(codes)

    def with_empty_steps(self, values: np.ndarray) -> np.ndarray:
        """For a table with no times: its values, and a row of NaN for each row of empty cells."""
        return values

    def position(self, column: int) -> int:
        """Where a column is in the file, which may have empty ones too."""
        return column

    def column_name(self, column: int) -> str:
        return quoted(self.names[column]) if self.names[column] else str(self.position(column) + 1)

    def cell_error(self, row: int, column: int, cause: str) -> DataError:
        return DataError(f"row {self.row_number(row)}, column {self.column_name(column)}: {cause}")

    def joined(self, columns: Sequence[int], templates: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """`labels` for several columns, each put into its template. An empty cell is an error."""
        codes, texts = np.zeros(len(self), np.int64), np.array([""], object)
        for column, template in zip(columns, templates, strict=True):
            own, parts = self.labels(column)
            if (parts == "").any():
                raise self.cell_error((parts == "")[own].argmax(), column, "the cell is empty")
            if template == "{}":
                codes, texts = own, parts
                continue
            codes, pairs = pd.factorize(codes * len(parts) + own)
            parts = np.array([template.format(part) for part in parts], object)
            texts = texts[pairs // len(parts)] + parts[pairs % len(parts)]
        return codes, texts

    def part(self, column: int) -> str:
        """The part of a date that a column holds, by cells such as Jan, M01 and Q1, or else by its name."""
        if self.kinds[column] == TEXT and 1 < len(texts := self.labels(column)[1]) <= 12:
            if all(re.fullmatch("M(0[1-9]|1[0-2])", text) or month_of(text.rstrip(".")) for text in texts):
                return "month"
            if all(re.fullmatch("Q(tr)? ?[1-4]", text, re.IGNORECASE) for text in texts):
                return "quarter"
        return headings.part(self.names[column])

    def _template(self, column: int, is_last: bool) -> str:
        part = self.part(column)
        if self.kinds[column] == CLOCK:
            return " {}"
        if self.kinds[column] == TEXT and part in ("quarter", "week"):  # the cells have the letter
            return "-{}"
        return _TEMPLATES.get(part, "") + ":00" * (part == "hour" and is_last)

    def times(self, columns: Sequence[int]) -> pd.Index:
        """Each row's time, from one column, a date and a time of day, or a year, a month and so on."""
        names = [self.names[column] for column in columns]
        templates = ["{}", *(self._template(column, column == columns[-1]) for column in columns[1:])]
        if "" in templates:
            raise DataError(
                f"the columns {listed(names)} do not make a time: give {option('time')} a date and then a "
                f"time of day, or a year and then columns named {listed(list(_TEMPLATES))}"
            )
        codes, texts = self.joined(columns, templates)
        # jaxew writes dates in full, so its 202001 is a number.
        heading = "step" if headings.is_result(self.names) else names[0]
        try:
            return dates.parse(texts, heading, self.options.date_order, self.notes).take(codes)
        except dates.BadDate as bad:
            row, cause = (codes == bad.position).argmax(), bad.about(texts)
            raise self.cell_error(row, columns[0], cause) from None
