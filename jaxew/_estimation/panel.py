"""Many series of any lengths, laid end to end, so that memory follows the number of observations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxew._models.steps import Inputs, is_present


class Block(NamedTuple):
    """Series padded on the left to one length, a row each."""

    y: Any
    inputs: Inputs
    #: The column where each series starts. What lies before it is ignored.
    start: Any


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges of the given starts and lengths, joined."""
    return np.repeat(starts - offsets_of(lengths)[:-1], lengths) + np.arange(lengths.sum())


@dataclass(frozen=True)
class Panel:
    """Series i is the rows `offsets[i]:offsets[i + 1]` of `y` and of the inputs."""

    y: np.ndarray
    offsets: np.ndarray
    inputs: Inputs

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    @cached_property
    def observed(self) -> np.ndarray:
        return is_present(self.y, self.y.ndim - 1) & (self.inputs.n is None or self.inputs.n > 0)

    @cached_property
    def nobs(self) -> np.ndarray:
        return self.reduce(np.add, self.observed, 0)

    @cached_property
    def first_observed(self) -> np.ndarray:
        """Each series' first observed position, or its length."""
        return self.first(self.observed)

    def reduce(self, operation: np.ufunc, rows: np.ndarray, empty: Any) -> np.ndarray:
        """One value for each series from its rows, in the type of `empty`."""
        result = np.full((len(self), *rows.shape[1:]), empty)
        filled = self.lengths > 0
        result[filled] = operation.reduceat(rows, self.offsets[:-1][filled], dtype=result.dtype)
        return result

    def first(self, flags: np.ndarray) -> np.ndarray:
        """Each series' first flagged position, or its length."""
        # Only a row that begins a run of flags, or a series, can be the first.
        begins = flags.copy()
        begins[1:] &= ~flags[:-1]
        starts = self.offsets[:-1][self.lengths > 0]
        begins[starts] = flags[starts]
        rows = np.append(np.flatnonzero(begins), len(flags))
        return np.minimum(rows[np.searchsorted(rows, self.offsets[:-1])] - self.offsets[:-1], self.lengths)

    def rearranged(self, rearrange: Callable[[np.ndarray], np.ndarray], lengths: np.ndarray) -> "Panel":
        return Panel(rearrange(self.y), offsets_of(lengths), jax.tree.map(rearrange, self.inputs))

    def rows_of(self, members: np.ndarray, start: Any = 0, stop: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the lengths of some series, each cut to the positions `start:stop`."""
        lengths = (self.lengths[members] if stop is None else stop) - start
        return ranges(self.offsets[members] + start, lengths), lengths

    def take(self, members: np.ndarray, start: Any = 0, stop: Any = None) -> "Panel":
        rows, lengths = self.rows_of(members, start, stop)
        return self.rearranged(lambda array: array[rows], lengths)

    def padded_rows(self, members: np.ndarray, length: int) -> np.ndarray:
        """The last `length` rows of each series. A shorter one, which is not empty, repeats its first."""
        padding = length - self.lengths[members]
        return np.maximum(np.arange(length) - padding[:, None], 0) + self.offsets[members, None]

    def block(self, members: np.ndarray, length: int, start: int | None = None) -> Block:
        """Padded series, each live from the position `start` or from its first observation."""
        rows = self.padded_rows(members, length)
        first = length - self.lengths[members] + (self.first_observed[members] if start is None else start)
        return Block(self.y[rows], jax.tree.map(lambda array: array[rows], self.inputs), first)
