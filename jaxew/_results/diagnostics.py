"""Is the model any good? If it is, the probability integral transforms are independent and uniform."""

from typing import Any

import numpy as np
from scipy import special

from jaxew._estimation.hardware import float64
from jaxew._models.arguments import percentages, probabilities, whole_number
from jaxew._results import plots
from jaxew._results.batch import Batch
from jaxew._results.paths import FittedPath
from jaxew._tables import writing


def randomised(lower: np.ndarray, upper: np.ndarray, batch: Batch, seed: int) -> np.ndarray:
    """A uniform point within each jump. The draws go by position, so that they do not depend on the batch."""
    panel = batch.data.panel
    positions = np.arange(len(panel.y)) - panel.offsets[batch.data.owners()]
    return upper - np.random.default_rng(seed).uniform(size=panel.lengths.max())[positions] * (upper - lower)


def _kupiec(hits: np.ndarray, counts: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """The likelihood ratio of the share of hits."""
    share = hits / counts
    ratio = special.xlogy(hits, share / nominal) + special.xlogy(counts - hits, (1 - share) / (1 - nominal))
    return np.asarray(np.maximum(2 * ratio, 0))


class Diagnostics:
    """Tests of the predictive distributions on the fitted data. The p-values take the parameters as known."""

    def __init__(self, batch: Batch, single: bool, level: Any, lags: int, seed: int, q: Any) -> None:
        self._batch, self._single, self._path = batch, single, FittedPath(batch, 1, single)
        self._levels, self._lags = percentages(level), whole_number("lags", lags)
        self._tails = np.ravel(probabilities(q))
        self._pit = randomised(*self._path._jumps(), batch, whole_number("seed", seed, 0))
        self._counts = self._total(~np.isnan(self._pit))

    def _total(self, rows: np.ndarray) -> np.ndarray:
        return self._batch.data.panel.reduce(np.add, rows, 0.0)

    @property
    def pit(self) -> Any:
        """Each observation's one-step cdf, randomised for counts. It is NaN where y is missing."""
        return self._path._shaped(self._pit.copy())

    def _autocorrelations(self) -> tuple[np.ndarray, np.ndarray]:
        """[series, lag], and the number of observed pairs behind each."""
        owners, seen = self._batch.data.owners(), ~np.isnan(self._pit)
        with float64():
            centred = np.nan_to_num(
                self._pit - (self._total(np.nan_to_num(self._pit)) / self._counts)[owners]
            )
            products, pairs = [], []
            for lag in range(1, self._lags + 1):
                both = (
                    seen
                    & np.roll(seen, lag)
                    & (np.arange(len(seen)) - self._batch.data.panel.offsets[owners] >= lag)
                )
                products.append(self._total(centred * np.roll(centred, lag) * both))
                pairs.append(self._total(both))
            return np.stack(products, axis=1) / self._total(centred**2)[:, None], np.stack(pairs, axis=1)

    @property
    def ljung_box(self) -> Any:
        """A frame with the `statistic` and `pvalue` of the test that the transforms are uncorrelated."""
        correlations, pairs = self._autocorrelations()
        used = (pairs > 0).sum(axis=1)
        statistic = self._counts * (self._counts + 2) * (correlations**2 / np.maximum(pairs, 1)).sum(axis=1)
        statistic = np.where(self._counts > self._lags, statistic, np.nan)
        columns = {"statistic": statistic, "pvalue": special.chdtrc(np.maximum(used, 1), statistic)}
        return writing.by_label(self._batch.data, "lags", [self._lags], columns, single=self._single)

    @property
    def coverage(self) -> Any:
        """A frame with the share of observations inside each central interval, and Kupiec's test of it.

        For counts it goes by the randomised transforms, since whole-number intervals cover too often.
        """
        nominal, counts = np.array(self._levels) / 100, self._counts[:, None]
        hits = self._total(np.abs(self._pit[:, None] - 0.5) <= nominal / 2)
        with float64():
            share, ratio = hits / counts, _kupiec(hits, counts, nominal)
        columns = {"coverage": share, "statistic": ratio, "pvalue": special.chdtrc(1, ratio)}
        return writing.by_label(self._batch.data, "level", self._levels, columns, single=self._single)

    @property
    def christoffersen(self) -> Any:
        """A frame of the `breaches` of the value at risk at each `q`, and Christoffersen's tests.

        `independence` is the p-value of the test that a breach does not foretell the next step's. `statistic`
        and `pvalue` test that and their share together.
        """
        seen, owners = ~np.isnan(self._pit), self._batch.data.owners()
        now = self._pit[:, None] < self._tails
        is_pair = (seen & np.roll(seen, 1) & (np.diff(owners, prepend=-1) == 0))[:, None]
        # [before, now, series, q]
        pairs = np.array(
            [[self._total(is_pair & a & b) for b in (~now, now)] for a in np.roll([~now, now], 1, axis=1)]
        )
        breaches, counts = self._total(now), self._counts[:, None]
        with float64():
            apart = pairs.sum(axis=0) * pairs.sum(axis=1, keepdims=True) / pairs.sum(axis=(0, 1))
            clustering = np.maximum(2 * special.rel_entr(pairs, apart).sum(axis=(0, 1)), 0)
            both = clustering + _kupiec(breaches, counts, self._tails)
        columns = {"breaches": breaches.astype(int), "independence": special.chdtrc(1, clustering)}
        return self._by_tail(columns | {"statistic": both, "pvalue": special.chdtrc(2, both)})

    @property
    def shortfall(self) -> Any:
        """A frame of Du and Escanciano's test of the expected shortfall below each quantile `q`.

        `ratio` is how often and how deeply that tail was entered, over what is expected. Above 1, the
        shortfall is understated. The test is two-sided.
        """
        q, counts = self._tails, self._counts[:, None]
        with float64():
            depth = self._total(np.fmax(1 - self._pit[:, None] / q, 0)) / counts
            statistic = (depth - q / 2) / np.sqrt(q * (1 / 3 - q / 4) / counts)
        return self._by_tail(
            {"ratio": 2 * depth / q, "statistic": statistic, "pvalue": 2 * special.ndtr(-abs(statistic))}
        )

    def _by_tail(self, columns: dict[str, np.ndarray]) -> Any:
        return writing.by_label(self._batch.data, "q", self._tails.tolist(), columns, single=self._single)

    def plot(self) -> Any:
        """A matplotlib figure of the transforms' histogram and autocorrelations, pooled over series."""
        correlations, pairs = self._autocorrelations()
        weights = np.where(np.isfinite(correlations), pairs, 0)
        pooled = (np.nan_to_num(correlations) * weights).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)
        return plots.diagnostics(self._pit[~np.isnan(self._pit)], pooled)

    def __repr__(self) -> str:
        return "\n\n".join(f"{title}\n{table}" for title, table in self._tables().items())

    def _repr_html_(self) -> str:
        return "".join(
            f"<p><b>{title}</b></p>{table._repr_html_()}" for title, table in self._tables().items()
        )

    def _tables(self) -> dict[str, Any]:
        return {
            "Ljung-Box test of the PIT values": self.ljung_box,
            "Interval coverage, with Kupiec's test": self.coverage,
            "Value at risk, with Christoffersen's tests": self.christoffersen,
            "Expected shortfall, with Du and Escanciano's test": self.shortfall,
        }
