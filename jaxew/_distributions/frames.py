"""Distributions that depend on a step's regressors."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import Distribution, as_float, forwarded, quantile_of, with_n
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.methods import arguments, lookup
from jaxew._distributions.parameters import Param, param, replace, require_values, unset


class Regression(Distribution):
    """A distribution with one moving number, made to depend on `x`.

    Theta is the coefficients β, one for each column of `x`, and `dist` gets `link(intercept + x·β)`. So
    `Regression(Poisson())` has a log link. The `intercept` is static; a column of ones gives a moving one.
    """

    dist: Distribution
    intercept: Param = param(constraints.real, default=0.0)
    domain = constraints.vector(constraints.real)
    support = forwarded("dist.support")
    _needs_x = True
    _is_normalized = forwarded("dist._is_normalized")
    _has_kinks = forwarded("dist._has_kinks")
    _spike = forwarded("dist._spike")
    _state_variance = forwarded("dist._state_variance")
    _n_range = forwarded("dist._n_range")
    _support_given = forwarded("dist._support_given")
    _check_takes_n = forwarded("dist._check_takes_n")

    def __check_init__(self) -> None:
        inner = self.dist
        if not isinstance(inner, Distribution):
            raise TypeError(f"Regression needs a distribution, such as Poisson(), but dist is {inner!r}")
        if not inner._has_law:
            raise ValueError(
                "Regression needs a density; for a quantile regression, use EWMM(losses.Pinball(q), ...)"
            )
        if inner._needs_x or inner.support.event_ndim or inner._with_placeholders()._state_shape((), None):
            raise ValueError(
                f"Regression needs a distribution of one number that moves in one way, unlike {inner._title}"
            )

    def log_prob(self, y: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None, *, x: Any = None) -> Array:
        """The log density of y. The last axes of `theta` and `x` run over the regressors."""
        return self.dist.log_prob(y, self._inner(theta, x), **with_n(n))

    def sample(self, key: Array, theta: ArrayLike, n: ArrayLike | None = None, *, x: Any = None) -> Array:
        return self.dist.sample(key, self._inner(theta, x), **with_n(n))

    def cdf(self, y: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None, *, x: Any = None) -> Array:
        return self.dist.cdf(y, self._inner(theta, x), **with_n(n))

    def quantile(self, q: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None, *, x: Any = None) -> Array:
        return quantile_of(self.dist, q, self._inner(theta, x), n)

    def mean(self, theta: ArrayLike, *, x: Any = None) -> Array:
        return self.dist.mean(self._inner(theta, x))

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return {"coefficients": as_float(theta)}

    def _predictor(self, theta: Array, x: Array) -> Array:
        """The state of `dist`."""
        return self.intercept + jnp.sum(theta * x, axis=-1)

    def _inner(self, theta: ArrayLike, x: Any) -> Array:
        require_values(self)
        if x is None:
            raise ValueError(f"{self._title} needs regressors: give x=")
        theta, x = jnp.atleast_1d(as_float(theta)), jnp.atleast_1d(as_float(x))
        if theta.shape[-1] != x.shape[-1]:
            raise ValueError(f"theta has {theta.shape[-1]} coefficients, but x has {x.shape[-1]} columns")
        return self.dist.link(self._predictor(theta, x))

    def _at(self, theta: Array, x: Array | None) -> tuple[Distribution, Array]:
        return self.dist, self._inner(theta, x)

    def _state_shape(self, event: tuple[int, ...], x: Any) -> tuple[int, ...]:
        return x.shape

    def _started(self, y: Array, observed: Array, n: Array | None, *, in_range: bool = False) -> Self:
        intercept = jnp.zeros(()) if self.intercept is None else self.intercept
        return replace(self, dist=self.dist._started(y, observed, n, in_range=in_range), intercept=intercept)

    @property
    def _title(self) -> str:
        return f"Regression({self.dist._title})"

    def _check_estimable(self) -> None:
        if unset(self.dist):
            self.dist._check_estimable()


class Frame(ExponentialFamily):
    """A user's family whose `h` and `psi` take `x`, at one step's x.

    It is the frame of Donker van Heel and Shephard (2025), Definition 1.
    """

    family: ExponentialFamily
    x: Any
    support = forwarded("family.support")
    domain = forwarded("family.domain")
    link = forwarded("family.link")
    _support_given = forwarded("family._support_given")
    _title = forwarded("family._title")

    def _takes_x(self, name: str) -> bool:
        return "x" in arguments(lookup(type(self.family), name))

    def _defines(self, *names: str) -> bool:
        # A cdf or a quantile that ignores x cannot be this step's.
        usable = (n for n in names if n != "log_prob" and (n not in ("cdf", "quantile") or self._takes_x(n)))
        return self.family._defines(*usable)

    def _call(self, name: str, *values: Any, n: Any = None) -> Any:
        """The family's own method, with x if it takes that, or else the derived one."""
        if not self._defines(name):
            return getattr(super(), name)(*values, **with_n(n))
        x = {"x": self.x} if self._takes_x(name) else {}
        return lookup(type(self.family), name, self.family)(*values, **with_n(n), **x)

    def h(self, y: Array) -> Array:
        return self._call("h", y)

    def psi(self, theta: Array) -> Array:
        return self._call("psi", theta)

    def log_base(self, y: Array, n: ArrayLike | None = None) -> Array:
        return self._call("log_base", y, n=n)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return self._call("params", theta)

    def mean(self, theta: ArrayLike) -> Array:
        return self._call("mean", theta)

    def sample(self, key: Array, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        return self._call("sample", key, theta, n=n)

    def cdf(self, y: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        return self._call("cdf", y, theta, n=n)

    def quantile(self, q: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        return self._call("quantile", q, theta, n=n)
