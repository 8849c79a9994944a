"""The parametrisation of a user's model, in which each model that it holds as a field keeps its own."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxew._distributions.base import Distribution
from jaxew._distributions.parameters import Values, slots, unset, values_of
from jaxew._models.model import Model
from jaxew._models.parametrisation import Parametrisation, Shape
from jaxew._models.steps import Inputs, Steps, steps_of
from jaxew._numerics.sets import namespace
from jaxew.constraints import Constraint

#: From a part's names for its parameters to the whole model's, which differ where two clash.
Names = dict[str, str]


def _outward(values: Mapping[str, Any], names: Names) -> Values:
    return {names[name]: value for name, value in values.items() if name in names}


def _inward(values: Mapping[str, Any], names: Names) -> Values:
    return {own: values[name] for own, name in names.items() if name in values}


def _taken(part: Parametrisation, inputs: Inputs) -> Inputs:
    return Inputs(**{name: getattr(inputs, name) for name in part.model.inputs})


class Nested(Parametrisation):
    def _fields(self, kind: Any) -> Iterator[tuple[Any, Names]]:
        user, by_path = self.model._model, {slot.path[1:]: name for name, slot in slots(self.model).items()}
        for field in dataclasses.fields(user):
            if isinstance(part := getattr(user, field.name), kind):
                yield part, {name: by_path[field.name, *slot.path] for name, slot in slots(part).items()}

    @property
    def _parts(self) -> list[tuple[Parametrisation, Names]]:
        return [(part._implementation()._parametrisation, names) for part, names in self._fields(Model)]

    @property
    def inner_models(self) -> list[Model]:
        return [part.model for part, _ in self._parts]

    def inner_values(self, changed: Callable[[Model], Model]) -> Values:
        """The values that the models inside have, once each is changed."""
        found = self._gathered(lambda part, _: values_of(changed(part.model)))
        return {name: found[name] for name in found.keys() & values_of(self.model).keys()}

    def _owner(self, name: str) -> tuple[Parametrisation, str] | None:
        return next(((part, own) for part, names in self._parts for own in names if names[own] == name), None)

    def _gathered(self, ask: Callable[[Parametrisation, Names], Mapping[str, Any]]) -> Values:
        return {k: v for part, names in self._parts for k, v in _outward(ask(part, names), names).items()}

    def constraint(self, name: str) -> Constraint:
        owner = self._owner(name)
        return owner[0].constraint(owner[1]) if owner else super().constraint(name)

    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        # A model inside may be shown other data than the whole is.
        return [] if self._owner(name) else super().allowed_shapes(name, event, inputs)

    def is_feasible(self, inputs: Inputs) -> Array:
        own = {name: value for name, value in values_of(self.model).items() if not self._owner(name)}
        inside = [jnp.all(self.constraint(name).closure().check(value)) for name, value in own.items()]
        return jnp.all(
            jnp.array(inside + [part.is_feasible(_taken(part, inputs)) for part, _ in self._parts])
        )

    def unused(self, inputs: Inputs) -> tuple[str, ...]:
        return tuple(self._gathered(lambda part, _: dict.fromkeys(part.unreported(_taken(part, inputs)))))

    @property
    def plugged_in(self) -> tuple[str, ...]:
        return tuple(self._gathered(lambda part, _: dict.fromkeys(part.plugged_in)))

    @property
    def least_nobs(self) -> Any:
        each = [part.least_nobs for part, _ in self._parts]
        return functools.reduce(namespace(*each).maximum, each, 0)

    @property
    def traded(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._gathered(lambda part, _: dict.fromkeys(part.traded)))

    @property
    def has_units(self) -> bool:  # type: ignore[override]
        return any(part.has_units for part, _ in self._parts)

    def data_scales(self, steps: Steps) -> Values:
        return self._gathered(
            lambda part, _: part.data_scales(steps._replace(inputs=_taken(part, steps.inputs)))
        )

    def units(self, scales: Values) -> Values:
        return self._gathered(lambda part, names: part.units(_inward(scales, names)))

    def to_search(self, values: Values) -> Values:
        return values | self._gathered(lambda part, names: part.to_search(_inward(values, names)))

    def from_search(self, values: Values) -> Values:
        return values | self._gathered(lambda part, names: part.from_search(_inward(values, names)))

    def inner_guesses(self, y: Array, u: Inputs) -> Iterator[list[Values]]:
        """The starting values of each distribution and each model among the fields."""
        steps = steps_of(self.model, y, u)
        for dist, names in self._fields(Distribution):
            started = values_of(dist._started(steps.y, steps.observed, u.n))
            yield [{names[name]: started[name] for name in unset(dist)}]
        for part, names in self._parts:
            yield [_outward(guess, names) for guess in part.model.guess(y, _taken(part, u))]
