"""Adding rows to a fit, and reading the inputs of the steps to come."""

import datetime
from dataclasses import replace
from functools import partial, singledispatch
from typing import Any

import numpy as np
import pandas as pd

from jaxew._distributions.parameters import assign
from jaxew._estimation import estimator
from jaxew._estimation.blocks import blank, put, take
from jaxew._estimation.hardware import float64
from jaxew._estimation.status import CODE, Status
from jaxew._models.abilities import StaticEffects, needs_positive
from jaxew._models.model import Model
from jaxew._models.steps import Inputs
from jaxew._options import option
from jaxew._results import pooled
from jaxew._results.batch import Batch
from jaxew._tables import (
    arrays,
    categories,
    codes,
    frames,
    frequency,
    matching,
    phases,
    reading,
    regressors,
    zones,
)
from jaxew._tables.arrays import Given
from jaxew._tables.clock import MISSING
from jaxew._tables.dataset import Columns, Dataset
from jaxew._tables.errors import DataError, check_size
from jaxew._tables.gaps import with_gaps_filled
from jaxew._tables.numbers import is_frame
from jaxew._tables.validation import NOTHING_OBSERVED, show, validated

_FITTED_AFRESH = [CODE[status] for status in (Status.degenerate, Status.too_short, Status.invalid_data)]


def _require_inputs(batch: Batch, given: Given) -> None:
    had = batch.data.panel.inputs
    for name, old, new in (("n", had.n, given.n), ("x", had.x, given.x)):
        if new is None and old is not None:
            raise ValueError(f"the fit was made with {option(name)}, so new steps need {option(name)} too")
    batch.problem.model._check_inputs(Inputs(given.n, given.x))
    if given.x is not None and had.x is None:
        raise ValueError(f"the fit was made without {option('x')}, so it has no use for x")


def _given(batch: Batch, n: Any, x: Any) -> Given:
    had = batch.data.panel.inputs.x
    return Given(n, x, None if had is None else had.shape[1], batch.data.names.categories)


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
        raise DataError(
            f"the frame has no column of ids, and none named after a series; name one with {option('id')}"
        )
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


def _in_joint_zone(old: Dataset, new: Dataset) -> Dataset:
    """Text from one winter shows only its offset. The next summer's shows the zone."""
    clock = old.clock
    if not isinstance(clock.zone, datetime.timezone) or new.clock.zone in (None, clock.zone):
        return old
    zone = zones.joint_zone(*(data.clock.index(pd.unique(data.all_ticks())) for data in (old, new)))
    return replace(old, clock=replace(clock, dtype=pd.DatetimeTZDtype(clock.unit, zone)))


def _on_one_clock(old: Dataset, new: Dataset, targets: np.ndarray) -> tuple[Dataset, Dataset]:
    """Rows without times follow on from their series. Rows with times must be later than its last."""
    old, known = _in_joint_zone(old, new), np.flatnonzero(targets < len(old))
    lengths, clock = new.panel.lengths, old.clock
    if old.ticks is None and (new.ticks is None or new.clock.kind != "integers"):
        return old, replace(new, ticks=None, clock=clock)
    old = replace(old, ticks=old.all_ticks())
    if new.ticks is None:
        if len(known) < len(new):
            raise DataError("a new series needs times, as the fit has them; use a frame with a time column")
        future = frequency.following(old, max(lengths.max(), 1))[targets]
        return old, replace(new, ticks=future[np.arange(future.shape[1]) < lengths[:, None]], clock=clock)
    ticks = codes.ticks_like(old, new)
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


def _with_gaps_before(old: Dataset, new: Dataset, targets: np.ndarray) -> Dataset:
    """The new rows, with those that are absent among them, and since each series' last old row."""
    if not old.clock.fills_gaps or old.ticks is None:
        return new
    known, everyone = targets[targets < len(old)], np.arange(len(new))
    lengths = old.panel.lengths[known]
    # A grid needs only the last row, but a calendar is learnt from them all.
    earlier = replace(
        old.take(known, np.maximum(lengths - 1, 0) * old.clock.has_grid), errors={}, groups=None
    )
    joined = with_gaps_filled(earlier.followed_by(new, everyone))
    last = np.full(len(new), MISSING)
    last[: len(known)] = earlier.panel.reduce(np.maximum, earlier.all_ticks(), MISSING)
    is_new = joined.all_ticks() > last[joined.owners()]
    start = joined.panel.first(is_new)
    # The new rows of an invalid series need not be later than its old ones.
    return joined.take(everyone, np.minimum(start, joined.panel.lengths - new.panel.lengths))


