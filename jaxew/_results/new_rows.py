"""Reading an update's rows as the fit's were read, and putting them among those."""

import datetime
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxew._models.steps import GIVEN_NAMES
from jaxew._options import option
from jaxew._results import pooled
from jaxew._results.batch import Batch
from jaxew._tables import codes, ends, frames, frequency, matching, merging, reading, screening, zones
from jaxew._tables.arrays import Given
from jaxew._tables.dataset import Columns, Dataset
from jaxew._tables.errors import DataError
from jaxew._tables.merging import Merged
from jaxew._tables.numbers import is_frame
from jaxew._tables.screening import Refused


def require_inputs(batch: Batch, given: Given) -> None:
    had = batch.data.panel.inputs
    for name in ("n", "x", "anchor"):
        if getattr(given, name) is None and getattr(had, name) is not None:
            raise ValueError(f"the fit was made with {option(name)}, so new steps need {option(name)} too")
    batch.problem.model._check_inputs(given.inputs)
    for name in ("x", "dt", "anchor"):
        if getattr(given, name) is not None and getattr(had, name) is None:
            raise ValueError(f"the fit was made without {option(name)}, so it has no use for {name}")


def _given_to(batch: Batch, given: Given) -> Given:
    had = batch.data.panel.inputs.x
    return given._replace(width=None if had is None else had.shape[1], categories=batch.data.names.categories)


def like_anchors(had: np.ndarray, rows: Any) -> np.ndarray:
    if len(rows) and rows.shape[1:] != had.shape[1:]:
        raise DataError(f"each row of anchor must have the shape {had.shape[1:]}, not {rows.shape[1:]}")
    return np.asarray(rows).reshape(-1, *had.shape[1:])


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
    """Rows without times follow on from their series."""
    old = _in_joint_zone(old, new)
    lengths, clock = new.panel.lengths, old.clock
    if old.ticks is None and (new.ticks is None or new.clock.kind != "integers"):
        return old, replace(new, ticks=None, clock=clock)
    old = replace(old, ticks=old.all_ticks())
    if new.ticks is not None:
        return old, replace(new, ticks=codes.ticks_like(old, new), clock=clock)
    if (targets >= len(old)).any():
        raise DataError("a new series needs times, as the fit has them; use a frame with a time column")
    future = frequency.following(old, max(lengths.max(), 1))[targets]
    return old, replace(new, ticks=future[np.arange(future.shape[1]) < lengths[:, None]], clock=clock)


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


def _taken_out(batch: Batch, data: Any, columns: Columns, single: bool) -> Dataset | None:
    """Rows that only make values missing need no inputs. None if these have values."""
    new = reading.dataset(data, batch.problem.model.support.event_ndim, Given(), columns, single=single)
    if not np.isnan(new.panel.y).all():
        return None
    had = batch.data.panel.inputs._replace(time=None)
    inputs = jax.tree.map(lambda rows: np.full((len(new.panel.y), *rows.shape[1:]), np.nan), had)
    return replace(new, panel=replace(new.panel, inputs=inputs))


def _read(batch: Batch, data: Any, given: Given, columns: Columns, revise: bool, single: bool) -> Dataset:
    old, has_inputs = batch.data, any(rows is not None for rows in given.inputs)
    new = _taken_out(batch, data, columns, single) if revise and not has_inputs else None
    if new is None:
        require_inputs(batch, given)
        is_timed = old.clock.dt_ticks is not None
        if old.panel.inputs.dt is not None and is_timed == (given.dt is not None):
            raise ValueError(
                "the fit takes dt from the times, so leave it out"
                if is_timed
                else f"the fit was made with {option('dt')}, so new steps need {option('dt')} too"
            )
        # The times supply it once the rows are in their places.
        new = reading.read(
            batch.problem.model, data, given._replace(dt=1.0) if is_timed else given, columns, single=single
        )
    new = matching.in_regressor_order(old, matching.in_component_order(old, new))
    if len(new.panel.y) and new.panel.y.shape[1:] != old.panel.y.shape[1:]:
        raise DataError(
            f"observations had the shape {old.panel.y.shape[1:]}, but the new have {new.panel.y.shape[1:]}"
        )
    if (had := old.panel.inputs.anchor) is not None:
        new = new.with_inputs(anchor=like_anchors(had, new.panel.inputs.anchor))
    return replace(new, panel=replace(new.panel, y=new.panel.y.reshape(-1, *old.panel.y.shape[1:])))


