"""A table whose cells are text, or a workbook's mix of text and numbers."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxew._files import number_formats
from jaxew._files.blocks import Block
from jaxew._files.cell_text import factorized, tidy
from jaxew._files.grid import CLOCK, DATE, EMPTY, MISSING, TEXT, column_kinds
from jaxew._files.masks import mask_of
from jaxew._files.number_formats import AMBIGUOUS, FORMATTED, NUMBER, READS_WITH
from jaxew._files.options import Options
from jaxew._files.table import Table
from jaxew._options import option
from jaxew._tables.errors import DataError, check_size, quoted

_SENTINEL = re.compile(r"(?<![\d.,])-?99+0*(?:\.[09]+)?(?![\d%]|[.,]\d)")
_MARK_NAMES = {".": "point", ",": "comma"}


class TextTable(Table):
    def __init__(self, block: Block, options: Options) -> None:
        self.options, self.notes, self._remarks = options, list(block.notes), block.remarks
        grid, rows = block.grid, block.rows
        self._grid, lengths = grid, grid.lengths(rows)
        names = [] if block.header is None else [str(text) for text in grid.texts[grid.row(block.header)]]
        width = max(len(names), int(lengths.max()))
        check_size(0, 0, len(rows) * width // 4)  # ids, times and inputs are cells too
        codes = grid.rectangle(rows, width)
        kinds = grid.kinds[codes]
        has_data = (kinds & ~np.uint8(MISSING)).any(axis=1)
        self._rows, self.kinds = rows, column_kinds(kinds)
        if grid.separator is not None:
            self._check_lengths(names, lengths, kinds)
        if block.header is None:
            names = [f"column {i + 1}" * (kind != EMPTY) for i, kind in enumerate(self.kinds.tolist())]
        names = [" ".join(name.split()) for name in names] + [""] * (width - len(names))
        names[0] = names[0].removeprefix("# ")
        self._columns = np.flatnonzero(
            np.array(list(map(bool, names))) | (self.kinds & ~np.uint8(MISSING) > 0)
        )
        self.names, self.kinds = [names[i] for i in self._columns], self.kinds[self._columns]
        self._codes = codes if len(self._columns) == width else codes[:, self._columns]
        if (self.kinds == DATE).any() and not has_data.all():  # such as a row of dashes for units
            self._rows, self._codes = rows[has_data], self._codes[has_data]

    def _check_lengths(self, names: list[str], lengths: np.ndarray, kinds: np.ndarray) -> None:
        """A lost or an extra separator would move values to other columns."""
        width, has_header = len(names) or int(lengths[0]), bool(names)
        named = max((i + 1 for i, name in enumerate(names) if name), default=width)
        if self._grid.separator == "," and (self.kinds[named:] == NUMBER).any():
            width = named  # the second half of 1,234 may lie under a separator that ends the header
        needed = np.flatnonzero(self.kinds[:width] & (NUMBER | DATE)).max(initial=-1) + 1
        needed = named if lengths.max() < named else needed
        too_long = kinds[:, width:].max(axis=1, initial=EMPTY) != EMPTY
        if (wrong := too_long | (lengths < needed)).any():
            row = wrong.argmax()
            advice = (
                f"; a cell that holds {self._grid.separator!r} must be in quotes" if too_long[row] else ""
            )
            raise DataError(
                f"row {self.row_number(row)} ({quoted(self._grid.line(self._rows[row]))}) has "
                f"{lengths[row]:,} cell{'s' * int(lengths[row] != 1)}, but the "
                f"{'header' if has_header else 'first row'} has {width:,}{advice}"
            )

    def __len__(self) -> int:
        return len(self._rows)

    def row_number(self, row: int) -> int:
        return int(self._rows[row]) + 1

    def position(self, column: int) -> int:
        return int(self._columns[column])

    def labels(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        codes, used = pd.factorize(self._codes[:, column])
        merged, texts = factorized(np.array(list(map(str, self._grid.texts[used])), object))
        return merged[codes], texts

    def is_coded(self, column: int) -> bool:
        texts = self._grid.texts[pd.unique(self._codes[:, column])[:1000]]
        return any(re.fullmatch("0[0-9]+", str(text)) for text in texts)

    def has_numbers(self, column: int) -> bool:
        return bool((self._grid.kinds[self._codes[:, column]] & NUMBER).any())

    def with_empty_steps(self, values: np.ndarray) -> np.ndarray:
        grid, between = self._grid, np.arange(self._rows[0], self._rows[-1] + 1)
        empty = between[grid.row_kinds()[between] == EMPTY]
        if not len(empty):
            return values
        steps = empty if grid.separator is None else empty[grid.lengths(empty) >= len(self.names)]
        self.notes.append(
            f"the table has no times, and empty rows such as row {(steps if len(steps) else empty)[0] + 1} "
            + ("are read as missing steps" if len(steps) else "are skipped; write NA for a missing step")
        )
        return np.insert(values, np.searchsorted(self._rows, steps), np.nan, axis=0)

    def _error_at(self, wrong: np.ndarray, columns: Sequence[int], cause: str) -> DataError:
        row, place = divmod(int(wrong.argmax()), len(columns))
        text = self._grid.texts[self._codes[row, columns[place]]]
        more = f" ({count - 1:,} more cells are like it)" if (count := int(wrong.sum())) > 2 else ""
        return self.cell_error(row, columns[place], f"{quoted(text)} {cause}{more}")

    def _mark(self, kinds: np.ndarray, columns: Sequence[int], context: Sequence[int]) -> str:
        """The decimal mark that most of the numbers need."""
        unclear, either = kinds & AMBIGUOUS > 0, f"{option('decimal', '.')} or {option('decimal', ',')}"
        for among in (columns, context if unclear.any() else []):
            bits = kinds if among is columns else self._grid.kinds[self._codes[:, among]]
            votes = {mark: np.count_nonzero(bits & NUMBER == bit) for mark, bit in READS_WITH.items()}
            if any(votes.values()):
                mark = max(votes, key=votes.__getitem__)
                # One typo must not move a whole column by a factor of 1,000 in silence.
                is_weak = votes[mark] <= 2 and unclear.sum() >= 5 * votes[mark]
                if is_weak and (mark, self._grid.separator) != (".", ","):
                    cause = f"is read with a decimal {_MARK_NAMES[mark]}, which few cells show"
                    self.notes.append(str(self._error_at(unclear, columns, f"{cause}; see {either}")))
                return mark
        if not unclear.any() or self._grid.separator == ";":
            refused = unclear
        else:
            refused = unclear.copy()
            refused[unclear] = ["," in text for text in self._grid.texts[self._codes[:, columns][unclear]]]
        if refused.any():
            cause = "could have a decimal mark or a thousands separator"
            raise self._error_at(refused, columns, f"{cause}; name the decimal mark with {either}")
        # Between commas a point is a decimal point. Elsewhere it nearly always is.
        if unclear.any() and self._grid.separator != ",":
            cause = f"is read as having a decimal point; {either} settles it"
            self.notes.append(str(self._error_at(unclear, columns, cause)))
        return "."

    def numbers(self, columns: Sequence[int], context: Sequence[int] = ()) -> np.ndarray:
        grid, codes = self._grid, self._codes[:, columns]
        kinds = grid.kinds[codes]
        if (wrong := kinds & (TEXT | DATE | CLOCK) > 0).any():
            raise self._error_at(
                wrong, columns, f"is not a number; if it means no value, name it with {option('missing')}"
            )
        mark = self.options.decimal or self._mark(kinds, columns, context)
        if (wrong := (kinds & NUMBER > 0) & (kinds & READS_WITH[mark] == 0)).any():
            source = (
                f"{option('decimal', mark)} asks for" if self.options.decimal else "the other numbers have"
            )
            raise self._error_at(
                wrong, columns, f"is not a number with the decimal {_MARK_NAMES[mark]} that {source}"
            )

        is_used = np.zeros(len(grid.kinds), bool)
        is_used[codes] = True
        is_formatted = grid.kinds & (FORMATTED if mark == "." else FORMATTED | AMBIGUOUS) > 0
        values, bare = np.full(len(is_used), np.nan), is_used & (grid.kinds & NUMBER > 0) & ~is_formatted
        values[bare] = grid.texts[bare].astype(np.float64)
        units = np.zeros(len(is_used), np.uint16)
        for code in np.flatnonzero(is_used & is_formatted).tolist():
            values[code], unit = number_formats.parse(grid.texts[code], mark)
            if unit:
                units[code] = ord(unit)
        result = values[codes]
        result[np.isin(result, self._sentinels(values, mark))] = np.nan
        if units.any():
            self._check_units(units[codes], result, columns)
        return result

    def _check_units(self, units: np.ndarray, values: np.ndarray, columns: Sequence[int]) -> None:
        """5 among percentages could be 5% or 500%, and dollars among euros are not comparable."""
        unit = units.max(axis=0)
        is_plain = (units == 0) & ((unit != ord("%")) | (values == 0) | np.isnan(values))
        if (wrong := (units != unit) & ~is_plain).any():
            other = chr(unit[wrong.argmax() % len(columns)])
            raise self._error_at(wrong, columns, f"is not in {other}, as other numbers in its column are")

    def _sentinels(self, values: np.ndarray, mark: str) -> list[float]:
        """The numbers that mean no value: those of `missing=`, or else any like -99.99 in a remark."""
        if self.options.missing:
            return sentinels(self.options.missing, mark)
        found = []
        for remark in self._remarks:
            for text in _SENTINEL.findall(remark) if "missing" in remark.lower() else ():
                if (values == float(text)).any():
                    found.append(float(text))
                    self.notes.append(
                        f"{text} is read as missing, as the file says {quoted(remark)}; "
                        f"{option('missing')} overrides"
                    )
        return found


def sentinels(missing: Sequence[str], mark: str = ".") -> list[float]:
    """Those of the caller's marks for a missing value that are numbers."""
    found = []
    for text in map(tidy, missing):
        if bits := number_formats.classify(mask_of(text)):
            own = mark if bits & READS_WITH[mark] else ",."[mark == ","]
            found.append(number_formats.parse(text, own)[0])
    return found
