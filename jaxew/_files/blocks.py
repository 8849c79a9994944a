"""Finding the tables in a grid: which rows are titles, headers, data and notes.

A row that might be data is never dropped silently: it raises as a bad cell, or brings a warning.
"""

from dataclasses import dataclass, field

import numpy as np

from jaxew._files import headings
from jaxew._files.grid import CLOCK, DATE, EMPTY, MISSING, TEXT, Grid, column_kinds
from jaxew._files.headings import SUM, TOTAL
from jaxew._files.masks import is_mostly_digits
from jaxew._files.number_formats import NUMBER
from jaxew._options import option
from jaxew._tables.errors import DataError, quoted

_VALUE = NUMBER | DATE | CLOCK
# How many rows show what a table's columns hold, and how many may be details above it or notes below.
_SAMPLE, _MARGIN = 10, 50


@dataclass
class Block:
    """A table. Rows are counted from 0, as in the grid."""

    grid: Grid
    header: int | None
    rows: np.ndarray
    title: str
    #: The text above and below, which may say what marks a missing value.
    remarks: list[str]
    notes: list[str]


@dataclass
class _Start:
    """Where a table may start, as places among the rows that are not empty."""

    header: int | None
    first: int
    repeats: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_confirmed: bool = False
    #: Whether the header has periods, so that a row of words is a series with no values.
    is_across: bool = False

    @property
    def top(self) -> int:
        return self.first if self.header is None else self.header


