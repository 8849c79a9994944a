"""The base of every distribution."""

import abc
import inspect
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.parameters import assign, check_ranges, slots, unset
from jaxew.constraints import Constraint


def as_float(value: ArrayLike) -> Array:
    """An array in the caller's JAX precision."""
    return jnp.asarray(value, dtype=float)


def units(n: ArrayLike | None) -> Array:
    """The number of units, which is 1 unless it is given."""
    return as_float(1.0 if n is None else n)


def with_n(n: ArrayLike | None) -> dict[str, Any]:
    """The keyword `n`, for methods that only have it in distributions that allow it."""
    return {} if n is None else {"n": n}


class Distribution(eqx.Module):
    """The law of one observation y, given a parameter theta that a model moves.

    A subclass gives `log_prob`, a `support` (where y lies) and a `domain` (where theta lies). The last two
    are members of `jaxew.constraints`, as class attributes or properties. Static parameters are fields
    declared with `jaxew.param`.
    """

    support: ClassVar[Any]
    domain: ClassVar[Any]
    #: Where `n` lies, in a distribution that takes it.
    _n_range: ClassVar[Constraint] = constraints.nonnegative

    def __check_init__(self) -> None:
        for name, meaning in (("support", "y"), ("domain", "theta")):
            if not isinstance(getattr(type(self), name, None), Constraint | property):
                raise TypeError(
                    f"{type(self).__name__} must say where {meaning} lies: set `{name}` to a member of "
                    "jaxew.constraints"
                )
        check_ranges(self)

    @abc.abstractmethod
    def log_prob(self, y: ArrayLike, theta: ArrayLike) -> Array:
        """The log density of y."""

    def sample(self, key: Array, theta: ArrayLike) -> Array:
        """One draw for each theta."""
        raise NotImplementedError(f"{type(self).__name__} has no sampler: give it `sample(key, theta)`")

    def mean(self, theta: ArrayLike) -> Array:
        """E[Y]."""
        raise NotImplementedError(f"{type(self).__name__} has no mean: give it `mean(theta)`")

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        """Theta under its familiar names."""
        return {"theta": as_float(theta)}

    def link(self, state: ArrayLike) -> Array:
        """The theta that an unconstrained state stands for."""
        return self.domain.forward(as_float(state))

    @property
    def _takes_n(self) -> bool:
        return "n" in inspect.signature(type(self).log_prob).parameters

    @property
    def _is_normalized(self) -> bool:
        """Whether `log_prob` has its constant, so that log-likelihoods can be compared."""
        return True

    def _check_estimable(self) -> None:
        """Refuse to estimate static parameters where that would give a wrong answer."""

    def _support_given(self, n: Any) -> Constraint:
        """Where the sum of n units lies."""
        return self.support

    def _log_density(self, y: Array, theta: Array, n: Array | None) -> Array:
        """`log_prob` of one observation that is known to be in the support."""
        return self.log_prob(y, theta, **with_n(n))

    def _log_kernel(self, y: Array, theta: Array, n: Array | None) -> Array:
        """`_log_density`, less any terms without theta."""
        return self._log_density(y, theta, n)

    def _estimates(self, y: Array, observed: Array, n: Array | None) -> dict[str, Array]:
        """Estimates of static parameters that ignore time. Rows of `y` that are not observed are harmless."""
        return {}

    def _started(self, y: Array, observed: Array, n: Array | None, *, in_range: bool = False) -> Self:
        """This distribution with a starting value for each parameter that is to be estimated.

        Constant data can put an estimate out of range, such as a scale of 0, unless `in_range` is set.
        """
        declared, estimates = slots(self), self._estimates(y, observed, n)

        def start(name: str) -> Array:
            constraint, given, _ = declared[name].declaration
            default = as_float(constraint.example(()) if given is None else given)
            estimate = estimates.get(name, default)
            return jnp.where(constraint.check(estimate), estimate, default) if in_range else estimate

        return assign(self, {name: start(name) for name in unset(self)})


def average(values: Array, observed: Array, n: Array | None = None) -> Array:
    """The sum of the observed rows per unit of n. Equal rows give exactly their value."""
    shape = (-1,) + (1,) * (values.ndim - 1)
    weights = jnp.where(observed, units(n), 0.0).reshape(shape)
    first = jnp.argmax(observed)
    origin = values[first] / weights[first]
    deviations = jnp.where(observed.reshape(shape), values - weights * origin, 0.0)
    return origin + deviations.sum(axis=0) / weights.sum()
