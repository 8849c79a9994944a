"""Exponential families: everything that follows from h and ψ."""

import abc
import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxew import constraints
from jaxew._distributions.averages import average
from jaxew._distributions.base import Distribution, as_float, over_leading, units, with_n
from jaxew._distributions.methods import DENSITY, arguments, is_built_in, lookup, replaces
from jaxew._distributions.parameters import unset
from jaxew._numerics import enumeration, newton
from jaxew._numerics.derived import Density, log_integral
from jaxew._numerics.linalg import SHORT, Layout
from jaxew._numerics.precision import exact_for, floats
from jaxew._numerics.programs import filter_jit
from jaxew._numerics.sets import PositiveDefinite, Vector
from jaxew.constraints import Constraint


class ExponentialFamily(Distribution):
    """A distribution with log density θ·h(y) − ψ(θ) + log_base(y).

    This is Definition 3 of Donker van Heel and Shephard (2025), whose b(y) is exp(−log_base(y)).
    A subclass writes `h` and `psi` for one observation, with a `support` and a `domain`. The derivatives of
    ψ, their inverse and the density follow, and they broadcast over leading axes.
    """

    def __check_init__(self) -> None:
        name, is_finite = type(self).__name__, enumeration.is_finite(self.support)
        if type(self).domain is ExponentialFamily.domain and not is_finite:
            raise TypeError(
                f"{name} must say where theta lies: set `domain` to a member of jaxew.constraints"
            )
        is_integrable = is_finite or (not self.support.event_ndim and self._defines("log_base"))
        if not (self._defines("psi") or is_integrable):
            raise TypeError(
                f"{name} needs `psi(theta)`. It can be left out only where the support is finite, or where y "
                "is one number and `log_base(y)` is given"
            )
        if not isinstance(type(self).mean_domain, Constraint | property):
            raise TypeError(f"{type(self).__name__}.mean_domain must be a member of jaxew.constraints")

    @property
    def domain(self) -> Any:  # type: ignore[override]
        """Where theta lies. On a finite support it may be left out, as ψ is finite everywhere."""
        is_number = not self.support.event_ndim and not jax.eval_shape(self.h, jnp.zeros(())).ndim
        return constraints.real if is_number else constraints.vector(constraints.real)

    @abc.abstractmethod
    def h(self, y: Array) -> Array:
        """The sufficient statistic, in the shape of theta."""

    def psi(self, theta: Array) -> Array:
        """The log normaliser. For scalar y or a finite support, it can follow from `h` and `log_base`."""
        return self._each(lambda one: _log_normalizer(self, one), theta)

    def log_base(self, y: Array) -> Array:
        """The part of the log density without theta. A family whose y can be a sum of n units also takes `n`.

        Without it, log-likelihoods lack a constant, and static parameters cannot be estimated.
        """
        return jnp.zeros(())

    @property
    def mean_domain(self) -> Any:
        """Where ψ′ lies. Stating it, as a member of `jaxew.constraints`, spares Newton's method."""
        return Means(self)

    def mu(self, theta: ArrayLike) -> Array:
        """ψ′(θ), which is E[h(Y)]."""
        return self._each(jax.grad(self.psi), theta)

    def cov(self, theta: ArrayLike) -> Array:
        """ψ″(θ), which is the variance of h(Y)."""
        return self._each(jax.hessian(self.psi), theta)

    def theta(self, mu: ArrayLike) -> Array:
        """The inverse of ψ′ by Algorithm 1, damped, or NaN if there is none. A formula may replace it."""
        return self._each(lambda one: _invert(self, one), mu)

    def log_prob(self, y: ArrayLike, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        """The log density of y, the sum of `n` units if that is given. It is −inf off the support."""
        self._check_call(n)

        def density(y: Array, theta: Array, count: Array) -> Array:
            given = None if n is None else count
            support = self._support_given(given)
            y = support.tidy(y)
            inside = jnp.all(support.check(y)) & (count > 0)
            safe = jnp.where(inside, y, support.example(y.shape))
            value = self._log_formula(safe, theta, None if n is None else jnp.where(inside, count, 1.0))
            outside = jnp.where((count == 0) & jnp.all(y == 0), 0.0, -jnp.inf)
            return jnp.where(inside, value, jnp.where(jnp.isnan(y).any() | ~(count >= 0), jnp.nan, outside))

        theta = as_float(theta)
        events = (as_float(y), self.support.event_ndim), (theta, self._theta_ndim(theta)), (units(n), 0)
        return over_leading(density, *events)

    def mean(self, theta: ArrayLike) -> Array:
        """E[Y] for one unit."""
        mean = self._mean_from_mu(self.mu(theta))
        if mean is None and self._is_enumerated:
            return self._each(lambda one: jax.nn.softmax(self._log_weights(one)) @ self._states(one), theta)
        return super().mean(theta) if mean is None else mean

    def sample(self, key: Array, theta: ArrayLike, n: ArrayLike | None = None) -> Array:
        """One draw for each theta: the sum of `n` units, if that is given."""
        if not self._is_enumerated or n is not None:
            return super().sample(key, theta, n)
        theta = as_float(theta)
        weights = self._each(self._log_weights, theta)
        drawn = self._states(theta)[jax.random.categorical(key, weights)]
        return jnp.where(jnp.isnan(weights).any(axis=-1, keepdims=True), jnp.nan, drawn)

    @property
    def _is_enumerated(self) -> bool:
        """Whether y is a vector whose every value can be listed with its probability."""
        return (
            isinstance(self.support, Vector) and enumeration.is_finite(self.support) and self._is_normalized
        )

    def _states(self, theta: Array) -> Array:
        """Every y. Unless the support has a set for each entry, their length is the one that `h` suits."""
        lengths = []
        for length in range(1, 17) if len(self.support.entries) == 1 else [len(self.support.entries)]:
            with contextlib.suppress(TypeError, ValueError, IndexError):
                lengths += [length] * (
                    jax.eval_shape(self.h, jnp.zeros(length)).shape[-1:] == theta.shape[-1:]
                )
        if len(lengths) != 1:
            raise ValueError(
                f"the length of y does not follow from {self._title}.h and {theta.shape[-1]} parameters: "
                "give the support a set for each entry, as in vector(binary, binary, binary)"
            )
        if (found := enumeration.states(self.support, lengths[0])) is None:
            raise ValueError(
                f"{self._title} has over {enumeration.MOST_STATES:,} values of y: give it `psi` and `sample`"
            )
        return as_float(found)

    def _log_weights(self, theta: Array) -> Array:
        return jax.vmap(Partial(tilted, self, theta, None, 0.0))(self._states(theta))

    @property
    def _may_lack_means(self) -> bool:
        """Whether averages of h may lie where no theta reaches. That takes an edge of the domain."""
        domain = self.domain
        return (
            not is_built_in(type(self))
            and isinstance(domain, Vector)
            and not domain.linear((len(domain.entries),)).all()
        )

    def _sample_with_mu(self, key: Array, theta: Array, mu: Array, n: Array | None) -> Array:
        """`sample`, where ψ′(θ) is at hand too."""
        return self.sample(key, theta, **with_n(n))

    def _kernel_formula(self, y: Array, theta: Array, n: Array | None) -> Array:
        """θ·h − nψ. A family replaces this or `_log_formula` where the terms would cancel."""
        statistic = self.h(y)
        # A count that is always 0 has theta = −inf, and probability 1.
        slope = jnp.where((statistic == 0) & jnp.isinf(theta), 0.0, theta) if self.support.discrete else theta
        return _inner(slope, statistic) - units(n) * self.psi(theta)

    def _log_formula(self, y: Array, theta: Array, n: Array | None) -> Array:
        return self._kernel_formula(y, theta, n) + self.log_base(y, **with_n(n))

    def _log_kernel(self, y: Array, theta: Array, n: Array | None) -> Array:
        return (super()._log_density if self._defines("log_prob") else self._kernel_formula)(y, theta, n)

    def _log_density(self, y: Array, theta: Array, n: Array | None) -> Array:
        return (super()._log_density if self._defines("log_prob") else self._log_formula)(y, theta, n)

    def _density(self, theta: Array, n: Array | None) -> Density:
        density = super()._density(theta, n)
        if self._defines("psi"):
            return density
        return density._replace(log_density=Partial(tilted, self, theta, n, self.psi(theta)))

    def _defines(self, *names: str) -> bool:
        return any(lookup(type(self), name) is not getattr(ExponentialFamily, name) for name in names)

    @property
    def _takes_n(self) -> bool:
        methods = [getattr(type(self), name) for name in ("log_base", "log_prob") if self._defines(name)]
        return bool(methods) and all("n" in arguments(method) for method in methods)

    @property
    def _needs_x(self) -> bool:  # type: ignore[override]
        return "x" in arguments(type(self).h) + arguments(type(self).psi)

    def _at(self, theta: Array, x: Array | None) -> tuple[Distribution, Array]:
        from jaxew._distributions.frames import Frame  # which subclasses this

        return Frame(self, x) if self._needs_x else self, theta

    def _check_call(self, n: ArrayLike | None) -> None:
        super()._check_call(n)
        if self._needs_x:
            raise ValueError(f"{self._title} depends on x, so it works only in a model that is given x=")

    @property
    def _is_normalized(self) -> bool:
        return self._defines("log_base", "log_prob") or not self._defines("psi")

    def _check_estimable(self) -> None:
        if unset(self) and not self._is_normalized:
            raise ValueError(
                f"{type(self).__name__} needs `log_base` to estimate {', '.join(unset(self))}: the terms of "
                "the density that do not hold theta may depend on it"
            )

    def _mean_from_mu(self, mu: Array) -> Array | None:
        """E[Y] from E[h(Y)] where it is linear in it, and otherwise None."""
        return mu if not self.support.event_ndim and self._is_natural(()) else None

    def _is_natural(self, event: tuple[int, ...]) -> bool:
        """Whether h(y) is y itself."""
        same = []
        jax.eval_shape(lambda y: same.append(self.h(y) is y), jnp.zeros(event))
        return any(same)

    def _variance(self, theta: Array, n: Array | None) -> Array:
        if self._is_enumerated:
            return (
                units(n)
                * jax.nn.softmax(self._log_weights(theta))
                @ (self._states(theta) - self.mean(theta)) ** 2
            )
        if theta.ndim != self.support.event_ndim or not self._is_natural(theta.shape):
            return super()._variance(theta, n)
        return units(n) * self.cov(theta).reshape(theta.size, -1).diagonal().reshape(theta.shape)

    def _state_of(self, mu: Array) -> Array:
        """The inverse of ψ′ after `link`."""
        return self.domain.inverse(self.theta(mu))

    def _state_shape(self, event: tuple[int, ...], x: Any) -> tuple[int, ...]:
        def state(y: Array, x: Any) -> Array:
            return self.domain.inverse(as_float(self._at(jnp.zeros(()), x)[0].h(y)))  # type: ignore[attr-defined]

        return jax.eval_shape(state, jnp.zeros(event), x).shape

    def _static_state(self, y: Array, observed: Array, n: Array | None) -> Array | None:
        # `_state_of` inverts only the default link, or a built-in's own.
        if self._needs_x or (self._defines("link") and replaces(type(self), "link", *DENSITY)):
            return None
        mu, means = average(jax.vmap(self.h)(y), observed, n), self.mean_domain
        is_constant = jnp.all(average(jnp.abs(y - y[jnp.argmax(observed)]), observed) == 0)
        return self._state_of(jnp.where(is_constant | jnp.all(means.check(mu)), mu, means.within_limits(mu)))

    def _information(self, state: Array, n: Array | None) -> Array:
        mu = self.mu(self.link(state))

        def divergence(state: Array) -> Array:
            return self.psi(theta := self.link(state)) - jnp.sum(theta * mu)

        return units(n) * jax.hessian(divergence)(state)

    def _newton_start(self, mu: Array) -> Array:
        """Where Newton's method starts. It need only be in the domain."""
        return self.domain.example(mu.shape)

    def _psi_for(self, mu: Array) -> Callable[[Array], Array]:
        """ψ as Newton's method calls it. It need only hold near the theta whose mean is `mu`."""
        return self.psi

    def _minimize(self, objective: Callable[[Array], Array], mu: Array) -> Array:
        """The theta that minimises ψ(θ) − θ·mu."""
        return self._minimize_from(objective, self._newton_start(mu))

    def _minimize_from(self, objective: Callable[[Array], Array], start: Array) -> Array:
        domain = self.domain
        free = jax.eval_shape(domain.inverse, start)
        second = domain.forward(jnp.linspace(0.1, 0.2, free.size).reshape(free.shape))
        # ψ″ is singular over all the entries of a symmetric matrix, so only one triangle is searched.
        layout = Layout(start.shape, is_symmetric=isinstance(domain, PositiveDefinite))
        pack, unpack = layout.pack, layout.unpack
        found = newton.minimize(
            lambda point: objective(unpack(point)),
            pack(start),
            lambda point: jnp.all(domain.check(unpack(point))),
            lambda point, step: domain.room(unpack(point), unpack(step)),
            pack(second),
        )
        return unpack(found)

    def _with_origin(self, y: Array, observed: Array) -> Self:
        """This family with h measured from an origin that suits the data, if rounding makes that matter."""
        return self

    def _theta_ndim(self, theta: Array) -> int:
        if not theta.ndim or self.domain.event_ndim:
            return self.domain.event_ndim
        ndim = self.support.event_ndim
        for size in (theta.shape[-1], 2, 3) if ndim else ():
            with contextlib.suppress(TypeError, ValueError):  # h may only take vectors of another length
                return jax.eval_shape(self.h, jnp.zeros((size,) * ndim)).ndim
        return theta.ndim if ndim else jax.eval_shape(self.h, jnp.zeros(())).ndim

    def _each(self, function: Callable[[Array], Array], theta: ArrayLike) -> Array:
        self._check_call(None)
        theta = as_float(theta)
        return over_leading(function, (theta, self._theta_ndim(theta)))


def tilted(family: ExponentialFamily, theta: Array, n: Array | None, psi: Any, y: Array) -> Array:
    """The log density, for a ψ that is too costly to compute again at each y."""
    return jnp.sum(theta * family.h(y)) - units(n) * psi + family.log_base(y, **with_n(n))


@filter_jit
def _log_normalizer(family: ExponentialFamily, theta: Array) -> Array:
    if family._is_enumerated:
        return jax.nn.logsumexp(family._log_weights(theta))
    return log_integral(Partial(tilted, family, theta, None, 0.0), family.support)


@filter_jit
def _invert(family: ExponentialFamily, mu: Array) -> Array:
    psi = family._psi_for(mu)

    def objective(theta: Array) -> Array:
        return psi(theta) - _inner(theta, mu)

    if not family._may_lack_means:
        return family._minimize(objective, mu)

    # Where ψ is not steep at an edge, Newton's steps can jam against it. A barrier leads them past.
    def barred(theta: Array) -> Array:
        return objective(theta) + family.domain.barrier(theta)

    # An entry of theta has the units of 1/h, so the second start suits data of any size.
    usual, size = family._newton_start(mu), jax.lax.stop_gradient(abs(mu))
    scaled = usual / jnp.where(size > 0, size, 1.0)
    is_better = family.domain.check(scaled) & jnp.isfinite(barred(scaled)) & ~(barred(usual) < barred(scaled))
    near = family._minimize_from(barred, jnp.where(is_better, scaled, usual))
    theta = family._minimize_from(objective, near)
    # With no answer the search runs to the edge, where rounding in ψ can make it seem to have ended.
    miss, eps = abs(jax.grad(psi)(jax.lax.stop_gradient(theta)) - mu), floats().eps
    return jnp.where(
        jnp.all(miss <= eps ** (1 / 3) * (abs(mu) + 1e-3 * abs(mu).max()) + 100 * eps), theta, jnp.nan
    )


def _inner(theta: Array, statistic: Array) -> Any:
    """θ·h. Under `vmap`, a few separate products are much faster than a sum over a short axis."""
    if jnp.shape(theta) == jnp.shape(statistic) and jnp.ndim(theta) == 1 and len(theta) <= SHORT:
        return sum(a * b for a, b in zip(theta, statistic, strict=True))
    return jnp.sum(theta * statistic)


@dataclass(frozen=True, eq=False, repr=False)
class Means(Constraint):
    """The values of ψ′, in the free coordinates of their theta."""

    family: ExponentialFamily

    def __repr__(self) -> str:
        return f"a value that E[h(Y)] can take under {type(self.family).__name__}"

    def check(self, x: Any) -> Any:
        with exact_for(x):
            return jnp.all(self.family.domain.check(self.family.theta(as_float(x))))

    def forward(self, z: Array) -> Array:
        return self.family.mu(self.family.domain.forward(z))

    def inverse(self, x: Array) -> Array:
        return self.family.domain.inverse(self.family.theta(x))

    def linear(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.family.domain.linear(shape)

    def free_count(self, shape: tuple[int, ...]) -> int:
        return self.family.domain.free_count(shape)