class _Finder:
    def __init__(self, grid: Grid, header: int | None) -> None:
        kinds, skipped, self.has_given_header = (
            grid.row_kinds(),
            max((header or 0) - 1, 0),
            header is not None,
        )
        self.grid, self.rows = grid, np.flatnonzero(kinds[skipped:]) + skipped
        self.kinds = kinds[self.rows]
        self.is_words = (self.kinds & TEXT > 0) & (self.kinds & _VALUE == 0)
        self.is_dated_data = (self.kinds & DATE > 0) & (self.kinds & NUMBER > 0)
        self.after_gap = np.diff(self.rows, prepend=-1) > 1

    def texts(self, place: int) -> list[str]:
        return list(map(str, self.grid.texts[self.grid.row(self.rows[place])]))

    def shown(self, place: int) -> str:
        return f"row {self.rows[place] + 1} ({quoted(self.grid.line(self.rows[place]))})"

    def cells(self, place: int, width: int) -> np.ndarray:
        return column_kinds(self.grid.kinds[self.grid.rectangle(self.rows[place : place + 1], width)])

    def next_valued(self, place: int) -> int:
        while place < len(self.rows) and self.is_words[place]:
            place += 1
        return place

    def columns(self, first: int, stop: int | None = None) -> np.ndarray:
        """The kind of each column in the data that start at `first`."""
        first = self.next_valued(first)
        places = np.arange(first, min(first + _SAMPLE, len(self.rows) if stop is None else stop))
        rows = self.rows[places[self.is_words[places].cumsum() == 0]]
        return column_kinds(
            self.grid.kinds[self.grid.rectangle(rows, self.grid.lengths(rows).max(initial=0))]
        )

    def covers(self, place: int, below: np.ndarray) -> bool:
        """Whether the row has a name for most columns. The first often has none."""
        named = self.cells(place, len(below))[below != EMPTY] != EMPTY
        named = named[1:] if len(named) > 1 else named
        return 2 * named.sum() + self.names_a_time(place) > len(named)

    def names_a_time(self, place: int | None) -> bool:
        return place is not None and any(map(headings.is_time, self.texts(place)[:_MARGIN]))

    def names_periods(self, place: int) -> bool:
        """Whether the row has a period over each of several columns, and the rows below do not."""
        texts = self.texts(place)
        own, below = self.cells(place, len(texts)), self.columns(place + 1)[: len(texts)]
        numerals = [text for text, kind in zip(texts, own, strict=True) if kind == NUMBER]
        is_period = own == (NUMBER if numerals else DATE)
        if is_period.sum() < 2 or is_period[0] or (numerals and not headings.are_periods(numerals)):
            return False
        return not (below == DATE).any() and bool((below[is_period[: len(below)]] == NUMBER).any())

    def is_numeric_header(self, place: int) -> bool:
        """Whether a row with numbers or dates is a header all the same: of part numbers, or of months."""
        if self.is_words[place + 1 : place + 2].any():
            return self.names_periods(place)
        below = self.columns(place + 1)
        if not self.kinds[place] & _VALUE or not (below & _VALUE).any() or not self.covers(place, below):
            return False
        own, first = self.cells(place, len(below)), (below != EMPTY).argmax()
        if (below == DATE).any():
            return not (own[below == DATE] & _VALUE).any()
        above_numbers = own[below == NUMBER]
        if (above_numbers == DATE).any() or 2 * (above_numbers == TEXT).sum() >= len(above_numbers):
            return True
        if own[first] not in (TEXT, EMPTY):
            return False
        numerals = [text for text, kind in zip(self.texts(place), own, strict=False) if kind == NUMBER]
        return below[first] == NUMBER or headings.are_periods(numerals)

    def start_under_words(self, top: int, first: int) -> _Start | None:
        """The header among the rows of words from `top` to `first`: not a title, group names or units."""
        below, scores = self.columns(first), {}
        for place in range(first - 1, max(top, first - _SAMPLE) - 1, -1):
            names = [text for text in self.texts(place) if text]
            if self.covers(place, below):
                is_timed = len(names) > 1 and self.names_a_time(place)
                is_whole = not self.kinds[place] & MISSING  # else it may be data that start with NA
                scores[place] = is_timed, len(set(names)) == len(names), len(names), is_whole
            if scores and self.after_gap[place]:
                break
        if not scores:
            return None
        best = max(scores, key=scores.__getitem__)
        start = _Start(best, first)
        if first > best + 1 or sum(score == scores[best] for score in scores.values()) > 1:
            skipped = f", and {self.shown(best + 1)} is skipped" if first > best + 1 else ""
            start.notes.append(
                f"{self.shown(best)} is read as the header{skipped}; {option('header')} names another row"
            )
        return start

    def is_table(self, start: _Start, stop: int) -> bool:
        """Whether these rows are more than details, such as "Latitude, 36.1"."""
        if not start.is_confirmed and stop > start.first:
            below, count = self.columns(start.first, stop), stop - start.first
            below = below[below != EMPTY]
            has_keys = len(below) > 0 and (below[0] != TEXT or (below != TEXT).sum() > 1)
            if start.header is None:
                has_keys &= count >= 3 or (len(below) > 1 and below[0] == DATE and below[1] == NUMBER)
            start.is_confirmed = bool(has_keys) or count > _MARGIN
            start.is_confirmed |= len(below) > 2 and self.names_a_time(start.header)
        return start.is_confirmed

    def start_at(self, place: int, top: int, current: _Start | None) -> _Start | None:
        """The table that starts at a row of values, or under the rows of words from `top`, if one does."""
        is_confirmed = current is not None and self.is_table(current, top)
        old = None if current is None else current.header
        if current and old is not None and place - top <= 1 and self.texts(top) == self.texts(old):
            current.repeats.append(top)  # as where files were joined
            return None
        if is_confirmed and place - top <= 1 and not self.after_gap[top : place + 1].any():
            return None
        if is_confirmed and top == place and (old is None or self.texts(old)[0] != self.texts(place)[0]):
            return None
        if is_confirmed and top < place and (self.kinds[top:place] & MISSING).all():
            return None
        under_words = self.start_under_words(top, place) if top < place else None
        rival = under_words.header if under_words else None if is_confirmed else old
        if self.is_numeric_header(place) and not self.continues_table(rival, place):
            is_across = self.names_periods(place)
            return _Start(place, place + 1, is_confirmed=is_across, is_across=is_across)
        if under_words or current is not None:
            return under_words
        # Names that are too few for the cells below are still a header, and those rows are then at fault.
        has_names = place > 0 and not self.after_gap[place] and sum(map(bool, self.texts(place - 1))) > 1
        return _Start(place - 1 if has_names else None, place)

    def continues_table(self, header: int | None, place: int) -> bool:
        """Whether a row that looks like a header is rather a bad row of the table above it."""
        if header is None or not self.covers(header, self.columns(place + 1)):
            return False
        return not self.after_gap[place] or self.names_a_time(header)

    def starts(self, given: _Start | None) -> list[_Start]:
        after_words = np.r_[False, self.is_words[:-1]]
        is_dated_data = self.is_dated_data
        may_start = after_words | (self.after_gap & ~is_dated_data & (self.kinds & TEXT > 0))
        may_start[:_MARGIN] = True
        # A header of part numbers or months comes again with no gap where files were joined.
        may_start[:-1] |= ~is_dated_data[:-1] & is_dated_data[1:]
        starts = [] if given is None else [given]
        for place in np.flatnonzero(may_start & ~self.is_words).tolist():
            if starts and place <= starts[-1].first:
                continue
            top = place
            while top and self.is_words[top - 1]:
                top -= 1
            if start := self.start_at(place, top, starts[-1] if starts else None):
                starts.append(start)
        return starts

    def is_first_occurrence(self, text: str, place: int) -> bool:
        """Whether no earlier row has the text in the same column."""
        column, rows = self.texts(place).index(text), self.rows[:place]
        cells = self.grid.offsets[rows[self.grid.lengths(rows) > column]] + column
        return not (self.grid.texts == text)[self.grid.codes[cells]].any()

    def without_notes(self, start: _Start, stop: int) -> np.ndarray:
        """The places of the data, without the notes and totals below them."""
        below = self.columns(start.first, stop)
        if not len(below):
            return np.arange(start.first, stop)
        key = (below == (DATE if (below == DATE).any() else NUMBER)).argmax()
        key = np.flatnonzero(below == NUMBER)[-1] if start.is_across else key
        lengths = self.grid.lengths(self.rows[start.first : min(stop, start.first + _SAMPLE)])
        full = np.quantile(lengths, 0.5, method="higher")

        def is_odd(place: int) -> bool:
            own = self.cells(place, len(below))[key]
            if self.grid.separator is not None and self.grid.lengths(self.rows[place]) < full:
                return True
            if below[key] == DATE:
                return bool(own != DATE)
            # An id may begin like a total, or be one that has several rows.
            labels = filter(SUM.fullmatch if start.is_across else TOTAL.match, self.texts(place)[:_MARGIN])
            return own == TEXT or any(
                own != NUMBER or self.is_first_occurrence(label, place) for label in labels
            )

        def is_note(place: int) -> bool:
            is_empty_series = start.is_across and self.kinds[place] & MISSING and not self.after_gap[place]
            return not is_empty_series if self.is_words[place] else is_odd(place)

        end, budget = stop, _MARGIN
        while end > start.first + 1 and budget and is_note(end - 1):
            end, budget = end - 1, budget - (not self.is_words[end - 1])
        kept, is_apart = [], False
        for place in range(end, stop):
            is_apart |= bool(self.after_gap[place])
            if self.is_words[place]:
                is_full = (self.cells(place, len(below)) != EMPTY)[below != EMPTY].all()
                if not is_apart and (
                    is_full or start.is_across or is_mostly_digits(self.grid.line(self.rows[place]))
                ):
                    start.notes.append(f"{self.shown(place)} is read as a note, and left out")
                is_apart = True
            elif any(map(TOTAL.match, self.texts(place)[:_MARGIN])) and not self.kinds[place] & DATE:
                start.notes.append(f"{self.shown(place)} is read as a total, and left out")
            elif not is_apart and (self.kinds[place] & NUMBER or self.cells(place, key + 1)[key] != TEXT):
                kept.append(place)
            elif self.kinds[place] & NUMBER or not is_apart:
                start.notes.append(f"{self.shown(place)} is read as a note, and left out")
        return np.r_[start.first : end, kept].astype(np.int64)

    def block(self, start: _Start, stop: int, above: int) -> tuple[Block, int]:
        """The table, and where it ends. The rows from `above` to its top belong to no earlier table."""
        places = self.without_notes(start, stop)
        end = int(places[-1]) + 1 if len(places) else start.first
        comments = [p for p in places[self.is_words[places]].tolist() if self.texts(p)[0].startswith("# ")]
        places = np.delete(places, np.isin(places, start.repeats + comments))
        around = [*range(min(start.top, _MARGIN)), *range(max(above, start.top - _MARGIN), start.top)]
        remarks = [self.grid.line(self.rows[p]) for p in (*around, *range(end, min(stop, end + _MARGIN)))]
        title = self.grid.line(self.rows[start.top - 1]) if start.top > above else ""
        if start.header is None and not self.has_given_header:
            start.notes.append(
                f"there is no header, so {self.shown(start.first)} is read as data; "
                f"{option('header', 0)} or {option('header', int(self.rows[start.first]) + 1)} settles it"
            )
        header = None if start.header is None else int(self.rows[start.header])
        return Block(self.grid, header, self.rows[places], title, remarks, start.notes), end

    def given_start(self, header: int) -> _Start:
        if header and (not len(self.rows) or self.rows[0] != header - 1):
            raise DataError(f"{option('header', header)} names a row that is empty or is past the end")
        is_across = header > 0 and self.names_periods(0)
        first = 1 if is_across else self.next_valued(int(header > 0))
        start = _Start(0 if header else None, first, is_confirmed=True, is_across=is_across)
        if header and 1 < first < len(self.rows):
            start.notes.append(f"{self.shown(1)} has no numbers, and is skipped")
        return start


