"""The bases of every loss, and a user's function as one."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxprs_in_params
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import Distribution, as_float, forwarded
from jaxew._distributions.parameters import slots, unset
from jaxew._numerics.convex import Task
from jaxew._numerics.linalg import Layout
from jaxew._objectives.penalty import required_arguments

_KINKS = {"abs", "max", "min", "select_n", "sign", "clamp", "reduce_max", "reduce_min", "sort", "cond"}


class Loss(Distribution):
    """A convex function of theta for each observation. It stands where a model has its distribution."""

    support = constraints.real
    domain = constraints.real
    _has_law = False
    #: Whether theta may be coefficients on x.
    _allows_x: ClassVar[Any] = True
    #: Whether a weighted sum of losses depends on the data through sums of a fixed size.
    _is_exact: ClassVar[Any] = False

    def __check_init__(self) -> None:
        if missing := [
            *unset(self),
            *(n for n, s in slots(self).items() if len(s.path) == 1 and s.value is None),
        ]:
            raise ValueError(f"{self._title} has no value for {missing[0]}, and EWMM estimates no parameter")

    @abc.abstractmethod
    def _value(self, y: Array, theta: Array, n: Array | None, x: Array | None) -> Array:
        """One observation's loss."""

    def log_prob(self, y: ArrayLike, theta: ArrayLike) -> Array:
        """Minus the loss of one observation, without regressors."""
        return -self._value(as_float(y), as_float(theta), None, None)

    def _layout(self, event: tuple[int, ...], x: Any) -> Layout:
        return Layout(() if x is None else x.shape)

    def _named(self, theta: Array, x: Array | None) -> dict[str, Array]:
        """What a path's `params` holds."""
        return {"loc": theta} if x is None else {"coefficients": theta, "prediction": predicted(theta, x)}

    def _labels(self, components: Any, regressors: Any) -> Any:
        return regressors or components

    # An exact loss gives the next three.

    def _statistics(self, y: Array, n: Array | None, x: Array | None) -> tuple[Array, ...]:
        raise NotImplementedError

    def _task(self, means: tuple[Array, ...], layout: Layout, ignores_level: bool) -> tuple[Task, Array]:
        """The mean loss, from the means of the statistics, and a theta to start from for want of a better."""
        raise NotImplementedError

    def _formula(self, means: tuple[Array, ...]) -> tuple[Array, Array] | None:
        """The minimiser without a penalty, and whether there is one, if that needs no search."""
        return None

    # The others give these.

    def _lacks_minimum(self, y: Array) -> Any:
        """Whether the loss of a location is known to fall for ever, given these observations."""
        return False

    def _is_smooth(self, theta: Array, x: Array | None) -> bool:
        """Whether it has two derivatives everywhere, which a Taylor series needs."""
        return False

    def _typical_change(self, spread: Array, level: Array) -> Array:
        """A typical change in x·theta, given the residuals' spread and the mean of x·theta."""
        return spread


def predicted(theta: Array, x: Array | None) -> Array:
    return theta if x is None else jnp.sum(theta * x, axis=-1)


class LossAt(Distribution):
    """A loss at one step's regressors, as a path reads it."""

    loss: Loss
    x: Any
    support = constraints.real
    domain = constraints.real
    _has_law = False
    _title = forwarded("loss._title")

    def log_prob(self, y: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        y = self.loss.support.tidy(as_float(y))
        value = -self.loss._value(y, as_float(theta), None if n is None else as_float(n), self.x)
        inside = jnp.all(self.loss._support_given(n).check(y))
        return jnp.where(inside, value, jnp.where(jnp.isnan(y).any(), jnp.nan, -jnp.inf))

    def _log_density(self, y: Array, theta: Array, n: Array | None) -> Array:
        return -self.loss._value(y, theta, n, self.x)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return self.loss._named(as_float(theta), self.x)


def _has_kinks(jaxpr: Any) -> bool:
    # logaddexp, which is behind softplus, is smooth though it is written with kinks.
    return "logaddexp" not in jaxpr.debug_info.func_name and any(
        equation.primitive.name in _KINKS or any(map(_has_kinks, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


class UserLoss(Loss):
    """`function(theta, y)` for a location, or `function(theta, y, x)` for coefficients on x."""

    function: Callable[..., Any] = eqx.field(static=True)
    _allows_x = forwarded("_needs_x")

    def __check_init__(self) -> None:
        if len(required_arguments(self.function)) not in (2, 3):
            raise TypeError("a loss must be a function of (theta, y), or of (theta, y, x)")

    @property
    def _needs_x(self) -> bool:  # type: ignore[override]
        return len(required_arguments(self.function)) == 3

    @property
    def _title(self) -> str:
        return getattr(self.function, "__name__", "loss")

    def _value(self, y: Array, theta: Array, n: Array | None, x: Array | None) -> Array:
        # Arguments with these names get these values, wherever they stand. The others get the rest in order.
        names, given = required_arguments(self.function), {"theta": theta, "y": y, "x": x}
        rest = iter(value for name, value in given.items() if name not in names)
        value = as_float(self.function(*(given[name] if name in given else next(rest) for name in names)))
        if value.size != 1:
            raise ValueError(f"a loss must return one number, but its result has the shape {value.shape}")
        return value.reshape(())

    def _named(self, theta: Array, x: Array | None) -> dict[str, Array]:
        return {"theta": theta}

    def _is_smooth(self, theta: Array, x: Array | None) -> bool:
        return not _has_kinks(jax.make_jaxpr(self._value)(jnp.zeros(()), theta, None, x).jaxpr)

    def _typical_change(self, spread: Array, level: Array) -> Array:
        # Theta may be a logarithm, for which the spread of y says nothing.
        return jnp.minimum(spread, jnp.maximum(jnp.abs(level), 1.0))


def as_loss(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, Distribution):
        raise TypeError(
            f"loss must be a loss: write losses.Likelihood({loss._title}(...)) for a distribution"
        )
    if isinstance(loss, type) or not callable(loss):
        raise TypeError(f"loss must be one such as losses.Square(), or a function, but it is {loss!r}")
    return UserLoss(loss)
