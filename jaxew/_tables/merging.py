"""New rows put among the old by their times: after them, into a gap, or in the place of one."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxew._estimation.blocks import put, take
from jaxew._models.steps import along_time, is_present
from jaxew._options import option
from jaxew._tables import ends, gaps
from jaxew._tables.clock import MISSING
from jaxew._tables.dataset import Dataset
from jaxew._tables.errors import DataError
from jaxew._tables.screening import Refused, is_same


class Merged(NamedTuple):
    #: All the rows, as they were read.
    data: Dataset
    #: How many of each series' first rows are the old ones: all of those, or 0 if any has changed.
    kept: np.ndarray


def refuse_reached(old: Dataset, new: Dataset, targets: np.ndarray) -> None:
    """An invalid series may have bad times, so it is let through."""
    known = np.flatnonzero((targets < len(old)) & (new.panel.lengths > 0))
    known = known[~np.isin(targets[known], list(old.errors))]
    first, last = new.ticks_at(known, 0 * known), old.last_ticks[targets[known]]
    if old.ticks is not None and (first <= last).any():
        i = int((first <= last).argmax())
        raise DataError(
            f"series {old.label(targets[known[i]])!r} already runs to {old.clock.show(last[i])}, but its new "
            f"rows start at {old.clock.show(first[i])}; pass only later rows, or "
            f"{option('revise', True)} to skip those that are the same and replace the others"
        )


def without_resent(old: Dataset, new: Dataset, targets: np.ndarray) -> Dataset:
    """A series that is invalid for good starts afresh if it is sent again from its first time."""
    given = np.flatnonzero(np.isin(targets, list(old.errors)) & (new.panel.lengths > 0))
    if old.ticks is None or not len(given):
        return old
    members = targets[given]
    # The very first may have been its fault.
    firsts = old.ticks_at(members, np.minimum(old.panel.lengths[members] - 1, 1))
    members = members[(new.ticks_at(given, 0 * given) <= firsts) | (old.panel.lengths[members] == 0)]
    errors = {i: old.errors[i] for i in old.errors.keys() - set(members.tolist())}
    return replace(old.only(~np.isin(old.owners(), members)), errors=errors)


def _places(old: Dataset, owners: np.ndarray, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each tick, how many rows its series has up to it, and whether the last of them is at it."""
    before, is_there, known = np.zeros(len(ticks), int), np.zeros(len(ticks), bool), owners < len(old)
    before[known] = old.rows_until(owners[known], ticks[known])
    is_there[known] = old.ticks_at(owners[known], before[known] - 1) == ticks[known]
    return before, is_there


def _put_in(
    old: Dataset, new: Dataset, targets: np.ndarray, is_bad: np.ndarray
) -> tuple[Dataset, np.ndarray]:
    """The rows in order, and the series in which one was replaced."""
    if old.ticks is None:
        return old.with_rows(new, targets), np.zeros(0, int)
    owners, ticks = targets.repeat(new.panel.lengths), new.all_ticks()
    before, is_there = _places(old, owners, ticks)
    again = np.flatnonzero(is_there)
    rows = old.panel.offsets[owners[again]] + before[again] - 1
    had, given = take((old.panel.y, old.panel.inputs), rows), take((new.panel.y, new.panel.inputs), again)
    # A row that is taken out keeps its inputs, and a bad one never replaces an observation.
    inputs = jax.tree.map(lambda a, b: np.where(np.isnan(b), a, b), had[1], given[1])
    given = np.where(along_time(is_bad[again], had[0]), had[0], given[0]), inputs
    differs = ~is_same(had, given) & ~(is_bad[again] & is_present(had[0], had[0].ndim - 1))
    again, given = again[differs], take(given, differs)
    data = old.with_rows(new.only(~is_there), targets, before[~is_there])
    rows = data.panel.offsets[owners[again]] + data.rows_until(owners[again], ticks[again]) - 1
    put((data.panel.y, data.panel.inputs), rows, given)
    return data, owners[again]


def _strays(old: Dataset, joined: Dataset, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The series and the ticks of the rows that have put some members off their frequency."""
    own = joined.take(members)
    owners, ticks, is_off = members[own.owners()], own.all_ticks(), gaps.is_off_freq(own)
    is_old = _places(old, owners, ticks)[1]
    # An old row seems to be off only because of a new one before it.
    blamed = np.flatnonzero(~is_old[:-1] & (is_old & is_off)[1:] & (owners[1:] == owners[:-1]))
    is_stray = is_off & ~is_old & ~np.isin(owners, owners[is_old & is_off])
    is_stray[blamed[np.unique(owners[blamed], return_index=True)[1]]] = True
    if step := own.clock.fixed_ticks:
        # The grid goes through a series' first row. If no other row is on it, that may be the odd one.
        firsts, count = own.panel.offsets[:-1], own.panel.reduce(np.add, is_off, 0)
        is_unusual = (ticks[firsts] - old.last_ticks[old.panel.lengths.argmax()]) % step != 0
        is_odd = (count == own.panel.lengths - 1) & is_unusual
        is_stray[is_odd[own.owners()]], is_stray[firsts[is_odd]] = False, True
    return owners[is_stray], ticks[is_stray]


def _without(data: Dataset, members: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """False at the rows that these members have at these ticks."""
    (before, is_there), flags = _places(data, members, ticks), np.ones(len(data.panel.y), bool)
    flags[data.panel.offsets[members[is_there]] + before[is_there] - 1] = False
    return flags


def merged(old: Dataset, new: Dataset, targets: np.ndarray, is_bad: np.ndarray, refused: Refused) -> Merged:
    """Each series of `new` in the series `targets[i]`, with absent steps filled as the clock has it.

    `is_bad` flags the new rows that were made missing. Those off the frequency are left out.
    """
    rest = old
    if old.clock.fills_zeros:  # a bad row must not give a series zeros before its start
        firsts = np.append(old.ticks_at(np.arange(len(old)), np.minimum(old.panel.lengths, 1) - 1), MISSING)
        is_kept = ~is_bad | (new.all_ticks() >= firsts[np.minimum(targets, len(old))][new.owners()])
        new, is_bad = new.only(is_kept), is_bad[is_kept]
    while True:
        joined, revised = _put_in(rest, new, targets, is_bad)
        data = ends.completed(joined)
        if not (spoilt := sorted(data.errors.keys() - old.errors.keys())):
            break
        owners, ticks = _strays(rest, joined, np.array(spoilt))
        if not len(owners):
            raise DataError(f"series {data.label(spoilt[0])!r}: {data.errors[spoilt[0]]}")
        refused.add(joined, owners, ticks, partial(gaps.not_on_freq, old.clock))
        is_kept = _without(new, np.searchsorted(targets, owners), ticks)
        rest, new, is_bad = rest.only(_without(rest, owners, ticks)), new.only(is_kept), is_bad[is_kept]
    kept, lengths = np.zeros(len(data), int), old.panel.lengths
    is_intact = (data.rows_until(np.arange(len(old)), old.last_ticks) == lengths) & (
        rest.panel.lengths == lengths
    )
    kept[: len(old)], kept[revised] = lengths * is_intact, 0
    return Merged(data, kept)
