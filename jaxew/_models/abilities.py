"""What only some models can do. Shared code asks for one of these, and never for a model by name."""

import abc
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax
from jax import Array

from jaxew._distributions.moves import Move
from jaxew._distributions.parameters import Values
from jaxew._models.steps import Inputs, State, Steps


class Smoother(eqx.Module):
    """Has states from all the observations, later ones too."""

    @abc.abstractmethod
    def _smoothed_states(self, steps: Steps) -> State: ...


class DirectPaths(eqx.Module):
    """Works out a whole path from the series at hand, in place of the shared scans."""

    @abc.abstractmethod
    def _path_states(self, steps: Steps, kind: str | int) -> State: ...


class TwoStep(eqx.Module):
    """Can take some parameters from sample moments, before the rest are searched."""

    _moment_names: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def _moments(self, steps: Steps) -> Values: ...

    def _moment_errors(self, predicted: State, steps: Steps) -> Values:
        """Martingale differences, a row a step, whose sum is the sampling error of `_moments`."""
        raise NotImplementedError


class AffineRecursion(eqx.Module):
    """A step takes each number x of the state to a·x + b, with a and b free of the state."""

    @abc.abstractmethod
    def _without_gaps(self, state: State) -> State:
        """The state less the numbers that repeat others in a series with no gap and no `dt`."""

    @abc.abstractmethod
    def _restored(self, state: State) -> State:
        """The inverse of `_without_gaps`."""


class OneStep(NamedTuple):
    mean: Any
    #: The log of what gaps have multiplied the standard deviation by, or None where there are no gaps.
    log_spread: Any


class Rows(NamedTuple):
    """Arrays [time, series] of series that all begin in the first row."""

    #: Where nothing is observed this holds a harmless value.
    y: Array
    observed: Array
    inputs: Inputs
    is_gapless: bool


class GaussianErrors(eqx.Module):
    """An observation is its one-step mean plus a Gaussian error, so Gauss-Newton steps apply.

    Here each parameter may have an axis of series first.
    """

    #: The parameter that is the errors' standard deviation. It does not move the means.
    _scale_name: ClassVar[str]

    @property
    @abc.abstractmethod
    def _is_relative(self) -> Any:
        """Whether that is a share of the mean."""

    @abc.abstractmethod
    def _one_step(self, rows: Rows) -> OneStep: ...

    @abc.abstractmethod
    def _one_step_slopes(self, rows: Rows, directions: Values, of_y: Any = None) -> tuple[OneStep, OneStep]:
        """Also the derivatives [time, direction, series], along changes [direction, series, ...].

        `of_y` has those of y itself, if it changes too.
        """


class NonSmooth(eqx.Module):
    """The objective may not be differentiable in the parameters."""

    #: Whether it also has many local maxima, so that only a global search without derivatives will do.
    _is_multimodal: ClassVar[bool] = False

    @property
    def _has_kinks(self) -> bool:
        return True


def has_kinks(model: Any) -> bool:
    return model._family._has_kinks or (isinstance(model, NonSmooth) and model._has_kinks)


def is_multimodal(model: Any) -> bool:
    return isinstance(model, NonSmooth) and model._is_multimodal


class PositiveData(eqx.Module):
    @property
    @abc.abstractmethod
    def _needs_positive(self) -> Any:
        """Whether the data must be above 0, though the support is wider. It may differ by series."""


def needs_positive(model: Any) -> Any:
    return isinstance(model, PositiveData) and model._needs_positive


class Seasonal(eqx.Module):
    #: The parameter with a value for each phase.
    _season_name: ClassVar[str]

    @property
    @abc.abstractmethod
    def _period(self) -> int: ...

    @property
    @abc.abstractmethod
    def _phases(self) -> Any:
        """How many phases there are, or 0. It may differ by series."""


class LinearMean(eqx.Module):
    """The predictive mean of h(Y) may be linear in the state, which makes forecast means exact."""

    @abc.abstractmethod
    def _expected(self, state: State, u: Inputs) -> State | None:
        """The mean of `absorb` under the step's distribution, or None if it is not linear after all."""

    @property
    def _is_linear_gaussian(self) -> bool:
        """Whether y is a linear function of Gaussian innovations, so that forecasts are Gaussian too."""
        return False

    @property
    def _is_linear_in_y(self) -> bool:
        """Whether it is the mean and the variance of Y that are linear, and not the mean of h(Y)."""
        return False


