"""`Forecast`: its figures, checked beside the data, as arrays, a frame or a plot."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxew._estimation.blocks import take
from jaxew._estimation.problem import Problem
from jaxew._estimation.status import CODE, Status
from jaxew._models.abilities import description
from jaxew._models.arguments import percentages, probabilities, truth, whole_number
from jaxew._models.best import AnyNumbers
from jaxew._models.steps import Inputs
from jaxew._numerics.sets import Circle
from jaxew._results import plots, portfolios, totals
from jaxew._results.batch import Batch, unfitted
from jaxew._results.calibration import Calibrated
from jaxew._results.drawn import Mixture
from jaxew._results.figures import Figures
from jaxew._results.paths import central_intervals, marks
from jaxew._results.plausibility import Plausibility
from jaxew._tables import grouping, spacing, writing
from jaxew._tables.dataset import Dataset
from jaxew._tables.errors import MAX_HORIZON, MAX_OBSERVATIONS
from jaxew._tables.frames import ID, TIME


def checked_horizon(horizon: Any, series: int = 1) -> int:
    horizon = whole_number("horizon", horizon)
    if horizon > MAX_HORIZON:
        raise ValueError(
            f"horizon is {horizon:,}, and the limit is {MAX_HORIZON:,}: aggregate to a coarser step"
        )
    _check_count(series * horizon, "forecast steps in all", "forecast fewer series at a time")
    return horizon


def _check_count(count: int, what: str, way_out: str) -> None:
    if count > MAX_OBSERVATIONS:
        raise ValueError(f"that would be {count:,} {what}, and the limit is {MAX_OBSERVATIONS:,}: {way_out}")


def quantile_columns(level: Any, name: str, quantiles: Any = None) -> dict[str, float]:
    """The columns of a forecast's frame that follow its mean, each with its probability."""
    if not isinstance(name, str) or name in (ID, TIME, "component"):
        raise ValueError(f"name must be text that no other column has, but it is {name!r}")
    sides = ((p, side, sign) for p in percentages(level) for side, sign in (("lo", -1), ("hi", 1)))
    named = {f"{name}-{side}-{p:g}": (100 + sign * p) / 200 for p, side, sign in sides}
    more = np.ravel(probabilities(quantiles)).tolist() if quantiles is not None and np.size(quantiles) else []
    return named | {f"{name}-q-{q:.12g}": q for q in more}


def _at_levels(figure: Callable[[np.ndarray], np.ndarray], q: Any) -> np.ndarray:
    q = probabilities(q)
    return figure(q) if q.ndim else figure(q[None])[..., 0]


