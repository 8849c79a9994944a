"""The parametric bootstrap: refits to a model's own simulations, and draws of its parameters."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxew._distributions.parameters import Values
from jaxew._estimation import resampling
from jaxew._estimation.blocks import take
from jaxew._estimation.estimator import Plan
from jaxew._estimation.hardware import float64
from jaxew._estimation.status import has_converged
from jaxew._models import origin
from jaxew._models.arguments import interval_ends, whole_number
from jaxew._numerics.family_sets import DegreesOfFreedom
from jaxew._numerics.sets import Capped, Interval
from jaxew._results.batch import Batch
from jaxew._tables import phases
from jaxew._tables.dataset import Columns
from jaxew._tables.errors import check_size

# The fewest replicates that an interval or a bias is taken from, and the most rows that are held at once.
_LEAST, _ROWS = 25, 2**23


def refits(batch: Batch, values: Values, count: int, seed: int, first: int = 0) -> Batch:
    """`count` in a row for each series, simulated at `values`, with the rows that its estimates came from."""
    members, lengths = np.arange(len(batch)).repeat(count), batch.estimates.fitted_length
    check_size(len(members), lengths.max(), count * lengths.sum())
    data, numbers = batch.data.take(members, 0, lengths[members]), first + np.arange(len(members)) % count
    model, values = batch.problem.model, take(values, members)
    with float64():
        y = resampling.simulated(model, values, data.panel, numbers, seed)
    names = replace(data.names, series=None, layout="long", columns=Columns())
    data = replace(data, panel=replace(data.panel, y=y), ids=pd.RangeIndex(len(members)), names=names)
    return Batch.fitted(batch.problem, phases.as_read(data), plan=Plan(origin.kept(model, values)))


class Corrected(NamedTuple):
    """Refits to simulations at estimates whose bias a first round of refits has shown."""

    chart: resampling.Chart
    #: Those estimates, and their coordinates.
    values: Values
    z: np.ndarray
    refits: Batch

    @classmethod
    def of(cls, batch: Batch, count: int, seed: int) -> "Corrected":
        problem, values, everyone = batch.problem, batch.estimates.values, np.arange(len(batch))
        with float64():
            chart = resampling.Chart.of(problem, batch.sample, values)
            z, low, high = chart.encoded(everyone, values)
            first = _coordinates(
                chart, refits(batch, values, max(count // 4, _LEAST), seed, count), len(batch)
            )
            z = np.clip(z - np.nan_to_num(_quantiles(first, 0.5) - z), low, high)
            values = values | chart.decoded(everyone, z)
        return cls(chart, values, z, refits(batch, values, count, seed))

    def draws(self) -> Values:
        """Parameters that are spread as the refits are, about the corrected estimates."""
        count = len(self.z)
        members = np.arange(count).repeat(len(self.refits) // count)
        with float64():
            z, (_, low, high) = (
                _coordinates(self.chart, self.refits, count),
                self.chart.encoded(np.arange(count), self.values),
            )
            z = np.clip(z + (self.z - _quantiles(z, 0.5))[:, None], low[:, None], high[:, None])
            return self.chart.decoded(members, z.reshape(len(members), -1))


def _coordinates(chart: resampling.Chart, refitted: Batch, count: int) -> np.ndarray:
    """[series, replicate, coordinate], with NaN for a refit that has failed."""
    z = chart.encoded(np.arange(count).repeat(len(refitted) // count), refitted.estimates.values)[0]
    return np.where(has_converged(refitted.estimates.status)[:, None], z, np.nan).reshape(
        count, -1, z.shape[1]
    )


def _quantiles(draws: np.ndarray, q: Any) -> np.ndarray:
    """Over the second axis, with any levels last. They are NaN unless half of the draws are known."""
    is_known = 2 * np.isnan(draws).sum(axis=1, keepdims=True) <= draws.shape[1]
    found = np.nanquantile(np.where(is_known, draws, 0.0), q, axis=1, method="weibull")
    found = np.where(is_known[:, 0], found, np.nan)
    return np.moveaxis(found, 0, -1) if np.ndim(q) else found


def checked(batch: Batch, replicates: Any, seed: Any) -> tuple[int, int]:
    batch.problem.model._family._require_law("a bootstrap")
    if batch.parts or batch.problem.pooling:
        raise ValueError("a bootstrap needs one model and one series' own estimates: fit that alone")
    return whole_number("replicates", replicates), whole_number("seed", seed, 0)


def _each_part(batch: Batch, replicates: Any, seed: Any) -> Iterator[tuple[np.ndarray, Batch, Corrected]]:
    """The series that were searched, few enough at a time for all their replicates to be held."""
    count, seed = checked(batch, replicates, seed)
    if batch.problem.selector is not None:
        raise ValueError("refits may choose other forms: fit the chosen form with its parameters left open")
    if count < _LEAST:
        raise ValueError(f"replicates must be at least {_LEAST} for an interval, but it is {count}")
    members = np.flatnonzero(has_converged(batch.estimates.status) & bool(batch.problem.estimated))
    size = max(_ROWS // (count * int(batch.data.panel.lengths.max(initial=1))), 1)
    for own in (members[start : start + size] for start in range(0, len(members), size)):
        part = batch.take(own)
        yield own, part, Corrected.of(part, count, seed)


def _scale_for(limits: Any) -> tuple[Any, Any, Any]:
    """An increasing function, its slope and its inverse, under which errors depend less on the estimate."""
    if isinstance(limits, DegreesOfFreedom):
        return lambda df: -1 / df, lambda df: df**-2, lambda z: np.where(z >= 0, np.inf, -1 / z)
    return np.asarray, np.ones_like, np.asarray


def intervals(batch: Batch, level: float, replicates: Any, seed: Any) -> dict[str, np.ndarray]:
    """By name, [series, ..., 2]. They are studentised, or else percentiles where an error is not known."""
    q = interval_ends(level)
    ends = {name: np.full((*batch.values[name].shape, 2), np.nan) for name in batch.estimated}
    for members, part, found in _each_part(batch, replicates, seed):
        errors, theirs, draws = part.errors, found.refits.errors, found.draws()
        bound = part.problem.parametrisation.at(part.estimates.values)
        for name in ends.keys() & errors.keys() & theirs.keys():
            shape, estimate = (len(part), -1, *errors[name].shape[1:]), part.values[name]
            limits = bound.constraint(name)
            with np.errstate(all="ignore"):
                there, slope, back = _scale_for(limits)
                refitted = found.refits.values[name].reshape(shape)
                misses = there(refitted) - there(found.values[name])[:, None]
                pivots = _quantiles(misses / (slope(refitted) * theirs[name].reshape(shape)), q[::-1])
                own = back(there(estimate)[..., None] - pivots * (slope(estimate) * errors[name])[..., None])
            own = np.where(
                np.isnan(own), _quantiles(draws[name].reshape(shape), q) + 0 * estimate[..., None], own
            )
            # Near a unit root, the correction can carry the whole interval past the end of the range.
            own = np.stack([np.minimum(own[..., 0], estimate), np.maximum(own[..., 1], estimate)], axis=-1)
            if isinstance(limits, Interval):
                high = np.inf if isinstance(limits, Capped) else limits.high
                own = np.clip(own.T, np.transpose(limits.low), np.transpose(high)).T
            ends[name][members] = own
    return ends


def bands(
    batch: Batch, rows_of: Callable[[Batch], np.ndarray], level: float, replicates: Any, seed: Any
) -> np.ndarray:
    """[row, ..., 2]: the spread of a path along the data, over draws of the parameters."""
    q, panel = interval_ends(level), batch.data.panel
    ends = np.stack([np.nan * rows_of(batch)] * 2, axis=-1)
    for members, part, found in _each_part(batch, replicates, seed):
        copies = part.take(np.arange(len(part)).repeat(replicates))
        drawn = replace(
            copies, outline=copies.estimates._replace(values=copies.estimates.values | found.draws())
        )
        paths = np.split(rows_of(drawn), replicates * part.data.panel.offsets[1:-1])
        for member, own in zip(members.tolist(), paths, strict=True):
            rows = slice(*panel.offsets[member : member + 2])
            ends[rows] = _quantiles(own.reshape(1, replicates, -1, *own.shape[1:]), q)[0]
    return ends
