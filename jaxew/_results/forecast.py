"""Forecasts: each figure is worked out when it is asked for, by formula if there is one."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxew._distributions.law import Law
from jaxew._estimation import hardware
from jaxew._estimation.blocks import blank, put, slabs_of_length, take
from jaxew._estimation.estimator import has_point
from jaxew._models.abilities import ForecastFormulas, LinearMean, Moments, description
from jaxew._models.arguments import probabilities, whole_number
from jaxew._models.path import quantiles_of, shortfalls_of
from jaxew._models.steps import Inputs, along_time
from jaxew._numerics.sets import Circle, namespace
from jaxew._results import forecaster, plots
from jaxew._results.batch import Batch, progress
from jaxew._results.paths import central_intervals, unknown_spread
from jaxew._tables import frequency, writing
from jaxew._tables.errors import MAX_HORIZON, MAX_OBSERVATIONS, WARN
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


def _ranks(q: np.ndarray, draws: int) -> np.ndarray:
    """The least order statistic with at least the share q at or below it."""
    return np.maximum(np.ceil(q * draws - 1e-9).astype(int) - 1, 0)


def _sample_quantiles(ordered: np.ndarray, q: np.ndarray) -> np.ndarray:
    return ordered[..., _ranks(q, ordered.shape[-1])]


def _sample_shortfalls(ordered: np.ndarray, q: np.ndarray) -> np.ndarray:
    ranks, share = _ranks(q, ordered.shape[-1]), q * ordered.shape[-1]
    return (ordered.cumsum(axis=-1)[..., ranks] - (ranks + 1 - share) * ordered[..., ranks]) / share


def _rests_on_few(drawn: np.ndarray) -> np.ndarray:
    """For each series, whether its mean size is twice what 99% of the draws stay below."""
    sizes = abs(drawn)
    above = (2 * sizes >= sizes.mean(axis=-1, keepdims=True)).mean(axis=-1)
    return np.asarray(((above > 0) & (above < 0.01)).reshape(len(drawn), -1).any(axis=1))


def _normal_shortfall(q: np.ndarray) -> np.ndarray:
    return -np.exp(-(special.ndtri(q) ** 2) / 2) / (math.sqrt(2 * math.pi) * q)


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
    ) -> None:
        batch = batch.with_room(batch.data.panel.lengths.max() + horizon)
        self._batch, self._single, self._model = batch, single, batch.problem.model
        self._horizon, self._cumulative = horizon, bool(cumulative)
        self._draws, self._seed = whole_number("draws", draws), whole_number("seed", seed, 0)
        self._origin = forecaster.Origin(batch.estimates.values, batch.estimates.state, inputs)
        _check_count(10 * self._draws, "numbers held for one simulated step", "ask for fewer draws")
        if cumulative and isinstance(self._model.support, Circle):
            raise ValueError("cumulative=True has no meaning for angles")

    def __repr__(self) -> str:
        what = "running sum" if self._cumulative else "forecast"
        return f"<{self._horizon}-step {what} of {len(self._batch):,} series>"

    @property
    def mean(self) -> np.ndarray:
        """The conditional mean."""
        return self._shaped(self._mean.copy())

    @property
    def mu(self) -> np.ndarray:
        """The conditional mean of h(Y)."""
        return self._shaped(self._summed(self._expected("mu", Law.mu)))

    @property
    def variance(self) -> np.ndarray:
        """The conditional variance. Where it has no formula, it is that of the simulated paths."""
        if isinstance(self._model.support, Circle):
            raise ValueError("a variance has no meaning for angles")
        result = self._exact_spreads[0] ** 2
        lacking = np.flatnonzero(np.isnan(result).reshape(len(result), -1).any(axis=1))

        def fill(members: np.ndarray, time: int, drawn: np.ndarray) -> None:
            known = result[members, time]
            result[members, time] = np.where(np.isnan(known), drawn.var(axis=-1), known)

        self._simulate(fill, lacking)
        result[has_point(self._batch.estimates)] = 0.0
        result[unknown_spread(self._batch)] = np.nan
        return self._shaped(result)

    def quantile(self, q: Any) -> np.ndarray:
        """Quantiles, with several levels on the last axis. Those of counts are whole numbers."""
        return self._shaped(self._quantiles(q))

    def shortfall(self, q: Any) -> np.ndarray:
        """The mean below the `q`-quantile, with several levels on the last axis."""
        return self._shaped(self._tail(q, shortfalls_of, _normal_shortfall, _sample_shortfalls))

    @property
    def samples(self) -> np.ndarray:
        """Simulated paths, with draws on the last axis. Those of different series are independent."""
        shape = (*self._shape, self._draws)
        _check_count(math.prod(shape), "simulated values", "use quantile(), or fewer series, steps or draws")
        result = np.full(shape, np.nan)

        def fill(members: np.ndarray, time: int, drawn: np.ndarray) -> None:
            result[members, time] = drawn

        self._simulate(fill)
        # All series share their random numbers, so unshuffled they would move together.
        for i in self._batch.valid:
            result[i] = result[i][..., np.random.default_rng([self._seed, i]).permutation(self._draws)]
        return self._shaped(self._with_points(result, spread=True))

    def to_frame(self, level: Any = (80, 95), name: str = "forecast") -> Any:
        """A long frame of the mean and central intervals: `unique_id`, `ds`, `name`, `name-lo-80`, ...

        Vector observations have a row for each `component`.
        """
        data = self._batch.data
        keys = writing.forecast_keys(data, np.arange(len(data)), frequency.following(data, self._horizon))
        return writing.frame(data, keys | self._columns(level, name))

    def plot(self, level: Any = (80, 95), *, ids: Any = None) -> Any:
        """A matplotlib figure of the latest data and the forecast's fan, for `ids` or the first few."""
        members = plots.members_of(self._batch, ids)
        inputs = take(self._origin.inputs, members)
        part = Forecast(
            self._batch.take(members),
            self._single,
            self._horizon,
            inputs,
            self._cumulative,
            self._draws,
            self._seed,
        )
        bands, future = (
            central_intervals(level, part._quantiles),
            frequency.following(self._batch.data, self._horizon),
        )
        return plots.fan(
            part._batch, future[members], part._mean, bands, cumulative=self._cumulative, single=self._single
        )

    def _columns(self, level: Any, name: str) -> dict[str, np.ndarray]:
        if not isinstance(name, str) or name in (ID, TIME, "component"):
            raise ValueError(f"name must be text that no other column has, but it is {name!r}")
        columns, band = {name: self._mean.ravel()}, central_intervals(level, self._quantiles)
        for percent, (low, high) in band.items():
            columns |= {f"{name}-lo-{percent:g}": low.ravel(), f"{name}-hi-{percent:g}": high.ravel()}
        return columns

    @property
    def _shape(self) -> tuple[int, ...]:
        return len(self._batch), self._horizon, *self._batch.data.panel.y.shape[1:]

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values[0] if self._single else values

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return values.cumsum(axis=1) if self._cumulative else values

    @cached_property
    def _mean(self) -> np.ndarray:
        return self._with_points(self._summed(self._expected("mean", Law.mean)), spread=False)

    def _with_points(self, values: np.ndarray, *, spread: bool) -> np.ndarray:
        """Where the fitted distribution is a point mass, every figure is that point."""
        estimates, n = self._batch.estimates, self._origin.inputs.n
        members = np.flatnonzero(has_point(estimates))
        points = estimates.point[members, None].repeat(self._horizon, axis=1)
        values[members] = along_time(
            self._summed(points * (1 if n is None else along_time(n[members], points))), values
        )
        if spread:
            values[unknown_spread(self._batch)] = np.nan
        return values

    def _by_formula(self, kernel: Callable[..., Any], *shared: Any, length: int = 1) -> Any:
        """A kernel's rows for every series, NaN for invalid ones. Inputs are padded to `length` steps."""
        columns = np.minimum(np.arange(length), self._horizon - 1)
        origin = self._origin._replace(
            inputs=jax.tree.map(lambda rows: rows[:, columns], self._origin.inputs)
        )
        everyone, result = np.arange(len(self._batch)), None
        for slab, part in hardware.each(
            lambda slab: slab.map(kernel, (self._model, *shared), take(origin, slab.members)),
            slabs_of_length(everyone, length, length * math.prod(self._shape[2:])),
        ):
            result = blank(part, len(everyone)) if result is None else result
            put(result, slab.members, part)
        jax.tree.map(lambda rows: rows.__setitem__(np.delete(everyone, self._batch.valid), np.nan), result)
        return result

    def _over_horizon(self, kernel: Callable[..., Any], *options: Any) -> Any:
        length = max(16, 2 ** math.ceil(math.log2(self._horizon)))
        return take(self._by_formula(kernel, length, *options, length=length), np.s_[:, : self._horizon])

    @cached_property
    def _own_moments(self) -> Moments:
        return self._over_horizon(forecaster.own_moments, self._cumulative)

    @cached_property
    def _exact_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """Standard deviations, NaN where they have no formula, and the series that are Gaussian."""
        if isinstance(self._model, ForecastFormulas):
            return np.sqrt(self._own_moments.variance), self._own_moments.is_gaussian[:, 0] == 1
        is_gaussian = np.full(
            len(self._batch), isinstance(self._model, LinearMean) and self._model._is_linear_gaussian
        )
        if is_gaussian.all():
            return self._over_horizon(forecaster.gaussian_spreads, self._cumulative), is_gaussian
        return np.broadcast_to(np.nan, self._shape), is_gaussian

    def _simulate(self, fill: Callable[..., None], wanted: Any = None, quantity: Any = None) -> None:
        """Call `fill(members, time, drawn)` with simulated values, or a quantity of their distributions."""

        def visit(own: np.ndarray, steps: Iterator[np.ndarray]) -> None:
            is_summed = self._cumulative and quantity is None
            for time, drawn in enumerate(itertools.accumulate(steps) if is_summed else steps):
                fill(own, time, drawn)

        members = self._batch.valid if wanted is None else np.intersect1d(self._batch.valid, wanted)
        settings = self._horizon, self._draws, self._seed
        with progress(len(members), "Simulating") as report:
            for count in forecaster.simulate(self._model, self._origin, members, settings, quantity, visit):
                report(count)

    def _expected(self, name: str, quantity: Callable[..., Any]) -> np.ndarray:
        if isinstance(self._model, ForecastFormulas):  # Gaussian, or a mixture of such, so h(y) is y
            return self._own_moments.mean.copy()
        result = (
            self._over_horizon(forecaster.expectations)[name] if isinstance(self._model, LinearMean) else None
        )
        if result is None:
            result = self._by_formula(forecaster.first_step, quantity, ())[:, None].repeat(
                self._horizon, axis=1
            )

            wild = np.zeros(len(result), bool)

            # Averaging each path's own mean leaves out the last step's noise.
            def fill(members: np.ndarray, time: int, means: np.ndarray) -> None:
                result[members, time] = means.mean(axis=-1) if time else result[members, 0]
                wild[members] |= _rests_on_few(means)

            if self._horizon > 1:
                self._simulate(fill, quantity=quantity)
            if wild.any():
                first = self._batch.data.ids[wild].tolist()[0]
                WARN.get()(
                    f"the forecast mean of {wild.sum():,} series (first {first!r}) rests on a few paths that "
                    f"run away: use quantile(0.5); {description(self._model)._advice}",
                    stacklevel=2,
                )
        return result

    def _quantiles(self, q: Any) -> np.ndarray:
        return self._tail(q, quantiles_of, special.ndtri, _sample_quantiles)

    def _tail(
        self, q: Any, of_law: Callable[..., Any], of_normal: Callable[..., Any], of_draws: Callable[..., Any]
    ) -> np.ndarray:
        q = probabilities(q)
        result, is_scalar = np.full(self._shape + q.shape, np.nan), len(self._shape) == 2
        spreads, is_gaussian = self._exact_spreads
        if is_gaussian.any():
            result = np.multiply.outer(spreads, of_normal(q))
            result += along_time(self._mean, result)
        others = np.flatnonzero(~is_gaussian)

        def fill(members: np.ndarray, time: int, drawn: np.ndarray) -> None:
            if is_scalar and not time:
                return
            ordered = namespace(drawn).sort(drawn, axis=-1)
            found = of_draws(ordered, q)
            result[members, time] = np.where(along_time(np.isnan(ordered[..., -1]), found), np.nan, found)

        def fill_first() -> None:
            result[others, 0] = self._by_formula(forecaster.first_step, of_law, (q,))[others]

        jobs: list[Callable[[], None]] = [fill_first] if is_scalar else []
        if self._horizon > 1 or not is_scalar:
            jobs.insert(0, lambda: self._simulate(fill, others))
        hardware.side_by_side(jobs if len(others) else [], len(self._batch))
        return self._with_points(result, spread=True)