def _is_plain(grid: Grid) -> bool:
    """Whether every row is data under a header as jaxew writes it, so that no id is a note or a total."""
    names, rows = list(map(str, grid.texts[grid.row(0)])), np.arange(1, len(grid))
    is_timed = names[:2] == ["unique_id", "ds"] and names[2:3] != ["y"]
    if not (is_timed or headings.is_estimates(names)) or not len(rows):
        return False
    if grid.lengths(rows).min() < (2 if grid.separator is None else len(names)):
        return False
    second = grid.codes[grid.offsets[rows] + 1]
    kinds = grid.kinds[second]
    if is_timed:
        return bool((kinds == DATE).all() or (kinds & NUMBER).all())
    return bool((kinds == TEXT).all() and "status" not in grid.texts[second])


def find(grid: Grid, header: int | None) -> list[Block]:
    """The tables that have data. With the number of a `header` row, just the one under it."""
    if header in (None, 1) and _is_plain(grid):
        return [Block(grid, 0, np.arange(1, len(grid)), "", [], [])]
    finder = _Finder(grid, header)
    starts = finder.starts(None if header is None else finder.given_start(header))
    spans = list(zip(starts, [start.top for start in starts[1:]] + [len(finder.rows)], strict=False))
    spans = [(start, stop) for start, stop in spans[: None if header is None else 1] if stop > start.first]
    longest = max((stop - start.first for start, stop in spans), default=0)
    if any(finder.is_table(*span) for span in spans):
        spans = [
            (start, stop)
            for start, stop in spans
            if finder.is_table(start, stop)
            or stop - start.first == longest > _SAMPLE
            or finder.is_dated_data[start.first : stop].any()
        ]
    blocks, above = [], 0
    for start, stop in spans:
        block, above = finder.block(start, stop, above)
        blocks.append(block)
    return [block for block in blocks if len(block.rows)]
