"""Models whose observation is its one-step mean plus a Gaussian error.

Their likelihood has more structure than the shared scan can see, so the estimator asks them for the means
alone, and takes Gauss-Newton steps.
"""

import abc
from typing import Any

from jax import Array

from jaxew._models.base import Model
from jaxew._models.contract import Values


class Innovations(Model):
    """Here each parameter may have an axis of series first, and arrays over time are [time, series].

    Every series begins in the first row. The parameter `scale` is the errors' standard deviation, and does
    not move the means.
    """

    @property
    @abc.abstractmethod
    def _is_relative(self) -> Any:
        """Whether `scale` is a share of the mean."""

    @abc.abstractmethod
    def _means(self, y: Array, observed: Array) -> Array:
        """The one-step means."""

    @abc.abstractmethod
    def _means_and_slopes(self, y: Array, observed: Array, directions: Values) -> tuple[Array, Array]:
        """Also their derivatives [time, direction, series], along changes [direction, series, ...]."""