def _checked(model: Model, joined: Dataset, targets: np.ndarray, added: np.ndarray) -> Dataset:
    """The `added` last rows of some series, validated behind the row before, which an unknown n needs."""
    before = joined.panel.lengths[targets] - added
    carried = np.minimum(before, 1)
    rows = joined.take(targets, before - carried)
    return validated(model, rows, before - carried).take(np.arange(len(targets)), carried)


def _with_groups(
    batch: Batch, new: Dataset, targets: np.ndarray, source: Any, columns: Columns, group: Any
) -> Dataset:
    """Those of new ids, from `group` or else as the fit found them."""
    pooling, added = batch.problem.pooling, np.flatnonzero(targets >= len(batch))
    if group is not None:
        pooling = pooled.requested(pooling and pooling.shared, bool(pooling and pooling.is_pooled), group)
    if pooling is None or not len(added):
        return replace(new, groups=None)
    groups = np.full(len(new), None)
    groups[added] = pooled.with_groups(pooling, new.take(added), source, columns).groups
    return replace(new, groups=groups)


def updated(
    batch: Batch, data: Any, n: Any, x: Any, columns: Columns, group: Any = None, *, single: bool
) -> tuple[Batch, np.ndarray]:
    """The batch with the rows added, and the positions of the series that had any."""
    old, problem = phases.as_read(batch.data), batch.problem
    data, given = frames.with_key_columns(data, _given(batch, n, x), old.names.columns.overridden(columns))
    if is_frame(data):
        if not len(data):
            return batch, np.zeros(0, int)
        columns = _columns_for(old, data, columns, single)
        given = given._replace(n=columns.n if n is None else given.n, x=columns.x if x is None else given.x)
    _require_inputs(batch, given)
    new = reading.read(problem.model, data, given, columns, single=single)
    new = matching.in_regressor_order(old, matching.in_component_order(old, new))
    if len(new.panel.y) and new.panel.y.shape[1:] != old.panel.y.shape[1:]:
        raise DataError(
            f"observations had the shape {old.panel.y.shape[1:]}, but the new have {new.panel.y.shape[1:]}"
        )
    new = replace(new, panel=replace(new.panel, y=new.panel.y.reshape(-1, *old.panel.y.shape[1:])))
    if given.n is not None and old.panel.inputs.n is None:
        old = replace(
            old, panel=replace(old.panel, inputs=old.panel.inputs._replace(n=np.ones(len(old.panel.y))))
        )
    targets = _targets(old, new, single)
    new, targets = new.take(np.argsort(targets)), np.sort(targets)
    old, new = _on_one_clock(old, new, targets)
    new = _with_groups(batch, _with_gaps_before(old, new, targets), targets, data, columns, group)
    return extended(batch, old, new, targets, single=single), targets


def _with_phases(batch: Batch, joined: Dataset) -> tuple[Dataset, np.ndarray]:
    """The data with times and closed phases, and the series whose effects are to be found again."""
    model, old = batch.problem.model, batch.data.panel
    joined = phases.timed(model, joined)
    changed = np.zeros(len(joined), bool)
    if isinstance(model, StaticEffects):
        values = blank(batch.estimates.values, len(joined))
        put(values, np.arange(len(old)), batch.estimates.values)
        joined, opened = phases.without_closed_zeros(model, values, joined)
        changed[list(opened)] = True
        changed |= assign(model, values)._findings.is_waiting
    if old.inputs.time is not None:
        times = joined.panel.inputs.time[joined.panel.rows_of(np.arange(len(old)), 0, old.lengths)[0]]
        changed[: len(old)] |= old.reduce(np.logical_or, times != old.inputs.time, False)
    return joined, np.flatnonzero(changed)


def _put_rows(data: Dataset, members: np.ndarray, latest: Dataset) -> None:
    """Overwrite the members' last rows."""
    rows = data.panel.rows_of(members, data.panel.lengths[members] - latest.panel.lengths)[0]
    old, new = ((d.panel.y, d.panel.inputs, d.closed_zeros) for d in (data, latest))
    put(old, rows, new)


