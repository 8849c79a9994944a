"""The covariance of what a group shares, from scores that may depend on each other across its series.

They are summed over the series at each time before they are squared, and over each series' times as well
(the two-way clustering of Cameron, Gelbach and Miller).
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxew._estimation.blocks import take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.objective import Curvature, Objective
from jaxew._estimation.panel import Block, Panel
from jaxew._estimation.search import Search
from jaxew._models.coordinates import Box
from jaxew._models.parametrisation import Base, Prior

# The Hessian holds a pass for each coordinate, so its blocks are narrow.
_WIDTH = 32


def summed(tree: Any, groups: np.ndarray, count: int) -> Any:
    """The rows of each group, added up."""
    from scipy import sparse  # which sets a filter of warnings, as importing jaxew must not

    marks = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups)))
    return jax.tree.map(
        lambda a: (marks @ a.reshape(len(a), math.prod(a.shape[1:]))).reshape(count, *a.shape[1:]), tree
    )


def eliminated(information: np.ndarray, is_free: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The solutions in the free coordinates, and 0 in the others and in any that are flat."""
    diagonal = np.einsum("nii->ni", information)
    scale = np.where(is_free & (diagonal > 0) & np.isfinite(diagonal), diagonal, np.inf)[..., None] ** -0.5
    scaled = np.nan_to_num(information * scale * scale.mT)
    np.einsum("nii->ni", scaled)[:] = 1 + 1e-10
    return scale * np.linalg.solve(scaled, np.nan_to_num(scale * columns))


def in_group_terms(information: np.ndarray, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The information between a series' coordinates and its group's, and among its group's.

    Those are the shared coordinates themselves, and the means of the pooled ones.
    """
    is_shared, precision = prior.spread == 0, prior.precision[..., None] * np.eye(information.shape[1])
    coupling = np.where(is_shared[:, None], information, -precision)
    return coupling, np.where(is_shared[:, None] & is_shared[..., None], information, precision)


class Scores(NamedTuple):
    """Of some series, with their own coordinates eliminated."""

    #: By group: minus the Hessian, and what products of a series' scores at different times add.
    hessian: np.ndarray
    within: np.ndarray
    #: Each pair of a group and a time, and the sum of the scores there.
    cells: np.ndarray
    sums: np.ndarray


def _by_cell(cells: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    times, places = np.unique(cells[:, 1], return_inverse=True)
    keys, which = np.unique(cells[:, 0] * len(times) + places, return_inverse=True)
    return np.c_[keys // max(len(times), 1), times[keys % max(len(times), 1)]], summed(
        scores, which, len(keys)
    )


@kernel
def _curvature(objective: Objective, point: tuple[Array, Base, Box], data: Block) -> Curvature:
    z, base, box = point
    slopes, each = objective.curvature(z, base, data, box)
    return Curvature(objective.prior_information(z, base) - slopes, each)


def scores(
    search: Search,
    z: np.ndarray,
    active: np.ndarray,
    panel: Panel,
    ticks: np.ndarray,
    groups: np.ndarray,
    count: int,
) -> Scores:
    """At each series' maximum `z`. The panel holds the series of the search."""
    driver: Any = search.driver
    width, box, prior = min(driver.slab.width, _WIDTH), search.box, driver.base.prior
    narrow = replace(driver, slab=replace(driver.slab, width=width, tail_width=width))
    # A kinked likelihood's curvature is taken over a stretch, which the box must leave room for.
    room = np.where(prior.spread == 0, 0.1, 0.0)
    wide = box._replace(low=box.low - room, high=box.high + room)
    hessian, each = narrow.map(_curvature, driver.objective, (z, driver.base, wide))
    coupling, curvature = in_group_terms(hessian, prior)
    is_free = (box.low < z) & (z < box.high) & ((each**2).sum(axis=1) + prior.precision > 1e-12 * ~box.linear)
    response = eliminated(hessian, is_free, coupling)
    each = np.where((prior.spread == 0)[:, None], each, 0.0) - np.nan_to_num(each) @ response
    curvature, whole = curvature - coupling.mT @ response, each.sum(axis=1)
    active = active & np.isfinite(curvature.sum(axis=(1, 2)) + whole.sum(axis=1))
    within = whole[..., None] * whole[:, None] - each.mT @ each
    owners = np.arange(len(panel)).repeat(panel.lengths)
    rows = np.flatnonzero(panel.observed & active[owners])
    owners = owners[rows]
    steps = rows - (panel.offsets[:-1] + panel.first_observed - np.asarray(driver.data.start))[owners]
    hessian, within = summed(take((curvature, within), active), groups[active], count)
    return Scores(hessian, within, *_by_cell(np.c_[groups[owners], ticks[rows]], each[owners, steps]))


def covariance(every: list[Scores], is_free: np.ndarray) -> np.ndarray:
    """[group, coordinate, coordinate]"""
    hessian, within = (np.sum(rows, axis=0) for rows in zip(*(one[:2] for one in every), strict=True))
    cells, sums = _by_cell(*(np.concatenate(rows) for rows in zip(*(one[2:] for one in every), strict=True)))
    # The sums add up to 0, which takes one degree of freedom.
    times = np.bincount(cells[:, 0], minlength=len(hessian))[:, None, None]
    across = (
        summed(sums[..., None] * sums[:, None], cells[:, 0], len(hessian)) * times / np.maximum(times - 1, 1)
    )
    inverse = eliminated(hessian, is_free, np.eye(hessian.shape[1]))
    across, within = (inverse @ middle @ inverse for middle in (across, within))
    # The part within series is noise where the model is right, so it may only add.
    ratio = 1 + np.maximum(
        np.nan_to_num(np.einsum("nii->ni", within) / np.einsum("nii->ni", across), posinf=0), 0
    )
    return across * np.sqrt(ratio[..., None] * ratio[:, None])
