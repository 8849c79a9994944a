"""The weighted sum of a vector's components, such as a portfolio's return."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array
from scipy import special

from jaxew._distributions.law import Law
from jaxew._estimation.panel import Panel
from jaxew._models.steps import Inputs
from jaxew._results.drawn import chunks
from jaxew._results.figures import Figures, normal_shortfall
from jaxew._results.totals import Sums
from jaxew._tables.dataset import Dataset


@dataclass(frozen=True)
class Portfolio(Sums):
    #: By series, the standard deviation of a first step that is Gaussian, and otherwise NaN.
    spreads: np.ndarray

    def take(self, members: np.ndarray) -> "Portfolio":
        return Portfolio(self.means[members], self.drawn[members], self.spreads[members])

    def _with_first(self, drawn: np.ndarray, standard: np.ndarray) -> np.ndarray:
        exact = self.means[:, :1] + self.spreads[:, None] * standard
        drawn[:, 0] = np.where(np.isnan(exact), drawn[:, 0], exact)
        return drawn

    def variance(self) -> np.ndarray:
        found = super().variance()
        found[:, 0] = np.where(np.isnan(self.spreads), found[:, 0], self.spreads**2)
        return found

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        return self._with_first(super().quantiles(q), special.ndtri(q))

    def shortfalls(self, q: np.ndarray) -> np.ndarray:
        return self._with_first(super().shortfalls(q), normal_shortfall(q))


def _spread(law: Law, weights: Array) -> Array:
    return law.dist._normal_spread(law.theta, weights)


def weighted(figures: Figures, data: Dataset, weights: np.ndarray, draws: int) -> tuple[Portfolio, Dataset]:
    """Its figures, and its past as series of single numbers."""
    held = weights != 0

    def summed(rows: Any) -> np.ndarray:
        return np.asarray(rows[..., held] @ weights[held])

    each = chunks(np.arange(len(data)), int(np.prod(figures.shape[1:])) * draws)
    drawn = np.concatenate([summed(figures.take(members).paths().swapaxes(2, 3)) for members in each])
    panel = Panel(summed(data.panel.y), data.panel.offsets, Inputs())
    past = Dataset(panel, data.ids, data.ticks, data.clock, replace(data.names, components=None))
    return Portfolio(summed(figures.mean[0]), drawn, figures.first_step(_spread, weights)), past
