"""Many series of any lengths, laid end to end, so that memory follows the number of observations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxew._estimation.hardware import aligned, aligned_copy
from jaxew._models.steps import Inputs, Steps, is_present, masked
from jaxew._numerics.record import Record


class Block(Record):
    """Series padded on the left to one length."""

    y: Any
    inputs: Inputs
    #: The step at which each series starts. What lies before it is ignored.
    start: Any
    #: Whether every series is observed at every step from its start.
    is_gapless: bool = eqx.field(static=True, default=False)
    #: Whether arrays are [time, series], as a pass reads them, and not [series, time].
    is_time_major: bool = eqx.field(static=True, default=False)

    def _transposed(self, finish: Callable[[Any], Any]) -> "Block":
        y, inputs = jax.tree.map(lambda rows: finish(rows.swapaxes(0, 1)), (self.y, self.inputs))
        return Block(y, inputs, self.start, self.is_gapless, not self.is_time_major)

    def by_time(self) -> "Block":
        # Without the barrier XLA fuses a slow transpose into each reader, in place of one fast one.
        finish = aligned_copy if isinstance(self.y, np.ndarray) else lax.optimization_barrier
        return self if self.is_time_major else self._transposed(finish)

    def by_series(self) -> "Block":
        return self._transposed(lambda rows: rows) if self.is_time_major else self

    def steps(self, model: Any) -> Steps:
        """Those of one series, inside a kernel."""
        live = jnp.arange(len(self.y)) >= self.start
        return masked(model._support_given(self.inputs.n), self.y, self.inputs, live)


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
        present = is_present(self.y, self.y.ndim - 1)
        return present if self.inputs.n is None else present & (self.inputs.n > 0)

    @cached_property
    def is_even(self) -> bool:
        """Whether the series have one length, so that their rows make a rectangle."""
        return bool((self.lengths == self.lengths[:1]).all())

    @cached_property
    def _plain_ends(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.stack([self.reduce(end, self.y, np.nan) for end in (np.minimum, np.maximum)], axis=1)

    @cached_property
    def _is_complete(self) -> bool:
        """Whether every step is observed. A NaN shows in the ends, which spares a pass."""
        return not np.isnan(self._plain_ends).any() and (self.inputs.n is None or bool(self.observed.all()))

    @property
    def ends(self) -> np.ndarray:
        """Each series' least and greatest value, [series, 2, ...], or NaN if it has none."""
        if self._is_complete:
            return self._plain_ends
        return np.stack([self.reduce(end, self.y, np.nan) for end in (np.fmin, np.fmax)], axis=1)

    @cached_property
    def nobs(self) -> np.ndarray:
        return self.lengths if self._is_complete else self.reduce(np.add, self.observed, 0)

    @cached_property
    def first_observed(self) -> np.ndarray:
        """Each series' first observed position, or its length."""
        return 0 * self.lengths if self._is_complete else self.first(self.observed)

    @cached_property
    def has_gap(self) -> np.ndarray:
        """By series, whether a step after its first observation has none."""
        return self.nobs < self.lengths - self.first_observed

    @cached_property
    def is_gapless(self) -> bool:
        return not self.has_gap.any()

    @cached_property
    def trailing_gaps(self) -> np.ndarray:
        """How many rows follow each series' last observation."""
        if self._is_complete:
            return 0 * self.lengths
        backward = Panel(self.y[::-1], offsets_of(self.lengths[::-1]), Inputs())
        return backward.first(self.observed[::-1])[::-1]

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

    def padded(self, rows: np.ndarray, members: np.ndarray, length: int) -> np.ndarray:
        """The last `length` of each series' `rows`. A shorter one, which is not empty, repeats its first."""
        result = aligned((len(members), length, *rows.shape[1:]), rows.dtype)
        padding = length - self.lengths[members]
        if not (self.is_even and len(members) and padding[0] >= 0):
            index = np.maximum(np.arange(length) - padding[:, None], 0) + self.offsets[members, None]
            return np.take(rows, index, 0, result, "clip")
        own = self._rectangle(rows)[as_slice(members)]
        result[:, : padding[0]], result[:, padding[0] :] = own[:, :1], own
        return result

    def put_padded(self, rows: np.ndarray, members: np.ndarray, padded: np.ndarray) -> None:
        """The inverse of `padded`, which writes to `rows`."""
        padding = padded.shape[1] - self.lengths[members]
        if self.is_even:
            self._rectangle(rows)[as_slice(members)] = padded[:, padding[0] :]
        else:
            rows[self.rows_of(members)[0]] = padded[np.arange(padded.shape[1]) >= padding[:, None]]

    def _rectangle(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(self), self.lengths[0], *rows.shape[1:])

    def block(self, members: np.ndarray, length: int, start: int | None = None) -> Block:
        """Padded series, each live from the position `start` or from its first observation."""
        first = length - self.lengths[members] + (self.first_observed[members] if start is None else start)
        y, inputs = jax.tree.map(lambda rows: self.padded(rows, members, length), (self.y, self.inputs))
        return Block(y, inputs, first)


def as_slice(members: np.ndarray) -> Any:
    """An index that copies nothing, if they are in a row."""
    first, count = int(members[0]), len(members)
    in_a_row = count == 1 or (members[-1] - first == count - 1 and (members[1:] > members[:-1]).all())
    return slice(first, first + count) if in_a_row else members