@singledispatch
def extended(batch: Batch, old: Dataset, new: Dataset, targets: np.ndarray, *, single: bool = False) -> Batch:
    """The batch with each series of `new` added to the series `targets[i]`. The targets must increase.

    `old` is the batch's data as they were read. `new` must be on their clock, with its gaps filled.
    """
    longest = old.panel.lengths.max() + new.panel.lengths.max()
    check_size(targets.max() + 1, longest, len(old.panel.y) + len(new.panel.y))
    batch = batch.with_room(longest)
    problem = batch.problem

    # Having had no observations is the one fault that new rows can mend.
    lasting = {i: error for i, error in old.errors.items() if error != NOTHING_OBSERVED}
    joined, changed = _with_phases(batch, replace(old, errors=lasting).followed_by(new, targets))
    new = _checked(problem.model, joined, targets, new.panel.lengths)
    estimates = estimator.invalid(batch.estimates, len(joined))
    put(estimates, np.arange(len(old)), batch.estimates)
    afresh = np.isin(estimates.status[targets], _FITTED_AFRESH) | np.isin(targets, changed)
    afresh[list(new.errors)] = True
    if problem.selector is not None:  # the new rows may rule out what was chosen
        chosen = assign(problem.model, take(estimates.values, targets))
        afresh |= needs_positive(chosen) & (new.panel.reduce(np.fmin, new.panel.y, np.nan) <= 0)
    new = new.take(np.flatnonzero(~afresh))
    estimator.carry_on(problem, estimates, targets[~afresh], new.panel)
    _put_rows(joined, targets[~afresh], new)
    errors = old.errors
    if afresh.any():
        members = targets[afresh]
        refitted = Batch.fitted(problem, joined.take(members), single=single)
        problem = replace(problem, pooling=refitted.problem.pooling)
        problem, estimates = estimator.merged(problem, estimates, members, refitted.estimates, longest)
        _put_rows(joined, members, refitted.data)
        errors = {i: errors[i] for i in errors.keys() - set(members.tolist())}
        errors |= {int(members[i]): error for i, error in refitted.data.errors.items()}
    return Batch(
        problem,
        replace(joined, panel=replace(joined.panel), errors=errors),
        estimates,
        calibration=batch.calibration,
    )


def future_inputs(batch: Batch, horizon: int, n: Any, x: Any, *, single: bool) -> Inputs:
    """The inputs of a forecast, [series, horizon]."""
    _require_inputs(batch, _given(batch, n, x))
    return Inputs(
        None if n is None else _future_exposure(batch, horizon, n, single),
        None if x is None else _future_regressors(batch.data, horizon, x, single),
        time=batch.times_ahead(horizon),
    )


def _refuse(wrong: np.ndarray, rows: np.ndarray, name: str, need: Any, data: Dataset, single: bool) -> None:
    """Name the first future step that is `wrong`."""
    if wrong.any():
        member, step = divmod(wrong.argmax(), len(wrong) // len(data))
        of_series = "" if single else f" of series {data.ids[[member]].tolist()[0]!r}"
        raise DataError(
            f"{name} is {show(rows[wrong][0])} at step {step + 1}{of_series}, but it must be {need}"
        )


def _future_regressors(old: Dataset, horizon: int, x: Any, single: bool) -> np.ndarray:
    lengths, width = np.full(len(old), horizon), old.panel.inputs.x.shape[1]
    x, stranger = categories.as_indicators(x, old.names.categories)
    if matching.is_labelled(x):
        times = partial(frequency.following, old, horizon)
        rows = matching.matched_regressors(old, x, lengths, times, single=single)
    else:
        rows = regressors.per_step(x, lengths, single=single, width=width)
    if rows.shape[1] != width:
        raise DataError(f"the fit has {width} regressors, but x has {rows.shape[1]}")
    if stranger and np.isnan(rows).any():
        raise DataError(stranger)
    _refuse(~np.isfinite(rows).all(axis=1), rows, "x", "known and finite", old, single)
    return rows.reshape(len(old), horizon, width)


def _future_exposure(batch: Batch, horizon: int, n: Any, single: bool) -> np.ndarray:
    model, old = batch.problem.model, batch.data
    lengths = np.full(len(old), horizon)
    rows: Any
    if matching.is_labelled(n):
        column = old.names.columns.n or "n"
        rows = matching.matched(
            old, n, "n", column, lengths, lambda: frequency.following(old, horizon), single=single
        )
    else:
        rows = arrays.per_step(n, "n", lengths, single=single)
    with float64():
        allowed = model._family._n_range_for(old.panel.y.shape[1:])
        wrong = ~np.asarray(allowed.check(rows)) & (rows != 0)
    _refuse(wrong, rows, "n", allowed, old, single)
    return rows.reshape(len(old), horizon)
