"""Sums over series. Each series keeps its own draws, which are reordered to move with the others'.

The order is that of a Gaussian copula with the correlations of the one-step PIT values' normal scores. Each
time is a factor, so there is no matrix of series by series.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxew._estimation.dependence import summed
from jaxew._estimation.hardware import float64
from jaxew._estimation.panel import Panel, offsets_of
from jaxew._models.steps import Inputs
from jaxew._options import option
from jaxew._results.batch import Batch, progress
from jaxew._results.calibration import Calibrated
from jaxew._results.drawn import Drawn, chunks
from jaxew._results.paths import FittedPath
from jaxew._tables import grouping
from jaxew._tables.clock import MISSING
from jaxew._tables.dataset import Dataset, Names
from jaxew._tables.errors import DataError

# Times are hashed to so many factors, with random signs. Two that meet add a little noise, and no bias.
_FACTORS, _ROWS = 4096, 1024
# Steps this far apart keep their correlation within a path.
_STEPS = 64
_ROWS_SHOWN, _MANY = 200, 50


def _normal_scores(batch: Batch) -> np.ndarray:
    """For each row, or 0. Where the cdf jumps, it is the mean over the jump."""
    lower, upper = (np.clip(side, 1e-5, 1 - 1e-5) for side in FittedPath(batch, 1, False)._jumps())
    low, high = special.ndtri(lower), special.ndtri(upper)
    mean = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / np.sqrt(2 * np.pi) / (upper - lower)
    return np.nan_to_num(np.where(upper - lower > 1e-7, mean, high))


@functools.lru_cache(1)
def _factors(draws: int, seed: int) -> np.ndarray:
    """Random signs. The length of a normal vector would vary, and so move all skewed series at once."""
    return np.random.default_rng([seed, 0]).choice(np.array([-1, 1], np.int8), (_FACTORS, draws))


def id_hashes(ids: pd.Index) -> np.ndarray:
    """Seeds that do not depend on a series' place."""
    return np.asarray(pd.util.hash_array(np.array(list(map(str, ids.tolist())), object)))


def _shocks(batch: Batch, draws: int, seed: int) -> np.ndarray:
    """[series, draw]: nearly standard normal, with the series' correlations."""
    data, lengths = batch.data, batch.data.panel.lengths
    rows = data.panel.rows_of(np.arange(len(data)), np.maximum(lengths - _ROWS, 0))[0]
    places, signs = np.divmod(pd.util.hash_array(data.all_ticks()[rows]) % (2 * _FACTORS), 2)
    used, places = np.unique(places.astype(int), return_inverse=True)
    loadings = np.zeros((len(data), len(used)), np.float32)
    np.add.at(loadings, (data.owners()[rows], places), _normal_scores(batch)[rows] * (1 - 2.0 * signs))
    # One more time, of its own, makes a series with no scores independent.
    own = [
        np.random.default_rng([seed, one]).standard_normal(draws, np.float32) for one in id_hashes(data.ids)
    ]
    return np.asarray(
        (loadings @ _factors(draws, seed)[used] + own) / np.sqrt((loadings**2).sum(axis=1, keepdims=True) + 1)
    )


def _coupled(paths: np.ndarray, shocks: np.ndarray, seed: int) -> np.ndarray:
    """The draws of each step, in the order of the shocks as the series' own dynamics would carry them on."""
    generator = np.random.default_rng([seed, 1])
    for start in range(0, paths.shape[1], _STEPS):
        own = paths[:, start : start + _STEPS]
        centred = own - own.mean(axis=-1, keepdims=True)
        centred = np.nan_to_num(centred / np.linalg.norm(centred, axis=-1, keepdims=True), posinf=0, neginf=0)
        correlation = centred @ centred.mT
        np.einsum("nii->ni", correlation)[:] = 1 + 1e-6
        # Shuffled alike for every series, one set of shocks serves each step.
        steps = shocks[:, [generator.permutation(own.shape[-1]) for _ in range(own.shape[1])]]
        order = np.argsort(np.linalg.cholesky(correlation).astype(np.float32) @ steps, axis=-1)
        np.put_along_axis(own, order, np.sort(own, axis=-1), -1)
    return paths


@dataclass(frozen=True)
class Sums(Drawn):
    """The figures of totals, whose draws are joint."""

    means: np.ndarray
    drawn: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.means.shape

    @property
    def draws(self) -> int:  # type: ignore[override]
        return int(self.drawn.shape[-1])

    @property
    def mean(self) -> tuple[np.ndarray, np.ndarray]:
        return self.means, np.zeros(len(self.means), bool)

    def take(self, members: np.ndarray) -> "Sums":
        return Sums(self.means[members], self.drawn[members])

    def paths(self) -> np.ndarray:
        return self.drawn.copy()


@dataclass(frozen=True)
class Partial:
    """The sums over some series, with a row for each label."""

    labels: list[Any]
    sums: Sums
    #: What simulation has taken from the means; how many terms there are, and how many need not be whole.
    errors: np.ndarray
    counts: np.ndarray
    #: The next times, where they are known.
    ticks: np.ndarray
    #: For a few series of each `label`: the `id`, and its `last` time and `final` one to come.
    ends: pd.DataFrame
    #: The latest sums, as `label`, `tick` and `y`.
    history: pd.DataFrame
    #: No series, with the clock and names.
    like: Dataset


