"""A forecast's figures. Each is worked out when it is asked for, by formula if there is one."""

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
from jaxew._estimation.blocks import Slab, blank, collected, put, slabs_of_length, take
from jaxew._estimation.estimator import has_point
from jaxew._models.abilities import ForecastFormulas, LinearMean, Moments, is_linear_in_y
from jaxew._models.path import quantiles_of, shortfalls_of
from jaxew._models.steps import Inputs, along_time
from jaxew._numerics.sets import namespace
from jaxew._results import forecaster, origins
from jaxew._results.batch import Batch, progress
from jaxew._results.paths import unknown_spread


def _ranks(q: np.ndarray, draws: int) -> np.ndarray:
    """The least order statistic with at least the share q at or below it."""
    return np.maximum(np.ceil(q * draws - 1e-9).astype(int) - 1, 0)


def sample_quantiles(ordered: np.ndarray, q: np.ndarray) -> np.ndarray:
    return ordered[..., _ranks(q, ordered.shape[-1])]


def sample_shortfalls(ordered: np.ndarray, q: np.ndarray) -> np.ndarray:
    ranks, share = _ranks(q, ordered.shape[-1]), q * ordered.shape[-1]
    return (ordered.cumsum(axis=-1)[..., ranks] - (ranks + 1 - share) * ordered[..., ranks]) / share


def _rests_on_few(drawn: np.ndarray) -> np.ndarray:
    """For each series, whether its mean size is twice what 99% of the draws stay below."""
    sizes = abs(drawn)
    above = (2 * sizes >= sizes.mean(axis=-1, keepdims=True)).mean(axis=-1)
    return np.asarray(((above > 0) & (above < 0.01)).reshape(len(drawn), -1).any(axis=1))


def normal_shortfall(q: np.ndarray) -> np.ndarray:
    return -np.exp(-(special.ndtri(q) ** 2) / 2) / (math.sqrt(2 * math.pi) * q)


