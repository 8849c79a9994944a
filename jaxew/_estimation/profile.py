"""The profile likelihood: the highest log-likelihood with some entries of the parameters held still."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxew._distributions import parameters
from jaxew._distributions.parameters import Values
from jaxew._estimation import starts, sweep
from jaxew._estimation.blocks import put, slabs, slabs_of_length, take
from jaxew._estimation.compiling import kernel
from jaxew._estimation.estimator import Estimates, search_of
from jaxew._estimation.hardware import float64
from jaxew._estimation.objective import Objective, flatten
from jaxew._estimation.optimiser import Optimum
from jaxew._estimation.panel import Panel
from jaxew._estimation.problem import Problem
from jaxew._estimation.search import Search
from jaxew._models.abilities import sized, window_of
from jaxew._models.parametrisation import Base, Parametrisation

_MAX_ROUNDS = 60
# An end is found when the root of the likelihood ratio is this close to its target.
_TOLERANCE = 1e-3


@kernel
def _encode(parametrisation: Parametrisation, base: Base) -> Array:
    return jax.vmap(
        lambda one: flatten(parametrisation.encode(one.values, one.scales), parametrisation.searched)
    )(base)


def _widest(problem: Problem, panel: Panel) -> Problem:
    """A profile may go beyond the estimates, which are all that the model's window is sized for."""
    wider = sized(problem.model, panel.lengths.max(), panel.y.shape[1:], None)
    return problem.with_model(wider) if window_of(wider) > window_of(problem.model) else problem


def _searches(
    problem: Problem, chart: Parametrisation, panel: Panel, members: np.ndarray, values: Values
) -> Iterator[tuple[Any, np.ndarray]]:
    """A search for each slab, with the coordinates of its estimates."""
    presets = problem.presets(values)
    objective: Objective = parameters.replace(problem.objective, parametrisation=chart)
    for slab in slabs(panel, members, problem.model._breadth):
        block = panel.block(slab.members, slab.length)
        first = starts.of_slab(slab, chart, take(presets, slab.members), None, block)
        search = search_of(objective, slab, block, first)
        z = slab.map(_encode, chart, Base(take(values, slab.members), first.base.scales))
        yield search, np.clip(z, search.box.low, search.box.high)


def _held_at(search: Any, start: np.ndarray, held: np.ndarray, lanes: np.ndarray) -> Optimum:
    """The highest maximum with the `held` coordinates kept as in `start`, which is a start too."""
    others = np.where(held[..., None, :], start[:, None], search.starts[lanes])
    box, every = (
        take(search.box, lanes).holding(held, start),
        np.concatenate([others, start[:, None]], axis=1),
    )
    return Search(search.driver.of_lanes(lanes), every, box).highest(np.ones(len(lanes), bool))


def _end(
    search: Search, top: Optimum, lanes: np.ndarray, column: np.ndarray, side: np.ndarray, target: float
) -> np.ndarray:
    """Walk each coordinate out from the optimum until the root of the likelihood ratio reaches `target`."""
    rows, held = np.arange(len(lanes)), np.arange(top.z.shape[1]) == column[:, None]
    box, inner = take(search.box, lanes), top.z[lanes]
    bound = np.where(side > 0, box.high[held], box.low[held])
    # The first step follows the information matrix, and later ones the line through the last two points.
    scale = 1 / np.sqrt(
        np.maximum(np.einsum("nii->ni", top.information[lanes]), np.where(box.linear, 1e-300, 1.0))
    )
    scaled = (
        top.information[lanes] * scale[:, :, None] * scale[:, None]
        + np.eye(held.shape[1]) * np.where(box.linear, 1e-9, 0.1)[:, None]
    )
    direction = (np.linalg.inv(np.nan_to_num(scaled)) * scale[:, :, None] * scale[:, None])[rows, column]
    stride = np.sqrt(direction[held])
    direction /= direction[held][:, None]
    inner_root, outer, outer_root = np.zeros(len(lanes)), np.full(len(lanes), np.nan), np.zeros(len(lanes))
    result, waiting = np.full_like(inner, np.nan), rows
    for _ in range(_MAX_ROUNDS):
        here = inner[held]
        share = np.clip((target - inner_root) / (outer_root - inner_root), 0.02, 0.98)
        move = np.where(np.isnan(outer), side * stride, share * (outer - here))
        trial = np.where(side * (here + move - bound) >= 0, bound, here + move)
        start = np.where(
            held, trial[:, None], np.clip(inner + (trial - here)[:, None] * direction, box.low, box.high)
        )
        optimum = _held_at(search, start[waiting], held[waiting], lanes[waiting])
        root = np.sqrt(2 * np.maximum(top.value[lanes[waiting]] - optimum.value, 0))
        inside, outside = root < target, root >= target
        # A profile that has stayed flat this far has no end on this side.
        endless = inside & (
            (trial == bound)[waiting] | (np.abs(trial - top.z[lanes][held]) > 1e6 * scale[held])[waiting]
        )
        jumped = (np.abs(outer - here) < 1e-6 * scale[held])[waiting]
        done = (np.abs(root - target) < _TOLERANCE) | endless | jumped
        result[waiting[done]] = optimum.z[done]
        result[waiting[endless], column[waiting[endless]]] = bound[waiting[endless]]
        moved = waiting[inside & ~done]
        direction[moved] = (optimum.z[inside & ~done] - inner[moved]) / (trial - here)[moved, None]
        slope = (root[inside & ~done] - inner_root[moved]) / np.abs(trial - here)[moved]
        stride[moved] = np.minimum(
            1.05 * (target - root[inside & ~done]) / np.maximum(slope, 1e-300), 3 * stride[moved]
        )
        put((inner, inner_root), moved, (optimum.z[inside & ~done], root[inside & ~done]))
        put((outer, outer_root), waiting[outside], (trial[waiting[outside]], root[outside]))
        # No finite likelihood there: the trial left the parameters' set, so go on in shorter strides.
        lost = waiting[np.isnan(root)]
        stride[lost], outer[lost] = np.abs(trial - here)[lost] / 3, np.nan
        if not len(waiting := waiting[~done]):
            break
    return result


