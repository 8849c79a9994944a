"""An update's bad rows become missing steps, so that they cannot spoil what their series has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Panel
from jaxew._models.model import Model
from jaxew._models.selector import taken_by
from jaxew._models.steps import along_time
from jaxew._tables import codes, validation
from jaxew._tables.calendars import MIN_TIMES
from jaxew._tables.dataset import Dataset
from jaxew._tables.frames import TIME_IS_MISSING
from jaxew._tables.rules import DAY

_SHOWN, _FAR_STEPS = 5, 20


@dataclass
class Refused:
    """The rows that were not taken as they came: how many, and the id and the fault of the first few."""

    count: int = 0
    cases: list[tuple[object, str]] = field(default_factory=list)
    #: What else is to be said of the rows.
    notes: list[str] = field(default_factory=list)

    def add(self, data: Dataset, members: Any, rows: Any, fault: Callable[[Any], str]) -> None:
        """`fault(rows[i])` says what is wrong with a row of `members[i]`."""
        room = min(_SHOWN - len(self.cases), len(members))
        self.cases += [(data.label(members[i]), fault(rows[i])) for i in range(room)]
        self.count += len(members)

    @property
    def remarks(self) -> list[str]:
        cases = "; ".join(f"series {id!r}: {fault}" for id, fault in self.cases)
        cases += "; and so on" * (self.count > len(self.cases))
        rows = "1 bad row is" if self.count == 1 else f"{self.count:,} bad rows are"
        return [f"{rows} left out or taken as missing ({cases})"] * bool(self.count) + self.notes


def is_same(first: object, second: object) -> np.ndarray:
    """For two trees of arrays, the rows that are equal in all. NaN equals NaN."""
    each = jax.tree.map(lambda a, b: (a == b) | (np.isnan(a) & np.isnan(b)), first, second)
    return np.all([own.all(axis=tuple(range(1, own.ndim))) for own in jax.tree.leaves(each)], axis=0)


def _blanked(data: Dataset, flags: dict[str, np.ndarray]) -> Dataset:
    """With NaN at the flagged rows of y and of each input."""

    def blanked(name: str, rows: np.ndarray) -> np.ndarray:
        return np.where(along_time(flags[name], rows), np.nan, rows)

    panel = data.panel
    inputs = {name: blanked(name, getattr(panel.inputs, name)) for name in flags.keys() - {"y"}}
    return replace(data, panel=Panel(blanked("y", panel.y), panel.offsets, panel.inputs._replace(**inputs)))


def with_one_row_a_time(new: Dataset, refused: Refused, revise: bool) -> tuple[Dataset, np.ndarray]:
    """The rows without their errors of reading, and which of them are in dispute, and so missing.

    Of rows that share a time, the last is kept. Only under `revise` may it differ from the others.
    """
    owners, ticks, panel = new.owners(), new.all_ticks(), new.panel
    again = np.flatnonzero((owners[1:] == owners[:-1]) & (ticks[1:] == ticks[:-1]))
    repeating = set(owners[again].tolist())
    others = [i for i, error in new.errors.items() if i not in repeating or error == TIME_IS_MISSING]
    refused.add(new, others, others, new.errors.__getitem__)
    values = panel.y, panel.inputs
    differs = ~is_same(*(jax.tree.map(lambda rows, at=at: rows[at], values) for at in (again, again + 1)))
    told = again[differs] if revise else again
    refused.add(
        new,
        owners[told],
        told,
        lambda row: (
            f"the time {new.clock.show(ticks[row])} is repeated, with y = {validation.show(panel.y[row])} "
            f"and then {validation.show(panel.y[row + 1])}"
        ),
    )
    is_last = np.ones(len(ticks), bool)
    is_last[again] = False
    is_disputed = np.zeros(is_last.sum(), bool)
    is_disputed[(is_last.cumsum() - is_last)[again[differs]]] = not revise
    return _blanked(replace(new.only(is_last), errors={}), {"y": is_disputed}), is_disputed


def far_ahead(old: Dataset, new: Dataset, refused: Refused) -> np.ndarray:
    """The rows that are to be left out for coming long after all others, as a mistyped date does.

    Only a log does so, as they would give every series zeros, and only if they are at most half of the rows.
    """
    ticks, end = new.all_ticks(), old.last_ticks.max()
    longest, none = (
        old.take(old.panel.lengths.argmax(0, keepdims=True)).all_ticks(),
        np.zeros(len(ticks), bool),
    )
    if old.ticks is None or len(longest) < MIN_TIMES:
        return none
    coded, times = (
        codes.coding(old.clock, np.append(longest, ticks)),
        np.unique(np.append(ticks[ticks > end], end)),
    )
    if coded.clock.kind == "integers" and codes.is_year_and(54, longest).all():
        return none  # months or weeks, whose numbers jump at each new year
    steps = np.diff(coded.decode(longest))
    # A young series may not yet have shown its nights, weekends and holidays.
    closure = _FAR_STEPS * DAY * coded.clock.per_second if coded.clock.kind == "dates" else 0
    jumps = times[1:][
        np.diff(coded.decode(times)) > max(_FAR_STEPS * np.median(steps), 2 * steps.max(), closure)
    ]
    is_far = ticks >= jumps[0] if len(jumps) else none
    rows, owners, is_few = np.flatnonzero(is_far), new.owners(), 2 * is_far.sum() <= len(ticks)

    def fault(row: int) -> str:
        before = new.clock.show(times[times < jumps[0]][-1])
        return f"the time {new.clock.show(ticks[row])} follows a long break in all series, from {before}"

    if is_few and old.clock.fills_zeros:
        refused.add(new, owners[rows], rows, fault)
        return is_far
    if len(rows) and (is_few or old.clock.fills_zeros):
        refused.notes.append(f"check series {new.label(owners[rows[0]])!r}: {fault(rows[0])}")
    return none


def _found(model: Model, new: Dataset) -> list[tuple[np.ndarray, str, object]]:
    panel = replace(new.panel, inputs=taken_by(model, new.panel.inputs))
    with float64():
        each = validation.faults(model, panel, validation.tidied(model, panel), False)
        return [(np.asarray(flags), name, cause) for flags, name, cause in each]


def without_bad_values(
    models: Sequence[Model], in_use: np.ndarray, new: Dataset, earlier: np.ndarray, refused: Refused
) -> tuple[Dataset, np.ndarray]:
    """The rows, with those that a model in use refuses as missing; and which those are.

    `in_use` is [series, model]. A series with none goes by the model that refuses the fewest of its rows.
    `earlier` is how many rows each series has had.
    """
    owners, is_bad = new.owners(), np.zeros(len(new.panel.y), bool)
    found, flags = [_found(model, new) for model in models], {"y": is_bad}
    counts = [new.panel.reduce(np.add, np.any([is_bad, *(f[0] for f in own)], axis=0), 0) for own in found]
    is_mildest = np.arange(len(models)) == np.argmin(counts, axis=0)[:, None]
    in_use = np.where(in_use.any(axis=1, keepdims=True), in_use, is_mildest)

    def fault(name: str, cause: Any, row: int) -> str:
        position = earlier[owners[row]] + row - new.panel.offsets[owners[row]]
        where = f"position {position}" if new.ticks is None else new.clock.show(new.ticks[row])
        with float64():
            return validation.fault_at(new, row, where, name, cause)

    for own, counted in zip(found, in_use.T, strict=True):
        for is_wrong, name, cause in own:
            is_wrong = is_wrong & counted[owners]
            rows = np.flatnonzero(is_wrong & ~is_bad)
            refused.add(new, owners[rows], rows, partial(fault, name, cause))
            is_bad |= is_wrong
            if name != "y" and is_wrong.any():
                flags[name] = flags.get(name, False) | is_wrong
    return _blanked(new, flags), is_bad
