"""Laws that depend on a step's regressors."""

import inspect
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.base import Distribution, as_float, with_n
from jaxew._distributions.exponential_family import ExponentialFamily
from jaxew._distributions.parameters import Param, param, replace, require_values, unset
from jaxew.constraints import Constraint


class Regression(Distribution):
    """A distribution with one moving number, made to depend on `x`.

    Theta is the coefficients β, one for each column of `x`, and `dist` gets `link(intercept + x·β)`. So
    `Regression(Poisson())` has a log link. The `intercept` is static; a column of ones gives a moving one.
    """

    dist: Distribution
    intercept: Param = param(constraints.real, default=0.0)
    domain = constraints.vector(constraints.real)

    def __check_init__(self) -> None:
        inner = self.dist
        if not isinstance(inner, Distribution):
            raise TypeError(f"Regression needs a distribution, such as Poisson(), but dist is {inner!r}")
        if not inner._has_law:
            raise ValueError(
                "Regression needs a law; for a quantile regression, use EWMM(losses.Pinball(q), ...)"
            )
        if inner._needs_x or inner.support.event_ndim or inner._shapely()._state_shape((), None):
            raise ValueError(
                f"Regression needs a law of one number that moves in one way, unlike {inner._title}"
            )

    @property
    def support(self) -> Constraint:
        return self.dist.support

    def log_prob(self, y: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None, *, x: Any = None) -> Array:
        """The log density of y. The last axes of `theta` and `x` run over the regressors."""
        return self.dist.log_prob(y, self._inner(theta, x), **with_n(n))

    def sample(self, key: Array, theta: ArrayLike, n: ArrayLike | None = None, *, x: Any = None) -> Array:
        return self.dist.sample(key, self._inner(theta, x), **with_n(n))

    def cdf(self, y: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None, *, x: Any = None) -> Array:
        return self.dist.cdf(y, self._inner(theta, x), **with_n(n))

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

    @property
    def _needs_x(self) -> bool:
        return True

    @property
    def _is_normalized(self) -> bool:
        return self.dist._is_normalized

    @property
    def _has_kinks(self) -> bool:
        return self.dist._has_kinks

    @property
    def _state_variance(self) -> Any:
        return self.dist._state_variance

    @property
    def _n_range(self) -> Constraint:  # type: ignore[override]
        return self.dist._n_range

    def _support_given(self, n: Any) -> Constraint:
        return self.dist._support_given(n)

    def _check_takes_n(self) -> None:
        self.dist._check_takes_n()

    def _check_estimable(self) -> None:
        if unset(self.dist):
            self.dist._check_estimable()


class Frame(ExponentialFamily):
    """A user's family whose `h` and `psi` take `x`, at one step's x."""

    family: ExponentialFamily
    x: Any

    @property
    def support(self) -> Constraint:
        return self.family.support

    @property
    def domain(self) -> Constraint:
        return self.family.domain

    def _call(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        """The family's own method, with x if it takes that."""
        function = getattr(self.family, method)
        return function(
            *arguments, **keywords, **({"x": self.x} if "x" in inspect.signature(function).parameters else {})
        )

    def h(self, y: Array) -> Array:
        return self._call("h", y)

    def psi(self, theta: Array) -> Array:
        return self._call("psi", theta) if self.family._writes("psi") else super().psi(theta)

    def log_base(self, y: Array, n: ArrayLike | None = None) -> Array:
        return self._call("log_base", y, **with_n(n))

    def link(self, state: ArrayLike) -> Array:
        return self.family.link(state)

    def params(self, theta: ArrayLike) -> dict[str, Array]:
        return self._call("params", theta)

    def mean(self, theta: ArrayLike) -> Array:
        return self._call("mean", theta) if self.family._writes("mean") else super().mean(theta)

    def _draw(self, key: Array, theta: Array, n: Array | None) -> Array:
        if self.family._overrides("sample"):
            return self._call("sample", key, theta, **with_n(n))
        return super()._draw(key, theta, n)

    def _writes(self, method: str) -> bool:
        return method != "log_prob" and self.family._writes(method)

    def _support_given(self, n: Any) -> Constraint:
        return self.family._support_given(n)

    @property
    def _title(self) -> str:
        return self.family._title