def _history(data: Dataset, groups: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
    rows, lengths = data.panel.rows_of(np.arange(len(data)), np.maximum(data.panel.lengths - _ROWS_SHOWN, 0))
    y = data.y_as_read[rows] * weights.repeat(lengths)
    return _by_time(
        pd.DataFrame(
            {
                "label": groups.repeat(lengths),
                "tick": data.all_ticks()[rows],
                "y": np.nan_to_num(y),
                "gaps": np.isnan(y),
            }
        )
    )


def _by_time(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.groupby(["label", "tick"], as_index=False).sum()


def partial(
    batch: Batch,
    figures: Any,
    mean: np.ndarray,
    ticks: np.ndarray,
    by: np.ndarray,
    weights: np.ndarray,
    draws: int,
    seed: int,
) -> Partial:
    """A series with the weight 0 plays no part. A row of `ticks` may be missing."""
    labels = grouping.in_order(by)
    groups, members, data = grouping.places(labels, by), np.flatnonzero(weights), batch.data
    means, drawn = np.zeros((len(labels), figures.shape[1])), np.zeros((len(labels), figures.shape[1], draws))
    errors = np.zeros_like(means)
    with float64(), progress(len(members), "Adding up") as report:
        np.add.at(means, groups[members], weights[members, None] * mean[members])
        for own in chunks(members, max(figures.shape[1] * draws, _FACTORS)):
            part = figures.take(own)
            paths = (part.plain if isinstance(part, Calibrated) else part).paths()
            np.add.at(errors, groups[own], weights[own, None] * (mean[own] - paths.mean(axis=-1)))
            paths = part.corrected(paths) if isinstance(part, Calibrated) else paths
            if not isinstance(figures, Sums):
                paths = _coupled(paths, _shocks(batch.take(own), draws, seed), seed)
            present, places = np.unique(groups[own], return_inverse=True)
            drawn[present] += summed(paths * weights[own, None, None], places, len(present))
            report(len(own))
    is_fraction = (batch.ranges[:, 0] == 0) | (weights % 1 != 0)
    counts = summed(np.c_[np.ones(len(batch)), is_fraction][members], groups[members], len(labels))
    is_dated = (weights != 0) | (counts[groups, 0] == 0)
    members = members[data.panel.lengths[members] > 0]
    coming = np.full((len(labels), ticks.shape[1]), MISSING)
    np.maximum.at(coming, groups[is_dated], ticks[is_dated])
    last = data.all_ticks()[data.panel.offsets[members + 1] - 1]
    ends = pd.DataFrame({"label": groups[members], "last": last, "final": ticks[members, -1]})
    ends = ends.assign(id=grouping.as_objects(data.ids[members].tolist())).drop_duplicates(list(ends))
    return Partial(
        labels,
        Sums(means, drawn),
        errors,
        counts,
        coming,
        ends,
        _history(data.take(members), groups[members], weights[members]),
        data.take(members[:0]),
    )


def _check_ends(ends: pd.DataFrame, like: Dataset) -> None:
    for column, verb in (("last", "ends at"), ("final", "is forecast up to")):
        rows = ends[ends[column] != MISSING].drop_duplicates(["label", column]).sort_values(["label", column])
        if len(pair := rows[rows.duplicated("label", keep=False)][:2]):
            (first, second), (one, other) = pair.id.tolist(), map(like.clock.show, pair[column].tolist())
            raise DataError(
                f"series {first!r} {verb} {one} and {second!r} {other}, so their steps do not add up: "
                f"forecast them from one time with {option('after')}, or give a series the weight 0"
            )


@np.errstate(all="ignore")
def joined(parts: list[Partial]) -> tuple[Sums, Dataset, np.ndarray]:
    """The totals' figures, their past as series, and their next times."""
    labels = grouping.in_order(label for part in parts for label in part.labels)
    places, like = [grouping.places(labels, part.labels) for part in parts], parts[0].like
    groups = np.concatenate(places)
    ends, history = (
        pd.concat(
            frame.assign(label=own[frame.label.to_numpy(int)])
            for frame, own in zip(frames, places, strict=True)
        )
        for frames in zip(*((part.ends, part.history) for part in parts), strict=True)
    )
    _check_ends(ends, like)
    each = [(part.sums.means, part.sums.drawn, part.errors, part.counts, part.ticks) for part in parts]
    *rows, coming = map(np.concatenate, zip(*each, strict=True))
    (means, drawn, errors, counts), ticks = (
        summed(rows, groups, len(labels)),
        np.full((len(labels), coming.shape[1]), MISSING),
    )
    np.maximum.at(ticks, groups, coming)
    # All series share their random numbers, so over very many the errors of simulation add up.
    errors = np.where(np.isnan(errors) | (counts[:, :1] > _MANY), errors, 0.0)
    drawn += np.where(counts[:, 1:] > 0, errors, np.trunc(errors))[..., None]
    history = _by_time(history)
    y, lengths = (
        history.y.mask(history.gaps > 0).to_numpy(float),
        np.bincount(history.label, minlength=len(labels)),
    )
    names = Names(labels[0] if len(labels) == 1 else None, time=like.names.time, polars=like.names.polars)
    data = Dataset(
        Panel(y, offsets_of(lengths), Inputs()),
        pd.Index(labels, tupleize_cols=False),
        history.tick.to_numpy(np.int64),
        like.clock,
        names,
    )
    return Sums(means, drawn), data, ticks
