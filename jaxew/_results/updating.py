"""Adding rows to a fit, and reading the inputs of the steps to come."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxew._estimation import estimator
from jaxew._estimation.blocks import float64, put
from jaxew._estimation.status import CODE, Status
from jaxew._models.steps import Inputs
from jaxew._results.batch import Batch
from jaxew._tables import arrays, frames, matching, reading, stepping
from jaxew._tables.dataset import Columns, Dataset
from jaxew._tables.errors import DataError, check_size
from jaxew._tables.gaps import with_gaps_filled
from jaxew._tables.numbers import is_frame
from jaxew._tables.validation import NOTHING_OBSERVED, validated

_FITTED_AFRESH = [CODE[status] for status in (Status.degenerate, Status.too_short, Status.invalid_data)]


def _require_inputs(batch: Batch, n: Any) -> None:
    if n is None and batch.data.panel.inputs.n is not None:
        raise ValueError("the fit was made with n=, so the new steps need n= too")


def _targets(old: Dataset, new: Dataset, single: bool) -> np.ndarray:
    """The position of each new series among the old. Those not there are numbered on from the end."""
    if single:
        matching.check_same_series(old, new, "the frame")
    if single or (new.names.layout == "array" and len(new) == len(old)):
        return np.arange(len(old))
    if new.names.layout == "array":
        is_transposed = len(old) > 1 and (new.panel.lengths == len(old)).all()
        if is_transposed or not old.ids.equals(pd.RangeIndex(len(old))):
            raise DataError(
                f"the data have {len(new)} series and no ids, but the fit has {len(old)}; "
                "give a row for each series, or a frame with ids"
            )
    targets = old.positions(new.ids)
    if new.names.layout == "wide" and old.names.layout != "wide" and (targets < 0).all():
        raise DataError("the frame has no column of ids, and none named after a series; name one with id=")
    targets[targets < 0] = len(old) + np.arange((targets < 0).sum())
    return targets


def _columns_for(old: Dataset, frame: Any, given: Columns, single: bool) -> Columns:
    """The new frame's columns: the caller's, and otherwise those that the fit was made with."""
    columns, names = old.names.columns.overridden(given, frame.columns), old.names
    if (
        columns.value is not None
        or frames.VALUE in frame.columns
        or not (single or frames.is_long(frame, columns))
    ):
        return columns
    if names.components:
        return replace(columns, value=list(names.components))
    if names.series in list(frame.columns):
        return replace(columns, value=names.series)
    return replace(columns, value=None if names.layout == "wide" else names.columns.value)


def _on_one_clock(old: Dataset, new: Dataset, targets: np.ndarray) -> tuple[Dataset, Dataset]:
    """Rows without times follow on from their series. Rows with times must be later than its last."""
    known = np.flatnonzero(targets < len(old))
    lengths, clock = new.panel.lengths, old.clock
    if old.ticks is None and (new.ticks is None or new.clock.kind != "integers"):
        return old, replace(new, ticks=None, clock=clock)
    old = replace(old, ticks=old.all_ticks())
    if new.ticks is None:
        if len(known) < len(new):
            raise DataError("a new series needs times, as the fit has them; use a frame with a time column")
        future = stepping.following(old, max(lengths.max(), 1))[targets]
        return old, replace(new, ticks=future[np.arange(future.shape[1]) < lengths[:, None]], clock=clock)
    ticks = clock.converted(new.ticks, new.clock)
    known = known[(lengths[known] > 0) & (old.panel.lengths[targets[known]] > 0)]
    known = known[~np.isin(targets[known], list(old.errors))]  # an invalid series may have bad times
    first, last = ticks[new.panel.offsets[known]], old.all_ticks()[old.panel.offsets[targets[known] + 1] - 1]
    if (first <= last).any():
        i = int((first <= last).argmax())
        raise DataError(
            f"series {old.ids[targets[known[[i]]]].tolist()[0]!r} already runs to {clock.show(last[i])}, "
            f"but its new rows start at {clock.show(first[i])}; pass only later rows, or fit again"
        )
    return old, replace(new, ticks=ticks, clock=clock)


def _checked_after(batch: Batch, old: Dataset, new: Dataset, targets: np.ndarray) -> Dataset:
    """The new rows, validated behind each series' last old row, which gaps and an unknown n need."""
    before = np.append(old.panel.lengths, 0)[np.minimum(targets, len(old))]
    known, carried = targets < len(old), np.minimum(before, 1)
    last_rows = replace(old.take(targets[known], (before - carried)[known]), errors={})
    joined = with_gaps_filled(last_rows.followed_by(new, np.arange(len(new))))
    return validated(batch.problem.model, joined, before - carried).take(np.arange(len(new)), carried)


