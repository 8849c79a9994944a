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
from jaxew._results import forecaster, origins, plots
from jaxew._results.batch import Batch, progress
from jaxew._results.paths import central_intervals, unknown_spread
from jaxew._results.plausibility import Plausibility
from jaxew._tables import frequency, writing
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
        self._inputs, self._checks = inputs, Plausibility(batch, horizon, inputs.n, self._cumulative)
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
        return self._shaped(self._checks.known(self._summed(self._expected("mu", Law.mu)[0])))

    @property
    def variance(self) -> np.ndarray:
        """The conditional variance. Where it has no formula, it is that of the simulated paths."""
        if isinstance(self._model.support, Circle):
            raise ValueError("a variance has no meaning for angles")
        result = self._exact_spreads[0] ** 2
        if np.isnan(result[self._batch.valid, 0]).any():
            result[:, 0] = np.where(np.isnan(result[:, 0]), self._first_step(Law._variance), result[:, 0])
        lacking = np.flatnonzero(np.isnan(result).reshape(len(result), -1).any(axis=1))

        def fill(members: np.ndarray, time: int, drawn: np.ndarray) -> None:
            known = result[members, time]
            result[members, time] = np.where(np.isnan(known), drawn.var(axis=-1), known)

        self._simulate(fill, lacking)
        result[has_point(self._batch.estimates)] = 0.0
        result[unknown_spread(self._batch)] = np.nan
        return self._shaped(self._checks.known(result))

    def quantile(self, q: Any) -> np.ndarray:
        """Quantiles, with several levels on the last axis. Those of counts are whole numbers."""
        return self._shaped(self._checked_quantiles(q))

    def shortfall(self, q: Any) -> np.ndarray:
        """The mean below the `q`-quantile, with several levels on the last axis."""
        return self._shaped(
            self._checks.known(self._tail(q, shortfalls_of, _normal_shortfall, _sample_shortfalls))
        )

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
        return self._shaped(self._checks.known(self._with_points(result, spread=True)))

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
        inputs = take(self._inputs, members)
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
            central_intervals(level, part._checked_quantiles),
            frequency.following(self._batch.data, self._horizon),
        )
        return plots.fan(
            part._batch,
            future[members],
            part._checked_mean(),
            bands,
            cumulative=self._cumulative,
            single=self._single,
        )

    def _columns(self, level: Any, name: str) -> dict[str, np.ndarray]:
        if not isinstance(name, str) or name in (ID, TIME, "component"):
            raise ValueError(f"name must be text that no other column has, but it is {name!r}")
        columns, band = (
            {name: self._checked_mean().ravel()},
            central_intervals(level, self._checked_quantiles),
        )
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
    def _groups(self) -> list[origins.Group]:
        return origins.groups(self._batch, self._inputs)

    @cached_property
    def _is_next(self) -> np.ndarray:
        """Whether each series' first step comes straight after its origin, and so has a known law."""
        first = self._groups[0]
        return np.isin(np.arange(len(self._batch)), first.members[: 0 if first.gap else None])

    @cached_property
    def _mean(self) -> tuple[np.ndarray, np.ndarray]:
        """And the series in which it rests on a few paths."""
        mean, is_wild = self._expected("mean", Law.mean)
        return self._with_points(self._summed(mean), spread=False), is_wild

    def _checked_mean(self) -> np.ndarray:
        (mean, is_wild), advice = self._mean, description(self._model)._remedy
        self._checks.warn(
            "far", is_wild, f"has a mean that rests on a few paths that run away: use quantile(0.5); {advice}"
        )
        return self._checks.checked(mean.copy())

    def _checked_quantiles(self, q: Any) -> np.ndarray:
        return self._checks.checked(self._quantiles(q), probabilities(q))

    def _absurdities(self, q: np.ndarray) -> dict[int, str]:
        """By position, the series whose means or quantiles at `q` are NaN or far outside their data."""
        mean, quantiles = self._mean[0], self._quantiles(q)
        mean = np.where(mean == np.inf, quantiles[..., -1], mean)  # a power tail may have none
        is_far = self._checks.is_far(mean) | self._checks.is_far(quantiles, q)
        figures = np.concatenate([part.reshape(len(mean), -1) for part in (mean, quantiles)], axis=1)
        furthest, ends = (
            figures[np.arange(len(mean)), abs(figures).argmax(axis=1)],
            self._batch.data.panel.ends,
        )
        within = "at the next step" if self._horizon == 1 else f"within {self._horizon} steps"
        return {
            i: f"the forecast reaches {furthest[i]:.3g} {within}, though the data lie between "
            f"{ends[i].min():.3g} and {ends[i].max():.3g}"
            for i in np.flatnonzero(is_far | np.isnan(furthest)).tolist()
        }

    def _with_points(self, values: np.ndarray, *, spread: bool) -> np.ndarray:
        """Where the fitted distribution is a point mass, every figure is that point."""
        estimates, n = self._batch.estimates, self._inputs.n
        members = np.flatnonzero(has_point(estimates))
        points = estimates.point[members, None].repeat(self._horizon, axis=1)
        values[members] = along_time(
            self._summed(points * (1 if n is None else along_time(n[members], points))), values
        )
        if spread:
            values[unknown_spread(self._batch)] = np.nan
        return values

    def _by_formula(self, kernel: Callable[..., Any], group: origins.Group, length: int, *shared: Any) -> Any:
        """A kernel's rows for a group. Its inputs are padded to `length` steps."""
        columns = np.minimum(np.arange(length), group.gap + self._horizon - 1)
        origin = group.origin._replace(
            inputs=jax.tree.map(lambda rows: rows[:, columns], group.origin.inputs)
        )
        everyone, result = np.arange(len(group.members)), None
        for slab, part in hardware.each(
            lambda slab: slab.map(kernel, (self._model, *shared), take(origin, slab.members)),
            slabs_of_length(everyone, length, length * math.prod(self._shape[2:])),
        ):
            result = blank(part, len(everyone)) if result is None else result
            put(result, slab.members, part)
        return result

    def _in_order(self, parts: list[Any]) -> Any:
        """The rows of the first groups, by series. Those of other series and of invalid ones are NaN."""
        result = parts[0]
        if len(self._groups) > 1:
            result = blank(parts[0], len(self._batch))
            for group, part in zip(self._groups, parts, strict=False):
                put(result, group.members, part)
        invalid = np.delete(np.arange(len(self._batch)), self._batch.valid)
        jax.tree.map(lambda rows: rows.__setitem__(invalid, np.nan), result)
        return result

    def _first_step(self, quantity: Callable[..., Any], *arguments: Any) -> np.ndarray:
        """A quantity of the first step's law, or NaN where that is not known."""
        found = self._in_order(
            [self._by_formula(forecaster.first_step, self._groups[0], 1, quantity, arguments)]
        )
        return np.where(along_time(self._is_next, found), found, np.nan)

    def _over_horizon(self, kernel: Callable[..., Any]) -> Any:
        def rows(group: origins.Group) -> Any:
            end, summed_from = group.gap + self._horizon, np.int64(group.gap) if self._cumulative else None
            length = max(16, 2 ** math.ceil(math.log2(end)))
            return take(
                self._by_formula(kernel, group, length, length, summed_from), np.s_[:, group.gap : end]
            )

        return self._in_order(list(map(rows, self._groups)))

    @cached_property
    def _own_moments(self) -> Moments:
        return self._over_horizon(forecaster.own_moments)

    @cached_property
    def _exact_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """Standard deviations, NaN where they have no formula, and the series that are Gaussian."""
        if isinstance(self._model, ForecastFormulas):
            return np.sqrt(self._own_moments.variance), self._own_moments.is_gaussian[:, 0] == 1
        is_gaussian = np.full(
            len(self._batch), isinstance(self._model, LinearMean) and self._model._is_linear_gaussian
        )
        if is_gaussian.all():
            return self._over_horizon(forecaster.gaussian_spreads), is_gaussian
        return np.broadcast_to(np.nan, self._shape), is_gaussian

    def _simulate(self, fill: Callable[..., None], wanted: Any = None, quantity: Any = None) -> None:
        """Call `fill(members, time, drawn)` with simulated values, or a quantity of their distributions."""

        def visit(own: np.ndarray, steps: Iterator[np.ndarray]) -> None:
            is_summed = self._cumulative and quantity is None
            for time, drawn in enumerate(itertools.accumulate(steps) if is_summed else steps):
                fill(own, time, drawn)

        members = self._batch.valid if wanted is None else np.intersect1d(self._batch.valid, wanted)
        settings, flags = (
            (self._horizon, self._draws, self._seed),
            np.isin(np.arange(len(self._batch)), members),
        )
        with progress(len(members), "Simulating") as report:
            for count in forecaster.simulate(self._model, self._groups, flags, settings, quantity, visit):
                report(count)

    def _expected(self, name: str, quantity: Callable[..., Any]) -> tuple[np.ndarray, np.ndarray]:
        """Each step's expectation, and the series in which that rests on a few paths."""
        is_wild = np.zeros(len(self._batch), bool)
        if isinstance(self._model, ForecastFormulas):  # Gaussian, or a mixture of such, so h(y) is y
            return self._own_moments.mean.copy(), is_wild
        exact = (
            self._over_horizon(forecaster.expectations)[name] if isinstance(self._model, LinearMean) else None
        )
        if exact is not None:
            return exact, is_wild
        result = self._first_step(quantity)[:, None].repeat(self._horizon, axis=1)

        # Averaging each path's own mean leaves out the last step's noise.
        def fill(members: np.ndarray, time: int, means: np.ndarray) -> None:
            if time or not self._is_next[members[0]]:
                result[members, time] = means.mean(axis=-1)
                is_wild[members] |= _rests_on_few(means)

        self._simulate(fill, None if self._horizon > 1 else np.flatnonzero(~self._is_next), quantity)
        return result, is_wild

    def _quantiles(self, q: Any) -> np.ndarray:
        return self._tail(q, quantiles_of, special.ndtri, _sample_quantiles)

    def _tail(
        self, q: Any, of_law: Callable[..., Any], of_normal: Callable[..., Any], of_draws: Callable[..., Any]
    ) -> np.ndarray:
        q = probabilities(q)
        result = np.full(self._shape + q.shape, np.nan)
        spreads, is_gaussian = self._exact_spreads
        if is_gaussian.any():
            result = np.multiply.outer(spreads, of_normal(q))
            result += along_time(self._mean[0], result)
        is_exact = ~is_gaussian & self._is_next & (len(self._shape) == 2)
        drawn = np.flatnonzero(~is_gaussian & (~is_exact | (self._horizon > 1)))

        def fill(members: np.ndarray, time: int, drawn: np.ndarray) -> None:
            if time or not is_exact[members[0]]:
                ordered = namespace(drawn).sort(drawn, axis=-1)
                found = of_draws(ordered, q)
                result[members, time] = np.where(along_time(np.isnan(ordered[..., -1]), found), np.nan, found)

        def fill_first() -> None:
            result[is_exact, 0] = self._first_step(of_law, q)[is_exact]

        jobs = [lambda: self._simulate(fill, drawn)] * bool(len(drawn)) + [fill_first] * bool(is_exact.any())
        hardware.side_by_side(jobs, len(self._batch))
        return self._with_points(result, spread=True)
