"""Bases of the built-in distributions, and the rule for a user's subclass of one."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew._distributions.base import Distribution, as_float, evaluate, units
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.methods import DENSITY, bind, is_built_in, replaces
from jaxew._numerics.formulas import Univariate

#: The members that a built-in may give as formulas, and what each formula assumes to be unchanged.
_ASSUMES = {
    **dict.fromkeys(
        ("sample", "cdf", "mean_domain", "_mean_from_mu", "_support_given", "_variance"), DENSITY
    ),
    **dict.fromkeys(("_density", "_log_density", "_log_kernel", "_normal_spread"), DENSITY),
    **dict.fromkeys(("_log_formula", "_kernel_formula"), ("h", "psi", "log_base")),
    **dict.fromkeys(("_state_kernel", "_information"), (*DENSITY, "link")),
    **dict.fromkeys(("_psi_for", "_minimize"), ("psi",)),
    "_sample_with_mu": (*DENSITY, "sample", "theta", "mu"),
    "quantile": (*DENSITY, "cdf"),
    "_shortfall": (*DENSITY, "cdf", "quantile"),
}


@dataclass
class _Formula:
    """A built-in's member. A subclass that replaces what it assumes sees the derived one, also by `super`."""

    owner: Any
    name: str
    member: Any

    def __get__(self, dist: Any, cls: type) -> Any:
        if replaces(cls, *_ASSUMES[self.name]):
            return getattr(super(self.owner, cls if dist is None else dist), self.name)
        return bind(self.member, dist, cls)


def _checked(sample: Callable[..., Array]) -> Callable[..., Array]:
    @functools.wraps(sample)
    def checked(self: Distribution, key: Array, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        self._check_call(n)
        return sample(self, key, as_float(theta), None if n is None else as_float(n))

    return checked


class BuiltIn(Distribution):
    """Its formulas hold only for its own density, and its `sample` is given checked float arrays."""

    _may_lack_means = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in vars(cls).keys() & _ASSUMES if is_built_in(cls) else ():
            member = vars(cls)[name]
            setattr(cls, name, _Formula(cls, name, _checked(member) if name == "sample" else member))


class ClosedForm(BuiltIn):
    """A distribution of one number whose cdf, quantiles and shortfall have formulas."""

    @abc.abstractmethod
    def _univariate(self, theta: Array, n: Array | None) -> Univariate:
        """The formulas at one theta."""

    def _closed(self, what: str, at: Array, theta: Array, n: Array | None) -> Array:
        return getattr(self._univariate(theta, n), what)(at)

    def cdf(self, y: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        return evaluate(ClosedForm._closed, self, "cdf", y, theta, n)

    def quantile(self, q: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        return evaluate(ClosedForm._closed, self, "quantile", q, theta, n)

    def _variance(self, theta: Array, n: Array | None) -> Array:
        return jnp.where(units(n) == 0, 0.0, self._univariate(theta, n).variance())

    def _shortfall(self, q: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        return evaluate(ClosedForm._closed, self, "shortfall", q, theta, n)


class Natural(BuiltIn, ExponentialFamily):
    """A natural exponential family: h is y itself."""

    def h(self, y: Array) -> Array:
        return y

    def _mean_from_mu(self, mu: Array) -> Array:
        return mu
