"""Rows of cells of any lengths. Each distinct text is kept and classified once, and cells point to it."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxew._files import number_formats
from jaxew._files.cell_text import tidy
from jaxew._files.date_formats import TIME_FORMAT, format_of
from jaxew._files.masks import masks_of
from jaxew._files.number_formats import AMBIGUOUS, NUMBER

# The kinds of cell, in bits that follow those of `number_formats`.
EMPTY, TEXT, DATE, CLOCK, MISSING = 0, 16, 32, 64, 128

_MISSING_MARKS = {"na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "\\n"}
_MISSING_MARKS |= {".", "..", "...", "…", "-", "--", "---", "–", "—"}
# Small enough for a chunk's texts to stay in the processor's cache.
_CHUNK_CELLS = 2**14


@functools.lru_cache(maxsize=4096)
def kind_of(mask: str) -> int:
    if not mask:
        return EMPTY
    if mask.lower() in _MISSING_MARKS:
        return MISSING
    if bits := number_formats.classify(mask):
        return bits
    return DATE if format_of(mask) else CLOCK if TIME_FORMAT.fullmatch(mask) else TEXT


def _classified(cells: list[Any], missing: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The cells tidied, and their kinds. A float is a number that a workbook stored as one."""
    stored = [i for i, cell in enumerate(cells) if type(cell) is float] if float in map(type, cells) else []
    written = ["" if type(cell) is float else cell for cell in cells] if stored else cells
    whole = "".join(written)
    is_plain = whole.isascii() and whole.isprintable() and "=" not in whole and "'" not in whole
    texts = np.array(list(map(str.strip if is_plain else tidy, written)), object)
    which, masks = masks_of(texts)
    kinds = np.array([kind_of(mask) for mask in masks], np.uint8)[which]
    unclear = np.flatnonzero(kinds & AMBIGUOUS)
    kinds[unclear] = list(map(number_formats.without_grouping, texts[unclear], kinds[unclear].tolist()))
    for mark in missing:
        kinds[(texts == tidy(mark)) & (kinds & NUMBER == 0) & (kinds != EMPTY)] = MISSING
    texts[stored], kinds[stored] = np.array([cells[i] for i in stored], object), NUMBER
    return texts, kinds


@dataclass(frozen=True)
class Grid:
    #: For each cell, row after row, its place in `texts` and `kinds`. Place 0 is the empty cell.
    codes: np.ndarray
    offsets: np.ndarray
    texts: np.ndarray
    kinds: np.ndarray
    #: The delimiter of a text file. In a workbook it is None, and a row may stop at any cell.
    separator: str | None = None
    sheet: str | None = None
    #: The row and column of each formula that holds 0 for want of a value.
    placeholders: Sequence[tuple[int, int]] = ()

    @classmethod
    def of(cls, rows: Iterable[Sequence[Any]], missing: Sequence[str], **origin: Any) -> "Grid":
        codes, lengths = [], [np.zeros(1, np.int64)]
        texts, kinds = [np.array([""], object)], [np.zeros(1, np.uint8)]
        cells: list[Any] = []
        counts: list[int] = []
        start = 1

        def flush() -> None:
            nonlocal start
            distinct = list(dict.fromkeys(cells))
            places = dict(zip(distinct, range(start, start + len(distinct)), strict=True))
            codes.append(np.fromiter(map(places.__getitem__, cells), np.uint32, len(cells)))
            lengths.append(np.array(counts, np.int64))
            for whole, part in zip((texts, kinds), _classified(distinct, missing), strict=True):
                whole.append(part)
            start += len(distinct)
            cells.clear()
            counts.clear()

        for row in rows:
            cells += row
            counts.append(len(row))
            if len(cells) >= _CHUNK_CELLS:
                flush()
        flush()
        offsets = np.concatenate(lengths).cumsum()
        return cls(np.concatenate(codes), offsets, np.concatenate(texts), np.concatenate(kinds), **origin)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def lengths(self, rows: Any) -> Any:
        return self.offsets[rows + 1] - self.offsets[rows]

    def row(self, row: int) -> np.ndarray:
        return self.codes[self.offsets[row] : self.offsets[row + 1]]

    def line(self, row: int) -> str:
        """A row's first cells, for a title or a message."""
        return ", ".join(str(text) for text in self.texts[self.row(row)[:50]] if text != "")

    def row_kinds(self) -> np.ndarray:
        """For each row, the bits of all its cells together."""
        kinds, has_cells = np.zeros(len(self), np.uint8), np.diff(self.offsets) > 0
        if has_cells.any():
            kinds[has_cells] = np.bitwise_or.reduceat(self.kinds[self.codes], self.offsets[:-1][has_cells])
        return kinds

    def rectangle(self, rows: np.ndarray, width: int) -> np.ndarray:
        """The codes of some rows, cut or padded to one width."""
        result, step = np.zeros((len(rows), width), np.uint32), max(1, _CHUNK_CELLS // max(width, 1))
        for start in range(0, len(rows), step):
            part = rows[start : start + step, None]
            inside = np.arange(width) < self.lengths(part)
            result[start : start + step][inside] = self.codes[(self.offsets[part] + np.arange(width))[inside]]
        return result


def column_kinds(kinds: np.ndarray) -> np.ndarray:
    """What most of each column's cells are: NUMBER, DATE, CLOCK or TEXT, or else MISSING or EMPTY."""
    choices = np.array([NUMBER, DATE, CLOCK, TEXT], np.uint8)
    counts = np.array([np.count_nonzero(kinds & choice, axis=0) for choice in choices])
    return np.where(counts.any(axis=0), choices[counts.argmax(axis=0)], kinds.max(axis=0, initial=EMPTY))