def intervals(
    problem: Problem, panel: Panel, estimates: Estimates, members: np.ndarray, level: float
) -> Values:
    """For each estimated parameter, the ends [series, ..., 2] of its likelihood-ratio interval."""
    joint, values = _widest(replace(problem, searched=problem.estimated, moments=()), panel), estimates.values
    ends = {name: np.full((*values[name].shape, 2), np.nan) for name in joint.searched}
    target = special.ndtri(0.5 + level / 200)
    with float64():
        for chart, pairs in joint.parametrisation.charts(values):
            for search, z in _searches(joint, chart, panel, members, values) if pairs else ():
                owners = search.driver.objective.parametrisation.owners
                entries = np.full(len(owners), -1)
                for name, own in pairs.items():
                    entries[np.flatnonzero(owners == name)[list(own)]] = list(own.values())
                # A coordinate that its box holds still belongs to a parameter that the series does not use.
                free = np.nonzero((entries >= 0) & (search.box.low < search.box.high))
                lanes, column, side = *np.repeat(free, 2, axis=1), np.tile([-1, 1], len(free[0]))
                if not len(lanes):
                    continue
                top = _held_at(search, z, np.zeros(z.shape, bool), np.arange(len(z)))
                found = (
                    search.driver.of_lanes(lanes)
                    .evaluated(_end(search, top, lanes, column, side, target))
                    .values
                )
                for name in pairs:
                    rows = np.flatnonzero(owners[column] == name)
                    entry, series = entries[column[rows]], search.driver.slab.members[lanes[rows]]
                    flat = ends[name].reshape(len(panel), -1, 2)
                    flat[series, entry, (side[rows] + 1) // 2] = found[name].reshape(len(lanes), -1)[
                        rows, entry
                    ]
    return ends


def surface(problem: Problem, panel: Panel, values: Values, grid: Values) -> np.ndarray:
    """One series' profile log-likelihood at each row of `grid`, which holds values of searched parameters."""
    count = len(next(iter(grid.values())))
    with float64():
        problem, lanes = _widest(problem, panel), np.zeros(count, int)
        chart = parameters.replace(problem.parametrisation, plain=tuple(grid))
        ((search, _),) = _searches(problem, chart, panel, np.array([0]), values)
        wide = next(slabs_of_length(lanes, search.driver.slab.length, search.driver.data.y.size))
        driver = replace(search.driver, slab=wide, lanes=lanes)
        start = wide.map(
            _encode,
            chart,
            Base(take(values, lanes) | grid, take(driver.base.scales, lanes)),
            lanes=np.arange(count),
        )
        box = take(search.box, lanes).holding(
            np.isin(driver.objective.parametrisation.owners, list(grid)), start
        )
        best = replace(search, driver=driver).from_point(start, box, lanes == 0)
        block = panel.block(np.array([0]), wide.length)
        return wide.map(sweep.run, problem.model, driver.evaluated(best.z).values, None, block, lanes=lanes)[
            1
        ]
