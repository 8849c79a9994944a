"""The base of every penalty, and a user's function as one."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxew._distributions.parameters import check_ranges, slots


class Penalty(eqx.Module):
    """A convex function of theta: a quadratic, kinks at 0, or whatever a user wrote."""

    #: Whether adding one number to all the entries leaves it as it is.
    _ignores_level: ClassVar[bool] = False
    #: The smooth part, as a function of theta, and a proximal step. Either may be absent.
    _smooth: ClassVar[Any] = None
    _step: ClassVar[Any] = None

    def __check_init__(self) -> None:
        for name, slot in slots(self).items():
            if slot.value is None:
                raise ValueError(f"{type(self).__name__} needs its {name}, which is never estimated")
        check_ranges(self)

    def _slopes(self, shape: tuple[int, ...]) -> tuple[Any, Any] | None:
        """Each entry's slope below 0 and above it, if there are kinks."""
        return None

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse a theta of this shape."""
        weight = jnp.shape(getattr(self, "weight", 0.0))
        if weight not in ((), shape):
            raise ValueError(f"weight must be a number or have theta's shape {shape}, but it has {weight}")


def required_arguments(function: Callable[..., Any]) -> list[str]:
    kinds = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    arguments = inspect.signature(function).parameters.values()
    return [a.name for a in arguments if a.default is a.empty and a.kind not in kinds]


class UserPenalty(Penalty):
    """`function(theta)` is the penalty, or `function(theta, step)` is its proximal step."""

    function: Callable[..., Any] = eqx.field(static=True)

    def __check_init__(self) -> None:
        if len(required_arguments(self.function)) not in (1, 2):
            raise TypeError("a penalty must be a function of (theta), or a proximal step of (theta, step)")

    @property
    def _smooth(self) -> Any:  # type: ignore[override]
        return self._value if self._step is None else None

    @property
    def _step(self) -> Any:  # type: ignore[override]
        return self.function if len(required_arguments(self.function)) == 2 else None

    def _value(self, theta: Array) -> Array:
        value = jnp.asarray(self.function(theta), float)
        if value.size != 1:
            raise ValueError(f"a penalty must return one number, but its result has the shape {value.shape}")
        return value.reshape(())


def as_penalty(penalty: Any) -> Penalty | None:
    if penalty is None or isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, type) or not callable(penalty):
        raise TypeError(
            f"penalty must be one such as penalties.Ridge(0.1), or a function, but it is {penalty!r}"
        )
    return UserPenalty(penalty)
