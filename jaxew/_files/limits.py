"""Refusing a file that is past the limits, from its first rows and a count, before it is held in memory."""

import contextlib
from collections.abc import Callable, Generator, Iterator

import numpy as np
import pandas as pd

from jaxew._files import headings
from jaxew._files.grid import DATE, TEXT
from jaxew._files.number_formats import NUMBER
from jaxew._files.table import Table
from jaxew._tables.errors import MAX_SERIES, check_size


def _check_ids(pieces: Iterator[pd.Series]) -> None:
    """Count the rows of each id by its hash, which takes far less memory than the id."""
    hashes, counts, merged = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], 0

    def merge() -> int:
        which, distinct = pd.factorize(np.concatenate(hashes))
        hashes[:], counts[:] = [distinct], [np.bincount(which, np.concatenate(counts)).astype(np.int64)]
        check_size(len(distinct), int(counts[0].max(initial=0)), 0)
        return len(distinct)

    for piece in pieces:
        which, distinct = pd.factorize(piece, use_na_sentinel=False)
        hashes.append(np.fromiter(map(hash, distinct.tolist()), np.int64, len(distinct)))
        counts.append(np.bincount(which))
        if merged < 1000 or sum(map(len, hashes)) > max(MAX_SERIES, 1.5 * merged):
            merged = merge()
    merge()


def check(head: Table, rows: int, pieces_of: Callable[[int], Generator[pd.Series]]) -> None:
    """`head` is the top of a table of so many `rows`, and `pieces_of` gives a column of the whole."""
    options, names = head.options, head.names
    has_times = bool(options.time) or (head.kinds == DATE).any() or any(map(headings.is_time, names[:100]))
    ids = headings.positions(names, options.id, "id")
    ids = ids or [i for i, name in enumerate(names[:100]) if headings.is_code(name)]
    ids = ids or np.flatnonzero(head.kinds == TEXT).tolist()
    numeric = int(np.count_nonzero(head.kinds == NUMBER)) - (has_times and not (head.kinds == DATE).any())
    values = len(options.value) or (1 if ids and has_times else max(numeric, 1))
    if not ids:
        check_size(values, rows, rows * values)
        return
    check_size(0, 0, rows * values)
    if rows > MAX_SERIES and len(options.id) < 2:
        with contextlib.closing(pieces_of(ids[0])) as pieces:
            _check_ids(pieces)