class Figures:
    """Arrays are [series, step, ...]."""

    def __init__(
        self, batch: Batch, horizon: int, inputs: Inputs, cumulative: bool, draws: int, seed: int
    ) -> None:
        self._batch = batch.with_room(batch.data.panel.lengths.max() + horizon)
        self._model, self._inputs = self._batch.problem.model, inputs
        self._horizon, self._cumulative, self._draws, self._seed = horizon, cumulative, draws, seed
        self.shape = len(batch), horizon, *batch.data.panel.y.shape[1:]

    @cached_property
    def mean(self) -> tuple[np.ndarray, np.ndarray]:
        """The means, and by series whether a few simulated paths dominate them."""
        mean, is_wild = self._expected("mean", Law.mean)
        return self._with_points(self._summed(mean), spread=False), is_wild

    def mu(self) -> np.ndarray:
        return self._summed(self._expected("mu", Law.mu)[0])

    def variance(self) -> np.ndarray:
        result = self._exact_spreads[0] ** 2
        if is_linear_in_y(self._model):
            result = self._summed(self._over_horizon(forecaster.expectations)["variance"])
        if np.isnan(result[self._batch.valid, 0]).any():
            result[:, 0] = np.where(np.isnan(result[:, 0]), self.first_step(Law.variance), result[:, 0])
        lacking = np.flatnonzero(np.isnan(result).reshape(len(result), -1).any(axis=1))

        def fill(members: np.ndarray, time: int, drawn: np.ndarray) -> None:
            known = result[members, time]
            result[members, time] = np.where(np.isnan(known), drawn.var(axis=-1), known)

        self._simulate(fill, lacking)
        result[has_point(self._batch.estimates)] = 0.0
        result[unknown_spread(self._batch)] = np.nan
        return result

    def quantiles(self, q: Any) -> np.ndarray:
        return self._tail(q, quantiles_of, special.ndtri, sample_quantiles)

    def shortfalls(self, q: Any) -> np.ndarray:
        return self._tail(q, shortfalls_of, normal_shortfall, sample_shortfalls)

    def take(self, members: np.ndarray) -> "Figures":
        own = take(self._inputs, members), self._cumulative, self._draws, self._seed
        return Figures(self._batch.take(members), self._horizon, *own)

    def paths(self) -> np.ndarray:
        """Those of all series come from the same random numbers."""
        result = np.full((*self.shape, self._draws), np.nan)

        def fill(members: np.ndarray, time: int, drawn: np.ndarray) -> None:
            result[members, time] = drawn

        self._simulate(fill)
        return self._with_points(result, spread=True)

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

    def _with_points(self, values: np.ndarray, *, spread: bool) -> np.ndarray:
        """Where the fitted distribution is a point mass, every figure is that point."""
        estimates, n = self._batch.estimates, self._inputs.n
        members = np.flatnonzero(has_point(estimates))
        points = estimates.point[members, None].repeat(self._horizon, axis=1)
        points = np.where(self._batch.closures(members[:, None], take(self._inputs, members))[0], 0.0, points)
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

        def rows(slab: Slab) -> Any:
            return slab.map(kernel, (self._model, *shared), take(origin, slab.members))

        slabs = slabs_of_length(np.arange(len(group.members)), length, length * math.prod(self.shape[2:]))
        return collected(hardware.each(rows, slabs), len(group.members))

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

    def first_step(self, quantity: Callable[..., Any], *arguments: Any) -> np.ndarray:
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
        return np.broadcast_to(np.nan, self.shape), is_gaussian

    def _simulate(self, fill: Callable[..., None], wanted: Any = None, quantity: Any = None) -> None:
        """Call `fill(members, time, drawn)` with simulated values, or a quantity of their distributions."""

        def visit(own: np.ndarray, steps: Iterator[np.ndarray]) -> None:
            is_summed = self._cumulative and quantity is None
            for time, drawn in enumerate(itertools.accumulate(steps) if is_summed else steps):
                fill(own, time, drawn)

        members = self._batch.valid if wanted is None else np.intersect1d(self._batch.valid, wanted)
        settings = self._horizon, self._draws, self._seed
        flags = np.isin(np.arange(len(self._batch)), members)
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
        result = self.first_step(quantity)[:, None].repeat(self._horizon, axis=1)

        # Averaging each path's own mean leaves out the last step's noise.
        def fill(members: np.ndarray, time: int, means: np.ndarray) -> None:
            if time or not self._is_next[members[0]]:
                result[members, time] = means.mean(axis=-1)
                is_wild[members] |= _rests_on_few(means)

        self._simulate(fill, None if self._horizon > 1 else np.flatnonzero(~self._is_next), quantity)
        return result, is_wild

    def _tail(
        self, q: Any, of_law: Callable[..., Any], of_normal: Callable[..., Any], of_draws: Callable[..., Any]
    ) -> np.ndarray:
        """`q` is [level], or [step, level]."""
        q = np.broadcast_to(q, (self._horizon, q.shape[-1]))
        result = np.full(self.shape + q.shape[1:], np.nan)
        spreads, is_gaussian = self._exact_spreads
        if is_gaussian.any():
            result = spreads[..., None] * np.expand_dims(of_normal(q), tuple(range(1, len(self.shape) - 1)))
            result += along_time(self.mean[0], result)
        is_exact = ~is_gaussian & self._is_next & (len(self.shape) == 2)
        drawn = np.flatnonzero(~is_gaussian & (~is_exact | (self._horizon > 1)))

        def fill(members: np.ndarray, time: int, drawn: np.ndarray) -> None:
            if time or not is_exact[members[0]]:
                ordered = namespace(drawn).sort(drawn, axis=-1)
                found = of_draws(ordered, q[time])
                result[members, time] = np.where(along_time(np.isnan(ordered[..., -1]), found), np.nan, found)

        def fill_first() -> None:
            result[is_exact, 0] = self.first_step(of_law, q[0])[is_exact]

        jobs = [lambda: self._simulate(fill, drawn)] * bool(len(drawn)) + [fill_first] * bool(is_exact.any())
        hardware.side_by_side(jobs, len(self._batch))
        return self._with_points(result, spread=True)