def is_linear_in_y(model: Any) -> bool:
    return isinstance(model, LinearMean) and model._is_linear_in_y


class Moments(NamedTuple):
    """One series' forecast."""

    mean: Any
    #: That of each step, or of the running sum. It is NaN where there is no formula.
    variance: Any
    is_gaussian: Any


class Sampler(eqx.Module):
    """Simulated paths of several series, which Gaussian noise drives."""

    @abc.abstractmethod
    def advanced(self, noise: Array) -> tuple[Self, Array]:
        """The paths after the steps of `noise` [step, draw], and their values [step, series, draw]."""


class Widening(eqx.Module):
    @abc.abstractmethod
    def _widened(self) -> Self:
        """The model that forecasts use, which may allow for error in the estimates."""


def widened(model: Any) -> Any:
    return model._widened() if isinstance(model, Widening) else model


class ForecastFormulas(Widening):
    """A model of scalars with its own forecast moments and sampler."""

    @abc.abstractmethod
    def _forecast_moments(self, state: State, inputs: Inputs, horizon: int, summed_from: Any) -> Moments:
        """After an observation. `summed_from` is the position at which a running sum starts, or None."""

    @abc.abstractmethod
    def _sampler(self, state: State, noise: Array) -> Sampler:
        """One series' paths after an observation, whose states are drawn by `noise` [`_path_size`, draws].

        Each leaf ends in an axis of draws, or in one of length 1.
        """

    @property
    @abc.abstractmethod
    def _path_size(self) -> int:
        """How many numbers each path holds."""


class Effect(NamedTuple):
    value: Any
    #: False in a phase that is always 0, or None if there are no phases.
    is_open: Any


class Periodic(eqx.Module):
    """Has seasons of `u.time`."""

    @property
    @abc.abstractmethod
    def _periods(self) -> tuple[float, ...]: ...


def periods_of(model: Any) -> tuple[float, ...]:
    """Those of the model, and of any inside it."""
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Periodic))
    return tuple(period for part in parts if isinstance(part, Periodic) for period in part._periods)


class Findings(Protocol):
    """What a fit finds out about static effects, in NumPy. The model's values may have a row a series."""

    @property
    def start_time(self) -> Any:
        """That of the first observation of a series without dates."""

    def presets(self, y: Any, inputs: Inputs, members: Any, count: int, first_time: Any) -> Values:
        """From the observed rows of `count` series, in order, and their first times if they have any."""

    def tally(self, y: Any, inputs: Inputs, members: Any, groups: Any, count: int) -> Values:
        """From such rows and each series' group, sums that add up over the parts of a panel."""

    def of_groups(self, sums: Values, learnt: tuple[str, ...]) -> Values:
        """From those, each group's presets."""

    def closures(self, members: Any, inputs: Inputs) -> tuple[Any, Any]:
        """Whether each member's step is closed, and whether its phase was never observed."""

    @property
    def is_waiting(self) -> Any:
        """By series, whether it was too short for effects."""

    def notes(self, labels: list[str], count: int) -> Any:
        """For each series, what it has no coefficients for. `labels` name the columns of x."""

    @property
    def has_collinear(self) -> Any:
        """By series, whether a column of x follows from others."""

    def collinear(self, inputs: Inputs, labels: list[str]) -> list[list[str]]:
        """For one series' observed rows: each such column, followed by what it follows from."""


class ReadsCategories(eqx.Module):
    """Takes text and categorical columns of x, as indicators."""


