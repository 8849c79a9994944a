"""Which effects a group of series can have together, though one of them alone might not."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxew._distributions.parameters import Values
from jaxew._models.adjusted import regression
from jaxew._models.adjusted.closures import Rows
from jaxew._models.adjusted.seasons import OPEN, Seasons
from jaxew._models.adjusted.starting import far_mean

_ROWS_AT_ONCE = 2**17
# A group gets a Fourier season once it has observed this share of the phases.
_PHASES_SEEN = 0.9


def _seasons(model: Any) -> Seasons:
    return model._seasons if model.season is None else Seasons(())


def tally(model: Any, rows: Rows, groups: np.ndarray, count: int) -> Values:
    """Sums for each of `count` groups, from observed rows in the order of their series."""
    seasons, (x, time), owners = _seasons(model), (rows.inputs.x, rows.inputs.time), groups[rows.members]
    x = (
        np.zeros((len(owners), 0))
        if x is None or model.coef is not None
        else np.nan_to_num(x, posinf=0, neginf=0)
    )
    starts, width = np.flatnonzero(np.diff(rows.members, prepend=-1)), len(seasons.labels) + x.shape[1]
    lengths = np.diff(starts, append=len(owners))
    found = {"gram": np.zeros((count, width, width)), "moments": np.zeros((count, 3, x.shape[1]))}
    order = np.argsort(owners[starts], kind="stable")
    breaks = np.diff(owners[starts][order]) | np.diff(lengths[order].cumsum() // _ROWS_AT_ONCE)
    for series in np.split(order, 1 + np.flatnonzero(breaks)) if len(order) else ():
        sizes, group = lengths[series], owners[starts[series[0]]]
        firsts = sizes.cumsum() - sizes
        own = (starts[series] - firsts).repeat(sizes) + np.arange(sizes.sum())
        columns = np.c_[seasons.columns(time[own]), x[own]] if seasons.each else x[own]
        columns = columns - columns[firsts].repeat(sizes, axis=0)
        columns -= (np.add.reduceat(columns, firsts) / sizes[:, None]).repeat(sizes, axis=0)
        found["gram"][group] += columns.T @ columns
        found["moments"][group] += [(x[own] ** power).sum(axis=0) for power in range(3)]
    if seasons.each:
        found["seen"], found["nonzero"] = rows._replace(members=owners, series=count).by_phase(seasons)
        spans = time[starts + lengths - 1] - time[starts] + 1
        each = [np.bincount(owners[starts], spans >= season.period, count) for season in seasons.each]
        found["spanning"] = np.stack(each, axis=1)
    return found


def presets(model: Any, sums: Values, learnt: tuple[str, ...]) -> Values:
    """For each group, the findings about those effects that are `learnt` from it."""
    seasons, lengths = _seasons(model), np.sqrt(np.einsum("nii->ni", sums["gram"]))
    is_wanted, found, size = lengths > 0, {}, len(seasons.labels)
    if not is_wanted.size:
        return {}
    if seasons.each:
        shares = np.stack([(sums["seen"][:, own] > 0).mean(axis=1) for own in seasons.phase_slices], axis=1)
        is_covered = (sums["spanning"] > 0) | (shares >= _PHASES_SEEN)
        span = (is_covered * [season.period for season in seasons.each]).max(axis=1)
        found["_phase_kinds"] = kinds = seasons.kinds(sums["seen"], sums["nonzero"], span)
        for i, season in enumerate(seasons.each):
            is_open = kinds[:, seasons.phase_slices[i]] == OPEN
            is_wanted[:, seasons.column_slices[i]] &= (
                is_open if season.harmonics is None else is_covered[:, [i]]
            )
    lengths = np.where(is_wanted, lengths, np.inf)
    gram = sums["gram"] / lengths[..., None] / lengths[:, None]
    roles = 1.0 * np.asarray(jax.vmap(partial(regression.roles_of, seasons=seasons))(gram, is_wanted))
    found = found | {"_season_roles": roles[:, :size]} if "season" in learnt else {}
    if "coef" in learnt:
        mean, squares = np.moveaxis(sums["moments"][:, 1:] / np.maximum(sums["moments"][:, :1], 1), 1, 0)
        origin = np.asarray(far_mean(mean, np.maximum(squares - mean**2, 1e-20 * mean**2)))
        found |= {"_coef_roles": roles[:, size:], "_x_origin": np.where(is_wanted[:, size:], origin, 0.0)}
    return found
