"""What each group has learnt, in the terms of its parameters."""

from typing import Any, cast

import numpy as np
from jax import Array

from jaxew._estimation import estimator, starts
from jaxew._estimation.blocks import block_of, take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.hardware import float64
from jaxew._estimation.objective import Objective
from jaxew._estimation.panel import Block
from jaxew._models.parametrisation import Base, Prior
from jaxew._numerics.sets import Capped, Interval
from jaxew._results import pooled
from jaxew._results.batch import Batch
from jaxew._tables import grouping

COLUMNS = ("group", "parameter", "mean", "spread", "stderr")


@kernel
def _slopes(objective: Objective, point: tuple[Array, Base], data: Block) -> Any:
    return objective.jacobian(objective.parametrisation.searched, *point, data)


def _rows(batch: Batch) -> list[tuple[Any, ...]]:
    """Units that differ by series are those of each group's longest."""
    problem, (learnt, alone) = batch.problem, pooled.by_series(batch.problem, batch.data)
    members = np.setdiff1d(batch.valid, alone)
    longest = {
        batch.data.groups[i]: i
        for i in members[np.argsort(-batch.sample.nobs[members], kind="stable")[::-1]].tolist()
    }
    labels, found = grouping.in_order(longest), dict[int, list[Any]]()
    members = np.array([longest[label] for label in labels], int)
    for slab in estimator.search_slabs(problem.model, batch.sample, members):
        block = block_of(problem.model, batch.sample, slab)
        own, values = take((learnt, batch.estimates.values), slab.members)
        first = starts.of_slab(slab.light, problem.parametrisation, problem.presets(values), own.prior, block)
        search = estimator.search_of(problem.objective, slab, block, first)
        spread = cast(Prior, first.base.prior).spread
        z = np.where(spread < np.inf, own.prior.mean, search.starts[:, 0])
        slopes, means = search.driver.map(_slopes, search.driver.objective, (z, first.base))
        spreads = np.sqrt((slopes**2 @ np.where(spread < np.inf, spread**2, 0.0)[..., None])[..., 0])
        errors = np.sqrt(np.einsum("nik,nkl,nil->ni", slopes, own.covariance, slopes))
        for i, member in enumerate(slab.members.tolist()):
            found[member], start = [], 0
            for name in problem.searched:
                places = slice(start, start := start + means[name][0].size)
                if name in problem.parametrisation.learnt and name in batch.values:
                    mean = np.where(np.isnan(batch.values[name][member]), np.nan, means[name][i])
                    error = np.where(errors[i, places] > 0, errors[i, places], np.nan)
                    bounds = problem.parametrisation.at(take(values, i)).constraint(name)
                    if isinstance(bounds, Interval) and not isinstance(bounds, Capped):
                        spreads[i, places] = np.minimum(
                            spreads[i, places], np.max(bounds.high - bounds.low) / 2
                        )
                    entries = batch.as_columns(name, mean[None])
                    found[member] += zip(
                        entries, mean.ravel(), spreads[i, places] + 0 * mean.ravel(), error, strict=True
                    )
    return [
        (label, *row) for label, member in zip(labels, members.tolist(), strict=True) for row in found[member]
    ]


def rows(batch: Batch) -> list[tuple[Any, ...]]:
    """One of `COLUMNS` for each group and each entry that it has learnt."""
    if batch.problem.pooling is None:
        return []
    if batch.parts:
        each = zip(batch.problem.selector._names, batch.parts, strict=True)
        found = [
            (group, f"{name}.{entry}", *rest) for name, part in each for group, entry, *rest in rows(part)
        ]
        return [
            found[i]
            for i in np.argsort(
                grouping.places(grouping.in_order(batch.data.groups), [row[0] for row in found]),
                kind="stable",
            )
        ]
    with float64():
        return _rows(batch)
