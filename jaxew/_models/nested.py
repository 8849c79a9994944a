"""The parametrisations of models that hold others."""

import abc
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


def names_within(whole: Any, path: tuple[str, ...], part: Any) -> Names:
    """For the `part` that lies at `path`."""
    by_path = {slot.path: name for name, slot in slots(whole).items()}
    return {name: by_path[*path, *slot.path] for name, slot in slots(part).items()}


def outward(values: Mapping[str, Any], names: Names) -> Values:
    return {names[name]: value for name, value in values.items() if name in names}


def inward(values: Mapping[str, Any], names: Names) -> Values:
    return {own: values[name] for own, name in names.items() if name in values}


class Composite(Parametrisation):
    """That of a model with others inside it, each of which keeps its own."""

    @property
    @abc.abstractmethod
    def _parts(self) -> list[tuple[Parametrisation, Names]]: ...

    def _taken(self, part: Parametrisation, inputs: Inputs) -> Inputs:
        return Inputs(**{name: getattr(inputs, name) for name in part.model.inputs})

    def _steps_of(self, part: Parametrisation, steps: Steps) -> Steps:
        return steps._replace(inputs=self._taken(part, steps.inputs))

    def _owner(self, name: str) -> tuple[Parametrisation, str] | None:
        return next(((part, own) for part, names in self._parts for own in names if names[own] == name), None)

    def _gathered(self, ask: Callable[[Parametrisation, Names], Mapping[str, Any]]) -> Values:
        return {k: v for part, names in self._parts for k, v in outward(ask(part, names), names).items()}

    def constraint(self, name: str) -> Constraint:
        owner = self._owner(name)
        return owner[0].constraint(owner[1]) if owner else super().constraint(name)

    def is_feasible(self, inputs: Inputs) -> Array:
        own = {name: value for name, value in values_of(self.model).items() if not self._owner(name)}
        inside = [jnp.all(self.constraint(name).closure().check(value)) for name, value in own.items()]
        return jnp.all(
            jnp.array(inside + [part.is_feasible(self._taken(part, inputs)) for part, _ in self._parts])
        )

    @property
    def held(self) -> dict[str, Any]:
        return self._gathered(lambda part, _: part.held)

    @property
    def lacking(self) -> dict[str, Any]:
        return self._gathered(lambda part, _: part.lacking)

    @property
    def spreads(self) -> dict[str, Any]:
        return self._gathered(lambda part, _: part.spreads)

    @property
    def hidden(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._gathered(lambda part, _: dict.fromkeys(part.hidden)))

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
    def levels(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._gathered(lambda part, _: dict.fromkeys(part.levels)))

    @property
    def has_units(self) -> bool:  # type: ignore[override]
        return any(part.has_units for part, _ in self._parts)

    def data_scales(self, steps: Steps) -> Values:
        return self._gathered(lambda part, _: part.data_scales(self._steps_of(part, steps)))

    def units(self, scales: Values) -> Values:
        return self._gathered(lambda part, names: part.units(inward(scales, names)))

    def presets_in_group(self, learnt: tuple[str, ...]) -> Values:
        return self._gathered(
            lambda part, names: part.presets_in_group(tuple(inward(dict.fromkeys(learnt), names)))
        )

    def to_search(self, values: Values) -> Values:
        return values | self._gathered(lambda part, names: part.to_search(inward(values, names)))

    def from_search(self, values: Values) -> Values:
        return values | self._gathered(lambda part, names: part.from_search(inward(values, names)))


class Nested(Composite):
    """That of a user's model, whose fields may be models."""

    def _fields(self, kind: Any) -> Iterator[tuple[Any, Names]]:
        user = self.model._model
        for field in dataclasses.fields(user):
            if isinstance(part := getattr(user, field.name), kind):
                yield part, names_within(self.model, ("_model", field.name), part)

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

    def allowed_shapes(self, name: str, event: Shape, inputs: Inputs) -> list[Shape]:
        # A model inside may be shown other data than the whole is.
        return [] if self._owner(name) else super().allowed_shapes(name, event, inputs)

    @property
    def _own(self) -> dict[str, Any]:
        """The declarations of the model's own parameters."""
        return {name: slot.declaration for name, slot in slots(self.model).items() if len(slot.path) == 2}

    def lacks_input(self, inputs: Inputs) -> tuple[str, ...]:
        return tuple(n for n, own in self._own.items() if own.needs and getattr(inputs, own.needs) is None)

    def unused(self, inputs: Inputs) -> tuple[str, ...]:
        inner = self._gathered(lambda part, _: dict.fromkeys(part.unreported(self._taken(part, inputs))))
        return *inner, *self.lacks_input(inputs)

    @property
    def plugged_in(self) -> tuple[str, ...]:
        own = (name for name in unset(self.model) if name in self._own and not self._own[name].searched)
        return *super().plugged_in, *own

    def constraint(self, name: str) -> Constraint:
        ranges: dict[str, Constraint] = getattr(self.model._model, "param_ranges", dict)()
        if unknown := ranges.keys() - self._own.keys():
            raise ValueError(f"param_ranges gives {unknown.pop()!r}, but the parameters are {[*self._own]}")
        return ranges.get(name) or super().constraint(name)

    def inner_guesses(self, y: Array, u: Inputs) -> Iterator[list[Values]]:
        """The starting values of each distribution and each model among the fields."""
        steps = steps_of(self.model, y, u)
        for dist, names in self._fields(Distribution):
            started = values_of(dist._started(steps.y, steps.observed, u.n))
            yield [{names[name]: started[name] for name in unset(dist)}]
        for part, names in self._parts:
            yield [outward(guess, names) for guess in part.model.guess(y, self._taken(part, u))]