def updated(
    batch: Batch, data: Any, n: Any, x: Any, columns: Columns, *, single: bool
) -> tuple[Batch, np.ndarray]:
    """The batch with the rows added, and the positions of the series that had any."""
    old, problem = batch.data, batch.problem
    data, n = frames.with_key_columns(data, n, old.names.columns.overridden(columns))
    if is_frame(data):
        if not len(data):
            return batch, np.zeros(0, int)
        columns = _columns_for(old, data, columns, single)
        n = columns.n if n is None else n
    _require_inputs(batch, n)
    new = matching.in_component_order(old, reading.read(problem.model, data, n, x, columns, single=single))
    if len(new.panel.y) and new.panel.y.shape[1:] != old.panel.y.shape[1:]:
        raise DataError(
            f"observations had the shape {old.panel.y.shape[1:]}, but the new have {new.panel.y.shape[1:]}"
        )
    new = replace(new, panel=replace(new.panel, y=new.panel.y.reshape(-1, *old.panel.y.shape[1:])))
    if n is not None and old.panel.inputs.n is None:
        old = replace(old, panel=replace(old.panel, inputs=Inputs(np.ones(len(old.panel.y)))))
    targets = _targets(old, new, single)
    new, targets = new.take(np.argsort(targets)), np.sort(targets)
    return extended(replace(batch, data=old), new, targets, single=single), targets


def extended(batch: Batch, new: Dataset, targets: np.ndarray, *, single: bool = False) -> Batch:
    """The batch with each series of `new` added to the series `targets[i]`. The targets must increase."""
    problem = batch.problem
    old, new = _on_one_clock(batch.data, new, targets)
    new = _checked_after(batch, old, new, targets)
    if single and new.errors:
        raise DataError(new.errors[0])
    longest = old.panel.lengths.max() + new.panel.lengths.max()
    check_size(targets.max() + 1, longest, len(old.panel.y) + len(new.panel.y))

    # Having had no observations is the one fault that new rows can mend.
    lasting = {i: error for i, error in old.errors.items() if error != NOTHING_OBSERVED}
    joined = replace(old, errors=lasting).followed_by(new, targets)
    estimates = estimator.invalid(batch.estimates, len(joined))
    put(estimates, np.arange(len(old)), batch.estimates)
    flawed = np.isin(targets, list(joined.errors))
    afresh = np.isin(estimates.status[targets], _FITTED_AFRESH) | flawed
    estimator.carry_on(problem, estimates, targets[~afresh], new.panel.take(np.flatnonzero(~afresh)))
    errors = old.errors
    if afresh.any():
        members = targets[afresh]
        refitted = Batch.fitted(problem, joined.take(members), single=single)
        put(estimates, members, refitted.estimates)
        put(
            (joined.panel.y, joined.panel.inputs),
            joined.panel.rows_of(members)[0],
            (refitted.data.panel.y, refitted.data.panel.inputs),
        )
        errors = {i: errors[i] for i in errors.keys() - set(members.tolist())}
        errors |= {int(members[i]): error for i, error in refitted.data.errors.items()}
    return Batch(problem, replace(joined, errors=errors), estimates)


def future_inputs(batch: Batch, horizon: int, n: Any, x: Any, *, single: bool) -> Inputs:
    """The inputs of a forecast, [series, horizon]."""
    model, old = batch.problem.model, batch.data
    model._check_inputs(Inputs(n, x))
    _require_inputs(batch, n)
    if n is None:
        return Inputs()
    lengths = np.full(len(old), horizon)
    rows: Any
    if matching.is_labelled(n):
        column = old.names.columns.n or "n"
        rows = matching.matched(
            old, n, "n", column, lengths, lambda: stepping.following(old, horizon), single=single
        )
    else:
        rows = arrays.per_step(n, "n", lengths, single=single)
    with float64():
        allowed = model.dist._n_range_for(old.panel.y.shape[1:])
        wrong = ~np.asarray(allowed.check(rows)) & (rows != 0)
    if wrong.any():
        of_series = "" if single else f" of series {old.ids[[wrong.argmax() // horizon]].tolist()[0]!r}"
        raise DataError(
            f"n is {rows[wrong][0]:.15g} at step {wrong.argmax() % horizon + 1}{of_series}, "
            f"but it must be {allowed}"
        )
    return Inputs(rows.reshape(len(old), horizon))
