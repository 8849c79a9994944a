"""What chooses among models. Every candidate is fitted, and weighed by a criterion."""

import abc
from typing import Any, ClassVar, NamedTuple, NoReturn

import equinox as eqx
import numpy as np

from jaxew._distributions.parameters import Values
from jaxew._models.model import Model
from jaxew._models.steps import GIVEN_NAMES, Inputs


class Group(NamedTuple):
    """Candidates that one compiled program can fit side by side."""

    model: Model
    #: Their places among the selector's `_names`.
    positions: np.ndarray
    #: What tells them apart, with a row for each.
    presets: Values


class Selector(eqx.Module):
    #: Whether to average the candidates, rather than to keep the best.
    combine: eqx.AbstractVar[bool]
    #: What a candidate is called in a frame.
    _label: ClassVar[str]
    #: Those of the table of candidates, of which the last two are the criterion and the weight.
    _columns: ClassVar[tuple[str, ...]]

    @property
    def _title(self) -> str:
        return type(self).__name__

    @property
    @abc.abstractmethod
    def _names(self) -> tuple[str, ...]:
        """The candidates. The first takes any data, and is the choice when none can be fitted."""

    @abc.abstractmethod
    def _implementation(self) -> Model:
        """The model that takes the chosen candidate's values, or all of theirs and a `weight` for each."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """A selector has no core methods: they belong to the `.model` of its fit."""
        raise ValueError(
            f"{self._title} is not a model until it has seen data: use the `.model` of `jaxew.fit`"
        )

    filter = predict = smooth = log_likelihood = simulate = _refuse


class Forms(Selector):
    """Candidates that are forms of one model, which the estimator weighs by AICc."""

    _columns = ("status", "parameters", "log_likelihood", "aicc", "weight")

    @abc.abstractmethod
    def _groups(self) -> list[Group]:
        """The first has every parameter, and the others' arrays broadcast to the shapes of its own."""

    @abc.abstractmethod
    def _chosen(self, values: Values) -> Model:
        """The public model that has the implementation's values."""

    @abc.abstractmethod
    def _released(self, values: Values) -> tuple[np.ndarray, Values]:
        """The fits where a preset's bound binds, and the presets without that bound."""


class Separate(Selector):
    """Candidates that have nothing in common, and are fitted one after another."""

    @property
    @abc.abstractmethod
    def _candidates(self) -> tuple[Any, ...]: ...


def taken_by(model: Model, inputs: Inputs) -> Inputs:
    """The inputs that a candidate has a use for."""
    taken = Inputs(**{name: getattr(inputs, name) for name in GIVEN_NAMES if name in model.inputs})
    return taken if model._family._takes_n else taken._replace(n=None)


def weights_of(criterion: np.ndarray) -> np.ndarray:
    """Akaike's, [series, candidate], from a criterion on the scale of AIC. Where all are NaN, so are they."""
    weight = np.nan_to_num(np.exp((np.fmin.reduce(criterion, axis=1, keepdims=True) - criterion) / 2))
    return np.asarray(weight / weight.sum(axis=1, keepdims=True))


class Wrapper(eqx.Module):
    """A model around another, which chooses among models if that one does."""

    @property
    @abc.abstractmethod
    def _selector(self) -> Selector | None: ...


def selector_of(stated: Any) -> Selector | None:
    if isinstance(stated, Wrapper):
        return stated._selector
    return stated if isinstance(stated, Selector) else None
