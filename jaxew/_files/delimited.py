"""CSV and its relatives, parsed by Python's `csv`."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
import pandas as pd

from jaxew._files.cell_text import is_verbatim, tidy
from jaxew._files.encoding import check_western, detect, undecodable
from jaxew._files.grid import CLOCK, DATE, TEXT, Grid, kind_of
from jaxew._files.masks import is_mostly_digits, mask_of
from jaxew._files.number_formats import NUMBER
from jaxew._files.options import Options
from jaxew._files.source import BLOCK_BYTES, FORMATS
from jaxew._options import option
from jaxew._tables.errors import MAX_DIMENSIONS, MAX_SERIES, DataError, check_size, quoted

# In the order that wins a tie. A file of one column gets a separator that text does not have.
_SEPARATORS, _NO_SEPARATOR = "\t;|, ", "\x1f"
_HEAD_BYTES, _LINES, _LINE_LENGTH = 2**20, 150, 400
_LONGEST_LINE = 2**30
_LINE_END = re.compile("\r\n?|\n")


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _is_value(cell: str) -> bool:
    return bool(kind_of(mask_of(tidy(cell))) & (NUMBER | DATE | CLOCK))


def _separator(lines: list[str], options: Options) -> str:
    """The one that leaves the most text in cells that are numbers or dates."""
    if declared := re.fullmatch(r'"?sep=([^"])"?\1*', lines[0], re.IGNORECASE):
        return declared[1]
    if named := re.match(r'"?unique_id"?([\t;|,])', lines[0]):  # whatever marks the ids below may hold
        return named[1]

    def score(separator: str) -> tuple[int, int, int]:
        rows = [row for line in lines if len(row := _split(line, separator)) > 1]
        filled = [sum(len(tidy(cell)) for cell in row if _is_value(cell)) for row in rows]
        cells = 0 if any(filled) or separator == " " else sum(map(len, rows))
        return sum(filled), cells, sum(map(bool, filled))

    scores = {separator: score(separator) for separator in _SEPARATORS}
    # A space also splits words, as in "Week 3,5", so it must fit far more rows than any other.
    if 2 * max(scores[other][2] for other in _SEPARATORS[:-1]) >= scores[" "][2]:
        del scores[" "]
    best = max(scores, key=scores.__getitem__)
    whole = [i for i, line in enumerate(lines) if _is_value("".join(_split(line, _NO_SEPARATOR)))]
    if sum(len(lines[i]) for i in whole) <= scores[best][0] and (any(scores[best]) or not whole):
        return best
    # Most lines are one value each, though a comma or a space in it would also split it in two.
    titles = [line for line in lines[: whole[0]] if line.strip()]
    above = next((line for line in titles[::-1] if not is_mostly_digits(line)), None)
    has_parts = [i for i in whole if len(_split(lines[i], best)) > 1]
    if not has_parts or (above is not None and len(_split(above, best)) == 1):
        return _NO_SEPARATOR
    if best == " " or (len(has_parts) < len(whole) and above is None):
        return _NO_SEPARATOR
    if above is None and options.decimal is None:
        raise DataError(
            f"{quoted(lines[has_parts[0]])} could be one number or several, as there is no header; "
            f"say which with {option('decimal', ',')} or {option('decimal', '.')}"
        )
    return _NO_SEPARATOR if options.decimal == "," else best


@dataclass(frozen=True)
class Delimited:
    file: IO[bytes]
    options: Options
    encoding: str
    separator: str

    @classmethod
    def sniffed(cls, file: IO[bytes], options: Options) -> "Delimited":
        encoding = codecs.lookup(options.encoding or detect(file)).name
        file.seek(0)
        text = file.read(_HEAD_BYTES).decode(encoding, "replace").lstrip("\ufeff")
        if not text.strip():
            raise DataError("it is empty")
        if opening := re.match(r'\s*(<[!?a-z]+[ >]|\[?\s*\{\s*")', text, re.IGNORECASE):
            raise DataError(f"it is {'HTML or XML' if '<' in opening[1] else 'JSON'}; {FORMATS}")
        lines = _LINE_END.split(text)
        lines = [line[:_LINE_LENGTH] for line in lines[:_LINES] + lines[_LINES:][-_LINES:]]
        return cls(file, options, encoding, _separator(lines, options))

    @contextlib.contextmanager
    def _text(self, errors: str = "strict") -> Iterator[IO[str]]:
        self.file.seek(0)
        encoding = "utf-8-sig" if self.encoding == "utf-8" else self.encoding
        text = io.TextIOWrapper(self.file, encoding, errors, newline="")
        try:
            yield text
        finally:
            text.detach()

    def _rows(self, text: IO[str]) -> Iterator[list[str]]:
        reader, count, line = csv.reader(text, delimiter=self.separator, skipinitialspace=True), 0, 0
        try:
            for count, row in enumerate(reader, 1):
                line += 1
                if reader.line_num != line:
                    self._check_quotes(row, count)
                    line = reader.line_num
                yield row
        except csv.Error:
            raise DataError(
                f"row {count + 1} has a quote that is not closed, or a cell of over "
                f"{csv.field_size_limit():,} characters"
            ) from None

    def _check_quotes(self, row: list[str], number: int) -> None:
        """A cell may have several lines, but a stray quote must not swallow rows of data."""
        for cell in itertools.filterfalse(is_verbatim, row):
            for line in _LINE_END.split(cell)[1:]:
                parts = line.split(self.separator)
                is_row = len(parts) >= len(row) and (len(parts) > 1 or self.separator == _NO_SEPARATOR)
                if is_row and any(map(_is_value, parts)):
                    raise DataError(f"row {number} has a quote that is not closed, before {quoted(cell)}")

    def _grid(self, rows: Iterator[list[str]]) -> Grid:
        grid = Grid.of(rows, self.options.missing, separator=self.separator)
        if len(grid) and re.match("sep=", grid.line(0), re.IGNORECASE) and grid.kinds[grid.row(0)[0]] == TEXT:
            grid.codes[: grid.offsets[1]] = 0
        return grid

    def grid(self) -> Grid:
        if self.encoding == "cp1252" and self.options.encoding is None:
            with self._text("replace") as text:
                check_western(text)
        try:
            with self._text() as text:
                return self._grid(self._rows(text))
        except UnicodeError:
            with self._text("replace") as text:
                raise undecodable(text, self.encoding) from None

    def head(self) -> Grid:
        """The first rows: some hundreds, or a few if they are very long."""
        with self._text("replace") as text:
            rows, cells = [], 0
            for row in itertools.islice(self._rows(text), 1000):
                rows.append(row)
                if (cells := cells + len(row)) > 10**5 and sum(len(r) >= len(row) for r in rows) > 2:
                    break
            return self._grid(iter(rows))

    def count_lines(self) -> int:
        """The lines that are not empty. One that is too long to hold is refused."""
        count, length, cells, was_end = 0, 0, 0, True
        with self._text("replace") as text:
            is_wide = len("\n".encode(self.encoding)) > 1 and "8" not in self.encoding
            while block := text.read(BLOCK_BYTES).encode() if is_wide else self.file.read(BLOCK_BYTES):
                codes = np.frombuffer(block, np.uint8)
                is_end = (codes == 10) | (codes == 13) if b"\r" in block else codes == 10
                count += int(np.count_nonzero(is_end[:-1] > is_end[1:])) + (was_end and not is_end[0])
                was_end, stop = bool(is_end[-1]), int(is_end.argmax()) if is_end.any() else len(block)
                mark = self.separator.encode()
                length, cells = length + stop, cells + block.count(mark, 0, stop)
                if cells > MAX_SERIES + MAX_DIMENSIONS:
                    check_size(cells, 0, 0)
                if length > _LONGEST_LINE:
                    raise DataError(f"it has a line of over {_LONGEST_LINE:,} bytes; {FORMATS}")
                if stop < len(block):
                    last = max(block.rfind(b"\n"), block.rfind(b"\r"))
                    length, cells = len(block) - last, block.count(mark, last)
        return count

    def column(self, position: int, skipped: int, *, is_repetitive: bool) -> Generator[pd.Series]:
        """One column in pieces, as fast as can be and with no checks."""
        with self._text("replace") as text, contextlib.suppress(ValueError):
            pieces = pd.read_csv(
                text,
                sep=self.separator,
                header=None,
                skiprows=skipped,
                usecols=[position],
                dtype="category" if is_repetitive else object,
                na_filter=False,
                skipinitialspace=True,
                chunksize=2**19,
            )
            with pieces:
                yield from (piece[position] for piece in pieces)
