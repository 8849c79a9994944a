"""The profile likelihood: the highest log-likelihood with some entries of the parameters held still."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from jaxew._estimation import kernels
from jaxew._estimation.blocks import put, slabs, slabs_of_length, take
from jaxew._estimation.estimator import Estimates
from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Panel
from jaxew._estimation.problem import Problem
from jaxew._estimation.scoring import Peak
from jaxew._estimation.search import Search
from jaxew._models.contract import Values

_MAX_ROUNDS = 60
# An end is found when the root of the likelihood ratio is this close to its target.
_TOLERANCE = 1e-3


def _searches(
    problem: Problem, panel: Panel, members: np.ndarray, values: Values
) -> Iterator[tuple[Search, np.ndarray]]:
    """A search for each slab, with the coordinates of its estimates."""
    chosen = {
        name: values[name] for name in (problem.selector._groups()[0].presets if problem.selector else ())
    }
    # The search may go beyond the estimates, which are all that the model's window is sized for.
    wider = problem.model._sized(int(panel.lengths.max()), panel.y.shape[1:], None)
    problem = replace(problem, model=wider) if wider._window > problem.model._window else problem
    for slab in slabs(panel, members, problem.model._breadth):
        block = panel.block(slab.members, slab.length)
        starts = slab.map(kernels.starts, problem, take(chosen, slab.members), block)
        search = Search.of(problem, slab, block, starts)
        z = slab.map(kernels.encode, search.problem, take(values, slab.members))
        yield search, np.clip(z, search.box.low, search.box.high)


def _held_at(search: Search, start: np.ndarray, held: np.ndarray, lanes: np.ndarray) -> Peak:
    """The highest peak with the `held` coordinates kept as in `start`, which is also a candidate."""
    box = take(search.box, lanes).holding(held, start)
    candidates = np.where(held[..., None, :], start[:, None], search.candidates[lanes])
    return search.highest(np.concatenate([candidates, start[:, None]], axis=1), box, lanes)


def _end(
    search: Search, top: Peak, lanes: np.ndarray, column: np.ndarray, side: np.ndarray, target: float
) -> np.ndarray:
    """Walk each coordinate out from the peak until the root of the likelihood ratio reaches `target`."""
    rows, held = np.arange(len(lanes)), np.arange(top.z.shape[1]) == column[:, None]
    box, inner = take(search.box, lanes), top.z[lanes]
    wall = np.where(side > 0, box.high[held], box.low[held])
    # The first step follows the information matrix, and later ones the line through the last two points.
    scale = 1 / np.sqrt(
        np.maximum(np.einsum("nii->ni", top.totals.information[lanes]), np.where(box.linear, 1e-300, 1.0))
    )
    scaled = (
        top.totals.information[lanes] * scale[:, :, None] * scale[:, None]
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
        trial = np.where(side * (here + move - wall) >= 0, wall, here + move)
        start = np.where(
            held, trial[:, None], np.clip(inner + (trial - here)[:, None] * direction, box.low, box.high)
        )
        peak = _held_at(search, start[waiting], held[waiting], lanes[waiting])
        root = np.sqrt(2 * np.maximum(top.totals.value[lanes[waiting]] - peak.totals.value, 0))
        inside, outside = root < target, root >= target
        # A profile that has stayed flat this far has no end on this side.
        endless = inside & (
            (trial == wall)[waiting] | (np.abs(trial - top.z[lanes][held]) > 1e6 * scale[held])[waiting]
        )
        jumped = (np.abs(outer - here) < 1e-6 * scale[held])[waiting]
        done = (np.abs(root - target) < _TOLERANCE) | endless | jumped
        result[waiting[done]] = peak.z[done]
        result[waiting[endless], column[waiting[endless]]] = wall[waiting[endless]]
        moved = waiting[inside & ~done]
        direction[moved] = (peak.z[inside & ~done] - inner[moved]) / (trial - here)[moved, None]
        slope = (root[inside & ~done] - inner_root[moved]) / np.abs(trial - here)[moved]
        stride[moved] = np.minimum(
            1.05 * (target - root[inside & ~done]) / np.maximum(slope, 1e-300), 3 * stride[moved]
        )
        put((inner, inner_root), moved, (peak.z[inside & ~done], root[inside & ~done]))
        put((outer, outer_root), waiting[outside], (trial[waiting[outside]], root[outside]))
        # No finite likelihood there: the trial left the parameters' set, so go on in shorter strides.
        lost = waiting[np.isnan(root)]
        stride[lost], outer[lost] = np.abs(trial - here)[lost] / 3, np.nan
        if not len(waiting := waiting[~done]):
            break
    return result


def _charts(joint: Problem, values: Values) -> list[tuple[Problem, dict[str, dict[int, int]]]]:
    """Problems in which holding a coordinate holds an entry of a parameter, and those pairs by name."""
    if (own := joint.model._charts()) is not None:
        return [
            (replace(joint, model=model), {name: pairs[name] for name in joint.searched if name in pairs})
            for model, pairs in own
        ]
    traded = tuple(name for name in joint.searched if name in joint.model._traded_names)
    return [
        (replace(joint, plain=names), {name: dict(enumerate(range(values[name][0].size))) for name in names})
        for names in (traded, tuple(name for name in joint.searched if name not in traded))
    ]


def intervals(
    problem: Problem, panel: Panel, estimates: Estimates, members: np.ndarray, level: float
) -> Values:
    """For each estimated parameter, the ends [series, ..., 2] of its likelihood-ratio interval."""
    joint, values = replace(problem, searched=problem.estimated, moments=()), estimates.values
    ends = {name: np.full((*values[name].shape, 2), np.nan) for name in joint.searched}
    target = special.ndtri(0.5 + level / 200)
    with float64():
        for chart, pairs in _charts(joint, values):
            for search, z in _searches(chart, panel, members, values) if pairs else ():
                owners = search.problem.owners
                entries = np.full(len(owners), -1)
                for name, own in pairs.items():
                    entries[np.flatnonzero(owners == name)[list(own)]] = list(own.values())
                # A coordinate that its box holds still belongs to a parameter that the series does not use.
                free = np.nonzero((entries >= 0) & (search.box.low < search.box.high))
                lanes, column, side = *np.repeat(free, 2, axis=1), np.tile([-1, 1], len(free[0]))
                if not len(lanes):
                    continue
                top = _held_at(search, z, np.zeros(z.shape, bool), np.arange(len(z)))
                found = search.decoded(_end(search, top, lanes, column, side, target), lanes)
                for name in pairs:
                    rows = np.flatnonzero(owners[column] == name)
                    entry, series = entries[column[rows]], search.slab.members[lanes[rows]]
                    flat = ends[name].reshape(len(panel), -1, 2)
                    flat[series, entry, (side[rows] + 1) // 2] = found[name].reshape(len(lanes), -1)[
                        rows, entry
                    ]
    return ends


def surface(problem: Problem, panel: Panel, values: Values, grid: Values) -> np.ndarray:
    """One series' profile log-likelihood at each row of `grid`, which holds values of searched parameters."""
    count = len(next(iter(grid.values())))
    with float64():
        ((search, _),) = _searches(replace(problem, plain=tuple(grid)), panel, np.array([0]), values)
        lanes = np.zeros(count, int)
        wide = next(slabs_of_length(lanes, search.slab.length, search.block.y.size))
        search = replace(search, slab=wide)
        start = wide.map(kernels.encode, search.problem, take(values, lanes) | grid, lanes=np.arange(count))
        box = take(search.box, lanes).holding(np.isin(search.problem.owners, list(grid)), start)
        found = search.decoded(search.climb(start, box, lanes).z, lanes)
        return wide.map(kernels.run, search.problem.model, found, None, search.block, lanes=lanes)[1]
