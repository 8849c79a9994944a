"""Figures that are made from others': those of a mixture, and what follows from simulated paths alone."""

import abc
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from jaxew._estimation.blocks import take
from jaxew._models.selector import taken_by
from jaxew._models.steps import Inputs, along_time
from jaxew._results.batch import Batch
from jaxew._results.figures import Figures, sample_quantiles, sample_shortfalls
from jaxew._results.plausibility import Plausibility

_CELLS = 2**23


def chunks(members: np.ndarray, cells: int) -> Iterator[np.ndarray]:
    """Few enough series to hold so many numbers for each."""
    size = 2 ** max((_CELLS // cells).bit_length() - 1, 0)
    return (members[start : start + size] for start in range(0, len(members), size))


class Drawn(abc.ABC):
    """As `Figures`, for series of single numbers."""

    shape: tuple[int, ...]
    draws: int

    @property
    @abc.abstractmethod
    def mean(self) -> tuple[np.ndarray, np.ndarray]: ...

    @abc.abstractmethod
    def take(self, members: np.ndarray) -> Any: ...

    @abc.abstractmethod
    def paths(self) -> np.ndarray: ...

    def mu(self) -> np.ndarray:
        raise ValueError("mu belongs to one family, which this forecast does not have: use mean")

    def variance(self) -> np.ndarray:
        return self._of_paths(lambda drawn, _: drawn.var(axis=-1, keepdims=True), np.zeros(1))[..., 0]

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        return self._of_paths(sample_quantiles, q)

    def shortfalls(self, q: np.ndarray) -> np.ndarray:
        return self._of_paths(sample_shortfalls, q)

    def _of_paths(self, figure: Callable[..., np.ndarray], q: np.ndarray) -> np.ndarray:
        q = np.broadcast_to(q, (self.shape[1], q.shape[-1]))
        result = np.empty(self.shape + q.shape[1:])
        for members in chunks(np.arange(self.shape[0]), self.shape[1] * self.draws):
            ordered = np.sort(self.take(members).paths(), axis=-1)
            for step, own in enumerate(ordered.swapaxes(0, 1)):
                with np.errstate(all="ignore"):
                    result[members, step] = np.where(np.isnan(own[:, -1:]), np.nan, figure(own, q[step]))
        return result


class Mixture(Drawn):
    """Of a batch's parts, by their weights. A series with one part has that part's own figures."""

    def __init__(
        self, batch: Batch, horizon: int, inputs: Inputs, cumulative: bool, draws: int, seed: int, tell: Any
    ) -> None:
        self._batch, self._inputs, self._options, self._tell = batch, inputs, (cumulative, draws, seed), tell
        self.shape, self.draws = (len(batch), horizon), draws
        self._weights = batch.estimates.candidates["weight"]

    def take(self, members: np.ndarray) -> "Mixture":
        return Mixture(
            self._batch.take(members), self.shape[1], take(self._inputs, members), *self._options, self._tell
        )

    def _each(
        self, figure: Callable[[Figures], np.ndarray], weights: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each part: the series in which it has weight, and its figure for them."""
        for i, part in enumerate(self._batch.parts):
            if len(members := np.flatnonzero(weights[:, i] > 0)):
                time = self._inputs.time[..., i] if "time" in part.problem.model.inputs else None
                inputs = take(taken_by(part.problem.model, self._inputs)._replace(time=time), members)
                own = part.take(members), self.shape[1], inputs
                checks = Plausibility(*own, self._options[0], self._tell)
                yield i, members, checks.known(figure(Figures(*own, *self._options)))

    def _blank(self, *more: int) -> np.ndarray:
        return (
            along_time(
                np.where(self._weights.sum(axis=1) > 0, 0.0, np.nan), result := np.zeros(self.shape + more)
            )
            + result
        )

    @cached_property
    def mean(self) -> tuple[np.ndarray, np.ndarray]:
        result, is_wild = self._blank(), np.zeros(self.shape[0], bool)

        def both(figures: Figures) -> np.ndarray:
            return np.stack(np.broadcast_arrays(figures.mean[0], figures.mean[1][:, None]), axis=-1)

        for i, members, own in self._each(both, self._weights):
            result[members] += self._weights[members, i, None] * own[..., 0]
            is_wild[members] |= own[:, 0, 1] == 1
        return result, is_wild

    def variance(self) -> np.ndarray:
        def moments(figures: Figures) -> np.ndarray:
            mean = figures.mean[0]
            return np.stack([mean, figures.variance()], axis=-1)

        result = self._blank()
        for i, members, own in self._each(moments, self._weights):
            result[members] += self._weights[members, i, None] * (
                own[..., 1] + (own[..., 0] - self.mean[0][members]) ** 2
            )
        return result

    def paths(self) -> np.ndarray:
        """Each path follows one part throughout."""
        result, ends = self._blank(self.draws), np.cumsum(self._weights, axis=1)
        shares = (np.random.default_rng(self._options[2]).permutation(self.draws) + 0.5) / self.draws
        for i, members, own in self._each(Figures.paths, self._weights):
            is_own = shares > (ends - self._weights)[members, i, None]
            result[members] = np.where(is_own[:, None], own, result[members])
        return result

    def _tail(
        self, exact: Callable[..., np.ndarray], figure: Callable[..., np.ndarray], q: np.ndarray
    ) -> np.ndarray:
        result, is_whole = self._blank(q.shape[-1]), self._weights == 1
        for _, members, own in self._each(lambda figures: exact(figures, q), is_whole):
            result[members] = own
        if len(mixed := np.intersect1d(self._batch.valid, np.flatnonzero(~is_whole.any(axis=1)))):
            result[mixed] = self.take(mixed)._of_paths(figure, q)
        return result

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        return self._tail(Figures.quantiles, sample_quantiles, q)

    def shortfalls(self, q: np.ndarray) -> np.ndarray:
        return self._tail(Figures.shortfalls, sample_shortfalls, q)