def _screened(
    batch: Batch, new: Dataset, targets: np.ndarray, refused: Refused
) -> tuple[Dataset, np.ndarray]:
    """A choice goes by the candidates that have earned weight in each series."""
    models = [part.problem.model for part in batch.parts or [batch]]
    in_use, earlier = np.zeros((len(new), len(models)), bool), np.zeros(len(new), int)
    known = targets[targets < len(batch)]
    earlier[: len(known)] = batch.data.panel.lengths[known]
    if batch.parts:
        table = batch.estimates.candidates
        in_use[: len(known)] = (table["weight"][known] > 0) & ~np.isnan(table["loss"][known])
    return screening.without_bad_values(models, in_use, new, earlier, refused)


def _screen_zeros(batch: Batch, found: Merged, refused: Refused) -> None:
    """The zeros that a log leaves out may be bad values too. They are made missing in place."""
    data, members = found.data, np.setdiff1d(np.arange(len(found.data)), list(batch.data.errors))
    latest = _screened(batch, data.take(members, found.kept[members]), members, refused)[0]
    data.panel.y[data.panel.rows_of(members, found.kept[members])[0]] = latest.panel.y


def _in_time(
    old: Dataset, new: Dataset, targets: np.ndarray, revise: bool, refused: Refused
) -> tuple[Dataset, Dataset, np.ndarray]:
    """Both on one clock, with one new row for each time; and which of those may replace no past value."""
    if revise and new.ticks is None and len(new.panel.y):
        raise DataError(f"{option('revise').rstrip('=')} matches rows by their times, and these have none")
    new, is_bad = screening.with_one_row_a_time(new, refused, revise)
    if new.names.layout == "wide" and not np.isnan(new.panel.y).all():
        is_bad |= np.isnan(new.panel.y)  # a cell that is empty only because another series has a row there
    old, new = _on_one_clock(old, new, targets)
    if revise:
        old = merging.without_resent(old, new, targets)
    else:
        merging.refuse_reached(old, new, targets)
    if (dt := new.panel.inputs.dt) is not None:  # nothing comes before the first row of a new series
        dt[new.panel.offsets[:-1][(targets >= len(old)) & (new.panel.lengths > 0)]] = 1.0
    return old, new, is_bad


def merged(
    batch: Batch,
    old: Dataset,
    data: Any,
    inputs: Given,
    columns: Columns,
    group: Any,
    revise: bool,
    single: bool,
) -> tuple[Merged, Refused]:
    """The batch's rows, which are `old`, with the caller's. For a `single` series a bad row is an error."""
    refused = Refused()
    data, given = frames.with_key_columns(
        data, _given_to(batch, inputs), old.names.columns.overridden(columns)
    )
    if is_frame(data):
        if not len(data):
            return Merged(old, old.panel.lengths), refused
        columns = _columns_for(old, data, columns, single)
        names = [name for name in GIVEN_NAMES if getattr(given, name) is None]
        given = given._replace(**{name: getattr(columns, name) for name in names})
    new = _read(batch, data, given, columns, revise, single)
    if given.n is not None and old.panel.inputs.n is None:
        old = old.with_inputs(n=np.ones(len(old.panel.y)))
    targets = _targets(old, new, single)
    new, targets = new.take(np.argsort(targets)), np.sort(targets)
    old, new, is_bad = _in_time(old, new, targets, revise, refused)
    if not single:
        new, has_bad_value = _screened(batch, new, targets, refused)
        is_bad |= has_bad_value
    is_kept = ~screening.far_ahead(old, new, refused)
    new = _with_groups(batch, new.only(is_kept), targets, data, columns, group)
    found = merging.merged(old, new, targets, is_bad[is_kept], refused)
    if old.clock.fills_zeros:
        if not single:
            _screen_zeros(batch, found, refused)
        zeros = len(found.data.panel.y) - len(old.panel.y) - len(new.panel.y)
        if old.panel.inputs.x is not None and zeros > 0:
            refused.notes.append(ends.carried_x(zeros))
    if single and refused.count:
        raise DataError(refused.cases[0][1])
    return found, refused
