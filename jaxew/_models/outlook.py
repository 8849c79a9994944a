"""What a model can offer the forecaster, in place of the general formulas and the general simulation."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
from jax import Array

from jaxew._models.contract import State


class Moments(NamedTuple):
    """One series' steps to come."""

    mean: Any
    #: That of each step, or of the running sum. It is NaN where there is no formula.
    variance: Any
    #: Whether the law of that is Gaussian.
    is_gaussian: Any


class Sampler(eqx.Module):
    """Simulated paths of several series, which Gaussian noise drives."""

    @abc.abstractmethod
    def advanced(self, noise: Array) -> tuple[Self, Array]:
        """The paths after the steps of `noise` [step, draw], and their values [step, series, draw]."""


class Outlook(eqx.Module):
    """A model of scalars that brings its own forecast formulas and sampler."""

    @abc.abstractmethod
    def _widened(self) -> Self:
        """The model that forecasts use, which may allow for error in the estimates."""

    @abc.abstractmethod
    def _forecast_moments(self, state: State, horizon: int, cumulative: bool) -> Moments: ...

    @abc.abstractmethod
    def _sampler(self, state: State, draws: int) -> Sampler:
        """One series' paths. Each leaf ends in an axis of draws, or in one of length 1."""

    @property
    @abc.abstractmethod
    def _path_size(self) -> int:
        """How many numbers each path holds."""
