"""Gives the API reference the constructors that equinox writes, which the source alone does not show."""

import inspect
from typing import Any

import equinox as eqx
import griffe


class Constructors(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        real = griffe.dynamic_import(cls.path) if not cls.parent.is_function else None
        if not (inspect.isclass(real) and issubclass(real, eqx.Module)):
            return
        parameters = [
            griffe.Parameter(
                name,
                kind=griffe.ParameterKind[one.kind.name.lower()],
                default=None if one.default is one.empty else repr(one.default),
                annotation="Any",
            )
            for name, one in inspect.signature(real).parameters.items()
        ]
        constructor = griffe.Function(
            "__init__", parameters=griffe.Parameters(griffe.Parameter("self"), *parameters)
        )
        cls.set_member("__init__", constructor)
