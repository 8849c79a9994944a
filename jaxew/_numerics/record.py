"""Pytrees that cost the host little, for the objects that it handles at every call."""

from dataclasses import dataclass
from types import MethodType
from typing import TYPE_CHECKING, Any, dataclass_transform

import equinox as eqx
import jax


@dataclass_transform()
class Record:
    """A frozen dataclass. `eqx.field(static=True)` marks a static field, as in a module."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


class Module(eqx.Module):
    """jaxew's private methods stay plain. equinox makes a pytree of a method at each use, which is slow."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is not MethodType or (name[0] == "_" and found.__module__.startswith("jaxew.")):
                return found
            return super().__getattribute__(name)
