"""Hierarchical Correlation Reconstruction (Duda 2020): a correction to predictive distributions."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from jaxew._distributions.law import Law
from jaxew._models.arguments import probabilities, whole_number
from jaxew._results.diagnostics import randomised
from jaxew._results.fit import Fit, Fits
from jaxew._results.paths import FittedPath

# The conditional density is left uniform where the past's own density is below the first of these, and is
# raised to the second before it is normalised.
_LEAST_PAST, _FLOOR = 0.1, 0.15
_MAX_COEFFICIENTS = 10**5
_PANELS, _CELLS = 256, 2**21


@dataclass(frozen=True)
class HCR:
    """Models the joint density of neighbouring PIT values as a polynomial, and conditions on the past ones.

    Args:
        degree: The polynomial's degree in each value.
        window: How many neighbours, the present included. At 1 it corrects the shape of the law alone.
        eta: The weight on the past in moving averages of the coefficients, such as 0.999. Each step is then
            scored before it is learnt from. With None, the coefficients are static.
    """

    degree: int = 4
    window: int = 2
    eta: float | None = None

    def __post_init__(self) -> None:
        degree, window = whole_number("degree", self.degree), whole_number("window", self.window)
        if degree > 50 or window * np.log(degree + 1) > np.log(_MAX_COEFFICIENTS):
            raise ValueError(
                f"degree must be at most 50, and (degree + 1) ** window at most {_MAX_COEFFICIENTS:,}, but "
                f"they are {degree} and {degree + 1} ** {window}"
            )
        if self.eta is not None and not (isinstance(self.eta, numbers.Real) and 0 <= self.eta <= 1):
            raise ValueError(f"eta must be in [0, 1] or None, but it is {self.eta!r}")

    def log_prob(self, fit: Fit | Fits, *, train: int | None = None, seed: int = 0) -> Any:
        """Each observation's corrected log density, shaped like the fit's paths, and NaN where y is.

        Args:
            fit: Of any model with a law for a scalar y. Each series gets coefficients of its own.
            train: For static coefficients, how many of each series' first rows they are taken from. The later
                rows are then held out. By default all are used, which flatters the correction.
            seed: For the randomised PIT values that counts need as a past.
        """
        path, (lower, upper), each = self._series(fit, train, seed)
        panel = fit._batch.data.panel
        result = np.where(panel.observed, path._rows(Law.log_prob, y=panel.y), np.nan)
        for rows, polynomials in each:
            is_known = ~np.isnan(upper[rows])
            rows = rows[is_known]
            result[rows] += _log_correction(polynomials[is_known], lower[rows], upper[rows])
        return path._shaped(result)

    def quantile(self, fit: Fit | Fits, q: Any, *, train: int | None = None, seed: int = 0) -> Any:
        """Each step's corrected one-step quantiles, with several levels on the last axis.

        The other arguments are those of `log_prob`. For the step to come, first update the fit with a NaN.
        """
        q, (path, _, each) = probabilities(q), self._series(fit, train, seed)
        levels = np.tile(q.ravel(), (len(fit._batch.data.panel.y), 1))
        for rows, polynomials in each:
            levels[rows] = _corrected_levels(polynomials, q.ravel())
        found = np.stack([path._rows(Law.quantile, y=own) for own in levels.T], axis=-1)
        return path._shaped(found.reshape(-1, *q.shape))

    def _series(self, fit: Any, train: int | None, seed: int) -> tuple[FittedPath, Any, Iterator[Any]]:
        """The path, the jumps of its cdf, and the rows and densities of each series with PIT values."""
        if not isinstance(fit, Fit | Fits):
            raise TypeError(
                f"HCR takes the result of fit or fit_many, but it was given a {type(fit).__name__}"
            )
        if train is not None and self.eta is not None:
            raise ValueError("train is for static coefficients, but eta is given")
        train = None if train is None else whole_number("train", train)
        batch, path = fit._batch, FittedPath(fit._batch, 1, isinstance(fit, Fit))
        offsets, jumps = batch.data.panel.offsets, path._jumps()
        pit = randomised(*jumps, batch, whole_number("seed", seed, 0))
        each = (rows for rows in map(np.arange, offsets[:-1], offsets[1:]) if not np.isnan(pit[rows]).all())
        return path, jumps, ((rows, self._conditional(pit[rows], train)) for rows in each)

    def _conditional(self, pit: np.ndarray, train: int | None) -> np.ndarray:
        """For each step, the Legendre series of the PIT's density given its past."""
        size, norms = self.degree + 1, np.sqrt(2 * np.arange(self.degree + 1) + 1)
        # A value that is missing, or lies before the start, stands at the basis' mean.
        padded = np.r_[np.full(self.window - 1, np.nan), pit]
        basis = np.nan_to_num(legendre.legvander(2 * padded - 1, self.degree) * norms)
        basis[:, 0] = 1.0
        is_whole = ~np.isnan(np.lib.stride_tricks.sliding_window_view(padded, self.window)).any(axis=1)
        present, uniform = basis[self.window - 1 :], np.zeros((size, size ** (self.window - 1)))
        uniform[0, 0] = 1.0

        def pasts(rows: np.ndarray) -> np.ndarray:
            products = np.ones((len(rows), 1))
            for lag in range(self.window - 1):
                products = (products[:, :, None] * basis[rows + lag, None]).reshape(len(rows), -1)
            return products

        chunks = np.array_split(np.arange(len(pit)), 1 + len(pit) * uniform.size // _CELLS)
        if self.eta is None:
            used = is_whole & (np.arange(len(pit)) < (len(pit) if train is None else train))
            total = sum((present[rows] * used[rows, None]).T @ pasts(rows) for rows in chunks)
            coefficients = total / used.sum() if used.any() else uniform
            series = np.concatenate([pasts(rows) @ coefficients.T for rows in chunks])
        else:
            from scipy import signal  # slow to import

            series, latest = np.empty((len(pit), size)), uniform
            for rows in chunks:
                past, whole = pasts(rows), is_whole[rows]
                products = present[rows][whole, :, None] * past[whole, None]
                weighted = np.concatenate([latest[None], (1 - self.eta) * products])
                history = signal.lfilter([1.0], [1.0, -self.eta], weighted, axis=0)
                series[rows] = np.einsum("tjp,tp->tj", history[whole.cumsum() - whole], past)
                latest = history[-1]
        is_trusted = series[:, :1] >= _LEAST_PAST
        return np.where(is_trusted, series / np.where(is_trusted, series[:, :1], 1.0), uniform[:, 0]) * norms


def _log_correction(series: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The log of each floored and normalised density's mean from `lower` to `upper`, which may be equal."""
    nodes = ((np.arange(_PANELS)[:, None] + 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)) / _PANELS).ravel()
    grid, result = legendre.legvander(2 * nodes - 1, series.shape[1] - 1), np.empty(len(series))
    for rows in np.array_split(np.arange(len(series)), 1 + len(series) * len(nodes) // _CELLS):
        width = upper[rows] - lower[rows]
        points = lower[rows] + width * (nodes[:, None] if width.any() else np.zeros((1, 1)))
        heights = np.maximum(legendre.legval(2 * points - 1, series[rows].T, tensor=False), _FLOOR)
        result[rows] = np.log(heights.mean(axis=0) / np.maximum(series[rows] @ grid.T, _FLOOR).mean(axis=1))
    return result


def _corrected_levels(series: np.ndarray, q: np.ndarray) -> np.ndarray:
    """[row, level]: where the cdf of each floored and normalised density reaches `q`."""
    count = 4 * _PANELS
    grid = legendre.legvander((2 * np.arange(count) + 1) / count - 1, series.shape[1] - 1)
    result = np.empty((len(series), len(q)))
    for rows in np.array_split(np.arange(len(series)), 1 + len(series) * count * len(q) // _CELLS):
        masses = np.maximum(series[rows] @ grid.T, _FLOOR)[:, None]
        masses /= masses.sum(axis=-1, keepdims=True)
        result[rows] = np.clip((q[:, None] - masses.cumsum(axis=-1)) / masses + 1, 0, 1).mean(axis=-1)
    return result
