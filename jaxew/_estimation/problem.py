"""What is to be estimated, and by which method."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from jaxew._distributions.parameters import Values, assign, pins_of, replace, slots
from jaxew._estimation.gauss_newton import GaussNewton
from jaxew._estimation.objective import Objective
from jaxew._estimation.outer_product import OuterProduct
from jaxew._estimation.pooling import Pooling
from jaxew._models import origin
from jaxew._models.abilities import GaussianErrors, TwoStep, is_multimodal
from jaxew._models.model import Model
from jaxew._models.parametrisation import Parametrisation
from jaxew._models.selector import Selector, Separate, selector_of, taken_by
from jaxew._models.steps import Inputs
from jaxew._options import option

METHODS = ("mle", "two_step")


@dataclass(frozen=True)
class Problem:
    #: The model as the caller gave it, and its implementation. Each has None for what is to be estimated.
    stated: Model | Selector
    model: Model
    #: Parameters found by search, and those taken from sample moments.
    searched: tuple[str, ...]
    moments: tuple[str, ...]
    pooling: Pooling | None = None
    #: Those of the candidates, if they are models that have nothing in common.
    parts: tuple["Problem", ...] = ()

    @classmethod
    def of(cls, stated: Model | Selector, method: str, inputs: Inputs) -> "Problem":
        if not isinstance(stated, Model | Selector):
            raise TypeError(f"model must be a model, such as EW(Poisson()), but it is {stated!r}")
        if method not in METHODS:
            raise ValueError(f"method must be 'mle' or 'two_step', but it is {method!r}")
        pins = pins_of(stated)
        if pins and selector_of(stated) is not None:
            raise ValueError(
                f"{stated._title} chooses a form, so {next(iter(pins))} must be all given or None"
            )
        model = assign(stated, dict.fromkeys(pins))._implementation()
        if isinstance(stated, Separate):
            parts = tuple(
                cls.of(one, method, taken_by(one._implementation(), inputs)) for one in stated._candidates
            )
            for part in parts:
                part.model._check_inputs(taken_by(part.model, inputs))
            return cls(stated, model, (), (), parts=parts)
        by_moments = model._moment_names if method == "two_step" and isinstance(model, TwoStep) else ()
        if method == "two_step" and not by_moments:
            raise ValueError(f"{stated._title} has no two-step method: use {option('method', 'mle')}")
        model._family._check_estimable()
        names = model._parametrisation.free(inputs)
        moments = tuple(name for name in names if name in by_moments)
        if both := pins.keys() & set(moments):
            raise ValueError(
                f"the two-step method finds the whole of {both.pop()}: use {option('method', 'mle')}"
            )
        return cls(stated, model, tuple(name for name in names if name not in moments), moments)

    @cached_property
    def selector(self) -> Any:
        """What chooses each series' model, if anything does."""
        return selector_of(self.stated)

    @cached_property
    def parametrisation(self) -> Parametrisation:
        own = replace(
            self.model._parametrisation,
            searched=self.searched,
            moments=self.moments,
            pins=pins_of(self.stated),
        )
        pooling = self.pooling
        return own if pooling is None else replace(own, shared=pooling.shared, is_pooled=pooling.is_pooled)

    @cached_property
    def estimated(self) -> tuple[str, ...]:
        return self.parametrisation.estimated

    @property
    def has_estimates(self) -> bool:
        """Whether the model leaves anything to the data."""
        return bool(self.estimated or self.selector or self.parametrisation.plugged_in)

    @property
    def objective(self) -> Objective:
        return (GaussNewton if isinstance(self.model, GaussianErrors) else OuterProduct)(self.parametrisation)

    def presets(self, values: Values) -> Values:
        """Those of a fit's values that its starts take as known."""
        names = *self.parametrisation.presets, *(self.selector._groups()[0].presets if self.selector else ())
        names += tuple(self.pooling.learnt.presets if self.pooling else ())
        return {name: values[name] for name in names if name in values} | origin.kept(self.model, values)

    def with_pooling(self, pooling: Pooling | None) -> "Problem":
        """A model with nothing to estimate has none."""
        if pooling is None:
            return self
        names = [name for name in self.searched if not np.all(self.parametrisation.idle.get(name, False))]
        names += [name for part in self.parts for name in part.searched]
        if odd := [name for name in pooling.shared if name not in names]:
            raise ValueError(
                f"{option('shared').rstrip('=')} names {odd[0]!r}, but {self.stated._title} estimates "
                f"{', '.join(dict.fromkeys(names)) or 'nothing'}"
            )
        if self.parts:
            each = (
                dataclasses.replace(pooling, shared=tuple(set(pooling.shared) & set(part.searched)))
                for part in self.parts
            )
            parts = (
                part.with_pooling(own if own.shared or own.is_pooled else None)
                for part, own in zip(self.parts, each, strict=True)
            )
            return dataclasses.replace(self, pooling=pooling, parts=tuple(parts))
        for is_refused, why in (
            (self.moments, "the two-step method"),
            (self.selector is not None and self.selector.combine, "a combination of forms"),
            (is_multimodal(self.model) or not self.model._family._has_law, "a loss"),
        ):
            if is_refused:
                raise ValueError(f"series learn from each other through one likelihood, and not by {why}")
        pooling = dataclasses.replace(pooling, shared=tuple(name for name in names if name in pooling.shared))
        return dataclasses.replace(self, pooling=pooling if names else None)

    def with_model(self, model: Model) -> "Problem":
        return dataclasses.replace(self, model=model)

    def filled_in(self, values: Values, inputs: Inputs) -> Model:
        """The caller's model, with the implementation's values for all that it has a use for."""
        if self.selector is not None:
            return self.selector._chosen(values)
        wanted = slots(self.stated).keys() - set(self.parametrisation.unreported(inputs))
        return cast(Model, assign(self.stated, {name: values[name] for name in wanted & values.keys()}))