class Forecast:
    """The distribution of the steps after each series' last row, or of their running sum.

    Arrays have the horizon first, after the axis of series if there is one. The fitted parameters are
    taken as known.
    """

    def __init__(
        self,
        batch: Batch,
        single: bool,
        horizon: int,
        inputs: Inputs,
        cumulative: bool,
        draws: int,
        seed: int,
        *,
        tell: Callable[[str, str], Any] | None = None,
        known: tuple[Any, np.ndarray] | None = None,
    ) -> None:
        self._batch, self._single, self._model = batch, single, batch.problem.model
        self._horizon, self._cumulative = horizon, truth("cumulative", cumulative)
        self._draws, self._seed = whole_number("draws", draws), whole_number("seed", seed, 0)
        self._inputs, self._checks = inputs, Plausibility(batch, horizon, inputs, self._cumulative, tell)
        own = batch, horizon, inputs, self._cumulative, self._draws, self._seed
        self._figures: Any = known[0] if known else Mixture(*own, tell) if batch.parts else Figures(*own)
        self._known_ticks = known and known[1]
        if batch.calibration is not None and not known:
            table = batch.calibration.sums if cumulative else batch.calibration.steps
            self._figures = Calibrated(self._figures, table, batch.ranges, self._draws)
        _check_count(10 * self._draws, "numbers held for one simulated step", "ask for fewer draws")
        if cumulative and isinstance(self._model.support, Circle):
            raise ValueError("cumulative=True has no meaning for angles")

    def __repr__(self) -> str:
        what = "running sum" if self._cumulative else "forecast"
        return f"<{self._horizon}-step {what} of {len(self._batch):,} series>"

    @property
    def mean(self) -> np.ndarray:
        """The conditional mean."""
        return self._shaped(self._checked_mean())

    @property
    def mu(self) -> np.ndarray:
        """The conditional mean of h(Y)."""
        return self._shaped(self._checks.known(self._figures.mu()))

    @property
    def variance(self) -> np.ndarray:
        """The conditional variance. Where it has no formula, it is that of the simulated paths."""
        if isinstance(self._model.support, Circle):
            raise ValueError("a variance has no meaning for angles")
        return self._shaped(self._checks.known(self._figures.variance()))

    def quantile(self, q: Any) -> np.ndarray:
        """Quantiles, with several levels on the last axis. Those of counts are whole numbers."""
        return self._shaped(self._checked_quantiles(q))

    def shortfall(self, q: Any) -> np.ndarray:
        """The mean below the `q`-quantile, with several levels on the last axis."""
        return self._shaped(self._checks.known(_at_levels(self._figures.shortfalls, q)))

    @property
    def samples(self) -> np.ndarray:
        """Simulated paths, with draws on the last axis. Different series' are independent: see `total`."""
        count = math.prod(self._figures.shape) * self._draws
        _check_count(count, "simulated values", "use quantile(), or fewer series, steps or draws")
        paths = self._figures.paths()
        # All series share their random numbers, so unshuffled they would move together.
        for i in () if isinstance(self._figures, totals.Sums) else self._batch.valid:
            paths[i] = paths[i][..., np.random.default_rng([self._seed, i]).permutation(self._draws)]
        return self._shaped(self._checks.known(paths))

    def total(self, by: Any = None, weights: Any = None) -> "Forecast":
        """The forecast of the sum over the series, which allows for their moving together.

        The series of a sum must end at the same time. Its mean is the sum of theirs. For vectors, it is each
        series' sum over its components instead, such as a portfolio's return, and `weights` are theirs.

        Args:
            by: A mapping from ids to groups, or the name of the fit's `group` or of an `id` column. There is
                then a sum for each group, in sorted order.
            weights: A number for each series, in the order of `ids` or as a mapping from them. One with the
                weight 0 is left out.
        """
        if len(self._figures.shape) == 3 and by is None:
            data = self._batch.data
            names = pd.Index(data.names.components or range(self._figures.shape[2]), tupleize_cols=False)
            own = grouping.weights(names, weights, "component")
            self._checked_mean()
            sums, past = portfolios.weighted(self._figures, data, own, self._draws)
            return _of_sums(sums, past, self._ticks, self._single, self._cumulative, self._seed)
        return total_of([self._partial(by, weights, self._ticks)], by is None, self._cumulative, self._seed)

    def _partial(self, by: Any, weights: Any, ticks: np.ndarray) -> totals.Partial:
        batch, pooling = self._batch, self._batch.problem.pooling
        if len(self._figures.shape) > 2 or isinstance(self._model.support, Circle):
            raise ValueError("total needs series of single numbers that can be added")
        if by is None or (pooling and pd.api.types.is_hashable(by) and by == pooling.column):
            labels = np.full(len(batch), "total", object) if by is None else batch.data.groups
        elif pd.api.types.is_hashable(by) and by in batch.data.ids.names:
            labels = grouping.as_objects(batch.data.ids.get_level_values(by).tolist())
        else:
            labels = grouping.of_ids(batch.data.ids, grouping.as_dict(by, "by"), "group in by")
        weights, mean = (
            grouping.weights(batch.data.ids, weights),
            self._checks.known(self._figures.mean[0].copy()),
        )
        _check_count(
            len(set(labels)) * self._horizon * self._draws, "simulated sums", "ask for fewer groups or draws"
        )
        self._checks.warn(
            "total",
            np.isnan(mean).any(axis=1) & (weights != 0),
            "is NaN, and so is its total: give it the weight 0",
        )
        return totals.partial(batch, self._figures, mean, ticks, labels, weights, self._draws, self._seed)

    @property
    def _ticks(self) -> np.ndarray:
        return (
            spacing.times_ahead(self._batch.data, self._horizon, self._inputs.dt)
            if self._known_ticks is None
            else self._known_ticks
        )

    def to_frame(self, level: Any = (80, 95), name: str = "forecast", *, quantiles: Any = None) -> Any:
        """A long frame of the mean and central intervals: `unique_id`, `ds`, `name`, `name-lo-80`, ...

        Each of the `quantiles` adds a column such as `name-q-0.9`. Vector observations have a row for each
        `component`.
        """
        data = self._batch.data
        keys = writing.forecast_keys(data, np.arange(len(data)), self._ticks)
        return writing.frame(data, keys | self._columns(level, name, quantiles))

    def plot(self, level: Any = (80, 95), *, ids: Any = None, anomalies: Any = None) -> Any:
        """A matplotlib figure of the latest data and the forecast's fan, for `ids` or the first few.

        It rings the data that are `anomalies` at that level.
        """
        if anomalies and (self._cumulative or isinstance(self._figures, totals.Sums)):
            raise ValueError("anomalies are those of the series, and are not marked on their sums")
        members = plots.members_of(self._batch, ids)
        own = self._horizon, take(self._inputs, members), self._cumulative, self._draws, self._seed
        known = self._figures.take(members), self._ticks[members]
        part = Forecast(self._batch.take(members), self._single, *own, known=known)
        bands, mean = central_intervals(level, part._checked_quantiles), part._checked_mean()
        rings = marks(part._batch, anomalies)
        return plots.fan(
            part._batch, part._ticks, mean, bands, rings, cumulative=self._cumulative, single=self._single
        )

    def _columns(self, level: Any, name: str, quantiles: Any = None) -> dict[str, np.ndarray]:
        named, columns = quantile_columns(level, name, quantiles), {name: self._checked_mean().ravel()}
        found = self._checked_quantiles(list(named.values())) if named else np.empty(0)
        return columns | {label: found[..., i].ravel() for i, label in enumerate(named)}

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values[0] if self._single else values

    def _checked_mean(self) -> np.ndarray:
        (mean, is_wild), advice = self._figures.mean, description(self._model)._runaway_advice
        self._checks.warn(
            "far", is_wild, f"has a mean that rests on a few paths that run away: use quantile(0.5); {advice}"
        )
        return self._checks.checked(mean.copy())

    def _checked_quantiles(self, q: Any) -> np.ndarray:
        return self._checks.checked(_at_levels(self._figures.quantiles, q), probabilities(q))


def total_of(parts: list[totals.Partial], single: bool, cumulative: bool, seed: int) -> Forecast:
    return _of_sums(*totals.joined(parts), single, cumulative, seed)


def _of_sums(
    sums: totals.Sums, data: Dataset, ticks: np.ndarray, single: bool, cumulative: bool, seed: int
) -> Forecast:
    model = AnyNumbers("Total")
    batch = Batch(
        Problem(model, model, (), ()),
        data,
        unfitted(data, np.full(len(data), CODE[Status.converged])),
        single,
    )
    return Forecast(batch, single, sums.shape[1], Inputs(), cumulative, sums.draws, seed, known=(sums, ticks))