class StaticEffects(ReadsCategories):
    """Each step has an effect that is linear in some parameters. They are the first that it declares.

    So a pass carries slopes in the effect, whose cost is in proportion to the number of coefficients.
    """

    @abc.abstractmethod
    def _effect(self, u: Inputs) -> Effect:
        """That of one step, or of each row of `u`."""

    @abc.abstractmethod
    def _columns(self, u: Inputs) -> Values:
        """By parameter, the effect's slopes [..., entry]."""

    @abc.abstractmethod
    def _move(self, u: Inputs) -> Move:
        """What the effect does to an observation. A `Sampler`'s draws still lack it."""

    @abc.abstractmethod
    def _surveyed(self, y: Array, inputs: Inputs) -> Values:
        """The presets of one series that has no dates."""

    @abc.abstractmethod
    def _settled(self, y: Array, inputs: Inputs) -> tuple[Array, Inputs]:
        """A series whose times count from 0, with its own times, and NaN for the zeros of closed phases."""

    @property
    @abc.abstractmethod
    def _findings(self) -> Findings: ...


class OwnGapRule(eqx.Module):
    """Defines its distribution after missing steps, which is then not a forecast from before them."""


class GapUncertainty(eqx.Module):
    """Its state keeps what missing steps have left unknown."""

    #: That field of the state. It is all 0 until there is a gap.
    _uncertainty_name: ClassVar[str]


class MissingAware(eqx.Module):
    @abc.abstractmethod
    def _absorb_step(self, state: State, step: Steps) -> State:
        """`absorb`, told whether the step is missing. The result of one that is will be dropped."""


class RowWindow(MissingAware):
    """The state keeps the latest rows, and each step solves a problem on them."""

    #: How many rows. It is a `note`.
    _window: ClassVar[Any]
    #: With less time between rows, the window would drop some that still have weight.
    _least_dt: ClassVar[float] = 0.0

    @abc.abstractmethod
    def _sized(self, length: int, event: tuple[int, ...], values: Values | None) -> Self:
        """The model with the window that series of up to `length` rows of the shape `event` need.

        `values` has a row of estimates for each series. It is None before a search that may be run again.
        """

    @abc.abstractmethod
    def _resized(self, states: State) -> State:
        """NumPy states, a row a series, padded or cut to this model's window."""

    @abc.abstractmethod
    def _visible(self, state: State) -> State:
        """The part of a state that `law` reads, which is all that a path keeps of each step."""

    @abc.abstractmethod
    def _unsolved(self, state: State) -> Any:
        """How many steps so far have had no unique solution."""

    def _unscored(self, state: State) -> Any:
        """Whether some observed step has had no prediction, and so is left out of the log-likelihood."""
        return self._unsolved(state) > 0


def is_mostly_unsolved(model: Any, states: State, lengths: Any) -> Any:
    """By series, whether most of its steps have had no unique solution."""
    return 2 * (model._unsolved(states) if isinstance(model, RowWindow) else 0) > lengths


def window_of(model: Any) -> int:
    return model._window if isinstance(model, RowWindow) else 0


def least_dt(model: Any) -> float:
    return model._least_dt if isinstance(model, RowWindow) else 0.0


def sized(model: Any, length: int, event: tuple[int, ...], values: Values | None) -> Any:
    return model._sized(int(length), event, values) if isinstance(model, RowWindow) else model


class Described(eqx.Module):
    """Adds to summaries and messages."""

    #: What to try when the recursion overflows.
    _overflow_advice: ClassVar[str] = "check the data for outliers"
    #: What to try when a forecast runs away.
    _runaway_advice: ClassVar[str] = "check the data for outliers and ties, or try another model"

    def _remarks(self, nobs: int, estimated: tuple[str, ...]) -> tuple[dict[str, str], list[str]]:
        """For a summary: derived figures by label, and warnings."""
        return {}, []

    @property
    def _components(self) -> tuple[str, ...]:
        """The names in a law's `params` that its mean is made of."""
        return ()

    def _labels(self, name: str, usual: Any, regressors: Any) -> tuple[Any, Any]:
        """Names for the entries of a parameter or quantity: along any axis that they fit, and the last."""
        return usual, None


def description(model: Any) -> Described:
    return model if isinstance(model, Described) else Described()


class Diagnosed(eqx.Module):
    """Can say which of its methods made the log-likelihood NaN."""

    @abc.abstractmethod
    def _faults(self, steps: Steps) -> Any:
        """What a pass over one series finds, as a pytree of arrays."""

    @abc.abstractmethod
    def _fault_message(self, faults: Any) -> str | None:
        """That in words, or None if no method is at fault."""
