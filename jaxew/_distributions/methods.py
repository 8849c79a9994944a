"""Finding the optional methods that a distribution's author wrote."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

#: The members that make up a density.
DENSITY = ("h", "psi", "log_base", "log_prob", "support")
#: A class may use these names for its own ends, so each method is known by the name of one argument.
KNOWN_BY = {"quantile": (2, "theta"), "guess": (1, "y")}


@functools.lru_cache(1024)
def arguments(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


def _is_ours(name: str, member: Any) -> bool:
    if name not in KNOWN_BY:
        return True
    place, argument = KNOWN_BY[name]
    return callable(member) and arguments(member)[place : place + 1] == (argument,)


def definers(cls: type, name: str) -> list[type]:
    """The classes that define a member, nearest first."""
    return [owner for owner in cls.__mro__ if name in vars(owner) and _is_ours(name, getattr(owner, name))]


def bind(member: Any, instance: Any, cls: type) -> Any:
    return member.__get__(instance, cls) if hasattr(member, "__get__") else member


def lookup(cls: type, name: str, instance: Any = None) -> Any:
    """As `getattr`, but passing over a field or a helper that only shares the method's name."""
    return bind(vars(definers(cls, name)[0])[name], instance, cls)


def is_built_in(thing: Any) -> bool:
    return thing.__module__.partition(".")[0] == "jaxew"


def replaces(cls: type, *names: str) -> bool:
    """Whether a user's class has replaced any of these members of one of jaxew's."""
    owners = ([is_built_in(owner) for owner in definers(cls, name)] for name in names)
    return not is_built_in(cls) and any(any(built_in) and not built_in[0] for built_in in owners)
